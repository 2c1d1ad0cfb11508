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

    margins = np.abs(optimum.factors[limits]) * plan.margins[limits - 1]
    cost = forecast.expected.values[0] - plan.gain - optimum.prices[limits] @ margins / optimum.factors[0]
    # Margins that grow with the step also keep the plan short of the optimum along the limits.
    slope = optimum.local.gradients[0]
    onward = np.clip(-inverse @ slope, -1.0, 1.0) if len(limits) else np.zeros(size)
    setpoints = np.clip(plan.setpoints + scales * (to_limits @ margins + onward), problems.lower, problems.upper)
    centre = np.append(setpoints, sign * (cost + slope @ onward / 2 / optimum.factors[0]))
    return Uncertainty(centre, covariance, (*names, "mismatch"), parts, allows_for_mismatch=True)
