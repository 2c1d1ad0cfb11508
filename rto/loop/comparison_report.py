"""The parts of the report that sets several closed-loop runs side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from rto.loop.log import RunLog
from rto.loop.report import by_cycle, settings_table, truth_line
from rto.loop.uncertainty import Z95
from rto.report.charts import GREY, LOST_PROFIT, PALETTE, Bars, Chart, Line, Panel, bar_chart, categories
from rto.report.description import Part, Section, Table
from rto.report.tables import STANDARD_ERROR, Column, money, share

HEADINGS = {
    "strategy": Column("strategy"),
    "setting": Column("setting"),
    "mean_loss": money("lost profit", "the mean shortfall from the plant's true optimum.", error="standard_error"),
    "standard_error": STANDARD_ERROR,
    "gain": money("gain over never moving", "with nothing gained in a cycle that is off specification."),
    "off": share("off specification", "the share of cycles in which the plant broke a limit."),
    "difference": money(
        "loss beyond the first's", "taken cycle by cycle, on the same noise.", error="difference_error"
    ),
    "difference_error": money("±", digits=2),
    "fixed_loss": money("lost by never moving"),
    "held": Column("cycles held"),
    "failed": Column("cycles failed"),
    "violating": Column("cycles off specification"),
}


def comparison_parts(logs: Mapping[str, RunLog], brief: pd.DataFrame, table: pd.DataFrame) -> Iterator[Part]:
    """`brief` may end with a row for never moving."""
    colors = dict(zip(logs, cycle(PALETTE)))
    yield Section("Lost profit")
    if "mean_loss" in brief:
        yield _losses_chart(logs, colors)
    yield Table(brief)
    if "mean_loss" in brief:
        errors = Z95 * brief.get("standard_error", 0 * brief.mean_loss).fillna(0)
        bars = Bars(brief.mean_loss, errors=errors, colors=[colors.get(name, GREY) for name in brief.index])
        yield bar_chart("Mean lost profit, with 95 % intervals.", Panel([bars], LOST_PROFIT, categories(brief.index)))
        yield Table(table[["difference", "difference_error"]].iloc[1:])

    yield Section("Setpoints")
    yield _setpoints_chart(logs, colors)

    settings = settings_table({name: log.settings for name, log in logs.items()})
    differs = settings.nunique(axis=1) > 1
    yield Section("Settings", "First those that differ, then those that all runs share.")
    yield Table(settings[differs])
    yield Table(settings[~differs].iloc[:, :1].set_axis(["value"], axis=1))


def _losses_chart(logs: Mapping[str, RunLog], colors: Mapping[str, str]) -> Chart:
    def so_far(losses: np.ndarray) -> pd.Series:
        return pd.Series(losses).expanding().mean()

    lines = [Line(log.index, so_far(log.loss), color=colors[name], label=name) for name, log in logs.items()]
    first = next(iter(logs.values()))
    if "fixed loss" in first.table and not first.fixed_off_specification.any():
        lines.append(Line(first.index, so_far(first.fixed_loss), dashed=True, color=GREY, label="never moving"))
    return by_cycle("The mean loss up to each cycle. Lower is better.", ["mean lost profit"], lambda _: lines)


def _setpoints_chart(logs: Mapping[str, RunLog], colors: Mapping[str, str]) -> Chart:
    def marks(setpoint: str) -> list[Line]:
        sent = [
            Line(log.index, log.table[log.setpoint_columns[setpoint]], steps=True, color=colors[name], label=name)
            for name, log in logs.items()
            if setpoint in log.setpoint_columns
        ]
        optima = [log.table[f"optimal {setpoint}"] for log in logs.values() if f"optimal {setpoint}" in log.table]
        return [*sent, truth_line(optima[0], "true optimum")] if optima else sent

    setpoints = dict.fromkeys(name for log in logs.values() for name in log.setpoint_columns)
    return by_cycle("The setpoints after each cycle.", list(setpoints), marks)
