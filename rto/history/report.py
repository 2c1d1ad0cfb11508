"""The parts of the report of a plant's history."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.fitting import headings
from rto.model.labels import Labels
from rto.report import charts
from rto.report.charts import BLACK, BLUE, GREY, RED, SKY, Axis, Chart, Mark, Panel, Points, Shading
from rto.report.description import Part, Section, Table, Warnings
from rto.report.tables import Column, quantity, spread
from rto.report.text import amount, counted
from solvers.errors import listing

_MOST_POINTS = 4000
_Z95 = 1.96

HEADINGS = {
    **headings.HEADINGS,
    "periods": Column("periods failed"),
    "first": Column("first"),
    "last": Column("last"),
    "bias": quantity(
        "reads high by", "the mean reading less the estimate, in the periods in which it failed.", digits=2
    ),
    "tied_with": Column("or else", "meters whose fault would explain the readings just as well."),
    "verdict": Column(
        "at fault",
        '"meter or model" means that a wrong model would look the same, and "chance" that sound meters fail as often.',
    ),
    "chi_square": Column(
        "misfit", "chi-square of the readings that were kept. It should be about as large as the spare readings."
    ),
    "redundancy": Column("spare readings", "how many more readings there are than the model needs."),
    "p_value": Column("p-value", "the chance of so large a departure from noise alone.", digits=2),
    "gross_errors": Column("meters that failed"),
    "cause": Column("likely cause"),
    "status": Column("status"),
    "overall": quantity("overall", "the estimate from all periods at once.", error="overall_error"),
    "overall_error": spread("±", "the standard error of the figure to its left."),
    "latest": quantity("latest", "the estimate from the last period alone.", error="latest_error"),
    "latest_error": spread("±"),
    "slope": quantity("slope", error="slope_error"),
    "slope_error": spread("±"),
}


def meter_answer(suspects: pd.DataFrame, periods: int, labels: Labels) -> str:
    """Which meters to check."""
    over = f"in {counted(periods, 'steady period')}"
    faulty, doubted = (suspects[suspects.verdict == verdict] for verdict in ("meter", "meter or model"))
    if not len(faulty):
        if len(doubted):
            return f"The readings of {listing(doubted.index, 3)} disagree with the model, which may itself be at fault."
        return f"No meter was found faulty {over}."
    tag, worst = faulty.index[0], faulty.iloc[0]
    size = f"{amount(abs(worst.bias), labels[tag].units, 2)} too {'high' if worst.bias > 0 else 'low'}"
    answer = f"Check {tag}: it reads {size}" if math.isfinite(worst.bias) else f"Check {tag}: it fails its test"
    answer += f", in {worst.periods:,} of {counted(periods, 'steady period')}."
    if worst.tied_with:
        answer += f" The fault could as well be in {worst.tied_with}."
    return answer + (f" Also check {listing(faulty.index[1:], 3)}." if len(faulty) > 1 else "")


def parameter_parts(
    trends: pd.DataFrame, values: pd.DataFrame, sigmas: pd.DataFrame, times: pd.Index, clock: pd.Index, labels: Labels
) -> Iterator[Part]:
    """`values` and `sigmas` have a row for each period, which lies at `times`. `clock` is the readings' index."""
    per = "day" if isinstance(clock, pd.DatetimeIndex) else "unit of time" if clock.name == "time" else "row"
    yield Section("Parameters", f"Slopes are per {per}. A small p-value says that the parameter is not constant.")
    yield Table(trends.dropna(axis=1, how="all"), labels)

    def marks(name: str) -> list[Mark]:
        size = 4 if len(values) < 200 else 1.5
        periods = Points(_local(times), values[name], y_error=_Z95 * sigmas[name], size=size, label="period")
        return [periods, charts.Level(trends.overall[name], color=BLACK, label="overall")]

    names = [name for name in values if values[name].notna().any()]
    if len(values) > 1 and names:
        yield _by_time("Each period's estimates, with their 95 % intervals.", names, clock, marks)


def suspect_parts(suspects: pd.DataFrame) -> Iterator[Part]:
    if not len(suspects):
        yield Section("Meters that failed a test", "No reading failed the measurement test.")
        return
    yield Section("Meters that failed a test")
    yield Table(suspects)


def adjustment_parts(moves: pd.DataFrame, failed: pd.DataFrame, clock: pd.Index) -> Iterator[Part]:
    """`moves` are the adjustments in sigmas, and `failed` marks the gross errors; both by period and tag."""
    yield Section("Adjustments", "The meters that disagree most with the model come first.")
    caption = "The estimate less the reading, in sigmas of the sensor. A meter that reads high lies below zero."

    def marks(tag: str) -> list[Mark]:
        times = _local(moves.index)
        return [
            Shading([-_Z95], [_Z95], "y", color=GREY, label="within 2 sigmas"),
            Points(times, moves[tag].mask(failed[tag]), size=4, label="in use"),
            Points(times, moves[tag].where(failed[tag]), size=4, color=RED, label="gross error"),
        ]

    if len(moves) > 1:
        yield _by_time(caption, list(moves), clock, marks, Axis("sigmas", has_own_units=True))
        return
    largest = moves.iloc[0].fillna(0).sort_values(key=abs, ascending=False).head(2 * charts.MOST_PANELS)
    bars = charts.Bars(largest, colors=[RED if failed[tag].iloc[0] else BLUE for tag in largest.index])
    yield charts.bar_chart(
        f"{caption} Gross errors are in orange.", Panel([bars], Axis("sigmas"), charts.categories(largest.index))
    )


def period_parts(periods: pd.DataFrame, readings: pd.DataFrame, estimates: pd.DataFrame) -> Iterator[Part]:
    yield Section("Steady periods")
    starts, ends = _local(periods.index), _local(periods.get("end", periods.index))

    def marks(tag: str) -> list[Mark]:
        signal = readings[tag].dropna()
        signal = signal.iloc[:: math.ceil(len(signal) / _MOST_POINTS)]
        size = 1.5 if len(signal) > 200 else 7
        dots = Points(_local(signal.index), signal, shape=".", size=size, color="#9aa0a6", label="reading")
        if "end" not in periods:
            return [dots, Points(starts, estimates[tag], shape="_", size=8, label="estimate")]
        steady = Shading(starts, ends, color=SKY, label="steady")
        return [dots, steady, charts.Segments(estimates[tag], starts, ends, label="estimate")]

    if len(readings) > 1:
        yield _by_time("The readings after screening, and their estimates.", list(estimates), readings.index, marks)
    yield Table(periods)


def data_parts(notes: Sequence[str], bad: pd.DataFrame) -> Iterator[Part]:
    if notes:
        yield Section("The data", "What was dropped, merged or assumed.")
        yield Warnings(notes)
    if len(bad.columns):
        yield Table(bad[np.asarray(bad.any(axis=1))].rename_axis("tag"))


def _by_time(
    caption: str, names: Sequence[str], clock: pd.Index, marks: Callable[[str], list[Mark]], y: Axis | None = None
) -> Chart:
    axis = Axis() if clock.name == "time" else Axis("row", whole=True)
    panels = [Panel(marks(name), axis, y or Axis(), title=name) for name in names[: charts.MOST_PANELS]]
    return charts.trend_chart(caption, panels, len(names))


def _local(times: Any) -> pd.Index:
    """Times as the plant's clock shows them."""
    times = pd.Index(times)
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
