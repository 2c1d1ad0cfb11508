"""Which pivots of a sparse factorization wait for which."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree


def elimination_tree(earlier: np.ndarray, later: np.ndarray, size: int) -> list[int]:
    """The parent of each pivot, or -1. A spanning tree that prefers early edges has the same one as the whole graph."""
    graph = sparse.csr_array((np.ones(len(later), dtype=bool), (earlier, later)), (size, size))
    graph = sparse.csr_array((graph.indices + 1.0, graph.indices, graph.indptr), (size, size))
    tree = minimum_spanning_tree(graph, overwrite=True).tocoo()
    first, second = np.minimum(tree.row, tree.col), np.maximum(tree.row, tree.col)
    order = np.argsort(second)
    parents, roots = [-1] * size, list(range(size))
    for node, parent in zip(first[order].tolist(), second[order].tolist(), strict=True):
        while roots[node] != node:
            roots[node] = roots[roots[node]]
            node = roots[node]
        if node != parent:
            parents[node] = roots[node] = parent
    return parents


def postorder(parents: list[int]) -> np.ndarray:
    """The pivots in an order that finishes the largest subtree first, so that few results wait at any time."""
    counts = [1] * (len(parents) + 1)  # The last is the parent of the roots.
    for node, parent in enumerate(parents):
        counts[parent] += counts[node]
    sizes, above = np.array(counts[:-1]), np.array(parents)
    siblings = np.lexsort((-sizes, above))
    before = np.cumsum(sizes[siblings]) - sizes[siblings]
    offsets = np.zeros(len(counts), dtype=int)
    offsets[siblings] = before - before[above[siblings].searchsorted(above[siblings])]
    starts = offsets.tolist()
    for node in reversed(range(len(parents))):
        starts[node] += starts[parents[node]]
    return np.argsort(starts[:-1] + sizes)
