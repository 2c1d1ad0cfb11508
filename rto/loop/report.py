"""The parts of the report of a closed-loop run."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rto.loop.cycle import FAILED, HELD, PROBE
from rto.loop.log import RunLog
from rto.loop.uncertainty import Z95
from rto.report import charts
from rto.report.charts import AMBER, BLACK, GREEN, GREY, PINK, RED, SKY, Axis, Band, Chart, Events, Line, Mark, Panel
from rto.report.description import Part, Section, Table
from rto.report.tables import Column, money, quantity, spread

_STATUS_COLORS = {HELD: AMBER, FAILED: RED, PROBE: PINK}

_LOSS = "lost profit"
_LOSS_CAPTION = "How much better the plant would have done at its true optimum. Lower is better."

HEADINGS = {
    "last": quantity("last"),
    "mean": quantity("mean", error="sigma"),
    "sigma": spread("scatter", "the standard deviation from cycle to cycle."),
    "optimum": quantity("true optimum", "the simulated plant's own best setpoint, in the last cycle."),
    "loss": money("lost profit", "how much better the plant would have done at its true optimum."),
    "fixed loss": money("lost by never moving", "the same, had the first setpoints been kept."),
    "cycles broken": Column("cycles broken"),
    "worst": quantity("worst", "the furthest that the plant was on the wrong side of the limit.", digits=2),
    "mean if broken": quantity("mean if broken", digits=2),
    "setting": Column("setting"),
    "source": Column("source"),
    "cycle": Column("cycle"),
}


def run_parts(log: RunLog, summary: pd.DataFrame) -> Iterator[Part]:
    """`summary` has a row for each setpoint."""
    if log.table.loss.notna().any():
        yield Section("Lost profit")
        yield by_cycle(_LOSS_CAPTION, [_LOSS], lambda _: _loss_marks(log))
    if log.setpoint_columns:
        yield Section("Setpoints")
        yield Table(summary.rename_axis("setpoint"))
        yield _setpoints_chart(log)
    yield from _limit_parts(log.violations)
    yield from _estimate_parts(log)
    yield from _decision_parts(log)
    if len(shares := log.shares()):
        yield Section("Sources of uncertainty", "Each source's mean share, in %, of the variance of the optimum.")
        shares = (100 * shares).round(1).sort_values("objective", ascending=False) + 0.0
        yield Table(shares.add_prefix("% for "))
    yield Section("Settings")
    yield Table(settings_table({"value": {**log.settings, **log.about["versions"]}}))


def overview_chart(log: RunLog) -> Chart:
    """The loss and the setpoints in one figure; or the estimates, if the run is for those."""
    if not log.setpoint_columns:
        return _estimates_chart(log)
    losses = by_cycle("", [_LOSS], lambda _: _loss_marks(log)).panels if log.table.loss.notna().any() else []
    panels = [*losses, *_setpoints_chart(log).panels][: charts.MOST_PANELS]
    return charts.trend_chart("", panels, len(panels))


def settings_table(settings: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """A column for each set of settings."""
    columns = {name: {key: _words(value) for key, value in own.items()} for name, own in settings.items()}
    return pd.DataFrame(columns).rename_axis("setting")


def by_cycle(caption: str, names: Sequence[str], marks: Callable[[str], Sequence[Mark]]) -> Chart:
    """A panel for each of the first few names, against the cycle."""
    cycle, shown = Axis("cycle", whole=True), names[: charts.MOST_PANELS]
    panels = [Panel(marks(name), cycle, Axis(money=name.endswith(_LOSS)), title=name) for name in shown]
    return charts.trend_chart(caption, panels, len(names))


def truth_line(values: pd.Series, label: str) -> Line:
    return Line(values.index, values, steps=True, dashed=True, width=1.1, color=BLACK, label=label)


def _setpoints_chart(log: RunLog) -> Chart:
    table, names = log.table, list(log.setpoint_columns)
    caption = "The setpoints after each cycle."
    if f"sigma {names[0]}" in table:
        caption += " The 95 % intervals are of each cycle's computed optimum."

    def marks(name: str) -> list[Mark]:
        found: list[Mark] = [
            Line(table.index, table[log.setpoint_columns[name]], steps=True, width=1, label="setpoint")
        ]
        if f"optimal {name}" in table:
            found.append(truth_line(table[f"optimal {name}"], "true optimum"))
        if f"sigma {name}" in table:
            centre, width = table[f"computed {name}"], Z95 * table[f"sigma {name}"]
            found.append(Band(table.index, centre - width, centre + width, color=SKY, label="95 % interval"))
        for status, color in _STATUS_COLORS.items():
            if len(cycles := table.index[table.status == status]):
                found.append(Events(cycles, color=color, label=status))
        return found

    return by_cycle(caption, names, marks)


def _loss_marks(log: RunLog) -> list[Mark]:
    marks: list[Mark] = [Line(log.index, log.loss, steps=True, width=1.1, color=GREEN, label="with the loop")]
    if pd.notna(log.rival_loss).any():
        label = "never moving" + ", where on specification" * bool(log.fixed_off_specification.any())
        marks.append(Line(log.index, log.rival_loss, steps=True, width=1.1, color=GREY, label=label))
    if log.off_specification.any():
        marks.append(Events(log.index[log.off_specification], "x", color=RED, label="off specification"))
    if log.warmup:
        marks.append(charts.Shading([0], [log.warmup], color=GREY, label="warm-up"))
    return marks


def _limit_parts(violations: pd.DataFrame) -> Iterator[Part]:
    if not len(violations.columns):
        return
    broken = violations.loc[:, violations.gt(0).any()]
    if not len(broken.columns):
        yield Section("Limits", "The plant met every limit in every cycle.")
        return
    yield Section("Limits")
    summary = {"cycles broken": broken.gt(0).sum(), "worst": broken.max(), "mean if broken": broken[broken > 0].mean()}
    yield Table(pd.DataFrame(summary).rename_axis("limit"))
    yield by_cycle(
        "How far the plant was on the wrong side of each limit.",
        list(broken.columns),
        lambda name: [Band(broken.index, 0 * broken[name], broken[name], color=RED)],
    )


def _estimate_parts(log: RunLog) -> Iterator[Part]:
    if log.table[list(log.estimate_columns.values())].notna().to_numpy().any():
        yield Section("Parameters and disturbances")
        yield _estimates_chart(log)


def _estimates_chart(log: RunLog) -> Chart:
    table, columns = log.table, log.estimate_columns

    def marks(name: str) -> list[Mark]:
        size = 3 if len(table) < 3000 else 1
        estimates = charts.Points(table.index, table[columns[name]], shape=".", size=size, label="estimate")
        return [estimates, truth_line(table[f"true {name}"], "plant")] if f"true {name}" in table else [estimates]

    return by_cycle("Each cycle's estimates, and the true values if the plant is simulated.", list(columns), marks)


def _decision_parts(log: RunLog) -> Iterator[Part]:
    yield Section("Decisions", "What ended each cycle. cycles.csv has the reason for every one.")
    groups = log.table.reset_index().groupby(["status", "stage"])
    summary = groups.agg(cycles=("cycle", "size"), last=("cycle", "last"), reason=("reason", "last")).reset_index()
    yield Table(summary.rename(columns={"last": "latest cycle", "reason": "its reason"}))
    if (dropped := log.dropped()).any():
        yield Table(
            dropped[dropped > 0].sort_values(ascending=False).rename_axis("tag").to_frame("cycles dropped"),
            log.reading_labels,
        )


def _words(value: Any) -> str:
    """A setting, briefly."""
    if isinstance(value, list):
        return "; ".join(map(_words, value)) or "none"
    if value is None:
        return "default"
    if not isinstance(value, dict):
        return value if isinstance(value, str) else json.dumps(value)
    options = ", ".join(f"{k} = {_words(v)}" for k, v in value.items() if k != "name" and v not in (None, [], {}))
    return f"{value['name']} ({options})".removesuffix(" ()") if "name" in value else options or "none"
