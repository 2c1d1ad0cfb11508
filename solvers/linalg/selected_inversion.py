"""Chosen entries of a sparse matrix's inverse, at about the cost of factoring it (Erisman and Tinney 1975).

With Z the inverse of LU, the entries of Z that share a block of pivots J follow from those among S, the later rows and
columns that the block touches. So one sweep from the root of the elimination tree gives Z on the pattern of the
factors. Pivoted LU, unlike a regularized LDL', keeps full accuracy on saddle-point matrices.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri
from scipy.sparse.linalg import SuperLU

from solvers.linalg.elimination_tree import elimination_tree

_BLOCK = 48  # Pivots that are treated as one dense block.


def inverse_entries(factors: SuperLU, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These entries of the inverse of the matrix that SuperLU factored."""
    lower, upper = sparse.tril(factors.L, -1, format="coo"), factors.U.tocoo()
    wanted = factors.perm_c[rows], factors.perm_r[columns]
    i, j = np.concatenate([lower.row, upper.row, wanted[0]]), np.concatenate([lower.col, upper.col, wanted[1]])
    values = np.concatenate([lower.data, upper.data])
    del lower, upper
    earlier, later = np.minimum(i, j), np.maximum(i, j)
    block, parents = _blocks(elimination_tree(earlier, later, factors.shape[0]))
    pivots, entries = _members(block, len(parents)), _members(block[earlier], len(parents))

    children: list[list[int]] = [[] for _ in parents]
    fronts: list[np.ndarray] = []
    for b, parent in enumerate(parents):
        inherited = (fronts[child][len(pivots[child]) :] for child in children[b])
        fronts.append(np.unique(np.concatenate([pivots[b], later[entries[b]], *inherited])))
        if parent >= 0:
            children[parent].append(b)

    found = np.empty(len(rows))
    stack = [(b, np.zeros(0, dtype=int), np.zeros((0, 0))) for b, parent in enumerate(parents) if parent < 0]
    while stack:
        b, parent_front, parent_inverse = stack.pop()
        front, count, own = fronts[b], len(pivots[b]), entries[b]
        within = parent_front.searchsorted(front[count:])
        row, column, stored = front.searchsorted(i[own]), front.searchsorted(j[own]), own.searchsorted(len(values))
        dense = np.zeros((len(front), len(front)))
        dense[row[:stored], column[:stored]] = values[own[:stored]]
        dense[count:, count:] = parent_inverse[within[:, None], within]
        _invert_front(dense, count)
        found[own[stored:] - len(values)] = dense[row[stored:], column[stored:]]
        stack += [(child, front, dense) for child in sorted(children[b], key=lambda c: -len(fronts[c]))]
    return found


def _invert_front(dense: np.ndarray, count: int) -> None:
    """In place: the first `count` rows and columns hold the factors, and the rest holds the inverse already."""
    j, s = slice(count), slice(count, None)
    upper = np.triu(dtrtri(dense[j, j])[0])
    lower = np.tril(dtrtri(dense[j, j], lower=1, unitdiag=1)[0], -1) + np.eye(count)
    right, left = upper @ dense[j, s], dense[s, j] @ lower
    dense[j, s], dense[s, j] = -right @ dense[s, s], -dense[s, s] @ left
    dense[j, j] = upper @ lower - right @ dense[s, j]


def _blocks(parents: list[int]) -> tuple[np.ndarray, list[int]]:
    """Merge pivots into small subtrees: the block of each pivot, and the parent of each block."""
    sizes, tops = [1] * len(parents), list(range(len(parents)))
    for node, parent in enumerate(parents):
        if parent >= 0 and sizes[node] + sizes[parent] <= _BLOCK:
            sizes[parent] += sizes[node]
            tops[node] = parent
    for node in reversed(range(len(parents))):
        tops[node] = tops[tops[node]]
    heads, block = np.unique(tops, return_inverse=True)
    above = np.array(parents)[heads]
    return block.astype(np.int32), np.where(above < 0, -1, block[above]).tolist()


def _members(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions that bear each label, in order."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
