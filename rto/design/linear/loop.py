"""The closed loop as a linear system, and the cost of its noise (Forbes and Marlin 1996; Fraleigh 1999).

With the gain G from readings to setpoints and the plant's gain P from setpoints to readings, an error in the setpoints
comes back a cycle later multiplied by A = G P. If A is stable, readings with covariance V keep the setpoints scattered
with the covariance Q = A Q A' + G V G'. That costs trace(H Q) / 2, where H is the curvature of the plant's loss.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy import sparse

from solvers.errors import InputError, Notice

_DOUBLINGS = 64
_HALF_NORMAL = 1 / math.sqrt(2 * math.pi)  # The mean of max(x, 0) for a standard normal x.


class Unusable(Exception):
    """The design has no linear cost. `status` is "unobservable", "unstable" or "unreached"."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True, eq=False)
class Limits:
    """The plant's limits, each written as a quantity that should stay at or below zero.

    Attributes:
        excess: that quantity where the loop settles without noise.
        gains: its derivatives in the setpoints.
        prices: the profit lost for each unit that it is lowered. NaN unless the optimizer rides this limit.
        floors: the size below which that quantity is round-off.
        hard: whether it is a variable's bound, where the plant stops, and not a limit that it can exceed.
    """

    names: list[str]
    excess: np.ndarray
    gains: np.ndarray
    prices: np.ndarray
    floors: np.ndarray
    hard: np.ndarray

    def sigmas(self, covariance: np.ndarray) -> np.ndarray:
        variances = ((self.gains @ covariance) * self.gains).sum(axis=1)
        return np.sqrt(np.where(variances > self.floors**2, variances, 0.0))

    def margins(self, margin: float) -> np.ndarray:
        """By limit, in standard deviations. A hard bound needs none, but cuts off half the noise and moves the mean."""
        return np.where(self.hard, _HALF_NORMAL, margin)

    def back_offs(self, covariance: np.ndarray, margin: float) -> np.ndarray:
        """How far each must be lowered to stand `margin` standard deviations inside its limit."""
        return np.maximum(self.excess + self.margins(margin) * self.sigmas(covariance), 0.0)

    def loss(self, covariance: np.ndarray, margin: float) -> float:
        return float(self._costs @ self.back_offs(covariance, margin)) if self._costs.any() else 0.0

    def slope(self, covariance: np.ndarray, margin: float) -> np.ndarray:
        """The derivative of `loss` in the covariance."""
        if not self._costs.any():
            return np.zeros_like(covariance)
        sigmas, margins = self.sigmas(covariance), self.margins(margin)
        paid = (self.excess + margins * sigmas > 0) & (sigmas > 0)
        return (self.gains[paid].T * ((self._costs * margins)[paid] / (2 * sigmas[paid]))) @ self.gains[paid]

    def clipping_loss(self, covariance: np.ndarray) -> float:
        """The part of `loss` that hard bounds cause, which the loop suffers whether it backs off or not."""
        return float((self._costs * self.hard) @ self.back_offs(covariance, 0.0))

    @cached_property
    def _costs(self) -> np.ndarray:
        # A wrong model can ride a limit that the plant gains by leaving. That gain is no credit to the sensors.
        return np.maximum(np.nan_to_num(self.prices), 0.0)


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """About the settled setpoints: next = gain @ (plant_gain @ applied + errors), where the readings have these errors.

    Controllers that hold a reading at its setpoint leave the plant off by that reading's error. With such
    *implementation error*, applied = setpoints - controls @ errors.

    Attributes:
        optimum: the setpoints' values at the plant's own optimum.
        settled: their values where the loop comes to rest without noise.
        loss: what the plant loses there; `gradient` and `hessian` are that loss's derivatives.
        best_objective: the plant's profit or cost at its optimum.
        round_off: the size below which a loss means nothing.
        readings: what the sensors read there; `noise` is the covariance of their errors.
        gain: from readings to setpoints, through the estimator and the optimizer.
        plant_gain: from setpoints to readings. Zero if the loop is open.
        radius: the spectral radius of their product, below one.
        controls: from each setpoint's own sensor, if it has one, to that setpoint's units.
        faults: reasons to doubt these derivatives.
    """

    optimum: np.ndarray
    settled: np.ndarray
    loss: float
    best_objective: float
    round_off: float
    gradient: np.ndarray
    hessian: np.ndarray
    readings: np.ndarray
    noise: sparse.csr_array
    gain: np.ndarray
    plant_gain: np.ndarray
    radius: float
    controls: np.ndarray
    limits: Limits
    faults: list[Notice]

    @cached_property
    def loop_gain(self) -> np.ndarray:
        return self.gain @ self.plant_gain

    def covariance(self, implementation_error: bool = False) -> np.ndarray:
        """The covariance of the setpoints as the plant receives them."""
        passed, direct = self._paths(implementation_error)
        return stationary(self.loop_gain, passed @ (self.noise @ passed.T)) + direct @ (self.noise @ direct.T)

    def contributions(self, weight: np.ndarray, implementation_error: bool = False) -> np.ndarray:
        """trace(weight @ covariance) by sensor: a row for what passes through the model, and one for the controls."""
        paths = zip((stationary(self.loop_gain.T, weight), weight), self._paths(implementation_error), strict=True)
        return np.array([((price @ path).T * (self.noise @ path.T)).sum(axis=1) for price, path in paths])

    def _paths(self, implementation_error: bool) -> tuple[np.ndarray, np.ndarray]:
        """How the readings' errors move the next setpoints, and the plant at once."""
        direct = self.controls * implementation_error
        return self.gain - self.loop_gain @ direct, direct


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def stationary(gain: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """The Q for which Q = gain Q gain' + forcing. Each step doubles the terms of its series, whatever the units."""
    total = forcing
    for _ in range(_DOUBLINGS):
        echo = gain @ total @ gain.T
        total, size = total + echo, np.sqrt(np.abs(total.diagonal()))
        if (np.abs(echo) <= 1e-14 * np.outer(size, size)).all():
            break
        gain = gain @ gain
    return (total + total.T) / 2


def criteria(bias: np.ndarray, covariance: np.ndarray, hessian: np.ndarray) -> dict[str, float]:
    """Fraleigh's design criteria. All but the weighted SSDC and weighted T depend on the setpoints' units."""
    offset, weighted_offset = float(bias @ bias), float(bias @ hessian @ bias)
    determinant, largest = _determinant(covariance), math.nan
    if np.isfinite(covariance).all():
        largest = float(np.linalg.norm(covariance, 2))
    return {
        "weighted": weighted_offset + float((hessian * covariance).sum()),
        "unweighted": offset + len(bias) * largest,
        "D": determinant,
        "weighted D": determinant * _determinant(hessian),
        "T": offset,
        "weighted T": weighted_offset,
    }


def _determinant(matrix: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.linalg.det(matrix))


def margin_for(alpha: float) -> float:
    """The standard deviations of back-off at which a limit is exceeded in this share of cycles."""
    if not (isinstance(alpha, float) and 0 < alpha <= 0.5):
        raise InputError(f"alpha is the share of cycles that may exceed a limit, above 0 and up to 0.5; got {alpha!r}.")
    return -NormalDist().inv_cdf(alpha)
