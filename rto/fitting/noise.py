"""The errors that a fit is weighted by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Correlation = tuple[np.ndarray, np.ndarray, np.ndarray]


class Noise(NamedTuple):
    """The errors of a fit's terms.

    Attributes:
        correlation: the rows, columns and values of its upper triangle.
        weights: of a robust fit: each term's stated variance over the one here.
    """

    sigmas: np.ndarray
    correlation: Correlation
    weights: np.ndarray | None = None

    def root(self) -> sparse.csr_array:
        """What each independent source of noise, a unit normal variable, does to the terms (rows)."""
        first, second, values = self.correlation
        size = len(self.sigmas)
        upper = sparse.csr_array((values, (first, second)), (size, size))
        return sparse.diags_array(self.sigmas) @ block_root(upper + upper.T + sparse.eye_array(size))


def block_root(matrix: sparse.csr_array) -> sparse.csr_array:
    """The L for which L L' is this matrix. It must be positive definite, but for rows of zeros."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    labels = connected_components(matrix, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels)
    alone = np.flatnonzero(counts[labels] == 1)
    rows, columns, values = [alone], [alone], [np.sqrt(matrix.diagonal()[alone])]
    ordered, ends = matrix[order][:, order], np.cumsum(counts)
    for label in np.flatnonzero(counts > 1):
        span = slice(ends[label] - counts[label], ends[label])
        row, column = np.tril_indices(counts[label])
        rows.append(order[span][row])
        columns.append(order[span][column])
        values.append(np.linalg.cholesky(ordered[span, span].toarray())[row, column])
    return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), matrix.shape)
