"""The loss of any subset of the sensors, from one linearization with all of them.

To fit without a reading is to minimize the fit's criterion over that reading as well. So with W the criterion's
Hessian in the readings and G the gain, dropping the readings D leaves the gain G - G[:, D] W[D, D]^-1 W[D, :].
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgesv, dpotrs, dpstrf

from rto.design.linear.loop import LinearLoop, spectral_radius, stationary
from rto.model.sensors import SensorSet, noise_of

_SINGULAR = 1e-10  # A pivot of the scaled W below this is zero.
_NEGLIGIBLE = 1e-6
LEAST_WEIGHT = 1e-9


class Subsets:
    """The losses in one scenario.

    Args:
        loop, sensors: with every sensor installed. The candidates come last.
        slope, curvature: half the gradient and Hessian of the fit's least criterion, in the readings.
        sizes: the usual size of each reading, for those that are zero here.
        candidates: how many of the sensors are.
        optimal: whether the estimator weighs the readings by their true covariance.

    Attributes:
        monotone: whether no sensor can hurt: the estimator is optimal, and the model explains the plant.
    """

    def __init__(
        self,
        loop: LinearLoop,
        sensors: SensorSet,
        slope: np.ndarray,
        curvature: np.ndarray,
        *,
        sizes: np.ndarray,
        candidates: int,
        optimal: bool,
        noise: float,
        implementation_error: bool,
        margin: float,
    ) -> None:
        self._loop, self._margin, self._count = loop, margin, len(loop.settled)
        sigmas, correlation = np.sqrt(loop.noise.diagonal()), noise_of(sensors).correlation.toarray()
        scale = np.where(sigmas > 0, sigmas, 1e-2 * np.where(loop.readings == 0, sizes, np.abs(loop.readings)))
        root = np.linalg.cholesky(correlation)
        curvature = curvature * np.outer(scale, scale)
        size = 1.0 if optimal else max(np.diag(curvature).max(), 1e-300)
        self._curvature, self._gain = curvature / size, loop.gain * scale
        self._tolerance = _NEGLIGIBLE * np.linalg.norm(self._gain, axis=1) + 1e-10 * np.abs(loop.settled)

        # What drives the readings: white noise, the setpoints, and the misfit that is there without either.
        drives = np.hstack([noise * (sigmas / scale)[:, None] * root, loop.plant_gain / scale[:, None]])
        self._effects = np.hstack([self._gain @ drives, np.zeros((self._count, 1))])
        self._pulls = np.hstack([self._curvature @ drives, (slope * scale / size)[:, None]])
        self._direct = implementation_error * (loop.controls * scale) @ drives[:, : len(scale)]
        self._fixed = self._direct @ self._direct.T

        reach = np.abs(drives[:, len(scale) :]).max(axis=0)
        explained = (np.abs(self._pulls[:, len(scale) :]) <= _NEGLIGIBLE * np.append(reach, 1.0)).all()
        self._open = bool(explained and (np.abs(loop.loop_gain) <= np.outer(self._tolerance, reach)).all())
        self.monotone = optimal and self._open and _is_convex(loop.hessian, self._gain)

        last = slice(len(scale) - candidates, None)
        self.divisible = bool((sigmas[last] > 0).all())
        self._white_gain = self._gain[:, last] @ root[last, last]
        self._white_curvature = root[last, last].T @ self._curvature[last, last] @ root[last, last]
        self._variance, self._least = noise**2, noise**2 * loop.covariance() + self._fixed

    def loss(self, dropped: np.ndarray) -> float:
        """The total loss without the sensors at these positions. Infinite if they leave it unobservable or unstable."""
        effects, loop, count = self._effects, self._loop, self._count
        if len(dropped):
            block = self._curvature[dropped[:, None], dropped]
            factor, order, rank, _ = dpstrf(block, tol=_SINGULAR)
            rank *= block[order[0] - 1, order[0] - 1] > _SINGULAR  # LAPACK does not test the first pivot.
            lead, rest = dropped[order[:rank] - 1], dropped[order[rank:] - 1]
            shifts = dpotrs(factor[:rank, :rank], self._gain[:, lead].T)[0].T if rank else np.zeros((count, 0))
            if len(rest):
                left = self._gain[:, rest] - shifts @ self._curvature[lead[:, None], rest]
                if (np.abs(left) > self._tolerance[:, None]).any():
                    return math.inf
            effects = effects - shifts @ self._pulls[lead]
        passed, loop_gain, shift = effects[:, : -count - 1], effects[:, -count - 1 : -1], effects[:, -1]
        if self._open:
            return self._priced(passed @ passed.T + self._fixed)
        if spectral_radius(loop_gain) >= 1:
            return math.inf
        passed = passed - loop_gain @ self._direct
        covariance = stationary(loop_gain, passed @ passed.T) + self._fixed
        shift = np.linalg.solve(np.eye(count) - loop_gain, shift)
        limits = replace(loop.limits, excess=loop.limits.excess + loop.limits.gains @ shift)
        bias = loop.loss + loop.gradient @ shift + shift @ loop.hessian @ shift / 2
        return float(bias + np.vdot(loop.hessian, covariance) / 2) + limits.loss(covariance, self._margin)

    def relaxed(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss if each candidate sensor had this share of its precision, and what each gains for a unit more.

        For a monotone loop this is convex in the weights, so its tangent bounds the loss of every subset from below.
        """
        rest = 1 - weights
        matrix = self._white_curvature * rest
        matrix.flat[:: len(rest) + 1] += weights
        moves = dgesv(matrix, self._white_gain.T)[2]
        covariance = self._least + self._variance * (self._white_gain * rest) @ moves
        slope = self._loop.hessian / 2 + self._loop.limits.slope(covariance, self._margin)
        return self._priced(covariance), self._variance * ((moves @ slope) * moves).sum(axis=1)

    def _priced(self, covariance: np.ndarray) -> float:
        loop = self._loop
        return loop.loss + float(np.vdot(loop.hessian, covariance)) / 2 + loop.limits.loss(covariance, self._margin)


def _is_convex(hessian: np.ndarray, gain: np.ndarray) -> bool:
    """Whether the loss curves upwards in every direction in which readings move the setpoints."""
    spread = np.asarray(np.linalg.qr(gain.T, mode="r"))
    curvatures = np.linalg.eigvalsh(spread @ hessian @ spread.T)
    return bool(curvatures[0] >= -_NEGLIGIBLE * abs(curvatures[-1]))
