"""The stages that drop the readings of dead instruments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rto.data.reading import is_shut
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import counted
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from rto.model.sensors import noise_of

_BELOW_ZERO = 3.0  # Sigmas: the noise of a shut line may reach this far under a range that starts at zero.
_ROUND_OFF = 1e-12  # Of a reading: noise this slight may leave its digits as they were.


@dataclass(kw_only=True)
class Screen(Stage):
    """Drop readings outside their sensor's range, and frozen ones.

    Args:
        frozen: a reading is frozen once it has been the same for this many cycles in which others moved. Zero for no
            check. Exact sensors and shut lines never freeze.
    """

    frozen: int = 10

    _traits = Traits(sees_samples=True)

    def prepare(self, problems: Problems) -> None:
        counted("screen: frozen", self.frozen)
        self._noise = noise_of(problems.sensors)
        low, self._high = np.array([sensor.range or (-np.inf, np.inf) for sensor in problems.sensors]).T.copy()
        self._low = np.where(low == 0, -_BELOW_ZERO * self._noise.sigmas(np.zeros(len(low))), low)
        self._noisy = self._noise.sigmas(np.ones(len(low))) > 0

    def start(self) -> None:
        self.last, self.repeats = np.full(len(self._low), np.nan), np.zeros(len(self._low))
        self.largest = np.zeros(len(self._low))

    def step(self, cycle: Cycle) -> None:
        readings = cycle.readings
        # In a study without noise, sound readings repeat too.
        is_live = cycle.problems.is_noisy and bool((np.abs(readings - self.last) > 0).any())
        self.repeats = np.where(readings == self.last, self.repeats + is_live, 0.0) * self._noisy
        self.last = readings
        faults = {"Out of range": (readings < self._low) | (readings > self._high)}
        self.largest = np.fmax(self.largest, np.where(faults["Out of range"], 0.0, np.abs(readings)))
        shut = is_shut(readings, self._noise.sigmas(readings), self.largest)
        faults["Frozen"] = (self.repeats >= (self.frozen or np.inf)) & ~shut
        for fault, found in faults.items():
            for i in np.flatnonzero(found).tolist():
                cycle.drop(i, fault)
        if cycle.samples is not None:
            samples = cycle.samples
            cycle.samples = np.where((samples < self._low) | (samples > self._high) | faults["Frozen"], np.nan, samples)


class Repeats(Stage):
    """Drop a simulated meter's reading as soon as it repeats, which one with noise never does unless it is frozen.

    On a real plant a repeat proves less, and `HeldValues` judges it.
    """

    def __init__(self, problems: Problems) -> None:
        self._noise = noise_of(problems.sensors)

    def start(self) -> None:
        self.last = np.full(len(self._noise.sigma), np.nan)

    def step(self, cycle: Cycle) -> None:
        readings, sigmas = cycle.readings, self._noise.sigmas(cycle.readings)
        noisy = cycle.problems.is_noisy & (sigmas > _ROUND_OFF * np.abs(readings))
        frozen = noisy & (readings == self.last) & ~is_shut(readings, sigmas)
        self.last = readings
        for sensor in np.flatnonzero(frozen).tolist():
            cycle.drop(sensor, "Frozen")
        if cycle.samples is not None:
            cycle.samples = np.where(frozen, np.nan, cycle.samples)
