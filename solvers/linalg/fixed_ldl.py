"""The factors L D L' of a sparse positive definite matrix whose pattern never changes.

The order of elimination (approximate minimum degree) and the pattern of L are found once. Factoring is then the
left-looking column method (Davis 2006, chapter 4), with no pivoting and no allocation, so it can run in machine code.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from solvers.machine.layout import Floats, Ints
from solvers.machine.record import Record


class FixedLdl(Record):
    """Write the matrix into `entries`, at the `places` of its entries, and `factor` it there.

    Args:
        rows, columns: the pattern, in either triangle. The diagonal is always part of it.

    Attributes:
        position: of each unknown, in the order of elimination. All other indices here are such positions.
        entries: the lower triangle by columns, each beginning with its diagonal. After `factor`, D and L.
        starts, rows: where each column begins among the entries, and the row of each entry.
        row_starts, in_row, column_of: the entries left of the diagonal, row by row, and their columns.
    """

    position: Ints
    entries: Floats
    starts: Ints
    rows: Ints
    row_starts: Ints
    in_row: Ints
    column_of: Ints
    work: Floats

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        super().__init__()
        flags = np.ones(len(rows), dtype=bool)
        upper = sparse.csc_matrix((flags, (np.minimum(rows, columns), np.maximum(rows, columns))), (size, size))
        upper = (upper + sparse.eye(size, format="csc")).astype(float)
        # QDLDL finds the pattern from where the entries are, so it may as well factor the identity.
        upper.data[:] = upper.indices == np.repeat(np.arange(size), np.diff(upper.indptr))
        lower, _, order = qdldl.Solver(upper, upper=True).factors()
        lower.data[:] = 1.0
        lower = (lower + sparse.eye(size, format="csc")).sorted_indices()
        self.position, self.starts, self.rows = np.argsort(order).astype(np.int32), lower.indptr, lower.indices
        self.entries, self.work = np.zeros(lower.nnz), np.zeros(size)
        lower.data = np.arange(lower.nnz)
        by_row = sparse.tril(lower, -1, format="csr")
        self.row_starts, self.in_row, self.column_of = by_row.indptr, by_row.data, by_row.indices

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries of the matrix stand among `entries`."""
        size, first, second = len(self.work), self.position[rows], self.position[columns]
        keys = np.repeat(np.arange(size, dtype=np.int64), np.diff(self.starts)) * size + self.rows
        return keys.searchsorted(np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second))

    def factor(self) -> bool:
        """Returns whether the matrix is positive definite. If not, the factors are incomplete."""
        entries, starts, rows, work = self.entries, self.starts, self.rows, self.work
        for j in range(len(work)):
            for k in range(starts[j], starts[j + 1]):
                work[rows[k]] = entries[k]
            for r in range(self.row_starts[j], self.row_starts[j + 1]):
                first, column = self.in_row[r], self.column_of[r]
                multiple = entries[first] * entries[starts[column]]
                for k in range(first, starts[column + 1]):
                    work[rows[k]] -= multiple * entries[k]
            if not 0.0 < work[j] < np.inf:
                return False
            entries[starts[j]], inverse = work[j], 1.0 / work[j]
            for k in range(starts[j] + 1, starts[j + 1]):
                entries[k] = work[rows[k]] * inverse
        return True

    def solve(self, vector: Floats) -> None:
        """In place. The vector is in the order of elimination."""
        entries, starts, rows, size = self.entries, self.starts, self.rows, len(vector)
        for j in range(size):
            known = vector[j]
            for k in range(starts[j] + 1, starts[j + 1]):
                vector[rows[k]] -= entries[k] * known
        for back in range(size):
            j = size - 1 - back
            total, last = vector[j] / entries[starts[j]], starts[j + 1] - 1
            # From the far end, so that the processor need not wait for the unknown that it has only just found.
            for k in range(last - starts[j]):
                total -= entries[last - k] * vector[rows[last - k]]
            vector[j] = total
