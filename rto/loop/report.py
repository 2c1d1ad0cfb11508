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
from rto.report.charts import AMBER, BLACK, GREY, PINK, RED, SKY, Axis, Band, Chart, Events, Line, Mark, Panel
from rto.report.description import Part, Section, Table

_STATUS_COLORS = {HELD: AMBER, FAILED: RED, PROBE: PINK}


def run_parts(log: RunLog, summary: pd.DataFrame) -> Iterator[Part]:
    """`summary` has a row for each setpoint."""
    if log.setpoint_columns:
        yield Section("Setpoints")
        yield Table(summary.rename_axis("setpoint"))
        yield _setpoints_chart(log)
    if log.table.loss.notna().any():
        yield Section("Lost profit")
        yield _loss_chart(log)
    yield from _limit_parts(log.violations)
    yield from _estimate_parts(log)
    yield from _decision_parts(log)
    if len(shares := log.shares()):
        yield Section("Sources of uncertainty", "Each source's mean share, in %, of the variance of the optimum.")
        yield Table((100 * shares).round(1).sort_values("objective", ascending=False) + 0.0)
    yield Section("Settings")
    yield Table(settings_table({"value": {**log.settings, **log.about["versions"]}}))


def settings_table(settings: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """A column for each set of settings."""
    columns = {name: {key: _words(value) for key, value in own.items()} for name, own in settings.items()}
    return pd.DataFrame(columns).rename_axis("setting")


def by_cycle(caption: str, names: Sequence[str], marks: Callable[[str], Sequence[Mark]]) -> Chart:
    """A panel for each of the first few names, against the cycle."""
    panels = [Panel(marks(name), Axis("cycle", whole=True), title=name) for name in names[: charts.MOST_PANELS]]
    return charts.trend_chart(caption, panels, len(names))


def truth_line(values: pd.Series, label: str) -> Line:
    return Line(values.index, values, steps=True, dashed=True, width=1.1, color=BLACK, label=label)


def _setpoints_chart(log: RunLog) -> Chart:
    table, names = log.table, list(log.setpoint_columns)
    caption = "The setpoints after each cycle."
    if f"sigma {names[0]}" in table:
        caption += " The 95 % intervals are of each cycle's computed optimum, and assume that the model is right."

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


def _loss_chart(log: RunLog) -> Chart:
    loss = log.table.loss
    mean = loss.iloc[log.warmup :].expanding().mean()
    marks: list[Mark] = [
        Line(loss.index, loss, steps=True, width=0.8, label="each cycle"),
        Line(mean.index, mean, width=1.8, color=RED, label="mean so far"),
    ]
    if log.warmup:
        marks.append(charts.Shading([0], [log.warmup], color=GREY, label="warm-up"))
    caption = "What the plant would have gained at its true optimum, in the objective's units."
    return by_cycle(caption, ["lost profit"], lambda _: marks)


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
        "How far the true plant was beyond each limit.",
        list(broken.columns),
        lambda name: [Band(broken.index, 0 * broken[name], broken[name], color=RED)],
    )


def _estimate_parts(log: RunLog) -> Iterator[Part]:
    table, columns = log.table, log.estimate_columns
    if not table[list(columns.values())].notna().to_numpy().any():
        return

    def marks(name: str) -> list[Mark]:
        size = 3 if len(table) < 3000 else 1
        estimates = charts.Points(table.index, table[columns[name]], shape=".", size=size, label="estimate")
        return [estimates, truth_line(table[f"true {name}"], "plant")] if f"true {name}" in table else [estimates]

    yield Section("Parameters and disturbances")
    yield by_cycle("Each cycle's estimates, beside the plant's input of the same name.", list(columns), marks)


def _decision_parts(log: RunLog) -> Iterator[Part]:
    yield Section("Decisions", "What ended each cycle. cycles.csv has the reason for every one.")
    groups = log.table.reset_index().groupby(["status", "stage"])
    summary = groups.agg(cycles=("cycle", "size"), last=("cycle", "last"), reason=("reason", "last")).reset_index()
    yield Table(summary.rename(columns={"last": "latest cycle", "reason": "its reason"}))
    if (dropped := log.dropped()).any():
        yield Table(dropped[dropped > 0].sort_values(ascending=False).rename_axis("tag").to_frame("cycles dropped"))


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
