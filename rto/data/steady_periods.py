"""The steady periods in a plant's history."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData
from rto.data.reader import as_plant_data
from rto.data.steady_state import SteadyStateTest, as_test, moving_mean
from rto.model.names import several
from rto.model.sensors import Sensor, Sensors, SensorSet, as_sensor_set
from rto.report.result import Result
from solvers.errors import InputError, Notice, listing

_GAP = 10  # A wait of more than this many usual intervals is a gap.
_WANDER = 3.0  # A period ends when a key tag's level has crept this many sigmas from where it began.


class SteadyPeriods(Result):
    """Steady periods, a row each, indexed by their start, or by unit and start.

    Attributes:
        table: each period's `start`, `end` (inclusive) and number of `rows`.
        means: the mean readings, a column a tag; NaN for a tag with no readings or outside the unit.
        counts: the number of readings behind each mean.
        steady_fraction: the share of rows in which each key tag was steady. The lowest holds the plant back.
        warnings: the data's warnings, and what could not be tested.
    """

    table: pd.DataFrame
    means: pd.DataFrame
    counts: pd.DataFrame
    steady_fraction: pd.Series
    _fields = ("table", "means", "counts", "steady_fraction")

    def __init__(
        self,
        table: pd.DataFrame,
        means: pd.DataFrame,
        counts: pd.DataFrame,
        fractions: pd.Series,
        warnings: list[Notice],
    ) -> None:
        self.__dict__.update(table=table, means=means, counts=counts, steady_fraction=fractions)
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

    Each tag is tested on its own readings, never interpolated, and no period spans a gap in a key tag.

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
    table, warnings = data.table, list(data.warnings)
    index = table.index
    times = np.asarray((index - index[0]).total_seconds() if isinstance(index, pd.DatetimeIndex) else index, float)
    groups = {name: _tags(tags, sensors) for name, tags in (subsystems or {"the plant": sensors.tags}).items()}
    if key_tags is None:
        keys = _testable(table[list(dict.fromkeys(tag for tags in groups.values() for tag in tags))], times, window)
        if skipped := [tag for tags in groups.values() for tag in tags if tag not in keys]:
            words = f"Read too seldom to test, so averaged untested: {listing(dict.fromkeys(skipped))}."
            warnings.append(Notice("untested-tags", words))
    else:
        keys = _tags(key_tags, sensors)

    fractions, spans = {}, {}
    for name, tags in groups.items():
        own = [tag for tag in tags if tag in keys]
        if not own:
            raise InputError(
                f"No key tag of {name} can be tested. Name one in key_tags= that has {window} readings or more, "
                "or give the test a shorter window=."
            )
        steady, breaks = np.ones(len(times), dtype=bool), np.zeros(len(times), dtype=bool)
        levels = np.zeros((len(own), len(times)), dtype=np.float32)
        for tag, level in zip(own, levels, strict=True):
            passed = _judge(table[tag].to_numpy(), times, sensors[tag], as_test(test, len(own)), breaks, level)
            steady &= passed
            fractions[tag] = passed.mean()
        spans[name] = [span for span in _spans(steady, breaks, levels) if span[1] - span[0] >= window // 2]
        if not spans[name]:
            worst = listing((f"{tag} ({fractions[tag]:.0%})" for tag in sorted(own, key=lambda t: fractions[t])), 3)
            words = (
                f"Found no steady period for {name}. Steady least often: {worst}. Check that their sigmas cover their "
                f"normal variation and that they have {window} readings between gaps, or choose other key_tags=."
            )
            warnings.append(Notice("never-steady", words))

    parts = {name: _summarize(table, spans[name], tags) for name, tags in groups.items()}
    periods, means, counts = (
        pd.concat(dict(zip(parts, frames, strict=True)), names=["subsystem"]) if subsystems else frames[0]
        for frames in zip(*parts.values(), strict=True)
    )
    return SteadyPeriods(periods, means, counts, pd.Series(fractions, name="steady_fraction"), warnings)


def _tags(tags: Sequence[str], sensors: SensorSet) -> list[str]:
    return [sensors[tag].tag for tag in several(tags)]


def _testable(table: pd.DataFrame, times: np.ndarray, window: int) -> list[str]:
    """The tags that fill a window, without those far slower than the rest, such as laboratory results."""
    intervals = {
        tag: np.median(np.diff(times[column.notna()])) for tag, column in table.items() if column.count() >= window
    }
    usual = np.quantile(list(intervals.values()), 0.5, method="lower") if intervals else 0
    return [tag for tag, interval in intervals.items() if interval <= _GAP * usual]


def _judge(
    values: np.ndarray, times: np.ndarray, sensor: Sensor, test: SteadyStateTest, breaks: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """In which rows a tag is steady. Marks its gaps in `breaks`, and writes its level, in sigmas, to `level`."""
    steady = np.zeros(len(values), dtype=bool)
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < test.window:
        return steady
    waits = np.diff(times[rows])
    # The upper decile keeps the ordinary long waits of uneven sampling from counting as gaps.
    longest = max(_GAP * np.median(waits), 3 * np.quantile(waits, 0.9))
    # A verdict belongs to the middle of its window, which keeps the ends of transients out of the means.
    margins = (test.window // 2, (test.window - 1) // 2)
    for run in np.split(rows, np.flatnonzero(waits > longest) + 1):
        if len(run) < test.window:
            continue
        readings = values[run]
        sigma = np.hypot(sensor.sigma or 0, (sensor.relative or 0) * readings)
        passed = np.pad(test.history(readings, sigma), margins, mode="edge")
        span, holds = slice(run[0], run[-1] + 1), np.diff(run, append=run[-1] + 1)
        steady[span] = np.repeat(passed, holds)
        breaks[run[0]] = True
        # Dividing each change by the sigma at that time also serves a relative sigma.
        changes, scale = np.diff(moving_mean(readings, test.window)), moving_mean(sigma, test.window)[1:]
        moves = np.divide(
            changes, scale, out=np.zeros_like(changes), where=passed[margins[0] :][: len(scale)] & (scale > 0)
        )
        level[span] = np.repeat(np.pad(np.cumsum(np.append(0, moves)), margins, mode="edge"), holds)
    return steady


def _spans(steady: np.ndarray, breaks: np.ndarray, levels: np.ndarray) -> Iterator[tuple[int, int]]:
    """Runs of steady rows, cut at gaps and where a drift too slow for any one window has added up."""
    edges = np.flatnonzero(breaks | np.diff(steady, prepend=False))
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


def _summarize(table: pd.DataFrame, spans: list[tuple[int, int]], tags: list[str]) -> list[pd.DataFrame]:
    """The periods, their means and their counts."""
    starts, stops = np.array(spans, dtype=int).reshape(-1, 2).T
    index = table.index[starts].rename("period")
    periods = pd.DataFrame({"start": index, "end": table.index[stops - 1], "rows": stops - starts}, index)
    sums, counts = np.zeros((2, len(spans), table.shape[1]))
    edges = np.column_stack([starts, stops]).ravel()
    for i in table.columns.get_indexer(tags):
        values = np.append(table.iloc[:, i], np.nan)
        sums[:, i] = np.add.reduceat(np.nan_to_num(values), edges)[::2]
        counts[:, i] = np.add.reduceat(~np.isnan(values), edges)[::2]
    means = sums / np.where(counts > 0, counts, np.nan)
    return [periods, pd.DataFrame(means, index, table.columns), pd.DataFrame(counts.astype(int), index, table.columns)]
