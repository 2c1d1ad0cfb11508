"""Each tag's readings on its own time axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from rto.model.sensors import Sensor

SAMPLED, STEP, LINE, LAB = KINDS = ("sampled", "step", "line", "lab")
HELD, INTERPOLATED = "held", "interpolated"
GAP = 10  # A wait of more than this many usual ones is a gap.
_ROUNDING = 1e-6  # The sigma of an exact reading, as a fraction of it.
_TURNDOWN = 0.1  # A relative sigma stops shrinking at this fraction of the largest readings.


@dataclass(frozen=True)
class Storage:
    """How a tag was stored. Times are in seconds.

    Attributes:
        kind: one of `KINDS`.
        interval: the usual time between its readings; for a compressed tag, between those that it is rebuilt into.
        longest_wait: any longer wait between its stored readings is a gap.
        usual_hold: how long its noise usually leaves it unchanged.
        deviation: how far compression may leave the stored signal from the true one.
        filling: what an export put between its readings: `HELD`, `INTERPOLATED` or nothing.
    """

    kind: str
    interval: float
    longest_wait: float = np.inf
    usual_hold: float = np.inf
    deviation: float = 0.0
    filling: str = ""

    @property
    def is_compressed(self) -> bool:
        return self.kind in (STEP, LINE)


@dataclass(frozen=True)
class Recording:
    """What a table of readings cannot show about them.

    Attributes:
        outages: by tag, the rows at which the source reported a bad reading, as opposed to none.
        stated: by tag, the kind of storage and the deviation that the user gave.
        storage: by tag, once it has been recognized.
        time_unit: the seconds in a unit of elapsed time, if the source says.
    """

    outages: Mapping[str, np.ndarray] = field(default_factory=dict)
    stated: Mapping[str, tuple[str, float | None]] = field(default_factory=dict)
    storage: Mapping[str, Storage] = field(default_factory=dict)
    time_unit: float | None = None


@dataclass(frozen=True)
class Signal:
    """Good readings, in order of time."""

    times: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: np.ndarray | slice) -> Signal:
        return Signal(self.times[which], self.values[which])

    @property
    def waits(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def moves(self) -> np.ndarray:
        return np.diff(self.values)

    def changes(self) -> Signal:
        """The first reading, and those that differ from the one before."""
        return self[np.diff(self.values, prepend=np.nan) != 0]


class Signals:
    """The columns of a table, one at a time, on a clock that counts seconds from its first row."""

    def __init__(self, table: pd.DataFrame, recording: Recording) -> None:
        self.table, self.recording = table, recording
        self.is_timed = not isinstance(table.index, pd.RangeIndex)
        if isinstance(index := table.index, pd.DatetimeIndex):
            self.times = np.asarray((index - index[0]).total_seconds())
        else:
            self.times = np.asarray(index - index[0], dtype=float) * (recording.time_unit or 1.0)

    def __getitem__(self, tag: str) -> Signal:
        rows, values = stored_cells(self.table[tag])
        good = ~np.isnan(values)
        return Signal(self.times[rows][good], values[good])

    @cached_property
    def full_columns(self) -> int:
        """How many tags have a reading in most rows."""
        return sum(2 * column.count() > len(column) for _, column in self.table.items())

    def outages(self, tag: str) -> np.ndarray:
        """When a tag was reported bad."""
        return self.times[self.recording.outages.get(tag, [])]

    def labels(self, times: np.ndarray) -> pd.Index:
        """Times on this clock, as the table's index would give them."""
        index = self.table.index
        if times is self.times:
            return index
        if isinstance(index, pd.DatetimeIndex):
            return pd.DatetimeIndex(index[0] + pd.to_timedelta(np.round(1e6 * times).astype("m8[us]")), name="time")
        return pd.Index(index[0] + times / (self.recording.time_unit or 1.0), name=index.name)


def stored_cells(column: pd.Series) -> tuple[np.ndarray | slice, np.ndarray]:
    """The rows that a column keeps in memory, and their values: all rows, unless it is sparse."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.array.sp_index.indices, column.array.sp_values
    return slice(None), column.to_numpy()


def with_cells(column: pd.Series, values: np.ndarray) -> pd.Series:
    """A column like this one, with other values in the cells that it keeps."""
    if isinstance(column.dtype, pd.SparseDtype):
        return pd.Series(pd.arrays.SparseArray(values, sparse_index=column.array.sp_index), column.index)
    return pd.Series(values, column.index, copy=not values.flags.writeable)


def sigmas_of(sensor: Sensor, values: np.ndarray) -> np.ndarray:
    """The sigma of each reading. A relative one does not vanish on a shut line, whose meter still has noise."""
    if not (sensor.relative and len(values)):
        return np.full(len(values), float(sensor.sigma or 0))
    sizes = np.abs(values)
    return np.hypot(sensor.sigma or 0, sensor.relative * np.maximum(sizes, _TURNDOWN * np.quantile(sizes, 0.9)))


def usual_sigma(sensor: Sensor, values: np.ndarray) -> float:
    """One sigma for a whole signal. That of an exact sensor is its rounding."""
    size = float(np.quantile(np.abs(values), 0.75)) if len(values) and not (sensor.sigma and not sensor.relative) else 0
    return float(np.hypot(sensor.sigma or 0, (sensor.relative or 0) * size)) or _ROUNDING * size


def longest_wait(waits: np.ndarray) -> float:
    """The longest wait that is no gap. The upper decile allows for the ordinary long waits of uneven sampling."""
    if not len(waits):
        return np.inf
    median, decile = np.quantile(waits, [0.5, 0.9])
    return float(max(GAP * median, 3 * decile))
