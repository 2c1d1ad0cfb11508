"""Hold a loop that would otherwise go on moving the plant from memory alone."""

from __future__ import annotations

import numpy as np

from rto.loop.cycle import Cycle, context_of
from rto.loop.key_readings import KeyReadings, hold_for_lack
from rto.loop.problems import Problems
from rto.loop.stages import Stage
from rto.model.sensors import noise_of

_PATIENCE = 10  # Cycles that an update with a memory may go without a key reading,
_INTERVALS = 3  # or this many of that reading's usual intervals, if they are longer.


class Absences(Stage):
    """Hold if nothing was measured, or if a key reading is overdue.

    Args:
        keys: if the update has a memory. One without holds at once by itself.
    """

    def __init__(self, problems: Problems, keys: KeyReadings | None) -> None:
        self._keys, noise = keys, noise_of(problems.sensors)
        # What says something of the plant itself: neither a setpoint's meter, nor a known input.
        responses = np.ones(len(problems.tags), dtype=bool)
        responses[[sensor for _, sensor, _, _ in problems.controls]] = False
        noisy = responses & ((noise.sigma > 0) | (noise.relative > 0))
        self._telling = noisy if noisy.any() else responses if responses.any() else ~responses

    def start(self) -> None:
        self.seen = np.full(len(self._telling), -1)  # The cycle of each tag's last reading.
        self.intervals = np.ones((2, len(self._telling)), dtype=int)  # The last two between its readings.

    def step(self, cycle: Cycle) -> None:
        missing = np.isnan(cycle.readings)
        missing[[sensor for _, sensor, _ in context_of(cycle).late]] = False
        absence = cycle.number - self.seen
        self.intervals = np.where(missing, self.intervals, [self.intervals[1], absence])
        self.seen = np.where(missing, self.seen, cycle.number)
        if missing[self._telling].all():
            hold_for_lack(cycle, self._telling, "nothing is known of the plant")
        elif self._keys:
            # The shorter interval, or one long outage would be taken for the usual.
            overdue = missing & (absence > np.maximum(_PATIENCE, _INTERVALS * self.intervals.min(axis=0)))
            if (lacking := self._keys.among(overdue)).any():
                hold_for_lack(cycle, lacking, f"the model has had no check for {absence[lacking].min()} cycles")
