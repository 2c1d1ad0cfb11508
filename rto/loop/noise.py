"""Random numbers keyed by seed, name and time, so that two designs meet the same noise on the sensors they share."""

from __future__ import annotations

import math
from hashlib import blake2b

import numpy as np

from rto.model.sensors import SensorSet, noise_of

BLOCK = 512  # Samples drawn at a time.


def generator(seed: int, key: str, number: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, int.from_bytes(blake2b(key.encode(), digest_size=8).digest()), number])


def colour(white: np.ndarray, correlation: float, last: np.ndarray | None = None) -> np.ndarray:
    """Turn white noise, a row a sample, into a stationary first-order process of the same variance."""
    coloured, gain = np.empty_like(white), math.sqrt(1 - correlation**2)
    for i, draw in enumerate(white):
        coloured[i] = last = draw if last is None else correlation * last + gain * draw
    return coloured


class Noise:
    """Sensor errors in sigmas. `noise[k]` depends on the seed, the tags and k, and not on what was asked before."""

    def __init__(self, sensors: SensorSet, seed: int, scale: float, autocorrelation: float = 0.0) -> None:
        self._tags, self._seed, self._scale, self._autocorrelation = sensors.tags, seed, scale, autocorrelation
        # The symmetric root, unlike Cholesky's, does not depend on the order of the sensors.
        stated = noise_of(sensors)
        spectra = [(group, *np.linalg.eigh(stated.correlation[group][:, group].toarray())) for group in stated.groups]
        self._roots = [(group, vectors * np.sqrt(values) @ vectors.T) for group, values, vectors in spectra]
        self._number, self._block = -1, np.zeros(0)

    def __getitem__(self, sample: int) -> np.ndarray:
        number, row = divmod(sample, BLOCK)
        if number != self._number:
            # Coloured noise has a past, so it is drawn in order.
            first = number if not self._autocorrelation else self._number + 1 if number > self._number else 0
            for self._number in range(first, number + 1):
                self._block = self._draw(self._number)
        return self._block[row]

    def _draw(self, number: int) -> np.ndarray:
        white = np.array([generator(self._seed, tag, number).standard_normal(BLOCK) for tag in self._tags]).T.copy()
        for group, root in self._roots:
            white[:, group] = white[:, group] @ root
        white *= self._scale
        if not self._autocorrelation:
            return white
        return colour(white, self._autocorrelation, self._block[-1] if number else None)
