"""The KKT system of a small problem: one compiled call fills it, and LAPACK factors it."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dsytrf, dsytrs

from solvers.compile.kernel import Kernel, compiled
from solvers.compile.nlp import Nlp
from solvers.newton.active_set import ActiveSet
from solvers.newton.kkt import KktSystem

_SWEPT = 400  # Variables.
_FLAT = 1e-13  # A scaled pivot this small is round-off, not curvature.


class Conditions:
    """The scaled optimality conditions, as CasADi expressions of y, p and an active set's `packed` numbers.

    Attributes:
        raw, residual: as in `KktSystem`.
        matrix: the lower half of the residual's scaled derivative.
        hessian, jacobian: its two blocks, unscaled.
    """

    def __init__(self, nlp: Nlp, whole: bool = True) -> None:
        self.n, size = nlp.n, nlp.n + nlp.m
        self.y, self.p, self.packed = ca.SX.sym("y", size), ca.SX.sym("p", len(nlp.p)), ca.SX.sym("a", 3 * size + 1)
        self.scale, diagonal, target, per_objective = ca.vertsplit(
            self.packed, [*range(0, 4 * size, size), 3 * size + 1]
        )
        x, multipliers = ca.vertsplit(self.y, [0, nlp.n, size])
        lagrangian = ca.dot(ca.vertcat(multipliers, nlp.sign), nlp.rows.symbolic(x, self.p, whole))
        self.raw = ca.densify(ca.gradient(lagrangian, self.y))
        left = self.scale * per_objective
        # Selecting, not multiplying, keeps an infinite derivative of a pinned unknown out of the system.
        self.residual = ca.if_else(self.scale, left * (self.raw - target), 0)
        gradient, values = ca.vertsplit(ca.cse(self.raw), [0, nlp.n, size])
        # Plain forward sweeps give the shorter formula, but need one for each variable if any row is dense.
        hessian = ca.jacobian(gradient, x, {"allow_reverse": False} if nlp.n <= _SWEPT else {"symmetric": True})
        hessian = min(ca.tril(hessian), ca.triu(hessian).T, key=ca.n_nodes)
        self.hessian, self.jacobian = hessian, ca.jacobian(values, x)
        slopes = ca.horzcat(ca.vertcat(self.hessian, self.jacobian), ca.SX(size, nlp.m))
        self.matrix = ca.diag(left) @ slopes @ ca.diag(self.scale) + ca.diag(diagonal)


class DenseSystem(KktSystem):
    factors_cheaply = True

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        n, m = nlp.n, nlp.m
        self.conditions = kkt = Conditions(nlp)
        self._packed = np.zeros(kkt.packed.numel())
        results = [kkt.raw, kkt.residual, ca.sqrt(ca.sumsqr(kkt.residual)), ca.densify(kkt.matrix)]
        self._kernel = Kernel(compiled([kkt.y, kkt.p, kkt.packed], results), [self.y, self.p, self._packed])
        self.raw, self.residual, self._norm, entries = self._kernel.outputs
        self._matrix = entries.reshape((n + m, n + m), order="F")
        self._primal_diagonal = entries[: n * (n + m + 1) : n + m + 1]

    def use(self, active: ActiveSet) -> None:
        self.active = active
        self._packed[:] = active.packed

    def evaluate(self) -> float:
        self._kernel.run()
        return self._norm.item()

    def factor(self, shift: float = 0.0) -> bool:
        if shift:
            unshifted = self._primal_diagonal.copy()
            self._primal_diagonal += shift
        self._factors, self._pivots, singular = dsytrf(self._matrix, 1)
        if shift:
            self._primal_diagonal[:] = unshifted
        # A 2 x 2 pivot, marked by two negative entries, has one eigenvalue of each sign.
        halves = 0
        for pivot, value in zip(self._pivots.tolist(), self._factors.diagonal().tolist(), strict=False):
            if pivot < 0:
                halves += 1
            elif value > _FLAT:
                halves += 2
        return halves == 2 * self.n and not singular

    def solve(self, right: np.ndarray) -> np.ndarray:
        return dsytrs(self._factors, self._pivots, right, 1)[0]
