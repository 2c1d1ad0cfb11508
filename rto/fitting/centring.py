"""Move unobservable variables inside their bounds, without changing anything that the readings see."""

from __future__ import annotations

import numpy as np
from scipy import sparse

_MARGIN = 0.05  # Of a variable's size: enough that the next readings seldom use it up.
_PRICES = (1.0, 1e2, 1e5)  # Of a scaled move, of entering the margin, and of crossing the bound.


def centred(jacobian: sparse.csr_array, x: np.ndarray, bounds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A point near x with `jacobian @ (point - x) = 0`, inside the bounds or as near to that as can be."""
    from scipy.optimize import linprog

    if not len(x):
        return x

    # The cost of a variable is convex and piecewise linear, so each piece is a variable of a linear program.
    lower, upper = (bounds - x) / sizes
    margin = np.minimum(_MARGIN, (upper - lower) / 4)
    knots = np.clip(np.sort([lower, lower + margin, np.zeros(len(x)), upper - margin, upper], axis=0), -1e6, 1e6)
    ends = np.vstack([np.full(len(x), -1e7), knots, np.full(len(x), 1e7)])
    middles = (ends[1:] + ends[:-1]) / 2
    prices = _PRICES[0] * np.sign(middles)
    for price, inset in zip(_PRICES[1:], (margin, 0.0), strict=True):
        prices += price * (1.0 * (middles > upper - inset) - (middles < lower + inset))
    # Pieces to the left of x count downwards from it, and those to the right upwards.
    spans = np.diff(ends, axis=0) * np.sign(middles)
    scaled = jacobian[np.diff(jacobian.indptr) > 0] @ sparse.diags_array(sizes)
    scaled = sparse.diags_array(1 / np.maximum(abs(scaled).sum(axis=1), 1e-300)) @ scaled
    found = linprog(
        prices.ravel(),
        A_eq=sparse.hstack([scaled] * len(spans)),
        b_eq=np.zeros(scaled.shape[0]),
        bounds=np.column_stack([np.minimum(spans, 0).ravel(), np.maximum(spans, 0).ravel()]),
    )
    return x + sizes * found.x.reshape(spans.shape).sum(axis=0) if found.success else x
