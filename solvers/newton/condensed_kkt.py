"""The KKT system with its multipliers eliminated, which needs no pivoting and so refactors quickly.

Softening the constraints by 1 / rho turns the matrix [W J'; J 0] into W + rho J'J. If that is positive definite, so is
W in every direction that the constraints leave free. Its steps are slightly inexact, which slows Newton's method a
little and does not move its limit.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from solvers.compile.nlp import Nlp
from solvers.newton.active_set import ActiveSet
from solvers.newton.kkt import EvaluatedSystem

# The diagonal is lowered by this share, which outweighs round-off: positive pivots then show real curvature.
MARGIN = 4e-15
PENALTIES = (1e8, 1e10, 1e6, 1e12, 1e4)
_MOST_FILL = 60  # Entries of J'J for each of J. Beyond this, a few long constraints make the matrix nearly dense.


def condenses(nlp: Nlp) -> bool:
    """Whether the condensed matrix stays sparse."""
    lengths = np.bincount(nlp.rows.jacobian.rows, minlength=nlp.m + 1)[:-1].astype(float)
    return nlp.n > 0 and lengths @ lengths <= _MOST_FILL * lengths.sum() + 1e5


class CondensedSystem(EvaluatedSystem):
    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self.penalty = self.usual_penalty = self._wanted = PENALTIES[0]
        n, jacobian, hessian = nlp.n, nlp.rows.jacobian, nlp.rows.hessian
        self._jacobian = jacobian(nlp.x, nlp.p)[: nlp.m]
        pointers, columns = self._jacobian.indptr, self._jacobian.indices.astype(np.int64)
        self._transpose = sparse.csc_array((self._jacobian.data, self._jacobian.indices, pointers), (n, nlp.m))
        self._transpose.data = self._jacobian.data

        # Each entry of J meets itself and the later entries of its row.
        entries = np.arange(len(columns))
        meetings = np.repeat(pointers[1:], np.diff(pointers)) - entries
        first = np.repeat(entries, meetings)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(meetings) - meetings, meetings)
        curved = np.maximum(hessian.rows, hessian.columns).astype(np.int64) * n + np.minimum(
            hessian.rows, hessian.columns
        )
        keys = np.concatenate([columns[second] * n + columns[first], curved, np.arange(n) * (n + 1)])
        keys, places = np.unique(keys, return_inverse=True)
        self._upper = sparse.csc_matrix((np.ones(len(keys)), keys % n, np.searchsorted(keys // n, np.arange(n + 1))))
        products, *others = np.split(places, [len(first), len(places) - n])
        self._curved, self._diagonal = map(np.copy, others)
        index = np.int32 if len(first) < 2**31 else np.int64
        # With the entries of J as its data, this matrix takes them to the entries of J'J.
        self._square = sparse.csc_array(
            (np.zeros(len(first)), products.astype(index), np.append(0, np.cumsum(meetings)).astype(index)),
            (len(keys), len(entries)),
        )
        self._second, self._curvature = second, np.zeros(len(curved))
        self._scaled_for: ActiveSet | None = None
        self._factors: qdldl.Solver | None = None

    @property
    def dual_shift(self) -> float:
        return 1 / self.penalty

    def factor(self, shift: float = 0.0) -> bool:
        rows, slopes, self.penalty = self.nlp.rows, self._jacobian.data, self._wanted
        if not self.active.shares_matrix(self._scaled_for):
            self._scale()
        np.multiply(
            rows.jacobian.entries(self.x, self.p, None, self.needed)[: len(slopes)], self._slope_scale, out=slopes
        )
        slopes.take(self._second, out=self._square.data, mode="clip")
        entries = self._square @ (self.penalty * slopes)
        if self.has_objective:
            self._curvature = rows.hessian.entries(self.x, self.p, self.weights, self.needed) * self._curvature_scale
            np.add.at(entries, self._curved, self._curvature)
        diagonal = entries[self._diagonal] + self.active.diagonal[: self.n] + shift
        entries[self._diagonal] = diagonal - MARGIN * np.abs(diagonal)
        if not (diagonal.min() > 0 and np.isfinite(entries.sum())):
            return False
        self._upper.data = entries
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except RuntimeError:  # A zero pivot.
            return False
        return bool(self._factors.factors()[1].min() > 0)

    def solve(self, right: np.ndarray) -> np.ndarray:
        assert self._factors is not None
        dual, primal = right[: self.n], right[self.n :]
        move = self._factors.solve(dual + self._transpose @ (self.penalty * primal))
        return np.concatenate([move, self.penalty * (self._jacobian @ move - primal)])

    def stiffen(self, factor: float) -> None:
        self._wanted = min(max(factor * self.penalty, min(PENALTIES)), max(PENALTIES))

    def relax(self) -> None:
        self._wanted = self.usual_penalty

    def calibrate(self) -> bool:
        """Choose the penalty that gives the best steps at the point last evaluated. Returns whether they will do."""
        rates = {}
        for penalty in PENALTIES:
            self._wanted = penalty
            rates[penalty] = self._contraction() if self.factor() else np.inf
            if rates[penalty] < 1e-3:
                break
        self.usual_penalty = self._wanted = min(rates, key=rates.__getitem__)
        return rates[self.usual_penalty] < 0.1

    def _contraction(self) -> float:
        """The share of an error in the variables that a step leaves behind."""
        n, hessian = self.n, self.nlp.rows.hessian
        half = sparse.csr_array((self._curvature, (hessian.rows, hessian.columns)), (n, n))
        curvature = half + half.T - sparse.diags_array(half.diagonal())
        error = np.random.default_rng(0).normal(size=len(self.y)) * (self.active.scale != 0)
        sizes = []
        for _ in range(3):
            dual = curvature @ error[:n] + self._transpose @ error[n:]
            error -= self.solve(np.concatenate([dual, self._jacobian @ error[:n]]))
            sizes.append(np.linalg.norm(error[:n]))
        return 0.0 if sizes[-1] < 1e-12 else float(sizes[-1] / sizes[-2])

    def _scale(self) -> None:
        jacobian, hessian, count = self.nlp.rows.jacobian, self.nlp.rows.hessian, self._jacobian.nnz
        scale, objective = self.active.scale, self.active.bounds.scaling.objective
        self._slope_scale = scale[self.n + jacobian.rows[:count]] * scale[jacobian.columns[:count]] / objective
        self._curvature_scale = scale[hessian.rows] * scale[hessian.columns] / objective
        self._scaled_for = self.active
