"""Choose a probe: the step off the optimum whose lesson is worth the most over what it costs, if any is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr

from rto.loop.adaptation.gaussian_process import GaussianProcess
from rto.loop.adaptation.quadratic import Quadratic

_SIZES = 0.5 ** np.arange(9)
_FLATTEST = 0.02  # The least curvature that is believed, in sizes of the cost.
_WORTHWHILE = 1e-7  # The least saving, in sizes of the cost, that justifies disturbing the plant.


@dataclass(frozen=True)
class Optimum:
    """The corrected model's optimum, scaled.

    Attributes:
        point: the setpoints, then the measured disturbances.
        local: the cost, then the excess over each limit and over each setpoint's bound, none of which may be positive.
        active: which of those functions bind. The cost never does.
        back_off: by how many standard deviations each keeps clear of zero.
    """

    point: np.ndarray
    local: Quadratic
    active: np.ndarray
    back_off: np.ndarray


def worthwhile_steps(
    optimum: Optimum, surfaces: Mapping[int, GaussianProcess], largest: float, horizon: float
) -> np.ndarray:
    """The steps that beat staying at the optimum, best first.

    An error g in the gradient of the Lagrangian loses g' W g / 2 in every cycle, where W is the inverse curvature along
    the active limits. A probe saves the part of this that its reading explains, for `horizon` cycles.
    """
    local, size = optimum.local, optimum.local.gradients.shape[1]
    active = np.flatnonzero(optimum.active)
    release = np.linalg.pinv(local.gradients[active])
    prices = np.zeros(len(local.values))
    prices[0], prices[active] = 1.0, np.maximum(-local.gradients[0] @ release, 0.0)

    hessian = np.tensordot(prices, local.hessians, 1)
    free = null_space(local.gradients[active]) if len(active) else np.eye(size)
    along = free @ np.linalg.eigh(free.T @ hessian @ free)[1]
    lengths = np.maximum(np.linalg.norm(release, axis=0), 1e-300)
    axes = np.hstack([along, -release / lengths])
    curvatures = np.maximum(np.abs(np.einsum("ia,ij,ja->a", axes, hessian, axes)), _FLATTEST)

    # Leaving an active limit gains only if its price is really negative: weigh that by the tail's second moment.
    here = optimum.point[None]
    doubt = sum(prices[k] ** 2 * s.gradient_covariances(optimum.point, here)[0] for k, s in surfaces.items())
    z = prices[active] / np.sqrt(np.maximum(np.einsum("ia,ij,ja->a", release, doubt, release), 1e-30))
    tails = (1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    weights = np.append(np.ones(along.shape[1]), tails) / curvatures
    directions = np.vstack([axes.T[weights > 1e-9], -along.T])
    if not len(directions):
        return directions
    directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
    steps = _within_limits(optimum, surfaces, (largest * _SIZES[:, None, None] * directions).reshape(-1, size))
    steps = np.vstack([np.zeros(size), steps[np.abs(steps).max(axis=1) <= 1.001 * largest]])
    points = _points(optimum, steps)
    savings = np.zeros(len(steps))
    for k, surface in surfaces.items():
        links, variances = surface.gradient_covariances(optimum.point, points)[1], surface.predict(points)[1]
        savings += prices[k] ** 2 * ((links @ axes) ** 2 @ weights) / (variances + surface.noise**2) / 2
    costs = np.maximum(
        np.abs(local.at(steps)[:, 0] - local.values[0]), (steps @ along) ** 2 @ curvatures[: along.shape[1]] / 2
    )
    # Staying teaches something too. A probe must teach twice as much, or the plant would never be left in peace.
    worth = horizon * (savings - 2 * savings[0]) - costs
    order = np.argsort(-worth, kind="stable")
    return steps[order[worth[order] > horizon * _WORTHWHILE]]


def _within_limits(optimum: Optimum, surfaces: Mapping[int, GaussianProcess], steps: np.ndarray) -> np.ndarray:
    """Move each step back inside the limits, by their doubt at that step. Drop those that stay outside."""
    gradients = optimum.local.gradients
    squares = np.maximum((gradients**2).sum(axis=1), 1e-300)
    for attempt in range(6):
        excess = optimum.local.at(steps)
        for k, surface in surfaces.items():
            if optimum.back_off[k]:
                excess[:, k] += optimum.back_off[k] * np.sqrt(surface.predict(_points(optimum, steps))[1])
        excess[:, 0] = 0.0
        outside = (excess > 1e-9).any(axis=1)
        if attempt == 5 or not outside.any():
            break
        steps = steps - 1.2 * (np.maximum(excess, 0.0) / squares) @ gradients
    return steps[~outside]


def _points(optimum: Optimum, steps: np.ndarray) -> np.ndarray:
    return optimum.point + np.pad(steps, [(0, 0), (0, len(optimum.point) - steps.shape[1])])
