"""left @ inverse @ right, for a large sparse matrix and thousands of sparse columns.

A back-solve for each column costs the size of the plant times their number. But a stretch of consecutive pivots meets
few of the columns directly, and all the others only through the few unknowns that link it to earlier stretches. So each
stretch is solved for those columns and links alone, and the rest are combinations of them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spsolve_triangular

from solvers.linalg.blocks import column_blocks
from solvers.linalg.elimination_tree import elimination_tree, postorder

_STRETCH = 5000  # Pivots.
_MANY = 150  # Fewer back-solves cost less than finding the stretches.
_WORTHWHILE = 0.4  # The share of the plain back-solves' work below which the stretches pay.


def inverse_between(factors: SuperLU, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray:
    """The product, from SuperLU's factors."""
    (size, count), rows = right.shape, left.shape[0]
    worth_trying = size > 2 * _STRETCH and min(rows, count) > _MANY
    if worth_trying and (product := _by_stretches(factors, left, right)) is not None:
        return product
    blocks = (left @ factors.solve(right[:, block].toarray()) for block in column_blocks(count, size))
    return np.hstack([np.zeros((rows, 0)), *blocks])


def _by_stretches(factors: SuperLU, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray | None:
    """None if plain back-solves would be as quick, or more accurate."""
    lower, upper = factors.L.tocsr(), factors.U.T
    later, earlier = (abs(lower) + abs(upper)).nonzero()
    order = postorder(elimination_tree(earlier, later, len(factors.perm_r)))
    forward = _Triangle(lower[order][:, order], right.tocsr()[np.argsort(factors.perm_r)[order]])
    backward = _Triangle(upper[order][:, order], left.T.tocsr()[np.argsort(factors.perm_c)[order]])
    del lower, upper, later, earlier
    if (forward.width + backward.width) / 2 > _WORTHWHILE * right.shape[1]:
        return None
    product = np.zeros((left.shape[0], right.shape[1]))
    for (basis, shares), (dual_basis, dual_shares) in zip(forward, backward, strict=True):
        product += dual_shares.T @ (dual_basis.T @ basis @ shares)
    # The links' own solutions may be far larger than their sum, and digits would then be lost.
    probe = np.random.default_rng(0).normal(size=right.shape[1])
    errors, sizes = np.abs(product @ probe - left @ factors.solve(right @ probe)), np.abs(product).sum(axis=1)
    return product if (errors <= 1e-9 * sizes + 1e-13 * sizes.max()).all() else None


class _Triangle:
    """The solution of a lower triangular system, stretch by stretch, each as a basis and the shares that combine it.

    Attributes:
        width: the mean number of columns in a basis.
    """

    def __init__(self, lower: sparse.sparray, right: sparse.csr_array) -> None:
        self._lower, self._right = sparse.csr_array(lower), right
        self._lower.eliminate_zeros()
        self._lower.sort_indices()
        self._starts = range(0, lower.shape[0], _STRETCH)
        stretch = np.arange(lower.shape[0]) // _STRETCH
        self._links = np.flatnonzero(stretch[self._lower.indices[self._lower.indptr[:-1]]] < stretch)
        self._met = [np.unique(right[start : start + _STRETCH].indices) for start in self._starts]
        self.width = (len(self._links) + sum(map(len, self._met))) / len(self._starts)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        links, count = self._links, self._right.shape[1]
        coupling, passed_on = self._lower[links].tocsc(), np.zeros((len(links), count))
        for start, met in zip(self._starts, self._met, strict=True):
            own = slice(start, start + _STRETCH)
            first, last = links.searchsorted([own.start, own.stop])
            block = self._lower[own, own]
            units = sparse.eye_array(block.shape[0], format="csc")[:, links[first:last] - start]
            loads = sparse.hstack([self._right[own][:, met], units]).toarray()
            basis = spsolve_triangular(block, loads) if loads.size else loads
            shares = np.vstack([met[:, None] == np.arange(count), passed_on[first:last]])
            onward = coupling[:, own].tocsr()[last:]
            reached = np.flatnonzero(np.diff(onward.indptr))
            passed_on[last + reached] -= onward[reached] @ basis @ shares
            yield basis, shares
