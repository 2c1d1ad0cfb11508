"""The KKT system of a small problem: one compiled call fills it, and LAPACK factors it."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dsytrf, dsytrs

from solvers.active_set import ActiveSet
from solvers.kernel import Kernel
from solvers.kkt import KktSystem
from solvers.nlp import Nlp

_FLAT = 1e-13  # A scaled pivot this small is round-off, not curvature.


class DenseSystem(KktSystem):
    factors_cheaply = True

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        n, m = nlp.n, nlp.m
        y, p, packed = ca.SX.sym("y", n + m), ca.SX.sym("p", len(nlp.p)), ca.SX.sym("packed", 3 * (n + m) + 1)
        scale, diagonal, target, per_objective = ca.vertsplit(
            packed, [*range(0, packed.numel(), n + m), packed.numel()]
        )
        rows = nlp.rows.symbolic(ca.vertsplit(y, [0, n, n + m])[0], p)
        weights = ca.vertcat(ca.vertsplit(y, [0, n, n + m])[1], nlp.sign)
        raw = ca.densify(ca.gradient(ca.dot(weights, rows), y))
        left = scale * per_objective
        # Selecting, not multiplying, keeps an infinite derivative of a pinned unknown out of the system.
        residual = ca.if_else(scale, left * (raw - target), 0)
        matrix = ca.diag(left) @ ca.tril(ca.jacobian(raw, y, {"symmetric": True})) @ ca.diag(scale) + ca.diag(diagonal)
        self._packed = np.zeros(packed.numel())
        results = [raw, residual, ca.sqrt(ca.sumsqr(residual)), ca.densify(matrix)]
        self._kernel = Kernel([y, p, packed], results, [self.y, self.p, self._packed])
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
