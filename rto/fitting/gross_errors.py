"""The global test and the measurement test, on arrays.

Sound readings give a chi-square whose degrees of freedom are their redundancy: that is the global test. With s the
weighted errors and P their covariance (see `linearization`), |s_i| / sqrt(P_ii) is a unit normal variable unless
reading i is biased: that is the measurement test, in its most powerful form (Mah and Tamhane 1982).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
from scipy.special import chdtrc, ndtri

from rto.fitting.linearization import WeightedLinearization
from solvers.errors import InputError

_TIED = 1e-7  # Statistics whose correlation is this near to one cannot be told apart.


@dataclass(frozen=True)
class Suspect:
    """A reading that failed the measurement test.

    Attributes:
        sensor: its position.
        statistic: its statistic when it failed.
        group: the sensors that would explain the misfit just as well, itself first.
    """

    sensor: int
    statistic: float
    group: tuple[int, ...]


def check_alpha(alpha: float) -> float:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha is a probability of a false alarm, between 0 and 1; got {alpha!r}.")
    return float(alpha)


def global_test(chi_square: float, redundancy: int) -> float:
    """The chance that sound readings give a larger chi-square. NaN without redundancy."""
    return float(chdtrc(redundancy, chi_square)) if redundancy > 0 else math.nan


@lru_cache(maxsize=256)
def critical_value(alpha: float, tests: int) -> float:
    """The limit that any of so many normal statistics exceeds with a chance of at most alpha (Sidak)."""
    return float(-ndtri(-math.expm1(math.log1p(-alpha) / max(tests, 1)) / 2))


class MeasurementTest:
    """Each reading's adjustment over the sigma of that adjustment, in the most powerful form for correlated errors.

    Attributes:
        statistics: by sensor, not signed; NaN where a reading is missing, exact or not redundant.
    """

    def __init__(self, linear: WeightedLinearization, alpha: float, variance_factor: float = 1.0) -> None:
        self._linear, self._alpha, self._count = linear, alpha, linear.sensors
        self._scores, self._variances = linear.scores / math.sqrt(variance_factor or 1.0), linear.score_variances
        self._removed: list[np.ndarray] = []
        self.statistics = self._statistics()
        # Only a bound can move a reading that nothing checks, and then the whole move is its error.
        count, sigmas = self._count, linear.noise.sigmas[: self._count]
        alone = np.isnan(self.statistics) & linear.used[:count] & (sigmas > 0)
        if linear.adjusted and alone.any() and variance_factor > 0:
            alone[linear.noise.correlation[0][linear.noise.correlation[0] < count]] = False
            alone[linear.noise.correlation[1][linear.noise.correlation[1] < count]] = False
            moves = np.abs(linear.misfit[:count][alone]) / sigmas[alone] / math.sqrt(variance_factor)
            self.statistics[alone] = np.where(moves > 1e-3, moves, np.nan)

    @property
    def limit(self) -> float:
        """The critical value for this many statistics."""
        return critical_value(self._alpha, int(np.count_nonzero(self.statistics >= 0)))

    def failures(self) -> list[Suspect]:
        """Every reading above the limit, worst first."""
        failed = np.flatnonzero(self.statistics > self.limit)
        groups = {sensor: group for group in indistinguishable(self._linear) for sensor in group} if failed.size else {}
        return [
            Suspect(i, float(self.statistics[i]), (i, *(j for j in groups.get(i, ()) if j != i)))
            for i in failed[np.argsort(-self.statistics[failed], kind="stable")].tolist()
        ]

    def remove_worst(self) -> Suspect | None:
        """The worst reading, if it fails. The statistics become those that the linear model gives without it."""
        if not (self.statistics > self.limit).any():
            return None
        worst = int(np.nanargmax(self.statistics))
        statistic, variances = float(self.statistics[worst]), self._variances
        if not variances[worst]:
            self.statistics[:] = np.nan  # A bound moved it, so the linear model cannot say what is left.
            return Suspect(worst, statistic, (worst,))
        column = self._linear.score_covariance(np.eye(len(variances), 1, -worst))[:, 0]
        for earlier in self._removed:
            column -= earlier * earlier[worst]
        column /= math.sqrt(column[worst])
        left = variances - column**2
        tied = (left <= _TIED * variances) & (variances > 0)
        # Of equally good explanations, the one that needs the smallest bias, in sigmas, comes first.
        group = sorted(np.flatnonzero(tied[: self._count]).tolist(), key=lambda i: -round(math.log(variances[i]), 6))
        self._scores = self._scores - column * self._scores[worst] / column[worst]
        self._variances = np.where(tied | (variances == 0), 0.0, left)
        self._removed.append(column)
        self.statistics = self._statistics()
        return Suspect((group or [worst])[0], statistic, tuple(group or [worst]))

    def _statistics(self) -> np.ndarray:
        variances, weights = self._variances, self._linear.noise.weights
        if weights is not None:  # Judge each reading at its stated sigma, against the others as they are weighted.
            variances = variances * (1 - variances * (1 - weights))
        return (np.abs(self._scores) / np.sqrt(np.where(variances > 0, variances, np.nan)))[: self._count]


def indistinguishable(linear: WeightedLinearization) -> list[list[int]]:
    """The groups of sensors whose statistics are equal whatever they read."""
    sensors = np.flatnonzero(linear.score_variances[: linear.sensors])
    if not sensors.size:
        return []
    signatures = linear.signatures[sensors] / np.sqrt(linear.score_variances[sensors, None])
    signatures *= np.sign(signatures[:, :1])
    order = np.argsort(signatures[:, 0])
    groups = []
    for run in np.split(order, np.flatnonzero(np.diff(signatures[order, 0]) > 1e-5) + 1):
        while len(run) > 1:
            same = np.abs(signatures[run] - signatures[run[0]]).max(axis=1) <= 1e-5
            if same.sum() > 1:
                groups.append(sorted(sensors[run[same]].tolist()))
            run = run[~same]
    return sorted(groups)
