"""The steady periods in a plant's history."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rto.data.averaging import period_means, spikes
from rto.data.plant_data import PlantData
from rto.data.reader import as_plant_data
from rto.data.rebuilding import Rebuilt, unused_samples
from rto.data.signals import GAP, LAB, longest_wait, sigmas_of, usual_sigma
from rto.data.steady_state import SteadyStateTest, as_test, moving_mean, moving_range
from rto.data.storage import unfilled
from rto.model.names import several
from rto.model.sensors import Sensors, SensorSet, as_sensor_set
from rto.report.result import Result
from solvers.errors import InputError, Notice, listing

_SCATTER = 0.75  # What compression adds to the scatter of a signal, as a fraction of its deviation.
_WANDER = 3.0  # A period ends when a key tag's level has crept this many sigmas from where it began.


class SteadyPeriods(Result):
    """Steady periods, a row each, indexed by their start, or by unit and start.

    Attributes:
        table: each period's `start`, `end` (inclusive) and number of `rows`.
        means: the mean readings, a column a tag; NaN for a tag with no readings or outside the unit.
        counts: the number of readings behind each mean. For a compressed tag, of stored readings.
        steady_fraction: the share of rows in which each key tag was steady. The lowest holds the plant back.
        storage: by tag, the `kind` of storage, the `interval` between readings in seconds, and the `deviation`.
        warnings: the data's warnings, and what could not be tested.
    """

    table: pd.DataFrame
    means: pd.DataFrame
    counts: pd.DataFrame
    steady_fraction: pd.Series
    storage: pd.DataFrame
    _fields = ("table", "means", "counts", "steady_fraction", "storage")

    def __init__(
        self,
        table: pd.DataFrame,
        means: pd.DataFrame,
        counts: pd.DataFrame,
        fractions: pd.Series,
        storage: pd.DataFrame,
        warnings: list[Notice],
    ) -> None:
        self.__dict__.update(table=table, means=means, counts=counts, steady_fraction=fractions, storage=storage)
        self.__dict__.update(_warnings=tuple(warnings))

    def __len__(self) -> int:
        return len(self.table)

    def _title(self) -> str:
        return "Steady periods"

    def _facts(self) -> dict[str, Any]:
        fractions = self.steady_fraction
        return {"periods": len(self), "least steady": f"{fractions.idxmin()}, in {fractions.min():.0%} of the rows"}

    def _table(self) -> pd.DataFrame:
        return self.table.drop(columns="start")


def steady_periods(
    data: PlantData | pd.DataFrame,
    sensors: Sensors,
    *,
    test: SteadyStateTest | str = "drift",
    key_tags: Sequence[str] | None = None,
    subsystems: Mapping[str, Sequence[str]] | None = None,
) -> SteadyPeriods:
    """Find the periods in which every key tag is steady, and average the readings over each.

    A sampled tag is tested on its own readings. A compressed one is rebuilt first, and averaged by time. A laboratory
    sample counts once, in the period in which it was taken. No period spans a gap in a key tag.

    Args:
        data: what `screen` or `read_data` returned, or a DataFrame.
        sensors: the sensors, whose sigmas scale the test.
        test: a test, or its name: "drift", "band", "two-filter", "moving-average", "wilcoxon" or "ratio".
            A test chosen by name shares its `alpha` among the key tags.
        key_tags: the tags that must be steady. By default all, except those read too seldom to test.
        subsystems: the tags of each process unit, by its name, to find each unit's periods separately.
    """
    sensors, window = as_sensor_set(sensors), as_test(test).window
    data = as_plant_data(data, sensors)
    rebuilt = Rebuilt(data, sensors)
    warnings = [*data.warnings, *rebuilt.assumptions()]
    groups = {name: _tags(tags, sensors) for name, tags in (subsystems or {"the plant": sensors.tags}).items()}
    if key_tags is None:
        watched = dict.fromkeys(tag for tags in groups.values() for tag in tags)
        keys = {tag for tag in watched if _is_testable(rebuilt, tag, window)}
        if skipped := [tag for tag in watched if tag not in keys]:
            warnings.append(
                Notice(
                    "untested-tags",
                    f"Read too seldom to be tested for steadiness, and used as they are: {listing(skipped)}.",
                )
            )
    else:
        keys = set(_tags(key_tags, sensors))

    fractions: dict[str, float] = {}
    parts = {}
    for name, tags in groups.items():
        own = [tag for tag in tags if tag in keys]
        if not own:
            raise InputError(
                f"No key tag of {name} can be tested. Name one in key_tags= that has {window} readings or more, "
                "or give the test a shorter window=. If tags were stored only on change, give storage=."
            )
        verdicts = _Verdicts(rebuilt, as_test(test, len(own)), own)
        fractions |= verdicts.fractions
        spans = [span for span in verdicts.spans() if span[1] - span[0] >= window // 2]
        parts[name] = _summarize(rebuilt, spans, tags, warnings)
        if not spans:
            warnings.append(_never_steady(name, verdicts.fractions, window))

    periods, means, counts = (
        pd.concat(dict(zip(parts, frames, strict=True)), names=["subsystem"]) if subsystems else frames[0]
        for frames in zip(*parts.values(), strict=True)
    )
    storage = pd.DataFrame(
        [(each.kind, each.interval, each.deviation) for each in rebuilt.storage.values()],
        pd.Index(sensors.tags, name="tag"),
        ["kind", "interval", "deviation"],
    )
    return SteadyPeriods(periods, means, counts, pd.Series(fractions, name="steady_fraction"), storage, warnings)


def _tags(tags: Sequence[str], sensors: SensorSet) -> list[str]:
    return [sensors[tag].tag for tag in several(tags)]


def _is_testable(rebuilt: Rebuilt, tag: str, window: int) -> bool:
    """Whether a tag fills a window, and is not far slower than the rest, as laboratory results are."""
    storage = rebuilt.storage[tag]
    is_frequent = storage.is_compressed or storage.interval <= GAP * rebuilt.scan
    return is_frequent and len(rebuilt.trace(tag)) >= window


def _never_steady(name: str, fractions: Mapping[str, float], window: int) -> Notice:
    worst = listing((f"{tag} ({fractions[tag]:.0%})" for tag in sorted(fractions, key=lambda tag: fractions[tag])), 3)
    return Notice(
        "never-steady",
        f"Found no steady period for {name}. Steady least often: {worst}. Check that their sigmas cover their "
        f"normal variation and that they have {window} readings between gaps, or choose other key_tags=.",
    )


class _Verdicts:
    """When the key tags are all steady, on the data's timeline.

    Attributes:
        fractions: by tag, the share of the timeline in which it is steady.
    """

    def __init__(self, rebuilt: Rebuilt, test: SteadyStateTest, tags: list[str]) -> None:
        self._rebuilt, self._test, size = rebuilt, test, len(rebuilt.timeline)
        self._steady, self._breaks = np.ones(size, dtype=bool), np.zeros(size, dtype=bool)
        self._levels = np.zeros((len(tags), size), dtype=np.float32)  # In sigmas.
        self.fractions = {}
        for tag, level in zip(tags, self._levels, strict=True):
            steady = self._judge(tag, level)
            self._steady &= steady
            self.fractions[tag] = float(steady.mean())

    def spans(self) -> Iterator[tuple[int, int]]:
        """Runs of steady rows, cut at gaps and where a drift too slow for any one window has added up."""
        steady, levels = self._steady, self._levels
        edges = np.flatnonzero(self._breaks | np.diff(steady, prepend=False))
        for start, stop in pairwise([*edges, len(steady)]):
            if not steady[start]:
                continue
            row = start
            while row < stop:
                ahead = levels[:, row : min(row + 512, stop)]
                (far,) = np.nonzero((np.abs(ahead - levels[:, [start]]) > _WANDER).any(axis=0))
                row += far[0] if len(far) else ahead.shape[1]
                if len(far) or row == stop:
                    yield start, row
                    start = row

    def _judge(self, tag: str, level: np.ndarray) -> np.ndarray:
        """When one tag is steady. Marks its gaps, and fills in its `level`."""
        timeline, sensor = self._rebuilt.timeline, self._rebuilt.sensors[tag]
        trace, deviation = self._rebuilt.trace(tag), self._rebuilt.storage[tag].deviation
        trace = trace[~spikes(trace.values, usual_sigma(sensor, trace.values))]
        sigmas = np.hypot(sigmas_of(sensor, trace.values), _SCATTER * deviation)
        steady = np.zeros(len(timeline), dtype=bool)
        gaps = np.flatnonzero(trace.waits > longest_wait(trace.waits)) + 1
        for start, stop in pairwise([0, *gaps, len(trace)]):
            if stop - start < self._test.window:
                continue
            run = trace[start:stop]
            first, last = np.searchsorted(timeline, [run.times[0] - 1e-7, run.times[-1] + 1e-7])
            latest = np.searchsorted(run.times, timeline[first:last] + 1e-7) - 1
            passed, creep = self._windows(run.values, sigmas[start:stop], deviation)
            steady[first:last], level[first:last] = passed[latest], creep[latest]
            self._breaks[first : first + 1] = True
        return steady

    def _windows(self, values: np.ndarray, sigmas: np.ndarray, deviation: float) -> tuple[np.ndarray, np.ndarray]:
        """For each reading, whether it is steady, and how many sigmas the level has crept in steady windows so far."""
        window = self._test.window
        passed = self._test.history(values, sigmas)
        if deviation:
            passed |= _within_compression(values, sigmas, deviation, window)
        # Dividing each change by the sigma at that time also serves a relative sigma.
        changes, scale = np.diff(moving_mean(values, window)), moving_mean(sigmas, window)[1:]
        moves = np.divide(changes, scale, out=np.zeros_like(changes), where=passed[:-1] & (scale > 0))
        # A verdict belongs to the middle of its window, which keeps the ends of transients out of the means.
        margins = (window // 2, (window - 1) // 2)
        return np.pad(passed, margins, mode="edge"), np.pad(np.cumsum(np.append(0, moves)), margins, mode="edge")


def _within_compression(values: np.ndarray, sigmas: np.ndarray, deviation: float, window: int) -> np.ndarray:
    """The windows in which a rebuilt signal moves no more than compression makes a level one move.

    It can cross from one edge of its band to the other. And a line that joins two peaks of noise looks like a trend,
    but unlike a trend it goes no further in the window before or after.
    """
    sigma = moving_mean(sigmas, window)
    passed = moving_range(values, window) <= 2 * np.minimum(deviation, sigma)
    if len(values) >= 2 * window:
        is_level = moving_range(values, 2 * window) <= np.minimum(6 * deviation, 4 * sigma[window:])
        passed |= np.convolve(is_level, np.ones(window + 1)) > 0
    return passed


def _summarize(
    rebuilt: Rebuilt, spans: list[tuple[int, int]], tags: list[str], warnings: list[Notice]
) -> list[pd.DataFrame]:
    """The periods, their means and their counts. Adds a warning if readings were left out."""
    first, stop = np.array(spans, dtype=int).reshape(-1, 2).T
    labels = rebuilt.signals.labels(rebuilt.timeline)
    index, starts, ends = labels[first].rename("period"), rebuilt.timeline[first], rebuilt.timeline[stop - 1]
    periods = pd.DataFrame({"start": index, "end": labels[stop - 1], "rows": stop - first}, index)
    every = rebuilt.sensors.tags
    means = dict.fromkeys(every, np.full(len(index), np.nan))
    counts = dict.fromkeys(every, np.zeros(len(index), dtype=int))
    wild, unused = [], {}
    for tag in tags:
        readings, storage = rebuilt.readings(tag), rebuilt.storage[tag]
        sigma = usual_sigma(rebuilt.sensors[tag], readings.values)
        means[tag], counts[tag], left_out = period_means(readings, sigma, starts, ends, storage.kind != LAB)
        if storage.is_compressed:
            kept = unfilled(rebuilt.stored(tag), rebuilt.sensors[tag])[0].times
            within = np.searchsorted(kept, ends, side="right") - np.searchsorted(kept, starts, side="right")
            counts[tag] = np.minimum(counts[tag], 1 + within)
        elif storage.kind == LAB and spans:
            unused[tag] = len(readings) - counts[tag].sum() - len(left_out), len(readings)
        if len(left_out):
            when = rebuilt.signals.labels(left_out.times[:1])[0]
            wild.append(f"{tag} ({len(left_out)}, first {left_out.values[0]:g} at {when})")
    warnings += unused_samples(unused)
    if wild:
        words = f"Wildly out of line in a steady period, so left out of its mean: {listing(wild)}."
        warnings.append(Notice("wild-readings", f"{words} If they are error codes, give sentinels=."))
    return [periods, pd.DataFrame(means, index), pd.DataFrame(counts, index)]
