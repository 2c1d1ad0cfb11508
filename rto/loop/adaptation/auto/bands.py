"""Where the plant's optimum is thought to lie, and how well that is known with the mismatch counted.

Near an optimum with active limits of slopes A and a Lagrangian of curvature H, errors dg in the Lagrangian's gradient
and dc in the limits' values move the setpoints by -W dg - (I - W H) A+ dc. W is the inverse of H along those limits.
"""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.decision import Plan
from rto.loop.adaptation.auto.forecast import Forecast
from rto.loop.adaptation.probing import Optimum
from rto.loop.problems import Problems
from rto.loop.uncertainty import Uncertainty
from rto.model.flowsheet import view_of

_EXTRAPOLATION = 0.5  # The relative error that is allowed for.


def band(forecast: Forecast, plan: Plan, optimum: Optimum, scales: np.ndarray, problems: Problems) -> Uncertainty:
    """Of the setpoints that would be best with no back-off, and of the objective there. `optimum` is at the plan."""
    names, sign = problems.estimated, view_of(problems.case.model).sign
    taylor, size, functions = forecast.taylor, len(scales), len(optimum.factors)
    links = optimum.factors[:, None, None] * (taylor.shift(plan.step) @ forecast.links)
    lagrangian = np.tensordot(optimum.prices[:functions], links, 1)
    limits = optimum.active[optimum.active < functions]  # The others are bounds of the setpoints, which are certain.
    along = optimum.along / np.sqrt(optimum.curvatures(optimum.along))
    inverse = along @ along.T
    to_limits = (np.eye(size) - inverse @ optimum.hessian) @ optimum.release[:, : len(limits)]

    moves = -inverse @ lagrangian[taylor.slopes] - to_limits @ links[limits, 0]
    through = np.vstack([scales[:, None] * moves, sign * lagrangian[0] / optimum.factors[0]])
    covariance = through @ forecast.spread @ through.T
    parts = through @ forecast.spread * through
    parts = np.column_stack([parts[:, forecast.order], parts[:, size + len(names) :].sum(axis=1)])

    # Margins hold the plan inside the limits and, as they grow with the step, short of the optimum along them.
    margins, slope = np.abs(optimum.factors[limits]) * plan.margins[limits - 1], optimum.local.gradients[0]
    onward = np.clip(-inverse @ slope, -1.0, 1.0) if len(limits) else np.zeros(size)
    setpoints = np.clip(plan.setpoints + scales * (to_limits @ margins + onward), problems.lower, problems.upper)
    saving = (optimum.prices[limits] @ margins - slope @ onward / 2) / optimum.factors[0]
    centre = np.append(setpoints, sign * (forecast.expected.values[0] - plan.gain - saving))
    # The way from the plan to there is known only to first order.
    missed = _EXTRAPOLATION * np.append(setpoints - plan.setpoints, saving)
    parts[:, -1] += missed**2
    covariance += np.diag(missed**2)
    return Uncertainty(centre, covariance, (*names, "mismatch"), parts, allows_for_mismatch=True)
