"""The errors that a fit is weighted by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
