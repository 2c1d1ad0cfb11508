"""Use each slow sample once, with the other readings of its own time.

A result that arrives now was sampled hours ago, perhaps at other setpoints and another feed. So the steady states of
past cycles are kept, and the cycle that receives the result is given the steady state in which it was sampled, with the
result put in. Its stages learn from that state, and then move from the setpoints that are in force now.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rto.loop.cycle import Cycle, EarlierState, context_of
from rto.loop.key_readings import KeyReadings
from rto.loop.problems import Problems
from rto.loop.safeguards.expected_readings import ExpectedReadings
from rto.loop.safeguards.held_values import HeldValues
from rto.loop.stages import Stage
from rto.model.sensors import noise_of
from solvers.errors import listing

_MOST_STATES = 1500  # A day of cycles a minute apart.
_MOST_NUMBERS = 2_000_000  # Readings, in all the states that are kept.
_UNSETTLED = 5.0  # Sigmas between a sample and the steady state that follows it.


class _State(NamedTuple):
    """A cycle's steady state, which lasted from just after `since` until `time`."""

    number: int
    since: float
    time: float
    setpoints: np.ndarray
    readings: np.ndarray
    predicted: np.ndarray


class SampleQueue(Stage):
    """Take the slow samples out of the readings, before a stage can hold the cycle and lose them.

    Attributes:
        waiting: by sensor, the value and the time of a sample that has not been used.
    """

    def __init__(self, problems: Problems, held: HeldValues) -> None:
        self._held = held
        self._ranges = [sensor.range or (-np.inf, np.inf) for sensor in problems.sensors]

    def start(self) -> None:
        self.waiting: dict[int, tuple[float, float]] = {}

    def step(self, cycle: Cycle) -> None:
        held, readings = self._held, cycle.readings
        self.waiting = {sensor: sample for sensor, sample in self.waiting.items() if np.isnan(readings[sensor])}
        for sensor in np.flatnonzero(held.slow).tolist():
            low, high = self._ranges[sensor]
            if low <= readings[sensor] <= high:
                self.waiting[sensor] = float(readings[sensor]), float(held.taken[sensor])
            else:
                cycle.drop(sensor, "Out of range")
        cycle.readings = np.where(held.slow, np.nan, cycle.readings)


class LateSamples(Stage):
    """Put the waiting samples into the steady state of their own time.

    Args:
        keys: if given, samples wait until those of all key readings are in, for one operating point.
        follows_time: whether to leave the present readings in place, and hand the samples over apart.
        needs_steadiness: whether a sample taken before the plant had settled is of no use.

    Attributes:
        lateness: how many cycles back a sample may yet reach, going by those so far and by the sensors' delays.
    """

    def __init__(
        self,
        problems: Problems,
        expected: ExpectedReadings,
        held: HeldValues,
        queue: SampleQueue,
        *,
        keys: KeyReadings | None,
        follows_time: bool,
        needs_steadiness: bool,
    ) -> None:
        self._noise, self._expected = noise_of(problems.sensors), expected
        self._held, self._queue, self._keys = held, queue, keys
        self._follows_time, self._needs_steadiness = follows_time, needs_steadiness
        self._most = min(_MOST_STATES, max(_MOST_NUMBERS // len(problems.tags), 2))

    def start(self) -> None:
        self._states: deque[_State] = deque(maxlen=self._most)
        self.lateness = 0

    def state(self) -> dict[str, Any]:
        """Only the states that a sample may yet need are stored."""
        needed = islice(reversed(self._states), self.lateness)
        return {"lateness": self.lateness, "states": [tuple(state) for state in needed][::-1]}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.lateness = state["lateness"]
        self._states.extend(_State(*fields) for fields in state["states"])

    def step(self, cycle: Cycle) -> None:
        context = context_of(cycle)
        present = self._remember(cycle)
        found = self._states_of_waiting(cycle, present)
        context.lateness = self.lateness
        if not found:
            return
        if self._follows_time:
            self._hand_over(cycle, found)
            return
        # The newest sample names the steady state. Others join it if the plant was at the same point for them.
        state = max(found.values(), key=lambda state: state.number)
        sigmas, readings = self._noise.sigmas(np.nan_to_num(state.predicted)), state.readings.copy()
        joined = [
            j for j, own in found.items() if own is state or abs(own.predicted[j] - state.predicted[j]) <= sigmas[j]
        ]
        readings[joined] = [self._queue.waiting[sensor][0] for sensor in joined]
        if self._keys and self._keys.among(np.isnan(readings)).any():
            return
        for sensor in joined:
            del self._queue.waiting[sensor]
        cycle.readings, cycle.fit = readings, None
        if state is not present:
            self._go_back(cycle, state, present)
            tags = listing(cycle.problems.tags[sensor] for sensor in joined)
            cycle.note(f"{tags} came late: the readings are those of cycle {state.number}.")

    def _remember(self, cycle: Cycle) -> _State:
        observation = context_of(cycle).observation
        assert observation is not None
        since = max(observation.since, observation.settled, self._settled(cycle, observation.time, observation.spacing))
        since = min(since, np.nextafter(observation.time, -np.inf))
        state = _State(cycle.number, since, observation.time, cycle.current, cycle.readings, self._held.predicted)
        self._states.append(state)
        if self.lateness < self._most and (delay := np.max(observation.delays)) > 0:
            in_flight = sum(past.time >= observation.time - delay for past in self._states)
            self.lateness = max(self.lateness, in_flight + 1)
        return state

    def _settled(self, cycle: Cycle, now: float, spacing: float) -> float:
        """The last time at which the samples show the plant away from its present steady state."""
        if not (self._needs_steadiness and spacing and cycle.samples is not None):
            return -np.inf
        sigmas = self._noise.sigmas(cycle.readings)
        away = (np.abs(cycle.samples - cycle.readings) > _UNSETTLED * np.where(sigmas > 0, sigmas, np.inf)).any(axis=1)
        return now - spacing * away[::-1].argmax() if away.any() else -np.inf

    def _states_of_waiting(self, cycle: Cycle, present: _State) -> dict[int, _State]:
        """The steady state of each waiting sample. One that has none is given up."""
        found, lost = {}, []
        for sensor, (_, taken) in list(self._queue.waiting.items()):
            state = next((state for state in reversed(self._states) if state.since < taken <= state.time), None)
            if state is None:
                lost.append(cycle.problems.tags[sensor])
                del self._queue.waiting[sensor]
            else:
                found[sensor] = state
                self.lateness = max(self.lateness, min(2 * (present.number - state.number) + 1, self._most))
        if lost:
            cycle.note(f"Sampled when the plant's steady state is not known, and left out: {listing(lost)}.")
        return found

    def _hand_over(self, cycle: Cycle, found: Mapping[int, _State]) -> None:
        samples = [(state.number, sensor, self._queue.waiting.pop(sensor)[0]) for sensor, state in found.items()]
        cycle.readings = cycle.readings.copy()
        for number, sensor, value in samples:
            if number == cycle.number:
                cycle.readings[sensor] = value
        context_of(cycle).late = [sample for sample in samples if sample[0] < cycle.number]

    def _go_back(self, cycle: Cycle, state: _State, present: _State) -> None:
        context, expected = context_of(cycle), self._expected
        change = np.zeros(len(cycle.problems.estimated))
        then, now = state.readings[expected.meters], present.readings[expected.meters]
        change[expected.disturbances] = expected.change(then, now)
        context.earlier = EarlierState(state.setpoints, change)
        cycle.record(context.record.sampled_at, state.setpoints)
