"""When `auto` probes. `probing.py` weighs what each step would teach against what it would cost."""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.decision import Plan
from rto.loop.adaptation.auto.forecast import Forecast
from rto.loop.adaptation.auto.tracking import Tracker
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.adaptation.probing import Allowance, worthwhile_steps
from rto.loop.lifecycle import Part

_HORIZON = (15, 200)  # A lesson must pay within half the time for which the plant has been unchanged, in these cycles.
_DEAREST = 3.0  # A probe costs no more than this many cycles of not knowing the slopes.
_STAKE, _LEAST_STAKE = 0.15, 0.005  # Nor more than this share of the objective; or of its size, if it is near zero.
_ELSEWHERE = 0.4  # After a longer move, in scales, the slopes must be learned afresh.
_REST = 3  # Readings without a search, after a change in the plant or a search that found nothing; later more.


class Prober(Part):
    """Args:
    largest: probe, in scales.
    back_off: how many standard deviations a probe keeps clear of each limit.
    """

    def __init__(self, model: CorrectedModel, largest: float, back_off: float) -> None:
        self._model, self._largest, self._back_off = model, largest, back_off
        self.allowance, self.rest = Allowance(model.size), 0

    def target(self, home: np.ndarray, forecast: Forecast, bold: Plan, tracker: Tracker) -> np.ndarray | None:
        """The setpoints of a probe near `home`, if one pays."""
        model = self._model
        step = (home - forecast.centre) / model.scales
        if tracker.age < _REST or np.abs(step).max() > _ELSEWHERE:
            self.allowance.renew()
        if tracker.age < _REST or np.abs(step).max() > self._largest / 2:  # The next readings will teach enough.
            return None
        self.rest = max(self.rest - 1, 0)
        if not self.allowance.permits() or self.rest:
            return None

        optimum = model.optimum(bold.optimum, home, step, forecast.expected.shifted(step), self._back_off)
        knowledge = {k: Knowledge(forecast, k, size) for k, size in enumerate(model.sizes)}
        most = max(_STAKE * abs(forecast.expected.values[0]) / model.sizes[0], _LEAST_STAKE)
        steps, prices = worthwhile_steps(optimum, knowledge, self._largest, _horizon(forecast, tracker), _DEAREST, most)
        if (target := model.first_feasible(home, steps, forecast.estimates)) is None:
            self.rest = max(_REST, tracker.age // 20)
        else:
            self.allowance.spend(prices[0])
        return target


def _horizon(forecast: Forecast, tracker: Tracker) -> float:
    """For how many cycles a lesson will hold. Drift wears it away."""
    horizon = float(np.clip(tracker.age / 2, *_HORIZON))
    if fading := forecast.amplitudes[0] * tracker.drift.variances.sum():
        return min(horizon, forecast.mismatch[0].diagonal()[forecast.taylor.slopes].mean() / fading)
    return horizon


class Knowledge:
    """The forecast of one function, in units of its `size`. Points are steps from the forecast's centre."""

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
