"""What a user's plant returns from a read, and its translation into arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rto.data.reading import Reading
from solvers.errors import InputError, unknown

Range = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Snapshot(Mapping[str, float]):
    """The plant as one read finds it. As a mapping, it holds the usable readings by tag.

    A setpoint, limit or price that is given as NaN could not be read, and holds the plant.

    Args:
        readings: by tag, a number, or a `Reading` with its time stamp and quality.
        samples: recent samples for the steady-state stages: a column a tag, oldest first.
        time: the plant's clock, as a datetime or in seconds. By default this computer's.
        setpoints: those in force, by name, in the model's units.
        on: whether the optimizer may move the setpoints: one for all, or by name. One that is off is held fixed in the
            optimization. If all are off, the loop only advises.
        limits: the operators' (low, high) for a setpoint, or for one of the flowsheet's limits. None leaves a side as
            it is. They can narrow a setpoint's bounds, and never widen them.
        prices: prices, or any other inputs of the model, by name.
    """

    readings: Mapping[str, float | Reading]
    _: KW_ONLY
    samples: pd.DataFrame | None = None
    time: datetime | float | None = None
    setpoints: Mapping[str, float] = field(default_factory=dict)
    on: bool | Mapping[str, bool] = True
    limits: Mapping[str, Range] = field(default_factory=dict)
    prices: Mapping[str, float] = field(default_factory=dict)

    def __getitem__(self, tag: str) -> float:
        if math.isnan(value := usable(self.readings[tag])):
            raise KeyError(tag)
        return value

    def __iter__(self) -> Iterator[str]:
        return (tag for tag, reading in self.readings.items() if not math.isnan(usable(reading)))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def as_snapshot(given: object, plant: str) -> Snapshot:
    """Whatever `read` may return."""
    if isinstance(given, Snapshot):
        return given
    if isinstance(given, pd.DataFrame):
        is_timed = isinstance(given.index, pd.DatetimeIndex) and len(given)
        last = given.iloc[-1].to_dict() if len(given) else {}
        return Snapshot(last, samples=given, time=given.index[-1] if is_timed else None)
    if isinstance(given, pd.Series | Mapping):
        return Snapshot(dict(given))
    raise InputError(f"{plant}.read() must return readings by tag; got {type(given).__name__}.")


def usable(reading: Any) -> float:
    """The number in a reading. NaN if it has none, or is not good."""
    if isinstance(reading, Reading):
        reading = reading.value if reading.good else None
    try:
        value = float(reading)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return value if math.isfinite(value) else math.nan


def in_seconds(time: Any) -> float:
    """A time as a number, or NaN for none. A datetime without a zone is in this computer's."""
    if time is None or time is pd.NaT:
        return math.nan
    if isinstance(time, Real):
        return float(time)
    if isinstance(time, np.datetime64 | pd.Timestamp):
        time = pd.Timestamp(time).to_pydatetime(warn=False)
    if not isinstance(time, datetime):
        raise InputError(f"A time must be a datetime or a number of seconds; got {time!r}.")
    return time.timestamp()


def by_setpoint(given: Mapping[str, Any], names: Sequence[str], default: float) -> np.ndarray:
    for name in given.keys() - set(names):
        raise unknown("setpoint", name, names)
    return np.array([usable(given[name]) if name in given else default for name in names], dtype=float)


def told_in(snapshot: Snapshot) -> dict[str, float]:
    """The prices and limits, named as overrides are."""
    told = {name: usable(value) for name, value in snapshot.prices.items()}
    for name, sides in snapshot.limits.items():
        if not isinstance(sides, list | tuple) or len(sides) != 2:
            raise InputError(f"Give the limits of {name} as (low, high), with None for an open side; got {sides!r}.")
        for suffix, side, open_end in zip((".lb", ".ub"), sides, (-math.inf, math.inf), strict=True):
            if side is not None and side != open_end:
                told[name + suffix] = usable(side)
    return told
