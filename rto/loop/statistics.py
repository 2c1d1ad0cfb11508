"""The mean of a series whose neighbours are correlated, and how well it is known."""

from __future__ import annotations

import math

import numpy as np


def standard_error(series: np.ndarray) -> float:
    """The standard error of the mean, by Geyer's (1992) initial monotone sequence. NaN for fewer than four values."""
    count = len(series)
    if count < 4:
        return math.nan
    spectrum = np.fft.rfft(series - series.mean(), 2 * count)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: count - count % 2] / count
    pairs = covariances[::2] + covariances[1::2]
    pairs = np.minimum.accumulate(pairs[: np.argmax(np.append(pairs, 0.0) <= 0)])
    # Never claim more than independent values would give.
    return math.sqrt(max(2 * pairs.sum() - covariances[0], covariances[0], 0.0) / (count - 1))
