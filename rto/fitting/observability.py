"""The rank of a least-squares problem: what its data cannot determine, and which of its equations repeat others."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from solvers.errors import SensitivityError
from solvers.linalg.blocks import column_blocks
from solvers.linalg.symmetric_inverse import Inverse, Triplets

_REGULAR = 1e9  # A scaled matrix that amplifies random loads by less than this has full rank.
_SHIFT = 1e-12  # A direction with less scaled information than about this is undetermined.
_NO_SHIFT = 1e-30  # Keeps the diagonal in the sparse pattern.
_ZERO = 1e-7  # A smaller part in a null vector is round-off.


class Rank:
    """The scaled matrix [[R, A], [A', 0]] of a problem with Jacobian A and error covariance R, made regular.

    A null vector of it is either a move of the variables that no row sees, or a sum of exact rows that vanishes. One
    *pin* for each, a unit on the diagonal, removes it and changes nothing that the data determine.

    Args:
        off_diagonal, diagonal: the matrix.
        rows: how many rows A has.
        preferred: the positions to pin, if they serve, before any others: the first choice, the second, and so on.
        hint: the pins of a similar matrix. Checking them costs far less than finding them.

    Attributes:
        inverse: of the pinned matrix.
        pins: their positions.
        null: a few random null vectors, as columns.
    """

    def __init__(
        self, off_diagonal: Triplets, diagonal: np.ndarray, rows: int, preferred: Sequence[np.ndarray], hint: np.ndarray
    ) -> None:
        size = len(diagonal)
        self._off_diagonal, self._diagonal = off_diagonal, diagonal.copy()
        self._sign = np.ones(size)
        self._sign[rows:] = -1.0
        self.pins, self.null = np.zeros(0, dtype=int), np.zeros((size, 0))
        if (hint.size and self._serve(hint, preferred)) or self._serve(self.pins, preferred):
            return
        try:
            self._pin([*preferred, np.arange(size)])
            self.inverse = self._factor(_NO_SHIFT)
        except np.linalg.LinAlgError:
            raise SensitivityError("The model is too badly scaled at this point to tell what is observable.") from None

    def determines(self, rows: sparse.csr_array) -> np.ndarray:
        """Whether each of these linear functions is the same all over the null space."""
        if not self.null.size:
            return np.ones(rows.shape[0], dtype=bool)
        return np.abs(rows @ self.null).max(axis=1) <= 10 * _ZERO * (abs(rows) @ np.abs(self.null)).max(axis=1)

    def _serve(self, pins: np.ndarray, preferred: Sequence[np.ndarray]) -> bool:
        """Take these pins if they make the matrix regular, and each of them stands for a null vector."""
        diagonal = self._diagonal + _NO_SHIFT * self._sign
        diagonal[pins] += self._sign[pins]
        try:
            inverse = Inverse(self._off_diagonal, diagonal)
        except np.linalg.LinAlgError:
            return False
        loads = probes(inverse.size)
        if not np.abs(inverse.solve(loads)).max() < _REGULAR:
            return False
        if pins.size:
            pushes = np.zeros_like(loads)
            pushes[pins] = loads[pins] * self._sign[pins, None]
            null = inverse.solve(pushes)
            moving = np.abs(null).max(axis=1) > _ZERO
            if np.abs(null[pins] - loads[pins]).max() > 1e-11 or moving[np.concatenate(preferred)].any():
                return False
            self.pins, self.null = pins, null * moving[:, None]
        self.inverse = inverse
        return True

    def _factor(self, shift: float) -> Inverse:
        return Inverse(self._off_diagonal, self._diagonal + shift * self._sign)

    def _pin(self, choices: Sequence[np.ndarray]) -> None:
        shifted = None
        for candidates in choices:
            if shifted is None:
                shifted = self._factor(_SHIFT)
                null = self._project(shifted, probes(shifted.size))
                moving = np.abs(null).max(axis=1) > _ZERO
                if not self.null.size:
                    self.null = null * moving[:, None]
            if (candidates := candidates[moving[candidates]]).size:
                pins = self._independent(shifted, candidates, self._parts(moving)[candidates])
                self._diagonal[pins] += self._sign[pins]
                self.pins, shifted = np.concatenate([self.pins, pins]), None

    def _project(self, shifted: Inverse, vectors: np.ndarray) -> np.ndarray:
        """The part of each vector in the null space: inverse iteration keeps it, and shrinks the rest."""
        for _ in range(4):
            vectors = shifted.solve(vectors * (_SHIFT * self._sign[:, None]))
        return vectors

    def _parts(self, moving: np.ndarray) -> np.ndarray:
        """Labels that split the null space into parts which share no position."""
        rows, columns, values = self._off_diagonal
        size = len(moving)
        ends, others = np.concatenate([rows, columns]), np.concatenate([columns, rows])
        linked = moving[ends] & np.tile(values != 0, 2)
        graph = sparse.coo_array((np.ones(linked.sum()), (ends[linked], size + others[linked])), (2 * size, 2 * size))
        return connected_components(graph, directed=False)[1]

    def _independent(self, shifted: Inverse, candidates: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """As many of the candidates as can move independently within the null space."""
        order = np.argsort(parts, kind="stable")
        waiting = np.split(order, np.flatnonzero(np.diff(parts[order])) + 1)
        random = np.random.default_rng(1)
        samples, chosen = np.zeros((len(candidates), 0)), []
        while waiting:
            wanted = max(8, 2 * samples.shape[1])
            for block in column_blocks(wanted - samples.shape[1], shifted.size):
                more = self._project(shifted, random.normal(size=(shifted.size, block.stop - block.start)))
                samples = np.hstack([samples, more[candidates]])
            parts_left, waiting = waiting, []
            for part in parts_left:
                triangle, pivots = qr(samples[part].T, mode="r", pivoting=True, check_finite=False)
                sizes = np.abs(triangle.diagonal())
                rank = max(1, int(np.count_nonzero(sizes > _ZERO * max(1.0, sizes[0]))))
                if rank == len(part) or rank < wanted - 2:
                    chosen.append(part[pivots[:rank]])
                else:
                    waiting.append(part)
        return candidates[np.concatenate(chosen)]


@lru_cache(maxsize=8)
def probes(size: int) -> np.ndarray:
    """Three fixed random columns. What is zero for all of them is zero."""
    return np.asfortranarray(np.random.default_rng(0).normal(size=(size, 3)))
