"""The KKT system of a problem of any size, factored by sparse LU."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.linalg.sparse_product import inverse_between
from solvers.newton.active_set import DUAL_SHIFT
from solvers.newton.kkt import EvaluatedSystem

DEPENDENT = 1e10  # Only the shift that regularizes dependent constraints gives multipliers such a response.
_SAMPLED_FREEDOM = 60  # Up to this many free directions, the curvature in each is computed.
_SAMPLING_WORK = 1e9
_WIDE = 100
_FLAT = 1e-12


class SparseSystem(EvaluatedSystem):
    scaled: Any
    _factors: Any

    def matrix(self) -> sparse.csr_array:
        """The unscaled matrix, with every constraint in it."""
        rows = self.nlp.rows
        half = rows.hessian(self.x, self.p, self.weights)
        jacobian = rows.jacobian(self.x, self.p)[: self.nlp.m]
        hessian = half + half.T - sparse.diags_array(half.diagonal())
        return sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")

    def factor(self, shift: float = 0.0) -> bool:
        active, n = self.active, self.n
        scale = sparse.diags_array(active.scale)
        diagonal = active.diagonal.copy()
        diagonal[:n] += shift + 1e-30  # SuperLU can crash on a matrix that is singular by its pattern alone.
        self.scaled = scale @ self.matrix() @ scale / active.bounds.scaling.objective + sparse.diags_array(diagonal)
        if not np.isfinite(self.scaled.data).all():
            return False
        try:
            self._factors = _Lu(self.scaled)
        except RuntimeError:  # Exactly singular.
            return False
        if active.freedom > _SAMPLED_FREEDOM and self._penalized_is_definite():
            return True
        return max(active.freedom, 0) ** 2 * n < _SAMPLING_WORK and self._sampled_is_definite()

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(right)

    def inverse_between(self, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray:
        """left @ inverse @ right, unregularized. Only for active constraints that are known to be independent."""
        exact = self.scaled + sparse.diags_array(DUAL_SHIFT * (self.active.diagonal == -DUAL_SHIFT))
        return _Lu(exact).between(left, right)

    def is_dependent(self) -> bool:
        """Whether some of the active constraints repeat others."""
        return bool(np.abs(self.dual_response()[self.n :]).max(initial=0.0) > DEPENDENT)

    def dual_response(self) -> np.ndarray:
        """The response to random errors in the active constraints."""
        probe = np.random.default_rng(0).normal(size=len(self.y)) * (self.active.scale != 0)
        probe[: self.n] = 0.0
        return self.solve(probe)

    def release(self) -> None:
        self.scaled = self._factors = None

    def _sampled_is_definite(self) -> bool:
        """The variables' block of the inverse is Z (Z'WZ)^-1 Z', so enough random loads show all its signs."""
        free = np.flatnonzero(self.active.scale[: self.n])
        # Dependent constraints leave more freedom than counting them shows.
        count = max(self.active.freedom, 0) + 2
        while len(free):
            loads = np.zeros((len(self.y), min(count, len(free))))
            loads[free] = np.linalg.qr(np.random.default_rng(0).normal(size=(len(free), loads.shape[1])))[0]
            compliance = np.linalg.eigvalsh(loads.T @ self.solve(loads))
            noise = 1e-10 * max(compliance[-1], 1.0)
            if not (compliance[0] > -noise and compliance[-1] < 1 / _FLAT):
                return False
            if compliance[0] < noise or count >= len(free) or count > 4 * _SAMPLED_FREEDOM + self.active.freedom:
                break
            if not self.is_dependent():  # Then the rest is the dual shift, acting on a long chain of equations.
                break
            count *= 2
        return True

    def _penalized_is_definite(self) -> bool:
        """If W + rho J'J is positive definite for some rho, W is so on the null space of J."""
        hessian, jacobian = self.scaled[: self.n, : self.n], self.scaled[self.n :, : self.n]
        lengths = np.diff(jacobian.indptr)
        # A wide row, such as an overall balance, makes J'J dense, and the proof seldom needs it.
        if lengths.max(initial=0) > _WIDE and self._is_definite(hessian, jacobian[lengths <= _WIDE]):
            return True
        return (lengths.astype(float) ** 2).sum() <= 1e8 and self._is_definite(hessian, jacobian)

    @staticmethod
    def _is_definite(hessian: sparse.csr_array, jacobian: sparse.csr_array) -> bool:
        normal = jacobian.T @ jacobian
        for rho in (1e4, 1e8, 1e11):
            penalized = (hessian + rho * normal).tocsc()
            try:
                factors = splu(penalized, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            except RuntimeError:
                continue
            pivots = factors.U.diagonal()[factors.perm_c]
            if (factors.perm_r == factors.perm_c).all() and (pivots > 1e-14 * np.abs(penalized.diagonal())).all():
                return True
        return False


class _Lu:
    """The factors of a matrix. Raises `RuntimeError` if it is singular."""

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix)
        wide = np.diff(matrix.indptr) > _WIDE
        # As a pivot, a wide row such as an overall balance would fill the rows below it. Made small, it comes last.
        self._weights = sparse.diags_array(np.where(wide, 2.0**-30, 1.0)) if wide.any() else None
        self._factors = splu(self._weighted(matrix).tocsc())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._weighted(right))

    def between(self, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray:
        return inverse_between(self._factors, left, self._weighted(right).tocsc())

    def _weighted(self, rows: Any) -> Any:
        return rows if self._weights is None else self._weights @ rows
