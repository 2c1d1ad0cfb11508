"""How many records to average when a parameter drifts (Koninckx 1988, appendix F, with the folded normal's mean)."""

from __future__ import annotations

import numpy as np
from scipy.special import erf

TREND = 10  # The drift is the slope of this many estimates.


def expected_error(lengths: np.ndarray, drift: float | np.ndarray) -> np.ndarray:
    """The mean absolute error of an average of so many estimates, in sigmas of one.

    Args:
        drift: the parameter's change from one record to the next, in the same sigmas.
    """
    lag = (lengths - 1) * drift / 2
    z = lag * np.sqrt(lengths)
    return np.sqrt(2 / (np.pi * lengths)) * np.exp(-(z**2) / 2) + lag * erf(z / np.sqrt(2))


def best_lengths(estimates: np.ndarray, sigmas: np.ndarray, longest: int) -> np.ndarray:
    """For each parameter, the window with the least expected error.

    Args:
        estimates: from one record each; a row a record, oldest first.
        sigmas: of one such estimate. Infinite for a parameter that one record does not determine.
    """
    recent = estimates[-TREND:]
    times = np.arange(len(recent)) - (len(recent) - 1) / 2
    slopes = times @ recent / max(times @ times, 0.5)
    drifts = np.abs(slopes) / np.maximum(sigmas, 1e-12 * np.abs(recent).max(axis=0) + 1e-300)
    return 1 + expected_error(np.arange(1.0, longest + 1)[:, None], drifts).argmin(axis=0)
