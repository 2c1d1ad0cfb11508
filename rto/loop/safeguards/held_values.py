"""Tell new samples from old ones, so that none is taken for news of an operating point that it never saw.

A control system shows a laboratory result until the next comes, and a hung gateway shows its last values for ever. With
a time stamp, that is plain to see. Without one, a value that repeats to the last digit may still be sound: the meter
may be coarse, or the plant a simulator without noise. It is old if any of these holds:

- by the model, it should have moved by more than its sigma since it first appeared;
- every reading repeats, though the plant was moved or is known to be noisy;
- it came late;
- an update with a memory would count it twice, and the plant is known to be noisy or the tag to be held.
"""

from __future__ import annotations

import numpy as np

from rto.data.reading import is_shut
from rto.loop.cycle import Cycle, context_of
from rto.loop.problems import Problems
from rto.loop.safeguards.expected_readings import ExpectedReadings
from rto.loop.stages import Stage
from rto.model.sensors import noise_of
from solvers.errors import listing

_FAINT = 0.01  # Sigmas: a change that some reading would show in its last digits.
_JITTER = 0.1  # Sigmas: a change that counts as noise, if nothing explains it and it reverses the one before.
_PROOF = 3  # Cycles with such changes, after which the plant is known to be noisy.


class HeldValues(Stage):
    """Make old samples missing.

    Args:
        remembers: whether a later stage would count a repeated value twice.

    Attributes:
        slow: the readings of this cycle that are new, and come late or after a pause.
        taken: when each tag's latest sample was taken.
        predicted: the readings by the model, at this cycle's operating point.
    """

    def __init__(self, problems: Problems, expected: ExpectedReadings, remembers: bool) -> None:
        self._noise, self._expected, self._remembers = noise_of(problems.sensors), expected, remembers
        # An exact reading is a setpoint or a known input, which rightly stays the same.
        self._watched = (self._noise.sigma > 0) | (self._noise.relative > 0) | (self._noise.delay > 0)

    def start(self) -> None:
        count = len(self._watched)
        self.last, self.step_before, self.taken, self.stamped = np.full((4, count), np.nan)
        self.predicted, self.predicted_then = np.full((2, count), np.nan)
        self.slow, self.old, self.spent, self.is_held = np.zeros((4, count), dtype=bool)
        self.metered = np.full(len(self._expected.meters), np.nan)
        self.noisy_cycles, self.has_responded = 0, False

    def step(self, cycle: Cycle) -> None:
        observation, readings = context_of(cycle).observation, cycle.readings
        assert observation is not None
        present = self._watched & ~np.isnan(readings)
        timed = present & ~np.isnan(observation.sampled)
        repeats = present & (readings == self.last)
        self._predict(cycle)
        new = np.where(timed, ~(observation.sampled <= self.stamped), present & ~repeats)
        old = (timed & ~new) | self._outdated(cycle, repeats, present) & ~timed

        sampled = np.where(timed, observation.sampled, observation.time - observation.delays)
        late = new & (sampled <= observation.since)
        self.slow = late | (new & self.old)
        self.taken = np.where(new, np.minimum(sampled, observation.time), self.taken)
        self.stamped = np.where(new & timed, sampled, self.stamped)
        self.spent = np.where(new, late | (np.asarray(observation.delays) > 0), self.spent | old)
        self.predicted_then = np.where(new, self.predicted, self.predicted_then)
        self.last, self.old = np.where(present, readings, self.last), old

        cycle.readings = np.where(old, np.nan, readings)
        if cycle.samples is not None:
            cycle.samples = np.where(old | self.slow, np.nan, cycle.samples)
        if old.any():
            cycle.note(f"No new value: {listing(cycle.problems.tags[sensor] for sensor in np.flatnonzero(old))}.")

    def _predict(self, cycle: Cycle) -> None:
        """Bring the prediction up to date, and learn from it whether the plant is noisy."""
        metered = cycle.readings[self._expected.meters]
        moved = np.isnan(self.metered) | (self._expected.change(self.metered, metered) != 0)
        self.metered = np.where(moved, metered, self.metered)
        before, self.predicted = self.predicted, self._expected.at(cycle.current, self.metered)

        steps = np.where(self._watched, cycle.readings - self.last, np.nan)
        explained = _JITTER * self._noise.sigmas(cycle.readings) + np.abs(self.predicted - before) / _FAINT
        self.noisy_cycles += bool(((np.abs(steps) > explained) & (steps * self.step_before < 0)).any())
        self.has_responded |= bool((np.abs(steps) > 0).any())
        self.step_before = np.where(np.abs(steps) > 0, steps, self.step_before)

    def _outdated(self, cycle: Cycle, repeats: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Which of the repeated values are old."""
        if not repeats.any():
            return repeats
        observation = context_of(cycle).observation
        assert observation is not None
        due = np.abs(self.predicted - self.predicted_then)
        # A frozen link also hides that the setpoints moved. But a plant that never stirred may just be switched off.
        if self.has_responded and observation.commanded is not None:
            commanded = self._expected.at(observation.commanded, self.metered)
            due = np.maximum(due, np.abs(commanded - self.predicted_then))
        sigmas = self._noise.sigmas(cycle.readings) + 1e-6 * np.abs(cycle.readings)
        is_noisy = self.noisy_cycles >= _PROOF and cycle.problems.is_noisy
        if (repeats == present).all() and (is_noisy or (due > _FAINT * sigmas)[repeats].any()):
            return repeats
        repeats = repeats & ~is_shut(cycle.readings, sigmas)
        outdated = repeats & ~(due <= sigmas)
        self.is_held = self.is_held | outdated
        return outdated | repeats & (self.spent | self._remembers & (is_noisy | self.is_held))
