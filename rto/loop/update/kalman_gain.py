"""The Kalman filter at a steady state, where its gain is constant."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm, solve_discrete_are

from rto.loop.update.augmented_state import AugmentedState, kalman_gain
from rto.report.result import Result
from solvers.errors import SensitivityError


class KalmanGain(Result):
    """The solution of the filter's Riccati equation, in the model's and the sensors' units."""

    _fields = ("gain", "covariance", "sigmas", "time_constant")
    _names: list[str]
    _tags: list[str]
    _gain: np.ndarray
    _covariance: np.ndarray
    _time_constant: float

    def __init__(self, model: AugmentedState, overrides: Any, period: float) -> None:
        if model.warnings:
            raise SensitivityError(f"The filter has no steady gain. {model.warnings[0]}")
        p = model.dynamics.apply(overrides)[0]
        readings, slopes, motion = model.linearize(p, model.at_rest(p))
        used = slopes.any(axis=1)
        rows = np.linalg.norm(slopes[used], axis=1)
        slopes, errors = slopes[used] / rows[:, None], model.errors(readings)[np.ix_(used, used)] / np.outer(rows, rows)
        transition = expm(motion * period)
        try:
            spread = solve_discrete_are(transition.T, slopes.T, model.drift, errors)
        except (np.linalg.LinAlgError, ValueError):
            raise SensitivityError("The filter has no steady gain. Give every parameter a drift above zero.") from None
        scaled = kalman_gain(spread, slopes, errors)[0]
        kept = np.eye(len(spread)) - scaled @ slopes
        gain = np.zeros((len(spread), len(readings)))
        gain[:, used] = model.sizes[:, None] * scaled / rows
        slowest = np.abs(np.linalg.eigvals(kept @ transition)).max()
        self.__dict__.update(
            _names=list(model.names),
            _tags=model.sensors.tags,
            _gain=gain,
            _covariance=(kept @ spread + spread @ kept.T) / 2 * np.outer(model.sizes, model.sizes),
            _time_constant=-period / np.log(max(slowest, 1e-300)) if slowest < 1 else np.inf,
        )

    @property
    def gain(self) -> pd.DataFrame:
        """How far each state and parameter (rows) moves for a unit of surprise in each reading (columns)."""
        return pd.DataFrame(self._gain.copy(), self._names, self._tags)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates just after a reading, if the parameters drift as the filter assumes."""
        return pd.DataFrame(self._covariance.copy(), self._names, self._names)

    @property
    def sigmas(self) -> pd.Series:
        """The standard deviations in `covariance`."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self._covariance), 0.0)), self._names)

    @property
    def time_constant(self) -> float:
        """Of the slowest error to die out, in the time unit of `period`."""
        return float(self._time_constant)

    def _facts(self) -> dict[str, Any]:
        return {"time constant": self.time_constant}

    def _table(self) -> pd.DataFrame:
        return self.gain.add_prefix("gain from ").assign(sigma=self.sigmas)
