"""Classical checks of a regression on many steady states (Koninckx 1988, 3.4.3.2)."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.special import fdtrc


def regression_checks(readings: np.ndarray, residuals: np.ndarray, parameters: int) -> dict[str, np.ndarray]:
    """For each column of readings, NaN where missing. R-squared is one less the residuals' share of the scatter."""
    present = ~np.isnan(readings)
    count, residuals = present.sum(axis=0), np.where(present, residuals, 0.0)
    squares, freedom = (residuals**2).sum(axis=0), np.where(count > parameters, count - parameters, np.nan)
    with np.errstate(all="ignore"):
        scatter = np.nansum((readings - np.nansum(readings, axis=0) / count) ** 2, axis=0)
        unexplained = squares / np.where(scatter > 0, scatter, np.nan)
        return {
            "readings": count,
            "mean_residual": residuals.sum(axis=0) / count,
            "rms_residual": np.sqrt(squares / count),
            "r_squared": 1 - unexplained,
            "adjusted_r_squared": 1 - unexplained * (count - 1) / freedom,
            "f_statistic": (1 / unexplained - 1) * freedom / (parameters - 1 if parameters > 1 else np.nan),
        }


def lack_of_fit(
    conditions: np.ndarray, readings: np.ndarray, sigmas: np.ndarray, chi_square: float, redundancy: int
) -> float:
    """The p-value of the F test of the misfit against the pure error among rows with equal conditions."""
    groups = np.unique(conditions, axis=0, return_inverse=True)[1].ravel()
    weights, values = pd.DataFrame(~np.isnan(readings) / sigmas**2), pd.DataFrame(readings)
    means = (weights * values).groupby(groups).transform("sum") / weights.groupby(groups).transform("sum")
    pure = float(np.nansum(weights * (values - means) ** 2))
    repeats = int((values.groupby(groups).count() - 1).clip(lower=0).to_numpy().sum())
    if not (0 < repeats < redundancy and pure > 0):
        return math.nan
    ratio = max(chi_square - pure, 0.0) / (redundancy - repeats) / (pure / repeats)
    return float(fdtrc(redundancy - repeats, repeats, ratio))
