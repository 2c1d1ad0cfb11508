"""What shows only across periods: meters that keep failing, and parameters that move."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.special import bdtrc, chdtrc

from rto.fitting.gross_errors import critical_value


def beyond_chance(failures: pd.Series, statistics: pd.DataFrame, alpha: float) -> pd.Series:
    """By tag, whether it failed more often, or by more, than any sound meter would in so many periods."""
    tested = statistics.count()
    level = alpha / max(1, tested.gt(0).sum())
    # Each of the two signs gets half the level.
    often = (failures > 1) & (bdtrc(failures - 1, np.maximum(tested, failures), level) < level / 2)
    badly = statistics.max() > critical_value(alpha / 2, int(tested.sum()))
    return (failures > 0) & (often | badly | (len(statistics) == 1))


def trend(times: np.ndarray, estimates: np.ndarray, errors: np.ndarray) -> tuple[float, float, float]:
    """The slope of a weighted line, its standard error, and the p-value of a constant against any change.

    Scatter about the line beyond the estimates' own errors widens the slope's.
    """
    known = np.isfinite(estimates) & (errors > 0)
    if known.sum() < 2:
        return math.nan, math.nan, math.nan
    weights = errors[known] ** -2.0
    t, y = (part[known] - np.average(part[known], weights=weights) for part in (times, estimates))
    spread, scatter = weights @ t**2, weights @ y**2
    slope = weights @ (t * y) / spread
    excess = max(1.0, (scatter - slope**2 * spread) / (len(t) - 2)) if len(t) > 2 else 1.0
    # A steady drift shows best in the slope, and a step or a cycle in the scatter. Each gets half the level.
    p_value = 2 * min(chdtrc(1, slope**2 * spread), chdtrc(len(t) - 1, scatter))
    return float(slope), math.sqrt(excess / spread), min(1.0, float(p_value))
