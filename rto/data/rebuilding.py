"""The signals behind what was stored: compressed tags on an even time axis, and samples at their own times."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData, signals_of
from rto.data.recognition import recognize
from rto.data.signals import GAP, HELD, INTERPOLATED, LAB, LINE, SAMPLED, Signal
from rto.data.storage import assumptions, scan_interval, unfilled
from rto.model.sensors import SensorSet, delay_of
from solvers.errors import InputError, Notice, listing

_MOST_TIMES = 50_000_000


class Rebuilt:
    """Plant data with each tag's storage understood. Times are seconds from the first row.

    Attributes:
        storage: by tag.
        scan: the usual time between readings.
    """

    def __init__(self, data: PlantData, sensors: SensorSet) -> None:
        self.signals, self.sensors = signals_of(data), sensors
        self.storage = recognize(self.signals, sensors)
        self.scan = scan_interval(self.storage)

    def assumptions(self) -> list[Notice]:
        return assumptions(self.signals, self.sensors, self.storage)

    @cached_property
    def timeline(self) -> np.ndarray:
        """The times at which the plant is judged: the table's own rows if they will do, or else one every scan."""
        times = self.signals.times
        has_events = any(each.is_compressed and not each.filling for each in self.storage.values())
        is_staggered = len(times) > 2 * (1 + times[-1] / self.scan) and not self.signals.full_columns
        if not (has_events or is_staggered) or len(times) < 2:
            return times
        starts, ends = times[np.append(0, self._silences + 1)], times[np.append(self._silences, -1)]
        if (count := (ends - starts).sum() / self.scan) > _MOST_TIMES:
            raise InputError(
                f"Rebuilding the data every {self.scan:g} s would take {count:,.0f} rows; the limit is "
                f"{_MOST_TIMES:,}. Look for a stray time stamp, or export a shorter span."
            )
        stretches = zip(starts, np.floor((ends - starts) / self.scan + 1e-6), strict=True)
        return np.concatenate([np.round(start + self.scan * np.arange(steps + 1), 6) for start, steps in stretches])

    def readings(self, tag: str) -> Signal:
        """Readings that each deserve the same weight in a mean."""
        if not self.storage[tag].is_compressed:
            return self.stored(tag)
        return self.trace(tag)

    def trace(self, tag: str) -> Signal:
        """Readings about a scan apart, for a steady-state test."""
        if self.storage[tag].kind == SAMPLED:
            return self.stored(tag)
        values = self.at(tag, self.timeline)
        return Signal(self.timeline, values)[~np.isnan(values)]

    def stored(self, tag: str) -> Signal:
        """A tag's own readings, each once, at the time when it was true."""
        signal, storage = self.signals[tag], self.storage[tag]
        if storage.kind == LAB and storage.filling == INTERPOLATED:
            signal, _ = unfilled(signal, self.sensors[tag])
        elif storage.kind == LAB and storage.filling == HELD:
            signal = signal.changes()
            # The value in the first row is left from before the file, unless it then lasts a whole interval.
            is_whole = len(signal) > 2 and signal.waits[0] >= 0.95 * np.median(signal.waits[1:])
            signal = signal[1:] if len(signal) and signal.times[0] == 0 and not is_whole else signal
        return Signal(signal.times - self._delay(tag), signal.values)

    def at(self, tag: str, times: np.ndarray) -> np.ndarray:
        """A tag's values at these times, held or on a line from its last reading. NaN where that is not known."""
        signal, storage = self.stored(tag), self.storage[tag]
        if not len(signal):
            return np.full(len(times), np.nan)
        last = np.searchsorted(signal.times, times + 1e-7, side="right") - 1
        ends = self._valid_until(tag, signal)
        values = signal.values[last]
        if storage.kind == LINE:
            is_joined = ends[last] >= np.append(signal.times[1:], np.inf)[last]
            values = np.where(is_joined, np.interp(times, signal.times, signal.values), values)
        return np.where((last >= 0) & (times < ends[last]), values, np.nan)

    def rows(self) -> tuple[pd.DataFrame, list[Notice]]:
        """The table for when each row is a steady state, and what was assumed. A sample goes to the row of its time."""
        table, times = self.signals.table.astype(float), self.signals.times
        stated = self.signals.recording.stated
        moved = [tag for tag, each in self.storage.items() if each.kind == LAB]
        was_read, is_read = table.notna().any(axis=1), table.drop(columns=moved).notna().any(axis=1).to_numpy()
        states = np.flatnonzero(is_read) if is_read.any() else np.arange(len(times))
        reach, unused = np.median(np.diff(times[states])) / 2 if len(states) > 1 else None, {}
        for tag in moved:
            samples = self.stored(tag)
            nearest = pd.Index(times[states]).get_indexer(samples.times, method="nearest", tolerance=reach)
            means = pd.Series(samples.values).groupby(nearest).mean().drop(-1, errors="ignore")
            table[tag] = means.set_axis(table.index[states[means.index]])
            unused[tag] = int((nearest < 0).sum()), len(samples)
        # Rows may be unrelated, so a hole between them is filled only at the user's word.
        for tag in (tag for tag, each in self.storage.items() if each.is_compressed and tag in stated):
            table[tag] = self.at(tag, times)
        notices = [notice for notice in self.assumptions() if notice.kind != "compressed"]
        return table[table.notna().any(axis=1) | ~was_read], notices + unused_samples(unused)

    def _delay(self, tag: str) -> float:
        return delay_of(self.sensors[tag]) if self.signals.is_timed else 0.0

    @cached_property
    def _silences(self) -> np.ndarray:
        """The rows after which even the liveliest tag said nothing for too long: the historian was down."""
        patience = min(
            each.longest_wait if each.filling else min(each.longest_wait, GAP * each.usual_hold)
            for each in self.storage.values()
        )
        return np.flatnonzero(np.diff(self.signals.times) > patience)

    def _valid_until(self, tag: str, signal: Signal) -> np.ndarray:
        """When each reading stops describing the plant: at a bad reading, or at once if a gap follows it."""
        storage, delay = self.storage[tag], self._delay(tag)
        breaks = np.sort(np.append(self.signals.times[self._silences] + self.scan, self.signals.outages(tag))) - delay
        ends = np.append(breaks, np.inf)[np.searchsorted(breaks, signal.times, side="right")]
        waits = np.diff(signal.times, append=self.signals.times[-1] - delay)
        return np.where(waits > storage.longest_wait, np.minimum(ends, signal.times + self.scan), ends)


def unused_samples(counts: Mapping[str, tuple[int, int]]) -> list[Notice]:
    """A warning for the samples that belong to no steady state, from their number and the total, by tag."""
    named = [f"{tag} ({unused} of {total})" for tag, (unused, total) in counts.items() if unused]
    words = f"Samples that were not taken in a steady state of these data, and so were not used: {listing(named)}."
    return [Notice("unused-samples", words)] if named else []
