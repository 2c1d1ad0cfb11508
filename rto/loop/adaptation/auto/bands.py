"""Where the plant's optimum is thought to lie, and how well that is known with the mismatch counted.

Near an optimum with active limits of slopes A and a Lagrangian of curvature H, errors dg in the Lagrangian's gradient
and dc in the limits' values move the setpoints by -W dg - (I - W H) A+ dc. W is the inverse of H along those limits.
The objective moves by the error in the Lagrangian's value, and improves by dg' W dg / 2.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rto.loop.adaptation.auto.decision import Plan
from rto.loop.adaptation.auto.forecast import Forecast
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.adaptation.probing import Optimum
from rto.loop.problems import Problems
from rto.loop.uncertainty import Z95, Uncertainty
from rto.model.flowsheet import view_of

_FLATTEST = 1e-4  # The least curvature, in sizes of the cost.
_RATIO95 = 12.71  # The 95 % half-width of a ratio of two standard normal numbers, such as slope over curvature.
_WIDEST = 2.0  # Half-width of a setpoint's band, in scales.


def band(forecast: Forecast, ideal: Plan, model: CorrectedModel, problems: Problems) -> Uncertainty:
    """Of the setpoints that would be best with no back-off, and of the objective there."""
    names, sign, scales = problems.estimated, view_of(problems.case.model).sign, model.scales
    taylor, size = forecast.taylor, model.size
    # H can be a small difference of large terms, so slopes, prices and curvatures must all be those of one point.
    local = replace(forecast.expected, values=forecast.expected.at(ideal.step[None])[0])
    optimum = model.optimum(ideal.optimum, ideal.setpoints, ideal.step, local, 0.0)
    functions, shift = len(optimum.factors), taylor.shift(ideal.step)
    limits = optimum.active[optimum.active < functions]  # The others are bounds of the setpoints, which are certain.

    # The errors that matter, in the belief's state: the Lagrangian's Taylor coefficients, and then the limits' values.
    lagrangian = shift @ np.tensordot(optimum.prices[:functions] * optimum.factors, forecast.links, 1)
    errors = np.vstack([lagrangian, optimum.factors[limits, None] * (shift[0] @ forecast.links[limits])])
    with_state = errors @ forecast.spread
    doubts = with_state @ errors.T

    along = optimum.along / np.sqrt(_curvatures(optimum, optimum.along, taylor, doubts))
    inverse = along @ along.T
    releases = (np.eye(size) - inverse @ optimum.hessian) @ optimum.release
    moves = np.zeros((size, len(errors)))
    moves[:, taylor.slopes], moves[:, taylor.count :] = -inverse, -releases[:, : len(limits)]
    # In a flat problem those moves would pass every bound.
    room = np.minimum(np.maximum(problems.upper - ideal.setpoints, ideal.setpoints - problems.lower) / scales, _WIDEST)
    widths = Z95 * np.sqrt(np.maximum((moves @ doubts * moves).sum(axis=1), 0.0))
    moves *= (np.minimum(widths, room) / np.maximum(widths, 1e-300))[:, None]

    units = np.append(scales, sign / optimum.factors[0])
    effects = units[:, None] * np.vstack([moves, np.eye(1, len(errors))])
    gain = np.abs(np.trace(moves @ doubts[:, taylor.slopes])) / 2
    further = units * np.vstack([_departures(optimum, -releases, taylor, doubts), np.append(np.zeros(size), gain)])
    parts = (effects @ with_state) * (effects @ errors)
    mismatch = parts[:, size + len(names) :].sum(axis=1) + (further**2).sum(axis=0)
    return Uncertainty(
        centre=np.append(ideal.setpoints, sign * (forecast.expected.values[0] - ideal.gain)),
        covariance=effects @ doubts @ effects.T + further.T @ further,
        sources=(*names, "mismatch"),
        parts=np.column_stack([parts[:, forecast.order], mismatch]),
        allows_for_mismatch=True,
    )


def _curvatures(optimum: Optimum, axes: np.ndarray, taylor: Taylor, doubts: np.ndarray) -> np.ndarray:
    """The Lagrangian's along each column. One that is poorly known is seldom as near zero as its mean may be."""
    terms = 2 * taylor.terms(axes.T)
    terms[:, : 1 + taylor.size] = 0.0
    variances = (terms @ doubts[: taylor.count, : taylor.count] * terms).sum(axis=1)
    means = np.einsum("ia,ij,ja->a", axes, optimum.hessian, axes)
    return np.sqrt(np.maximum(means**2 + (Z95 / _RATIO95) ** 2 * variances, _FLATTEST**2))


def _departures(optimum: Optimum, directions: np.ndarray, taylor: Taylor, doubts: np.ndarray) -> np.ndarray:
    """For each active function, the move away from it and the gain of that, as standard deviations.

    They are those of a price at the low end of its own 95 % band, so zero if that is still positive.

    Args:
        directions: a column for each, that lowers it by one.
        doubts: a covariance that begins with that of the Lagrangian's Taylor coefficients.
    """
    if not len(optimum.active):
        return np.zeros((0, taylor.size + 1))
    lengths = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
    units = directions / lengths
    sigmas = np.sqrt(np.maximum(np.einsum("ia,ij,ja->a", units, doubts[taylor.slopes, taylor.slopes], units), 0.0))
    pulls = np.maximum(Z95 * sigmas - optimum.prices[optimum.active] / lengths, 0.0)
    others = [k for k in range(1, len(optimum.prices)) if k not in optimum.active]
    approaches = np.maximum(optimum.local.gradients[others] @ units, 1e-12)
    room = (np.abs(optimum.local.values[others, None]) / approaches).min(axis=0, initial=_WIDEST)
    distances = np.minimum(pulls / _curvatures(optimum, units, taylor, doubts), room)
    return np.vstack([distances * units, -distances * pulls / 2]).T / Z95
