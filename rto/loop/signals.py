"""Inputs that change during a run. Time counts cycles, or the units of `period` for a plant with lags."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rto.loop.catalog import build
from rto.loop.lifecycle import checked
from rto.loop.noise import colour, generator
from rto.problems.program import number
from solvers.errors import InputError


class Signal(ABC):
    @abstractmethod
    def __call__(self, times: np.ndarray, before: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The input at these evenly spaced times, given what it would be without this signal."""


@dataclass(frozen=True, kw_only=True)
class Step(Signal):
    """An input jumps to the value `to` at time `at`."""

    at: float
    to: float

    def __post_init__(self) -> None:
        checked("Step: at", self.at)
        checked("Step: to", self.to, -math.inf)

    def __call__(self, times: np.ndarray, before: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.where(times >= self.at, self.to, before)


@dataclass(frozen=True, kw_only=True)
class Ramp(Signal):
    """An input moves evenly to the value `to`, from time `start` until `end`: fouling, say, or a catalyst's decay."""

    to: float
    end: float
    start: float = 0

    def __post_init__(self) -> None:
        checked("Ramp: end", self.end, checked("Ramp: start", self.start), strict=True)
        checked("Ramp: to", self.to, -math.inf)

    def __call__(self, times: np.ndarray, before: np.ndarray, random: np.random.Generator) -> np.ndarray:
        share = np.clip((times - self.start) / (self.end - self.start), 0, 1)
        return (1 - share) * before + share * self.to


@dataclass(frozen=True, kw_only=True)
class Wander(Signal):
    """An input varies at random with standard deviation `sigma`, and forgets its past with this `time_constant`."""

    sigma: float
    time_constant: float = 0

    def __post_init__(self) -> None:
        checked("Wander: sigma", self.sigma)
        checked("Wander: time_constant", self.time_constant)

    def __call__(self, times: np.ndarray, before: np.ndarray, random: np.random.Generator) -> np.ndarray:
        interval = times[1] - times[0] if len(times) > 1 else 1.0
        correlation = math.exp(-interval / self.time_constant) if self.time_constant else 0.0
        return before + self.sigma * colour(random.standard_normal(len(times)), correlation)


class Schedule:
    """The values of some inputs over a run.

    Args:
        inputs: by name, a number, a signal, a function of time, or a list of these, applied in order.
        base: gives the value that an input has otherwise.

    Attributes:
        moving: the names of the inputs that change.
        table: their values, a row a time.
        changes: for each time, whether anything differs from the time before.
    """

    def __init__(self, inputs: Mapping[str, Any], base: Callable[[str], float], times: np.ndarray, seed: int) -> None:
        self._constant = {name: number(name, value) for name, value in inputs.items() if not _moves(value)}
        self.moving = [name for name in inputs if name not in self._constant]
        self.table = np.empty((len(times), len(self.moving)))
        for column, name in zip(self.table.T, self.moving, strict=True):
            column[:] = base(name)
            for i, part in enumerate(inputs[name] if isinstance(inputs[name], list | tuple) else [inputs[name]]):
                if isinstance(part, Signal | Mapping):
                    column[:] = build("signal", part, Signal)(times, column, generator(seed, f"input {name}", i))
                elif callable(part):
                    column[:] = [_called(name, part, time) for time in times.tolist()]
                else:
                    column[:] = number(name, part)
            if not np.isfinite(column).all():
                raise InputError(f"{name} has no value to start from. Put one first: [value, signal].")
        self.changes = b"\0" + (self.table[1:] != self.table[:-1]).any(axis=1).tobytes()

    def __getitem__(self, time: int) -> dict[str, float]:
        return {**self._constant, **dict(zip(self.moving, self.table[time].tolist(), strict=True))}


class Overrides:
    """A run's overrides, cycle by cycle. Most are worked out beforehand.

    Args:
        count: how many cycles there are, or None if there is no end.
        is_real: whether the plant is. A function of time may then look at the world, so it is called in its own cycle.

    Attributes:
        changes: for each cycle, whether one that was worked out beforehand differs from the cycle before.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        base: Callable[[str], float],
        *,
        count: int | None,
        interval: float,
        seed: int,
        is_real: bool,
    ) -> None:
        moving = {name: given for name, given in inputs.items() if is_real and _moves(given)}
        self._asked = {name: given for name, given in moving.items() if count is None or _has_function(given)}
        self._bases = {name: base(name) for name in self._asked}
        self._interval, self._seed, self._count = interval, seed, count or 1
        planned = {name: given for name, given in inputs.items() if name not in self._asked}
        self.planned = Schedule(planned, base, interval * np.arange(self._count), seed)
        self.changes = self.planned.changes

    def __getitem__(self, cycle: int) -> dict[str, float]:
        """NaN for a function that has no number to give."""
        overrides, now = self.planned[min(cycle, self._count - 1)], np.array([cycle * self._interval])
        for name, given in self._asked.items():
            try:
                overrides |= Schedule({name: given}, self._bases.__getitem__, now, self._seed + cycle)[0]
            except _NoNumber:
                overrides[name] = math.nan
        return overrides


class _NoNumber(InputError):
    """What a function of time returned is not a finite number."""


def _called(name: str, function: Callable[[float], Any], time: float) -> float:
    value = function(time)
    try:
        return number(name, value)
    except InputError as error:
        raise _NoNumber(str(error)) from None


def _has_function(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return any(_moves(part) and not isinstance(part, Signal | Mapping) for part in parts)


def _moves(value: Any) -> bool:
    if isinstance(value, list | tuple):
        if sum(not _moves(part) for part in value) > 1:
            raise InputError(f"A list holds signals, after at most one number; got {value!r}. Use rto.Step.")
        return True
    return isinstance(value, Signal | Mapping) or (callable(value) and not hasattr(value, "is_expression_type"))
