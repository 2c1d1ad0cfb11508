"""The KKT system of a problem of any size, factored with pivoting, and what its factors say of the curvature.

With the Lagrangian's Hessian W and the Jacobian J of the held constraints, the matrix is K = [W J'; J 0]. If the
columns of Z span the directions that J leaves free, the curvature in them is Z'WZ. It is positive exactly if

- K has one positive eigenvalue a variable (Gould 1985), which dense factors show; or
- W + rho J'J is positive definite for some rho; or
- the variables' block of the inverse of K, which is Z (Z'WZ)^-1 Z', has no negative or infinite eigenvalue.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.compile.nlp import Nlp
from solvers.linalg.draws import normal_draws
from solvers.linalg.indefinite import WIDE, DenseFactors, SparseFactors, symmetric_product
from solvers.newton.active_set import DUAL_SHIFT, FREE, ActiveSet

DEPENDENT = 1e10  # Only the shift that regularizes dependent constraints gives multipliers such a response.
FLAT = 1e-12  # Less scaled curvature than this is round-off.
_DENSE_BELOW = 200  # Unknowns.
_DENSE_SHARE = 0.1  # Of the entries.
_SAMPLED_FREEDOM = 60  # Up to this many free directions, the curvature in each is computed.
_SAMPLING_WORK = 1e9
_HIDING = 1e5  # Beside a direction that yields this much, a sample cannot show the sign of a stiff one.


class SparseSystem:
    """Attributes:
    y, p, active: the point that was loaded, and its active set.
    weights: those that sum the rows to the Lagrangian there.
    raw: the Lagrangian's gradient in x, followed by the held constraints' values.
    residual: the scaled error in the conditions of the active set.
        shift: the curvature that was added to the last factors.
    """

    active: ActiveSet
    _factors: DenseFactors | SparseFactors | None

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self.n, self.p = nlp, nlp.n, nlp.p.copy()
        self.y, self.raw, self.residual = np.zeros((3, nlp.n + nlp.m))
        self.x, self.weights = self.y[: nlp.n], nlp.weights(np.zeros(nlp.m))
        self.release()

    def use(self, active: ActiveSet) -> None:
        """Take another active set for the next factors, at the same point."""
        self.active = active

    def load(self, y: np.ndarray, p: np.ndarray, active: ActiveSet) -> None:
        """Go to a point, and evaluate it."""
        self.y[:], self.p[:], self.active = y, p, active
        n, rows = self.n, self.nlp.rows
        needed = np.append(active.side[n:] != FREE, True)
        with np.errstate(all="ignore"):
            if self.nlp.has_objective:
                self.weights[:-1] = y[n:]
                self.raw = rows.gradient_and_values.vector(self.x, p, self.weights, needed)[:-1]
            else:  # The multipliers are zero, and so are the Lagrangian's derivatives.
                self.raw[n:] = rows.values.vector(self.x, p, None, needed)[:-1]
            np.subtract(self.raw, active.target, self.residual)
            self.residual[active.pinned] = 0.0
            self.residual *= active.scale / active.bounds.scaling.objective

    def multipliers(self) -> np.ndarray:
        """The multiplier of every item: negative on a lower bound, positive on an upper one."""
        return np.concatenate([-self.raw[: self.n], self.y[self.n :]])

    def matrix(self) -> sparse.csr_array:
        """The unscaled matrix, with every constraint in it."""
        return _symmetric(self._lower_entries(), *self._places, len(self.y)).tocsr()

    def factor(self, shift: float = 0.0) -> bool:
        """With `shift` added to the curvature. Returns whether that is positive in every direction that is free."""
        if not self.decompose(shift):
            return False
        if isinstance(self._factors, DenseFactors):
            return self._factors.count_above(0.1 * FLAT) == self.n and not self.is_flat()
        freedom = self.active.freedom
        if freedom > _SAMPLED_FREEDOM and self._penalized_is_definite():
            return True
        if max(freedom, 0) ** 2 * self.n > _SAMPLING_WORK:
            return False
        compliance = self._sampled_compliance()
        if not (compliance[0] > -1e-10 * max(compliance[-1], 1.0) and compliance[-1] < 1 / FLAT):
            return False
        if compliance[-1] > _HIDING:
            stiffer = self.decompose(shift + 10 / _HIDING) and self._sampled_compliance()[0] > -1e-10 * _HIDING
            return self.decompose(shift) and stiffer
        return True

    def decompose(self, shift: float = 0.0) -> bool:
        """Factor, as `factor` does, without judging the curvature. Returns whether the matrix is regular."""
        self._unscaled, self.shift, size = self._lower_entries(), shift, len(self.y)
        entries, rows, columns = self._scaled_entries()
        if not np.isfinite(entries).all():
            return False
        try:
            if size < _DENSE_BELOW or 2 * len(entries) > _DENSE_SHARE * size**2:
                upper = np.bincount(columns.astype(np.int64) * size + rows, entries, size**2)
                self._factors = DenseFactors(upper.reshape(size, size))
            else:
                self._factors = SparseFactors(_symmetric(entries, rows, columns, size))
        except RuntimeError:
            return False
        return True

    def solve(self, right: np.ndarray) -> np.ndarray:
        assert self._factors
        return self._factors.solve(right)

    def times(self, step: np.ndarray) -> np.ndarray:
        """The unscaled matrix last factored, with every constraint in it, times a vector."""
        return symmetric_product(self._unscaled, *self._places, step)

    def inverse_between(self, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray:
        """left @ inverse @ right, unregularized. Only for active constraints that are known to be independent."""
        unshift = sparse.diags_array(DUAL_SHIFT * (self.active.diagonal == -DUAL_SHIFT))
        return SparseFactors(self._scaled_matrix() + unshift).between(left, right)

    def is_flat(self) -> bool:
        """Whether some direction has no curvature to speak of."""
        return not np.abs(self.solve(self._random_loads(1, on_rows=False))[: self.n]).max() < 10 / FLAT

    def is_semidefinite(self) -> bool:
        """Whether no direction has negative curvature, beyond the round-off in W. It factors anew."""
        return self.factor(1e-8 * max(1.0, np.abs(self.y * self._per_scale())[self.n :].max(initial=0.0)))

    def flattest(self, count: int) -> np.ndarray:
        """Random scaled steps, of length one, along the directions of least curvature: by inverse iteration."""
        steps = self._random_loads(count, on_rows=False)
        for _ in range(3):
            steps[self.n :] = 0.0
            steps = self.solve(steps)
            steps /= np.abs(steps[: self.n]).max(axis=0)
        return steps

    def dependent_items(self) -> np.ndarray:
        """The held items that repeat each other."""
        n, active = self.n, self.active
        response = self.solve(self._random_loads(1, on_rows=True))[:, 0]
        if not np.abs(response[n:]).max(initial=0.0) > DEPENDENT:
            return np.zeros(0, dtype=int)
        response[:n] = 0.0
        scaling = active.bounds.scaling
        response[:n] = self.times(response * active.scale)[:n] * scaling.items[:n] / scaling.objective
        return np.flatnonzero((np.abs(response) > 1e-6 * np.abs(response).max()) & (active.side != FREE))

    def release(self) -> None:
        """Free the memory of the factors."""
        self._factors = None
        self._unscaled, self.shift = np.zeros(0), 0.0

    # The matrix is kept as plain arrays: on a small problem, making one of SciPy's takes longer than factoring it.

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of the lower triangle."""
        jacobian = self.nlp.rows.jacobian
        count = jacobian.pointers[self.nlp.m]
        rows, columns = self.n + jacobian.rows[:count], jacobian.columns[:count]
        if not self.nlp.has_objective:
            return rows, columns
        return np.append(rows, self.nlp.rows.hessian.rows), np.append(columns, self.nlp.rows.hessian.columns)

    def _lower_entries(self) -> np.ndarray:
        rows = self.nlp.rows
        slopes = rows.jacobian.entries(self.x, self.p)[: rows.jacobian.pointers[self.nlp.m]]
        if not self.nlp.has_objective:
            return slopes
        return np.concatenate([slopes, rows.hessian.entries(self.x, self.p, self.weights)])

    def _scaled_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the lower triangle that the active set keeps, with their rows and columns."""
        (rows, columns), active, everyone = self._places, self.active, np.arange(len(self.y), dtype=np.int32)
        factors = active.scale[rows] * active.scale[columns] / active.bounds.scaling.objective
        kept = factors != 0
        # SuperLU can crash on a matrix that is singular by its pattern alone.
        diagonal = active.diagonal + (everyone < self.n) * (self.shift + 1e-30)
        entries = np.concatenate([self._unscaled[kept] * factors[kept], diagonal])
        return entries, np.concatenate([rows[kept], everyone]), np.concatenate([columns[kept], everyone])

    def _scaled_matrix(self) -> sparse.coo_array:
        return _symmetric(*self._scaled_entries(), len(self.y))

    def _per_scale(self) -> np.ndarray:
        scale = self.active.scale
        return np.divide(1.0, scale, out=np.zeros(len(scale)), where=scale != 0)

    def _random_loads(self, count: int, on_rows: bool) -> np.ndarray:
        """Columns of random errors: in the held constraints, or else in the free variables' stationarity."""
        loaded = (self.active.scale != 0) & ((np.arange(len(self.y)) >= self.n) == on_rows)
        return normal_draws(len(self.y), count) * loaded[:, None]

    def _sampled_compliance(self) -> np.ndarray:
        """Eigenvalues, in rising order, that have every sign which those of (Z'WZ)^-1 have."""
        free = np.flatnonzero(self.active.scale[: self.n])
        # Dependent constraints leave more freedom than counting them shows.
        count, compliance = max(self.active.freedom, 0) + 2, np.zeros(1)
        while len(free):
            loads = np.zeros((len(self.y), min(count, len(free))))
            loads[free] = np.linalg.qr(np.random.default_rng(0).normal(size=(len(free), loads.shape[1])))[0]
            compliance = np.linalg.eigvalsh(np.nan_to_num(loads.T @ self.solve(loads), nan=1 / FLAT))
            exhausted = compliance[0] < 1e-10 * max(compliance[-1], 1.0) or count >= len(free)
            # With independent constraints, the rest is the dual shift, acting on a long chain of equations.
            if exhausted or count > 4 * _SAMPLED_FREEDOM + self.active.freedom or not self.dependent_items().size:
                break
            count *= 2
        return compliance

    def _penalized_is_definite(self) -> bool:
        scaled = self._scaled_matrix().tocsr()
        hessian, jacobian = scaled[: self.n, : self.n], scaled[self.n :, : self.n]
        lengths = np.diff(jacobian.indptr)
        # A wide row, such as an overall balance, makes J'J dense, and the proof seldom needs it.
        if lengths.max(initial=0) > WIDE and _is_definite(hessian, jacobian[lengths <= WIDE]):
            return True
        return (lengths.astype(float) ** 2).sum() <= 1e8 and _is_definite(hessian, jacobian)


def _symmetric(entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.coo_array:
    off = rows != columns
    places = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sparse.coo_array((np.append(entries, entries[off]), places), (size, size))


def _is_definite(hessian: sparse.csr_array, jacobian: sparse.csr_array) -> bool:
    """Whether W + rho J'J is positive definite for some rho."""
    normal = jacobian.T @ jacobian
    for rho in (1.0, 1e4, 1e8, 1e11):
        penalized = (hessian + rho * normal).tocsc()
        try:
            factors = splu(penalized, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        pivots = factors.U.diagonal()[factors.perm_c]
        least = np.maximum(1e-14 * np.abs(penalized.diagonal()), FLAT)
        if (factors.perm_r == factors.perm_c).all() and (pivots > least).all():
            return True
    return False
