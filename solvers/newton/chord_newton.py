"""The chord method, for a problem of some hundreds of variables, whose matrix is dear to factor.

Each step is one compiled call on the last solve's condensed factors. They are renewed once, at the end, which
checks the curvature there. What it cannot settle, it leaves to the corrector.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
import qdldl
from scipy import sparse

from solvers.certificate import TOLERANCE, is_converged, is_pushed, is_within
from solvers.compile.kernel import Kernel, compiled
from solvers.compile.nlp import Nlp
from solvers.newton.active_set import ActiveSet
from solvers.newton.condensed_kkt import MARGIN
from solvers.newton.dense_kkt import Conditions

_MAX_STEPS = 16
_STALE = 0.3  # Old factors serve while each step is shorter than this share of the one before.
_USUAL = 0.02  # The share to expect, until two steps show it.
_MAX_RENEWALS = 3


class ChordNewton:
    """Attributes:
    steps: how many steps the last run took.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, kkt = nlp, Conditions(nlp, whole=False)
        n, size = nlp.n, nlp.n + nlp.m
        self._inputs = [np.zeros(size), np.zeros(len(nlp.p)), np.zeros(kkt.packed.numel()), np.zeros(1)]
        self._y, self._p, self._packed, self._penalty = self._inputs
        self._symbols = y, p, packed, penalty = [ca.MX.sym("input", len(array)) for array in self._inputs]
        # Scaling whole vectors here is quicker than scaling entry by entry inside the formulas.
        scale, diagonal, target, per_objective = ca.vertsplit(packed, [*range(0, 4 * size, size), 3 * size + 1])
        left = scale * per_objective
        self._raw = compiled([kkt.y, kkt.p], [kkt.raw])(y, p)
        self._residual = left * (self._raw - target)
        hessian, jacobian = compiled([kkt.y, kkt.p], [kkt.hessian.T, kkt.jacobian])(y, p)
        jacobian = _scaled(jacobian, left[n:size], scale)
        upper = penalty * ca.mac(jacobian.T, jacobian, ca.MX.zeros(ca.triu(_pattern(jacobian))))
        upper += _scaled(hessian, left, scale) + ca.diag(diagonal[:n])
        upper -= MARGIN * ca.fabs(ca.project(upper, ca.Sparsity.diag(n)))
        self._assemble = Kernel(ca.Function("assemble", self._symbols, [upper, jacobian]), self._inputs)
        x = ca.SX.sym("x", n)
        optional = ca.densify(nlp.rows.symbolic(x, kkt.p)[nlp.rows.optional.tolist(), 0])
        self._optional = Kernel(compiled([x, kkt.p], [optional]), [self._y[:n], self._p])
        self._slopes, pattern = ca.MX.sym("slopes", jacobian.sparsity()), upper.sparsity()
        self._upper = sparse.csc_matrix((np.ones(pattern.nnz()), pattern.row(), pattern.colind()), (n, n))
        self._upper.data = self._assemble.outputs[0]
        self._factors: qdldl.Solver | None = None
        self._factored: ActiveSet | None = None
        self.steps = 0

    def run(self, y: np.ndarray, active: ActiveSet, p: np.ndarray, penalty: float) -> np.ndarray | None:
        """The strict local optimum near `y` with the same active set, or None."""
        nlp, self.steps = self._nlp, 0
        if active.side[nlp.n + nlp.rows.optional].any():
            return None
        self._y[:], self._p[:], self._packed[:] = y, p, active.packed
        self._y[active.pinned] = active.pinned_at
        renew = not (active.shares_matrix(self._factored) and penalty == self._penalty[0])
        self._penalty[0], previous, renewals = penalty, math.inf, 0
        for self.steps in range(1, _MAX_STEPS + 1):
            if renew and ((renewals := renewals + 1) > _MAX_RENEWALS or not self._factor(active)):
                break
            self._step.run()
            following, raw, (distance,) = self._step.outputs
            if not distance < max(previous, TOLERANCE):
                break
            self._y[:] = following
            if renew and is_converged(distance):
                return following.copy() if self._is_optimal(active, raw) else None
            rate, previous = distance / previous if self.steps > 1 else _USUAL, distance or TOLERANCE
            renew = rate > _STALE or rate * distance < TOLERANCE
        self._factored = None
        return None

    def _factor(self, active: ActiveSet) -> bool:
        self._assemble.run()
        first = self._factors is None
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except RuntimeError:  # A zero pivot.
            return False
        lower, pivots, order = self._factors.factors()
        if first:
            self._step = self._compile_step(lower, order)
        self._step.inputs[-2][self._below], self._step.inputs[-1][:] = lower.data, pivots
        self._factored = active
        return bool(pivots.min() > 0)

    def _compile_step(self, lower: sparse.csc_matrix, order: np.ndarray) -> Kernel:
        """The next y, the raw conditions, and how far from met they are. The factors keep this pattern and order."""
        n, (y, _, packed, penalty), slopes = self._nlp.n, self._symbols, self._slopes
        pattern = ca.Sparsity(n, n, lower.indptr.tolist(), lower.indices.tolist()) + ca.Sparsity.diag(n)
        unit, pivots = ca.MX.sym("lower", pattern), ca.MX.sym("pivots", n)
        self._below = np.flatnonzero(np.not_equal(*pattern.get_triplet()))
        dual, primal = ca.vertsplit(self._residual, [0, n, y.numel()])
        right = (dual + penalty * (primal.T @ slopes).T)[order.tolist()]
        move = ca.solve(unit.T, ca.solve(unit, right) / pivots)[np.argsort(order).tolist()]
        missed = slopes @ move - primal
        following = y - packed[: y.numel()] * ca.vertcat(move, penalty * missed)
        distance = ca.sqrt(ca.sumsqr(move) + ca.sumsqr(self._residual) + 1e12 * ca.sumsqr(missed))
        results = [ca.densify(following), self._raw, distance]
        step = ca.Function("step", [*self._symbols, slopes, unit, pivots], results)
        return Kernel(step, [*self._inputs, self._assemble.outputs[1], np.ones(pattern.nnz()), np.zeros(n)])

    def _is_optimal(self, active: ActiveSet, raw: np.ndarray) -> bool:
        """Whether the free items are within their bounds, and the held ones push the right way."""
        n, rows = self._nlp.n, active.free_rows
        if not is_within(self._y[:n], active.floor[:n], active.ceiling[:n]).all():
            return False
        if rows.size:
            self._optional.run()
            raw[n + self._nlp.rows.optional] = self._optional.outputs[0]
            if not is_within(raw[rows], active.floor[rows], active.ceiling[rows]).all():
                return False
        if not active.inequalities.size:
            return True
        pushes = np.concatenate([-raw[:n], self._y[n:]]) * active.orientation
        return bool(is_pushed(pushes[active.inequalities]).all())


def _scaled(matrix: ca.MX, by_row: ca.MX, by_column: ca.MX) -> ca.MX:
    pattern = matrix.sparsity()
    if not pattern.nnz():
        return matrix
    rows, columns = pattern.get_triplet()
    return matrix * ca.MX(pattern, ca.vec(by_row[rows]) * ca.vec(by_column[columns]))


def _pattern(jacobian: ca.MX) -> ca.Sparsity:
    return ca.mtimes(jacobian.sparsity().T, jacobian.sparsity())
