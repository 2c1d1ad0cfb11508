"""The parts of the report that sets several closed-loop runs side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from rto.loop.log import RunLog
from rto.loop.report import by_cycle, settings_table, truth_line
from rto.loop.uncertainty import Z95
from rto.report.charts import PALETTE, Bars, Chart, Line, Panel, bar_chart, categories
from rto.report.description import Part, Section, Table


def comparison_parts(logs: Mapping[str, RunLog], summary: pd.DataFrame) -> Iterator[Part]:
    colors = dict(zip(logs, cycle(PALETTE)))
    yield Section(
        "Lost profit",
        f"The difference is from {summary.index[0]}, cycle by cycle. The errors are standard errors, and the last "
        "three columns count cycles.",
    )
    yield Table(summary.rename(columns=lambda name: name.replace("_", " ")))
    if summary.mean_loss.notna().any():
        bars = Bars(summary.mean_loss, errors=Z95 * summary.standard_error.fillna(0), colors=list(colors.values()))
        yield bar_chart("Mean lost profit, with 95 % intervals.", Panel([bars], y=categories(logs)))
        sums = [Line(log.index, np.nancumsum(log.loss), color=colors[name], label=name) for name, log in logs.items()]
        yield by_cycle("The loss, summed from the first cycle.", ["cumulative lost profit"], lambda _: sums)

    yield Section("Setpoints")
    yield _setpoints_chart(logs, colors)

    settings = settings_table({name: log.settings for name, log in logs.items()})
    differs = settings.nunique(axis=1) > 1
    yield Section("Settings", "First those that differ, then those that all runs share.")
    yield Table(settings[differs])
    yield Table(settings[~differs].iloc[:, :1].set_axis(["value"], axis=1))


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
