"""The report that sets several closed-loop runs side by side."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from rto.loop.comparison import LoopComparison
from rto.loop.report import TRUTH, panels, settings_table
from rto.loop.uncertainty import Z95
from rto.report.files import write_table
from rto.report.page import COLORS, Page


def save(comparison: LoopComparison, folder: Path) -> Path:
    runs, summary = comparison.runs, comparison.table
    tables = {name: run.table for name, run in runs.items()}
    colors = {name: COLORS[i % len(COLORS)] for i, name in enumerate(runs)}
    write_table(summary, folder / "comparison.csv")

    page = Page(comparison._title(), f"{len(runs)} strategies compared")
    page.facts(comparison._facts())
    page.section(
        "Lost profit",
        f"The difference is from {summary.index[0]}, cycle by cycle. The errors are standard errors, and the last "
        "three columns count cycles.",
    )
    page.table(summary.rename(columns=lambda name: name.replace("_", " ")))
    page.warnings(comparison.warnings)
    if summary.mean_loss.notna().any():
        with page.plot("Mean lost profit, with 95 % intervals.", height=0.9 + 0.35 * len(runs)) as (ax,):
            errors = Z95 * summary.standard_error.fillna(0)
            ax.barh(list(runs), summary.mean_loss, 0.6, xerr=errors, color=list(colors.values()), capsize=3)
            ax.invert_yaxis()
        with panels(page, "The loss, summed from the first cycle.", ["cumulative lost profit"]) as (ax,):
            for name, table in tables.items():
                ax.plot(np.nancumsum(table.loss), color=colors[name], label=name)

    page.section("Setpoints")
    names = list(dict.fromkeys(name for run in runs.values() for name in run._about["setpoints"]))
    with panels(page, "The setpoints after each cycle.", names, 1 if len(names) < 4 else 2) as axes:
        for ax, setpoint in zip(axes, names, strict=False):
            for name, table in tables.items():
                columns = dict(zip(runs[name]._about["setpoints"], runs[name]._about["setpoint columns"], strict=True))
                if setpoint in columns:
                    ax.plot(table[columns[setpoint]], drawstyle="steps-post", lw=1, color=colors[name], label=name)
            for table in [table for table in tables.values() if f"optimal {setpoint}" in table][:1]:
                ax.plot(table[f"optimal {setpoint}"], drawstyle="steps-post", label="true optimum", **TRUTH)

    settings = settings_table({name: run.settings for name, run in runs.items()})
    differs = settings.nunique(axis=1) > 1
    page.section("Settings", "First those that differ, then those that all runs share.")
    page.table(settings[differs])
    page.table(settings[~differs].iloc[:, :1].set_axis(["value"], axis=1))
    page.save(folder / "report.html")
    return folder / "report.html"
