"""Simulated sensors: true values in, readings out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rto.loop.noise import BLOCK, Noise, generator
from rto.loop.plants.faults import Fault, SensorBias, SensorFailure
from rto.model.sensors import SensorSet, noise_of


class Instruments:
    """Args:
    interval: the time between samples.

    Attributes:
        last: the latest readings, which a frozen sensor repeats.
        origin: the number of the sample at time zero.
    """

    origin = 0

    def __init__(
        self,
        sensors: SensorSet,
        faults: Sequence[Fault],
        seed: int,
        noise: float,
        autocorrelation: float,
        interval: float = 1.0,
    ) -> None:
        self._stated, self._seed, self._interval = noise_of(sensors), seed, interval
        self._noise = Noise(sensors, seed, noise, autocorrelation)
        self._faults = [(self._stated.index(fault.tag), fault) for fault in faults]
        self._sigma = None if self._stated.relative.any() else self._stated.sigma
        self._number = -1
        self._block: list[list[tuple[int, Fault]]] = []
        self.last = np.full(len(sensors), np.nan)

    def read(self, true: np.ndarray, sample: int) -> np.ndarray:
        sigmas = self._stated.sigmas(true) if self._sigma is None else self._sigma
        readings = true + sigmas * self._noise[sample]
        for i, fault in self._faults and self._striking(sample):
            readings[i] = fault.spoil(readings[i], self.last[i])
        self.last = readings
        return readings

    def errors(self, near: np.ndarray, sample: int) -> np.ndarray:
        """The noise and bias that `read` will add to values near these. A controller acts on them."""
        errors = self._stated.sigmas(near) * self._noise[sample]
        for i, fault in self._faults and self._striking(sample):
            if isinstance(fault, SensorBias):
                errors[i] += fault.size
        return errors

    def _striking(self, sample: int) -> list[tuple[int, Fault]]:
        """The faults at this sample, with their sensors. They are worked out a block of samples at a time."""
        number, row = divmod(sample, BLOCK)
        if number != self._number:
            times = np.round((number * BLOCK + np.arange(BLOCK) - self.origin) * self._interval, 9)
            self._number, self._block = number, [[] for _ in times]
            for i, fault in self._faults:
                strikes = (times >= fault.start) & (times < (np.inf if fault.end is None else fault.end))
                if isinstance(fault, SensorFailure) and fault.probability < 1:
                    strikes &= generator(self._seed, repr(fault), number).random(BLOCK) < fault.probability
                for k in np.flatnonzero(strikes):
                    self._block[k].append((i, fault))
        return self._block[row]
