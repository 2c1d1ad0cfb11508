"""The mismatch between plant and model as a smooth function, learned from past operating points.

Each function is a Gaussian process in the scaled setpoints, the measured disturbances and time.
Its length, amplitude, noise and speed of drift are the most probable on a grid, so nothing needs tuning.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp

from rto.loop.adaptation.quadratic import Quadratic

# Lengths are in scales, and memories in cycles. Slopes, levels and offsets are in units of a function's size.
_KERNELS = np.array(list(product([0.5, 1.0, 2.0, 4.0], [np.inf, 3000.0, 300.0])))
_SLOPES = np.array([0.3, 1.0, 3.0, 10.0, 30.0])
_LEVELS = np.logspace(-7, 0, 15)
_OFFSET = 2.0  # The constant part of the mismatch, in amplitudes.
_JITTER = 2e-7  # The least noise, in amplitudes, that round-off allows.
_FRESH = 10  # The latest records are never merged.


@dataclass(frozen=True)
class Records:
    """Operating points. Those that stand for several cycles hold their mean, and have a count above one."""

    points: np.ndarray
    times: np.ndarray
    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, functions: int) -> Records:
        return cls(table[:, 2 + functions :], table[:, 1], table[:, 2 : 2 + functions], table[:, 0])


def row(point: np.ndarray, time: float, values: np.ndarray) -> np.ndarray:
    """One line of the table that `Records.of` reads."""
    return np.concatenate([[1.0, time], values, point])


def thinned(table: np.ndarray, functions: int, most: int) -> np.ndarray:
    """Merge the two most alike records if there are too many. Dropping the oldest would lose the probes."""
    if len(table) <= most:
        return table
    old = Records.of(table[:-_FRESH], functions)
    distances = _squares(old.points, old.points) + (np.subtract.outer(old.times, old.times) / 10_000) ** 2
    distances[np.tril_indices(len(distances))] = np.inf
    pair = list(np.unravel_index(distances.argmin(), distances.shape))
    merged = table.copy()
    merged[pair[1]] = np.average(table[pair], axis=0, weights=table[pair, 0])
    merged[pair[1], 0] = table[pair, 0].sum()
    return np.delete(merged, pair[0], axis=0)


def tune(records: Records, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most probable length, memory, amplitude and noise of each function, and the log evidence for each.

    Args:
        sigmas: the noise that the sensors' stated accuracy implies. It takes some evidence to depart from it.
    """
    roots, lengths = np.sqrt(records.counts), _KERNELS[:, 0]
    space, time = _squares(records.points, records.points), np.subtract.outer(records.times, records.times) ** 2
    kernels = np.exp(-(space / lengths[:, None, None] ** 2 + time / _KERNELS[:, 1, None, None] ** 2) / 2)
    spectra, vectors = np.linalg.eigh((kernels + _OFFSET**2) * np.outer(roots, roots))
    amplitudes = np.outer(lengths, _SLOPES)[:, :, None, None]
    prior = -(np.log(_SLOPES)[:, None] ** 2) / 4 - 2.0 * np.isfinite(_KERNELS[:, 1, None, None])
    found, evidence = [], []
    for values, sigma in zip(records.values.T, sigmas, strict=True):
        levels = np.concatenate([sigma * np.array([1, 0.5, 2]), _LEVELS])
        noise = np.maximum(levels[:, None], _JITTER * amplitudes)
        variances = amplitudes**2 * np.maximum(spectra, 0.0)[:, None, None] + noise**2
        squares = ((roots * values) @ vectors)[:, None, None] ** 2
        scores = prior - np.array([0, 3, 2, *[7] * len(_LEVELS)]) - (squares / variances + np.log(variances)).sum(3) / 2
        kernel, slope, level = np.unravel_index(scores.argmax(), scores.shape)
        found.append([*_KERNELS[kernel], amplitudes[kernel, slope, 0, 0], noise[kernel, slope, level, 0]])
        evidence.append(logsumexp(scores))
    return np.array(found), np.array(evidence)


class GaussianProcess:
    """One function, given the records, at one time. Derivatives are in the first `size` coordinates."""

    def __init__(self, records: Records, function: int, tuning: np.ndarray, now: float, size: int) -> None:
        self._length, memory, self._amplitude, self.noise = tuning
        self._points, self._size = records.points, size
        self._fading = np.exp(-(((records.times - now) / memory) ** 2) / 2)
        ages = np.exp(-((np.subtract.outer(records.times, records.times) / memory) ** 2) / 2)
        matrix = self._near(self._points, self._points) * ages + (_OFFSET * self._amplitude) ** 2
        self._factor = cho_factor(matrix + np.diag(self.noise**2 / records.counts + 1e-14 * matrix[0, 0]))
        self._weights = cho_solve(self._factor, records.values[:, function])

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance at each row of points."""
        links = self._links(points)
        prior = (1 + _OFFSET**2) * self._amplitude**2
        return links @ self._weights, np.maximum(prior - (links * cho_solve(self._factor, links.T).T).sum(1), 0.0)

    def variances(self, points: np.ndarray) -> np.ndarray:
        return self.predict(points)[1]

    def expand(self, point: np.ndarray) -> Quadratic:
        towards, near = self._towards(point, self._points)
        pulls = near * self._fading * self._weights
        hessian = (towards.T * pulls) @ towards - np.eye(self._size) * pulls.sum() / self._length**2
        return Quadratic(self._links(point[None]) @ self._weights, (pulls @ towards)[None], hessian[None])

    def gradient_covariances(self, point: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the gradient at a point: with itself, and with the value at each row of others."""
        towards, near = self._towards(point, self._points)
        slopes = towards * (near * self._fading)[:, None]
        solved = cho_solve(self._factor, slopes)
        own = np.eye(self._size) * (self._amplitude / self._length) ** 2 - slopes.T @ solved
        towards, near = self._towards(point, others)
        return own, towards * near[:, None] - self._links(others) @ solved

    def _near(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._amplitude**2 * np.exp(-_squares(first, second) / (2 * self._length**2))

    def _links(self, points: np.ndarray) -> np.ndarray:
        return self._near(points, self._points) * self._fading + (_OFFSET * self._amplitude) ** 2

    def _towards(self, point: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (others - point)[:, : self._size] / self._length**2, self._near(point[None], others)[0]


def _squares(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ((first[:, None] - second) ** 2).sum(axis=2)
