"""A simulated control system: what stands between a real plant and its optimizer, so that a study can rehearse it.

Each episode lasts from time `start` until just before `end`, in the plant's own time.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rto.loop.lifecycle import checked
from rto.loop.observation import Observation
from rto.loop.problems import Problems
from rto.model.sensors import noise_of
from rto.problems.program import SIDES
from solvers.errors import InputError, unknown

_ROUND_OFF = 1e-9


@dataclass(frozen=True, kw_only=True)
class Episode:
    start: float = 0
    end: float | None = None

    def __post_init__(self) -> None:
        start = checked(f"{type(self).__name__}: start", self.start)
        if self.end is not None:
            checked(f"{type(self).__name__}: end", self.end, start, strict=True)


@dataclass(frozen=True)
class Laboratory(Episode):
    """The tag is sampled once in `every` units of time. Each result comes `delay` later, and is held until the next."""

    tag: str
    _: KW_ONLY
    every: float
    delay: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        checked("Laboratory: every", self.every, strict=True)
        checked("Laboratory: delay", self.delay)


@dataclass(frozen=True)
class ManualSetpoint(Episode):
    """An operator switches a setpoint off, and puts it at `value` if that is given."""

    setpoint: str
    _: KW_ONLY
    value: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.value is not None:
            checked("ManualSetpoint: value", self.value, -math.inf)


@dataclass(frozen=True)
class OperatorLimit(Episode):
    """An operator narrows a setpoint's bounds, or moves one of the flowsheet's limits."""

    of: str
    _: KW_ONLY
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low is None and self.high is None:
            raise InputError(f"The OperatorLimit of {self.of} needs low= or high=.")
        low = -math.inf if self.low is None else checked("OperatorLimit: low", self.low, -math.inf)
        if self.high is not None:
            checked("OperatorLimit: high", self.high, low)


@dataclass(frozen=True, kw_only=True)
class RefusedMoves(Episode):
    """The control system takes no setpoints."""


@dataclass(frozen=True, kw_only=True)
class FrozenLink(Episode):
    """Every reading stays as it was, and so does its time stamp."""


class Console:
    """Attributes:
    shown, sampled: the readings as the control system shows them, and when their samples were taken.
    results: the laboratory's samples that are not yet reported: when each is due, its sensor, its time and its value.
    next_samples: the time of each laboratory's next sample.
    limits: the operators', whenever they hold.
    """

    def __init__(self, episodes: Sequence[Episode], problems: Problems) -> None:
        self._episodes, self._setpoints, self._count = episodes, problems.setpoints, len(problems.tags)
        index = noise_of(problems.sensors).index
        self._laboratories = [(index(one.tag), one) for one in episodes if isinstance(one, Laboratory)]
        self._slow, self.delays = np.zeros(self._count, dtype=bool), np.zeros(self._count)
        for sensor, laboratory in self._laboratories:
            self._slow[sensor], self.delays[sensor] = True, laboratory.delay
        self._manual = [episode for episode in episodes if isinstance(episode, ManualSetpoint)]
        for manual in self._manual:
            if manual.setpoint not in self._setpoints:
                raise unknown("setpoint", manual.setpoint, self._setpoints)
        self.limits = [episode for episode in episodes if isinstance(episode, OperatorLimit)]
        for limit in self.limits:
            if limit.of not in (known := [*problems.setpoints, *problems.case.model.limits]):
                raise unknown("setpoint or limit", limit.of, known)
        if (self._slow & np.isin(np.arange(self._count), [sensor for _, sensor, _, _ in problems.controls])).any():
            raise InputError("A setpoint's own meter cannot be a Laboratory: its controller acts on it all the time.")

    def start(self) -> None:
        self.shown, self.sampled = np.full((2, self._count), np.nan)
        self.results: list[tuple[float, int, float, float]] = []
        self.next_samples = [float(laboratory.start) for _, laboratory in self._laboratories]

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("shown", "sampled", "results", "next_samples")}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def show(self, readings: np.ndarray, time: float) -> np.ndarray:
        """What the control system shows, when the instruments give these readings."""
        for i, (sensor, laboratory) in enumerate(self._laboratories):
            if time + _ROUND_OFF >= self.next_samples[i] and _lasts(laboratory, time):
                self.results.append((time + laboratory.delay, sensor, time, float(readings[sensor])))
                taken = (time + _ROUND_OFF - laboratory.start) // laboratory.every + 1
                self.next_samples[i] = laboratory.start + taken * laboratory.every
        if self.is_in(FrozenLink, time):
            return self.shown
        self.shown, self.sampled = np.where(self._slow, self.shown, readings), np.where(self._slow, self.sampled, time)
        for due, sensor, taken, value in self.results:
            if due <= time + _ROUND_OFF:
                self.shown[sensor], self.sampled[sensor] = value, taken
        self.results = [result for result in self.results if result[0] > time + _ROUND_OFF]
        return self.shown

    def observe(self, cycle_time: float, time: float, period: float, spacing: float) -> Observation:
        """What a read at the start of a cycle tells, whose last sample was taken at `time`."""
        off = self.off(cycle_time)
        return Observation(
            time=time,
            since=round(time - period, 9),
            spacing=spacing,
            sampled=self.sampled,
            delays=self.delays,
            off=off & ~off.all(),  # With all off, the loop advises on all.
            told=self.told(cycle_time),
        )

    def off(self, time: float) -> np.ndarray:
        """The setpoints that the operators keep."""
        kept = [manual.setpoint for manual in self._manual if _lasts(manual, time)]
        return np.array([name in kept for name in self._setpoints], dtype=bool)

    def told(self, time: float) -> dict[str, float]:
        """The operators' limits, named as overrides are."""
        return {
            limit.of + side: bound
            for limit in self.limits
            for side, bound in zip(SIDES, (limit.low, limit.high), strict=True)
            if bound is not None and _lasts(limit, time)
        }

    def operate(self, setpoints: np.ndarray, time: float) -> np.ndarray:
        """The setpoints after the operators have had their say."""
        for manual in self._manual:
            if manual.value is not None and _lasts(manual, time):
                setpoints = np.where(np.array(self._setpoints) == manual.setpoint, manual.value, setpoints)
        return setpoints

    def is_in(self, kind: type[Episode], time: float) -> bool:
        return any(isinstance(episode, kind) and _lasts(episode, time) for episode in self._episodes)


def _lasts(episode: Episode, time: float) -> bool:
    return episode.start <= time + _ROUND_OFF < (math.inf if episode.end is None else episode.end)
