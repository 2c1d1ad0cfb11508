"""The forecast of one function, in the form in which `probing.py` weighs what a probe would teach."""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.forecast import Forecast


class Knowledge:
    """Points are steps from the forecast's centre, and the function is in units of its `size`."""

    def __init__(self, forecast: Forecast, function: int, size: float) -> None:
        self._taylor = forecast.taylor
        self._covariance = forecast.covariances[function] / size**2
        self._mismatch = forecast.mismatch[function] / size**2
        self._amplitude = forecast.amplitudes[function] / size**2
        self.noise = forecast.noise[function] / size

    def variances(self, points: np.ndarray) -> np.ndarray:
        terms = self._taylor.terms(points)
        known = np.maximum((terms @ self._covariance * terms).sum(axis=1), 0.0)
        return known + self._amplitude * self._taylor.remainder(points)

    def gradient_covariances(self, point: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = self._taylor.shift(point)[self._taylor.slopes]
        return slopes @ self._mismatch @ slopes.T, self._taylor.terms(others) @ self._mismatch @ slopes.T
