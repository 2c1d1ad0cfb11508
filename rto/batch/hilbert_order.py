"""Put points in an order in which each lies near the last: along a Hilbert curve (Skilling 2004).

The bounding box is cut into 2^b cells an axis. The curve visits every cell, always stepping to a neighbour. From the
highest bit down, each cell's coordinates are reflected and exchanged into the frame of the sub-cube that holds it.
Interleaving their bits then gives the Gray code of the cell's position along the curve.
"""

from __future__ import annotations

import numpy as np

_MOST_AXES = 20


def walking_order(coordinates: np.ndarray) -> np.ndarray:
    """The rows in the order in which a Hilbert curve through their bounding box meets them."""
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    axes = np.flatnonzero(low < high)[:_MOST_AXES]
    if len(axes) < 2:
        return np.argsort(coordinates[:, axes].sum(axis=1), kind="stable")
    # Enough cells that few points share one, and few enough that a cell's number fits in 63 bits.
    bits = min(len(coordinates).bit_length() // len(axes) + 3, 63 // len(axes))
    cells = [((coordinates[:, j] - low[j]) / (high[j] - low[j]) * (2**bits - 1) + 0.5).astype(np.int32) for j in axes]

    for bit in range(bits - 1, 0, -1):
        below = (1 << bit) - 1
        for cell in cells:
            reflect = -((cell >> bit) & 1)
            exchange = (cells[0] ^ cell) & below & ~reflect
            cells[0] ^= exchange | (below & reflect)
            cell ^= exchange
    key = np.zeros(len(coordinates), dtype=np.int64)
    for bit in range(bits - 1, -1, -1):
        for cell in cells:
            key = (key << 1) | ((cell >> bit) & 1)
    # What is left is the Gray code of the position along the curve.
    for shift in (1, 2, 4, 8, 16, 32):
        key ^= key >> shift
    return np.argsort(key, kind="stable")
