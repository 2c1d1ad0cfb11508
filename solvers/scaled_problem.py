"""The problem as Ipopt sees it: scaled, and watched so that a run which gets nowhere is stopped."""

from __future__ import annotations

import numpy as np

from solvers.compile.matrix import Matrix
from solvers.compile.nlp import Nlp
from solvers.newton.active_set import Bounds

# Ipopt has not converged, and may never, if its scaled x stays within this distance for this many iterations.
_STALL_DISTANCE, _STALL_ITERATIONS = 1e-4, 50
_OUTGROWN = 1e6  # It also creeps, if a variable has become this many times the size that it was scaled for.


class ScaledProblem:
    """The callbacks of the scaled problem, under the names that cyipopt expects.

    Attributes:
        raised: the exceptions that wait for Ipopt to stop.
    """

    def __init__(self, nlp: Nlp, p: np.ndarray, bounds: Bounds, patient: bool) -> None:
        self.n, self.m, self.iterations = nlp.n, nlp.m, -1
        self.raised: list[BaseException] = []
        self._patient, self._moved_at = patient, 0
        self._latest = self._anchor = np.full(nlp.n, np.nan)
        self._rows, self._p = nlp.rows, p
        self._known: dict[Matrix, tuple[bytes, np.ndarray]] = {}
        self.size = size = bounds.scaling.items[: nlp.n]
        self._factor = np.append(1 / bounds.scaling.items[nlp.n :], nlp.sign / bounds.scaling.objective)
        jacobian, hessian = nlp.rows.jacobian, nlp.rows.hessian
        self._count = np.searchsorted(jacobian.rows, nlp.m)
        self._jacobian_factor = (self._factor[jacobian.rows] * size[jacobian.columns])[: self._count]
        self._hessian_factor = size[hessian.rows] * size[hessian.columns]

    def intermediate(self, *_: object) -> bool:
        """Whether to go on. Called at the start, and after each iteration."""
        self.iterations += 1
        if not (np.abs(self._latest - self._anchor) < _STALL_DISTANCE).all():
            self._anchor, self._moved_at = self._latest, self.iterations
        is_outgrown = self.iterations >= _STALL_ITERATIONS and np.abs(self._latest).max() > _OUTGROWN
        is_stalled = is_outgrown or self.iterations >= self._moved_at + _STALL_ITERATIONS
        return not self.raised and (self._patient or not is_stalled)

    def objective(self, x: np.ndarray) -> float:
        self._latest = x.copy()
        return self._entries(self._rows.values, x)[-1] * self._factor[-1]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        jacobian, gradient = self._rows.jacobian, np.zeros(self.n)
        gradient[jacobian.columns[self._count :]] = self._entries(jacobian, x)[self._count :]
        return gradient * self.size * self._factor[-1]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return (self._entries(self._rows.values, x) * self._factor)[:-1]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        if self.m and not self._count:  # cyipopt refuses constraints that have no entry.
            return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        return self._rows.jacobian.rows[: self._count], self._rows.jacobian.columns[: self._count]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.m and not self._count:
            return np.zeros(1)
        return _finite(self._entries(self._rows.jacobian, x)[: self._count] * self._jacobian_factor)

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        hessian = self._rows.hessian
        return np.maximum(hessian.rows, hessian.columns), np.minimum(hessian.rows, hessian.columns)

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, objective_weight: float) -> np.ndarray:
        weights = np.append(multipliers, objective_weight) * self._factor
        return _finite(self._rows.hessian.entries(x * self.size, self._p, weights) * self._hessian_factor)

    def _entries(self, matrix: Matrix, x: np.ndarray) -> np.ndarray:
        """Ipopt asks apart for the objective and the constraints, which are evaluated together."""
        at, known = x.tobytes(), self._known.get(matrix)
        if known is None or known[0] != at:
            known = self._known[matrix] = at, matrix.entries(x * self.size, self._p)
        return known[1]


def _finite(entries: np.ndarray) -> np.ndarray:
    # Ipopt does not check its matrices, and its linear solver can crash on a NaN. The answer is verified later.
    return entries if np.isfinite(entries).all() else np.nan_to_num(entries, posinf=1e12, neginf=-1e12)
