"""Pair equations with the variables that they can determine."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow


def matched_rows(incidence: sparse.sparray) -> np.ndarray:
    """The row paired with each column in a largest matching, or -1.

    Solved as a maximum flow: SciPy's own matching did not finish on a column of 48 trays.
    """
    m, n = incidence.shape
    entries = sparse.coo_array(incidence)
    source, sink = m + n, m + n + 1
    tails = np.concatenate([np.full(m, source), entries.row, m + np.arange(n)]).astype(np.int32)
    heads = np.concatenate([np.arange(m), m + entries.col, np.full(n, sink)]).astype(np.int32)
    network = sparse.csr_array((np.ones(len(tails), dtype=np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    flow = sparse.coo_array(maximum_flow(network, source, sink).flow)
    used = (flow.data > 0) & (flow.row < m)
    rows = np.full(n, -1)
    rows[flow.col[used] - m] = flow.row[used]
    return rows
