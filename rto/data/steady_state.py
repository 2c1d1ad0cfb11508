"""Tests of whether a signal is steady. Windows count readings; thresholds are in the sensor's sigmas."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cache
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from solvers.errors import InputError, unknown

_ROUNDING = 1e-6  # The sigma of an exact reading, as a fraction of it.
_MOST_READINGS = 100_000
_SWING = 4.0  # A signal whose scatter is more than this many sigmas is not steady, however white it is.


@dataclass(frozen=True, kw_only=True)
class SteadyStateTest(ABC):
    """A verdict on the last `window` readings of a signal. A new test implements `passes`.

    Args:
        window: the number of readings behind each verdict.
    """

    window: int = 60

    def __post_init__(self) -> None:
        name = type(self).__name__
        if not (isinstance(self.window, Integral) and 4 <= self.window <= _MOST_READINGS):
            raise InputError(f"{name}: window must be 4 to {_MOST_READINGS:,} readings; got {self.window!r}.")
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type == "float" and not (isinstance(value, Real) and 0 <= value < math.inf):
                raise InputError(f"{name}: {field.name} must be a finite number, zero or more; got {value!r}.")
            if field.name in ("alpha", "fast", "slow", "weight") and not 0 < value < 1:
                raise InputError(f"{name}: {field.name} must lie between 0 and 1; got {value!r}.")

    def __call__(self, samples: ArrayLike, sigmas: ArrayLike) -> np.ndarray:
        """Whether each tag is steady now. A tag with too few readings, or none in the last tenth of a window, is not.

        Args:
            samples: recent readings, oldest first, a column a tag, NaN where missing.
            sigmas: the standard deviation of each tag's readings.
        """
        samples, sigmas = np.asarray(samples, dtype=float), np.asarray(sigmas, dtype=float)
        if samples.ndim != 2 or sigmas.shape != samples.shape[1:]:
            raise InputError(f"Expected samples by tags and a sigma a tag; got shapes {samples.shape}, {sigmas.shape}.")
        steady = np.zeros(len(sigmas), dtype=bool)
        for i, column in enumerate(samples.T):
            present = np.isfinite(column)
            if present.sum() >= self.window and present[-max(self.window // 10, 1) :].any():
                steady[i] = self.history(column[present], sigmas[i])[-1]
        return steady

    def history(self, readings: ArrayLike, sigma: ArrayLike) -> np.ndarray:
        """The verdict on every full window of one signal: `window - 1` fewer than there are readings.

        Args:
            readings: the signal, with no missing values.
            sigma: its standard deviation: one, or one for each reading.
        """
        readings = np.asarray(readings, dtype=float)
        if len(readings) < self.window:
            return np.zeros(0, dtype=bool)
        is_exact = not np.any(sigma)
        sigma = moving_mean(np.where(np.equal(sigma, 0), _ROUNDING * np.abs(readings), sigma), self.window)
        is_constant = moving_mean(np.diff(readings) != 0, self.window - 1) == 0
        x = readings - np.median(readings)
        is_calm = is_exact or self._variance(x) <= (_SWING * sigma) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return is_constant | (self.passes(x, sigma) & is_calm)

    def _variance(self, x: np.ndarray) -> np.ndarray | float:
        """The scatter in each window, from a test that would otherwise take any amount of it for noise."""
        return 0.0

    @abstractmethod
    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The verdict on every full window.

        Args:
            x: the readings, less a constant.
            sigma: the sensor's standard deviation in each window.
        """


class _LevelTest(SteadyStateTest):
    """A test that compares levels within a window, and so may miss a swing about them."""

    def _variance(self, x: np.ndarray) -> np.ndarray:
        return moving_mean(x**2, self.window) - moving_mean(x, self.window) ** 2


@dataclass(frozen=True, kw_only=True)
class DriftTest(_LevelTest):
    """Steady if neither the trend nor the scatter is more than autocorrelated noise of the sensor's sigma explains.

    Noise of standard deviation s and lag-1 correlation r has a mean square successive difference of 2 s^2 (1 - r).
    A transient barely changes those differences, so they give r even while the plant moves.

    Args:
        window: the number of readings behind each verdict.
        alpha: the chance that a steady window fails.
        dead_band: a change over the window of this many sigmas always passes the trend check.
    """

    alpha: float = 0.01
    dead_band: float = 0.5

    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        n, steps = self.window, np.diff(x)
        # Noise may exceed the stated sigma. Absolute differences measure it without being misled by one jump.
        variance = np.maximum(sigma**2, math.pi / 4 * moving_mean(np.abs(steps), n - 1) ** 2)
        # A window that is rough by chance would understate r, so the readings before it are heard too.
        squares = moving_mean(steps**2, n - 1)
        squares = np.minimum(squares, _filter(steps**2, 1 / (3 * n))[n - 2 :])
        roughness = np.clip(squares / (2 * variance), 1e-9, 1)  # 1 - r

        weights, grid, gains = _trend(n)
        error = np.sqrt(variance * np.exp(np.interp(np.log(roughness), grid, gains)))
        limit = np.maximum(-ndtri(self.alpha / 4) * error, self.dead_band * sigma)
        is_level = np.abs(np.correlate(x, weights)) <= limit

        # The chi-square quantile of Wilson and Hilferty, at the effective number of independent readings.
        r2 = (1 - roughness) ** 2
        spread = 2 / (9 * np.maximum(n * (1 - r2) / (1 + r2), 1))
        limit = variance * (1 - spread - ndtri(self.alpha / 2) * np.sqrt(spread)) ** 3
        return is_level & (self._variance(x) <= limit)


@dataclass(frozen=True, kw_only=True)
class BandTest(SteadyStateTest):
    """Steady if the readings stay within a band (Koninckx, 1988).

    Args:
        window: the number of readings behind each verdict.
        width: the largest allowed range, in sigmas.
    """

    width: float = 6.5

    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return moving_range(x, self.window) <= self.width * sigma


@dataclass(frozen=True, kw_only=True)
class TwoFilterTest(_LevelTest):
    """Steady if a fast and a slow low-pass filter stay close over the later half of the window (Koninckx, 1988).

    Args:
        window: the number of readings behind each verdict.
        fast: the weight of a new reading in the fast filter.
        slow: its weight in the slow filter.
        threshold: the largest allowed difference, in sigmas.
    """

    fast: float = 0.2
    slow: float = 0.04
    threshold: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slow >= self.fast:
            raise InputError(f"TwoFilterTest: slow must be less than fast; got {self.slow} and {self.fast}.")

    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        gap = pd.Series(np.abs(_filter(x, self.fast) - _filter(x, self.slow)))
        return gap.rolling(self.window // 2).max().to_numpy()[self.window - 1 :] <= self.threshold * sigma


@dataclass(frozen=True, kw_only=True)
class MovingAverageTest(_LevelTest):
    """Steady if an average over half the window moves little during the other half (Koninckx, 1988).

    Args:
        window: the number of readings behind each verdict.
        threshold: the largest allowed range of the average, in sigmas.
    """

    threshold: float = 0.8

    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        half = self.window // 2
        return moving_range(moving_mean(x, half), self.window - half + 1) <= self.threshold * sigma


@dataclass(frozen=True, kw_only=True)
class WilcoxonTest(_LevelTest):
    """Steady if the two halves of the window rank alike (Koninckx, 1988). Assumes independent, unfiltered readings.

    Args:
        window: the number of readings in both halves together, 16 or more.
        alpha: the chance that a steady window fails.
        dead_band: halves whose means differ by no more than this many sigmas always pass.
    """

    alpha: float = 0.01
    dead_band: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window < 16:
            raise InputError(f"WilcoxonTest: window must be 16 or more for its z to be normal; got {self.window}.")

    def statistic(self, x: np.ndarray) -> np.ndarray:
        """The standardized rank sum of the later half of each window, with mid-ranks for ties.

        Args:
            x: the readings.
        """
        early, n = self.window // 2, self.window
        count = len(x) - n + 1
        # The centred rank sum is half the sum of signs over all pairs across the halves; take the pairs lag by lag.
        total = np.zeros(count)
        for lag in range(1, n):
            signs = np.concatenate([[0], np.cumsum(np.sign(x[lag:] - x[:-lag]))])
            first, last = max(early - lag, 0), min(early, n - lag)
            total += signs[last : last + count] - signs[first : first + count]
        return total / 2 / math.sqrt(early * (n - early) * (n + 1) / 12)

    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        early, late = self.window // 2, self.window - self.window // 2
        shift = moving_mean(x[early:], late) - moving_mean(x[:-late], early)
        return (np.abs(self.statistic(x)) <= -ndtri(self.alpha / 2)) | (np.abs(shift) <= self.dead_band * sigma)


@dataclass(frozen=True, kw_only=True)
class RatioTest(SteadyStateTest):
    """Steady if the variance about a filtered mean is near that of successive differences (Cao and Rhinehart, 1995).

    Assumes independent readings.

    Args:
        window: the number of readings before the first verdict.
        fast: the weight of a new reading in the filtered mean.
        weight: the weight of a new square in both filtered variances.
        threshold: the largest allowed ratio of the variances.
    """

    fast: float = 0.2
    weight: float = 0.1
    threshold: float = 2.0

    def passes(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        about_mean = _filter((x[1:] - _filter(x, self.fast)[:-1]) ** 2, self.weight)
        successive = _filter(np.diff(x) ** 2, self.weight)
        return ((2 - self.fast) * about_mean <= self.threshold * successive)[self.window - 2 :]

    def _variance(self, x: np.ndarray) -> np.ndarray:
        return moving_mean(np.diff(x) ** 2, self.window - 1) / 2


TESTS: dict[str, type[SteadyStateTest]] = {
    "drift": DriftTest,
    "band": BandTest,
    "two-filter": TwoFilterTest,
    "moving-average": MovingAverageTest,
    "wilcoxon": WilcoxonTest,
    "ratio": RatioTest,
}


def as_test(test: SteadyStateTest | str, tags: int = 1) -> SteadyStateTest:
    """A test as given, or by name with its default chance of a false alarm shared among this many tags."""
    if isinstance(test, SteadyStateTest):
        return test
    if not isinstance(test, str) or test.lower() not in TESTS:
        raise unknown("steady-state test", test, TESTS)
    named = TESTS[test.lower()]()
    return replace(named, alpha=named.alpha / tags) if isinstance(named, DriftTest | WilcoxonTest) else named


def moving_mean(x: np.ndarray, n: int) -> np.ndarray:
    # Summing each window afresh keeps one wild reading from spoiling the precision of all that follow.
    return np.correlate(x, np.full(n, 1 / n))


def moving_range(x: np.ndarray, n: int) -> np.ndarray:
    windows = pd.Series(x).rolling(n)
    return (windows.max() - windows.min()).to_numpy()[n - 1 :]


def _filter(x: np.ndarray, weight: float) -> np.ndarray:
    """A first-order filter whose start does not favour the first reading."""
    return pd.Series(x).ewm(alpha=weight).mean().to_numpy()


@cache
def _trend(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights that give a fitted line's change over n readings, and log(its variance) against log(1 - r)."""
    time = np.arange(n) - (n - 1) / 2
    weights = (n - 1) * time / (time @ time)
    products = np.correlate(weights, weights, "full")
    grid = np.linspace(math.log(1e-9), 0, 200)
    return weights, grid, np.log([products @ (1 - math.exp(g)) ** np.abs(np.arange(1 - n, n)) for g in grid])
