"""The tables and the report of a closed-loop run."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rto.loop.cycle import FAILED, HELD, PROBE
from rto.loop.result import LoopResult
from rto.loop.uncertainty import Z95
from rto.report.files import write_json, write_table
from rto.report.page import COLORS, Page
from rto.report.result import plain

_MOST_PANELS = 12
_MARKS = {HELD: COLORS[4], FAILED: COLORS[1], PROBE: COLORS[3]}
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.1, "zorder": 5}


def save(run: LoopResult, folder: Path) -> Path:
    table = run.table
    write_table(table, folder / "cycles.csv")
    write_table(run.readings, folder / "readings.csv")
    write_json({name: plain(getattr(run, name)) for name in (*run._summary, "warnings")}, folder / "summary.json")

    settings = run.settings
    page = Page(run._title(), f"{run.cycles:,} cycles, {settings['plant']['name']} plant, seed {settings['seed']}")
    page.facts(run._facts())
    page.warnings(run.warnings)
    if len(run.setpoints):
        _setpoints(page, run, table)
    if table.loss.notna().any():
        _loss(page, run, table)
    _limits(page, run, table)
    _estimates(page, run, table)
    _decisions(page, run, table)
    if len(shares := run.shares):
        page.section("Sources of uncertainty", "Each source's mean share, in %, of the variance of the optimum.")
        page.table((100 * shares).round(1).sort_values("objective", ascending=False) + 0.0)
    page.section("Settings")
    page.table(settings_table({"value": {**settings, **run.versions}}))
    page.save(folder / "report.html")
    return folder / "report.html"


def settings_table(settings: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """A column for each set of settings."""
    columns = {name: {key: _words(value) for key, value in own.items()} for name, own in settings.items()}
    return pd.DataFrame(columns).rename_axis("setting")


@contextmanager
def panels(page: Page, caption: str, titles: Sequence[str], columns: int = 1) -> Iterator[list[Any]]:
    """A titled panel for each of the first few titles, against the cycle."""
    shown = titles[:_MOST_PANELS]
    if len(titles) > len(shown):
        caption += f" The first {len(shown)} of {len(titles)} are shown."
    columns = min(columns, len(shown))
    rows = math.ceil(len(shown) / columns)
    with page.plot(caption, rows, columns, height=2.1 if rows > 1 else 2.8, sharex=True) as axes:
        for ax, title in zip(axes, shown, strict=False):
            ax.set_title(title)
            ax.margins(x=0.005)
            ax.xaxis.get_major_locator().set_params(integer=True)
        for ax in axes[len(shown) :]:
            ax.set_visible(False)
        for ax in axes[len(shown) - columns : len(shown)]:
            ax.set_xlabel("cycle")
            ax.tick_params(labelbottom=True)
        yield list(axes[: len(shown)])
        legend = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
        if len(legend) > 1:
            axes[0].figure.legend(legend.values(), legend, loc="outside upper right", ncols=min(len(legend), 6))


def _setpoints(page: Page, run: LoopResult, table: pd.DataFrame) -> None:
    page.section("Setpoints")
    page.table(run._table().rename_axis("setpoint"))
    names, columns = run._about["setpoints"], run._about["setpoint columns"]
    caption = "The setpoints after each cycle."
    if f"sigma {names[0]}" in table:
        caption += " The 95 % intervals are of each cycle's computed optimum, and assume that the model is right."
    with panels(page, caption, names, 1 if len(names) < 4 else 2) as axes:
        for ax, name, column in zip(axes, names, columns, strict=False):
            ax.plot(table[column], drawstyle="steps-post", linewidth=1, label="setpoint", zorder=4)
            if f"optimal {name}" in table:
                ax.plot(table[f"optimal {name}"], drawstyle="steps-post", label="true optimum", **TRUTH)
            if f"sigma {name}" in table:
                _band(ax, table[f"computed {name}"], Z95 * table[f"sigma {name}"])
            _statuses(ax, table)


def _band(ax: Any, centre: pd.Series, width: pd.Series) -> None:
    style = {"color": COLORS[5], "label": "95 % interval"}
    low, high, known = centre - width, centre + width, centre.notna()
    lone = known & ~known.shift(1, fill_value=False) & ~known.shift(-1, fill_value=False)
    bottom, top = ax.get_ylim()
    ax.fill_between(centre.index, low, high, step="post", alpha=0.35, linewidth=0, **style)
    if lone.any():
        ax.vlines(centre.index[lone], low[lone], high[lone], linewidth=3, alpha=0.6, **style)
    # One wild interval must not flatten the rest.
    if (limits := (min(bottom, low.quantile(0.02)), max(top, high.quantile(0.98))))[0] < limits[1]:
        ax.set_ylim(*limits)


def _statuses(ax: Any, table: pd.DataFrame) -> None:
    for status, color in _MARKS.items():
        if len(cycles := table.index[table.status == status]):
            marks = {"transform": ax.get_xaxis_transform(), "color": color, "label": status, "markersize": 7}
            ax.plot(cycles, np.full(len(cycles), 0.025), "|", **marks)


def _loss(page: Page, run: LoopResult, table: pd.DataFrame) -> None:
    page.section("Lost profit")
    caption = "What the plant would have gained at its true optimum, in the objective's units."
    with panels(page, caption, ["lost profit"]) as (ax,):
        ax.plot(table.loss, drawstyle="steps-post", linewidth=0.8, label="each cycle")
        ax.plot(table.loss.iloc[run._warmup :].expanding().mean(), linewidth=1.8, label="mean so far")
        if run._warmup:
            ax.axvspan(0, run._warmup, color="#eef0f3", zorder=0, label="warm-up")


def _limits(page: Page, run: LoopResult, table: pd.DataFrame) -> None:
    violations = run._violations
    if not len(violations.columns):
        return
    broken = violations.loc[:, violations.gt(0).any()]
    page.section("Limits", "" if len(broken.columns) else "The plant met every limit in every cycle.")
    if len(broken.columns):
        summary = {
            "cycles broken": broken.gt(0).sum(),
            "worst": broken.max(),
            "mean if broken": broken[broken > 0].mean(),
        }
        page.table(pd.DataFrame(summary).rename_axis("limit"))
        with panels(page, "How far the true plant was beyond each limit.", list(broken.columns), 2) as axes:
            for ax, name in zip(axes, broken.columns, strict=False):
                ax.fill_between(table.index, broken[name], step="post", color=COLORS[1], linewidth=0.5)


def _estimates(page: Page, run: LoopResult, table: pd.DataFrame) -> None:
    names, columns = run._about["estimates"], run._about["estimate columns"]
    if not table[columns].notna().to_numpy().any():
        return
    page.section("Parameters and disturbances")
    with panels(page, "Each cycle's estimates, beside the plant's input of the same name.", names, 2) as axes:
        for ax, name, column in zip(axes, names, columns, strict=False):
            ax.plot(table[column], ".", markersize=3 if len(table) < 3000 else 1, label="estimate")
            if f"true {name}" in table:
                ax.plot(table[f"true {name}"], drawstyle="steps-post", label="plant", **TRUTH)


def _decisions(page: Page, run: LoopResult, table: pd.DataFrame) -> None:
    page.section("Decisions", "What ended each cycle. cycles.csv has the reason for every one.")
    groups = table.reset_index().groupby(["status", "stage"])
    summary = groups.agg(cycles=("cycle", "size"), last=("cycle", "last"), reason=("reason", "last")).reset_index()
    page.table(summary.rename(columns={"last": "latest cycle", "reason": "its reason"}))
    if (dropped := run.dropped).any():
        page.table(dropped[dropped > 0].sort_values(ascending=False).rename_axis("tag").to_frame("cycles dropped"))


def _words(value: Any) -> str:
    """A setting, briefly."""
    if isinstance(value, list):
        return "; ".join(map(_words, value)) or "none"
    if not isinstance(value, dict):
        return value if isinstance(value, str) else "default" if value is None else json.dumps(value)
    options = ", ".join(f"{k} = {_words(v)}" for k, v in value.items() if k != "name" and v not in (None, [], {}))
    return f"{value['name']} ({options})".removesuffix(" ()") if "name" in value else options or "none"
