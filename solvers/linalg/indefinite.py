"""Factors of a symmetric matrix that has eigenvalues of both signs, such as a KKT matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dsytrf, dsytrs
from scipy.sparse.linalg import splu

from solvers.linalg.sparse_product import inverse_between

WIDE = 100  # Entries in a row.


def symmetric_product(entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A symmetric matrix, given by the entries of one triangle, times a vector."""
    mirrored = np.where(rows == columns, 0.0, entries * vector[rows])
    return np.bincount(rows, entries * vector[columns], len(vector)) + np.bincount(columns, mirrored, len(vector))


class DenseFactors:
    """L D L', with the pivoting of Bunch and Kaufman (1977). Raises `RuntimeError` if the matrix is singular.

    Only the upper triangle is read. D has as many positive eigenvalues as the matrix.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._factors, self._pivots, singular = dsytrf(matrix.T, lower=1, lwork=64 * len(matrix), overwrite_a=1)
        if singular:
            raise RuntimeError("The matrix is singular.")

    def solve(self, right: np.ndarray) -> np.ndarray:
        return dsytrs(self._factors, self._pivots, right, lower=1)[0]

    def count_above(self, least: float) -> int:
        """How many pivots exceed this small positive number."""
        # A 2 x 2 pivot, marked by two negative entries, has one eigenvalue of each sign.
        paired = self._pivots < 0
        return int(paired.sum() // 2 + (self._factors.diagonal()[~paired] > least).sum())


class SparseFactors:
    """L U, by SuperLU. Raises `RuntimeError` if the matrix is singular."""

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix)
        wide = np.diff(matrix.indptr) > WIDE
        # As a pivot, a wide row such as an overall balance would fill the rows below it. Made small, it comes last.
        self._weights = sparse.diags_array(np.where(wide, 2.0**-30, 1.0)) if wide.any() else None
        self._factors = splu(self._weighted(matrix).tocsc())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._weighted(right))

    def between(self, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray:
        """left @ inverse @ right."""
        return inverse_between(self._factors, left, self._weighted(right).tocsc())

    def _weighted(self, rows: Any) -> Any:
        """Of a dense or a sparse matrix."""
        return rows if self._weights is None else self._weights @ rows
