"""Solve with a symmetric indefinite matrix, and find the diagonal of its inverse without forming the inverse."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from solvers.linalg.blocks import column_blocks
from solvers.linalg.selected_inversion import inverse_entries
from solvers.linalg.sparse_product import inverse_between

_DENSE_BELOW = 150
_FEW = 100  # So many back-solves cost about as much as a selected inversion.
_SHORT = 64  # A longer row would make too much of the inverse dense.

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


class Inverse:
    """The LU factors of a symmetric matrix.

    Args:
        off_diagonal: the rows, columns and values of one triangle.
        diagonal: the rest.

    Raises:
        numpy.linalg.LinAlgError: if the matrix is exactly singular.
    """

    def __init__(self, off_diagonal: Triplets, diagonal: np.ndarray) -> None:
        self.size = size = len(diagonal)
        rows, columns, values = off_diagonal
        if size < _DENSE_BELOW:
            matrix = np.diag(diagonal)
            matrix[rows, columns] = matrix[columns, rows] = values
            *self._dense, singular = dgetrf(matrix)
            if singular:
                raise np.linalg.LinAlgError("Singular matrix")
            return
        half = sparse.csc_array((values, (rows, columns)), (size, size))
        try:
            self._sparse = splu((half + half.T + sparse.diags_array(diagonal)).tocsc())
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None

    def solve(self, right: np.ndarray) -> np.ndarray:
        return dgetrs(*self._dense, right)[0] if self.size < _DENSE_BELOW else self._sparse.solve(right)

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """left @ inverse @ right.T, at no more than a back-solve for each row of the shorter."""
        if left.shape[0] < right.shape[0]:
            return self.between(right, left).T
        if self.size >= _DENSE_BELOW:
            return inverse_between(self._sparse, left, right.T)
        return left @ self.solve(right.toarray().T) if right.shape[0] else np.zeros((left.shape[0], 0))

    def diagonal(self, count: int) -> np.ndarray:
        """The first entries of the inverse's diagonal."""
        if self.size < _DENSE_BELOW:
            return self.solve(np.eye(self.size, count)).diagonal()
        return self.forms(sparse.eye_array(count, self.size, format="csr"))

    def forms(self, rows: sparse.csr_array) -> np.ndarray:
        """The diagonal of rows @ inverse @ rows.T: by selected inversion for short rows, if they are many."""
        lengths = np.diff(rows.indptr)
        short = (lengths <= _SHORT) & (self.size >= _DENSE_BELOW and len(lengths) > _FEW)
        forms = np.zeros(len(lengths))
        long = np.flatnonzero(~short)
        for block in column_blocks(len(long), self.size):
            columns = rows[long[block]].toarray().T
            forms[long[block]] = (columns * self.solve(columns)).sum(axis=0)
        if short.any():
            rows, lengths = rows[short], lengths[short]
            # Every pair of entries within each row.
            row = np.repeat(np.arange(len(lengths)), lengths**2)
            pair = np.arange(len(row)) - (np.cumsum(lengths**2) - lengths**2)[row]
            first, second = rows.indptr[row] + np.divmod(pair, lengths[row])
            entries = inverse_entries(self._sparse, rows.indices[first], rows.indices[second])
            forms[short] = np.bincount(row, rows.data[first] * entries * rows.data[second], len(lengths))
        return forms
