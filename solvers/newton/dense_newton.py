"""Newton's method for a small problem whose active set stays as it is: each step is one compiled call.

That call also does the linear algebra, in the condensed form of `solvers.newton.condensed_kkt`, and applies the
certificate. What it cannot settle, it leaves to the corrector.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from solvers.certificate import is_converged, is_pushed, is_within
from solvers.compile.kernel import Kernel, compiled
from solvers.newton.active_set import APPROACH, LEEWAY, SETTLED, ActiveSet
from solvers.newton.condensed_kkt import MARGIN
from solvers.newton.dense_kkt import Conditions

_PENALTY = 1e8
_MAX_STEPS = 14
_MAX_BLOCKED = 3
_GO_ON, _BLOCKED, _STOP, _SOLVED = range(4)


class DenseNewton:
    """Attributes:
    y: where the last run ended.
    steps: how many steps it took.
    """

    def __init__(self, conditions: Conditions) -> None:
        size = conditions.y.numel()
        limits = ca.SX.sym("limits", size, 3)
        self.y, self._p = np.zeros(size), np.zeros(conditions.p.numel())
        self._packed, self._limits = np.zeros(conditions.packed.numel()), np.zeros((3, size))
        symbols = [conditions.y, conditions.p, conditions.packed, limits]
        step = compiled(symbols, _step(conditions, limits))
        self._kernel = Kernel(step, [self.y, self._p, self._packed, self._limits])
        # Python reads and copies memory views several times faster than small arrays.
        self._views = [array.data for array in (self.y, *self._kernel.outputs)]
        self._loaded: ActiveSet | None = None
        self.steps = 0

    def run(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> bool:
        """Whether the steps from `y` end on a strict local optimum."""
        if active is not self._loaded:
            self._packed[:], self._loaded = active.packed, active
            self._limits[:] = active.floor, active.ceiling, active.orientation
        self._p[...], self.y[...] = p, y
        if active.pinned.size:
            self.y[active.pinned] = active.pinned_at
        step, (current, following, outcome) = self._kernel.run, self._views
        blocked = 0
        for self.steps in range(1, _MAX_STEPS + 1):
            step()
            verdict = outcome[0]
            if verdict == _STOP or (verdict == _BLOCKED and (blocked := blocked + 1) > _MAX_BLOCKED):
                break
            current[:] = following
            if verdict == _SOLVED:
                return True
        return False


def _step(conditions: Conditions, limits: ca.SX) -> list[ca.SX]:
    """The next y, and the verdict on it."""
    n, y, raw, residual = conditions.n, conditions.y, conditions.raw, conditions.residual
    size = y.numel()
    lower_half = conditions.matrix
    hessian, jacobian = lower_half[:n, :n], lower_half[n:size, :n]
    dual, primal = ca.vertsplit(residual, [0, n, size])
    condensed = ca.tril2symm(hessian + _PENALTY * ca.tril(jacobian.T @ jacobian))
    pivots, factor, order = ca.ldl(condensed - ca.diag(MARGIN * ca.fabs(ca.diag(condensed))), True)
    # Turning a negative pivot round leads downhill, away from a saddle.
    move = ca.ldl_solve(dual + _PENALTY * (jacobian.T @ primal), ca.fabs(pivots), factor, order)
    missed = jacobian @ move - primal
    step = -conditions.scale * ca.vertcat(move, _PENALTY * missed)

    floor, ceiling, orientation = ca.horzsplit(limits)
    x, dx = y[:n], step[:n]
    room = ca.if_else(dx < 0, x - floor[:n], ceiling[:n] - x) + LEEWAY * conditions.scale[:n]
    reach = ca.mmin(ca.if_else(room < ca.fabs(dx), room / ca.fabs(dx), 1))
    following = y + ca.if_else(reach < 1, APPROACH * reach, 1) * step

    values = ca.vertcat(following[:n], ca.vertsplit(raw, [0, n, size])[1])
    pushes = orientation * ca.vertcat(-raw[:n], ca.vertsplit(y, [0, n, size])[1])
    idle = ca.vertcat(ca.SX.ones(n), ca.vertsplit(conditions.scale, [0, n, size])[1] == 0)
    faults = ca.sum1(ca.logic_not(pivots > 0)) + ca.sum1(ca.if_else(orientation, ca.logic_not(is_pushed(pushes)), 0))
    faults += ca.sum1(idle * ca.logic_not(is_within(values, floor, ceiling)))
    distance = ca.sqrt(ca.sumsqr(move) + ca.sumsqr(residual) + 1e12 * ca.sumsqr(missed))
    verdict = ca.if_else(is_converged(distance), _SOLVED, _GO_ON)
    verdict = ca.if_else(reach < 1, _BLOCKED, verdict)
    verdict = ca.if_else(ca.logic_and(faults, distance < SETTLED), _STOP, verdict)
    return [ca.densify(following), ca.if_else(ca.logic_and(distance < 1e30, reach > 0), verdict, _STOP)]
