"""Searches without loops or branches, as kernels need them: a start from a table, and a fixed number of steps.

States are searched in the logarithms of delta and tau, which keeps both positive.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from solvers.compile.external.taylor import Formula
from solvers.compile.types import Symbolic

CONVERGED = 1e-5  # The most that a search may leave, relatively. `Polynomial.step_to` then cubes that error.
_LONGEST_STEP = 0.3


def table_weights(x: Symbolic, knots: np.ndarray) -> Symbolic:
    """The weight of each rising knot in a linear interpolation at x. Beyond the ends, the nearest knot has it all."""
    passed = ca.fmin(ca.fmax((x - knots[:-1]) / np.diff(knots), 0.0), 1.0)
    return ca.vertcat(1.0, passed) - ca.vertcat(passed, 0.0)


def newton(formula: Formula, target: Symbolic, start: Symbolic, steps: int) -> Symbolic:
    """Where the formula reaches the target, by so many steps of Newton's method."""
    y, goal = ca.SX.sym("y", start.numel()), ca.SX.sym("goal", start.numel())
    reached = formula(y)
    step = ca.inv(ca.jacobian(reached, y)) @ (goal - reached)
    advance = ca.Function("newton", [y, goal], [y + step / ca.fmax(ca.norm_inf(step) / _LONGEST_STEP, 1.0)])
    for _ in range(steps):
        start = advance(start, target)
    return start
