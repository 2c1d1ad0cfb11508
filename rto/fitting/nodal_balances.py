"""The balances among readings alone. Equations that share an unmeasured variable are merged to cancel it."""

from __future__ import annotations

from collections import defaultdict
from heapq import heapify, heappop, heappush

import numpy as np
from scipy import sparse

from rto.fitting.linearization import WeightedLinearization

_CANCELLED = 1e-9  # A sum this much smaller than its terms is zero.
_STABLE = 0.01  # A pivot is at least this share of the largest entry in its column.

Row = dict[int, float]


def nodes(linear: WeightedLinearization) -> sparse.csr_array:
    """Sparse sums of the linearization's rows in which every variable cancels, and some noisy reading remains.

    Each sum has a coefficient of one on its first equation.
    """
    (matrix, scales), terms = linear.scaled_jacobian, len(linear.noise.sigmas)
    width, used = matrix.shape[1], np.flatnonzero(linear.used).tolist()
    # Beyond the variables' columns, each row records which of the original rows it is a sum of.
    rows: dict[int, Row] = {i: {width + i: float(scales[i])} for i in used}
    holders: dict[int, set[int]] = defaultdict(set)
    for i, column, entry in zip(*(part.tolist() for part in sparse.find(matrix)), strict=True):
        rows[i][column] = entry
        holders[column].add(i)

    for i in used:  # A measured variable is replaced by its reading.
        if i < terms and len(rows[i]) == 2 and min(rows[i]) < width:
            _eliminate(rows, holders, i, min(rows[i]), width)
    queue = [(len(holding), column) for column, holding in holders.items()]
    heapify(queue)
    while queue:  # The rarest variable first, by the shortest equation, keeps the merged nodes small.
        count, column = heappop(queue)
        if len(holding := holders[column]) > count:
            heappush(queue, (len(holding), column))
        elif holding:
            least = _STABLE * max(abs(rows[i][column]) for i in holding)
            pivot = min((i for i in holding if abs(rows[i][column]) >= least), key=lambda i: (len(rows[i]), i))
            _eliminate(rows, holders, pivot, column, width)

    noisy = set((width + np.flatnonzero(linear.noise.sigmas)).tolist())
    found = [row for row in rows.values() if not noisy.isdisjoint(row)]
    sums = sparse.lil_array((len(found), len(scales)))
    for k, row in enumerate(found):
        unit = row[min((key for key in row if key >= width + terms), default=min(row))]
        sums.rows[k], sums.data[k] = [key - width for key in sorted(row)], [row[key] / unit for key in sorted(row)]
    return sums.tocsr()


def imbalances(linear: WeightedLinearization, sums: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """What the readings leave over in each sum, and its standard deviation if they are sound."""
    sigmas, (first, second, correlation) = linear.noise.sigmas, linear.noise.correlation
    effects = sums[:, : len(sigmas)] @ sparse.diags_array(sigmas)
    upper = sparse.csr_array((correlation, (first, second)), (len(sigmas), len(sigmas)))
    return -(sums @ linear.misfit), np.sqrt((effects * (effects + 2 * effects @ upper)).sum(axis=1))


def _eliminate(rows: dict[int, Row], holders: dict[int, set[int]], pivot: int, column: int, width: int) -> None:
    """Use up one row to remove a variable from all the others."""
    source = rows.pop(pivot)
    for key in source:
        if key < width:
            holders[key].discard(pivot)
    for i in list(holders[column]):
        row = rows[i]
        factor = row[column] / source[column]
        for key, entry in source.items():
            row[key] = row.get(key, 0.0) - factor * entry
            if abs(row[key]) <= _CANCELLED * abs(factor * entry):
                del row[key]
            if key < width:
                (holders[key].add if key in row else holders[key].discard)(i)
