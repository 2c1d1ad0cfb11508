"""The tables and the report of a plant's history."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rto.data.units import NOT_CONVERTED
from rto.history.record import METER_COLUMNS
from rto.history.result import EstimatedHistory, HistoryResult
from rto.report.files import write_json, write_table
from rto.report.page import COLORS, Page

_MOST_PANELS = 12
_MOST_POINTS = 4000
_Z95 = 1.96


def save(history: HistoryResult, folder: Path) -> Path:
    tables = {
        "periods": history.table,
        "values": history.values,
        "sigmas": history.sigmas,
        "adjustments": _adjustments(history),
        "suspects": history.suspects,
    }
    if isinstance(history, EstimatedHistory):
        tables["parameters"] = history.trends
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    write_json(history.to_dict(), folder / "result.json")

    index, tags = history.data.table.index, _by_interest(history)
    span = f", {index[0]} to {index[-1]}" if index.name == "time" else ""
    page = Page(
        history._title(),
        f"{history.latest._program.flowsheet.block.name}: {len(tags)} tags{span}".removeprefix("unknown: "),
    )
    page.facts(history._facts())
    # Wrong units put every figure in doubt, so they stay at the top.
    about_data = [history._wording(text) for text in history.data.warnings if NOT_CONVERTED not in text]
    page.warnings(warning for warning in history.warnings if warning not in about_data)
    if about_data:
        page.paragraph(
            f"Unusable readings: {history.data.bad.to_numpy().sum():,}. See the notes on the data, at the end."
        )
    if isinstance(history, EstimatedHistory):
        _parameters(page, history)
    _suspects(page, history, tags)
    _periods(page, history, tags)
    page.section("The latest period", "Each reading and its estimate, in the sensor's units.")
    page.table(history.latest.table.drop(columns="redundant"))
    if about_data:
        page.section("The data", "What was dropped, merged or assumed.")
        page.warnings(about_data)
    if len((bad := history.data.bad).columns):
        page.table(bad[bad.any(axis=1)].rename_axis("tag"))
    page.save(folder / "report.html")
    return folder / "report.html"


def _adjustments(history: HistoryResult) -> pd.DataFrame:
    """A row for each period and tag."""
    readings = history.readings
    columns = {name: history._meters(name).to_numpy().ravel() for name in METER_COLUMNS}
    status = [np.full(readings.shape[1], "failed") if p.error else p.status for p in history._records]
    return pd.DataFrame(
        {"reading": readings.to_numpy().ravel(), **columns, "status": np.concatenate(status)},
        pd.MultiIndex.from_product([readings.index, readings.columns], names=["period", "tag"]),
    )


def _by_interest(history: HistoryResult) -> list[str]:
    """The tags with readings, suspects first."""
    read, likeliest = history.data.table.count(), history.suspects.query("verdict == 'meter'").index
    return list(dict.fromkeys([*likeliest, *history.gross_errors, *read.index[read > 0]]))


@contextmanager
def _panels(page: Page, caption: str, titles: Sequence[str], index: pd.Index) -> Iterator[list[tuple[Any, str]]]:
    """A panel for each of the first few titles, with its title."""
    shown = titles[:_MOST_PANELS]
    if len(titles) > len(shown):
        caption += f" The first {len(shown)} of {len(titles)} are shown."
    columns = 1 if len(shown) < 4 else 2
    with page.plot(caption, math.ceil(len(shown) / columns), columns, height=1.9, sharex=True) as axes:
        for ax, title in zip(axes, shown, strict=False):
            ax.set_title(title)
        for ax in axes[len(shown) :]:
            ax.set_visible(False)
        yield list(zip(axes, shown, strict=False))
        for ax in axes[len(shown) - columns : len(shown)]:
            ax.tick_params(labelbottom=True)
            if index.name != "time":
                ax.set_xlabel("row")
                ax.xaxis.get_major_locator().set_params(integer=True)
        legend = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
        axes[0].figure.legend(legend.values(), legend, loc="outside upper right", ncols=4)


def _clock(times: Any) -> Any:
    """Times as the plant's clock shows them."""
    times = pd.Index(times)
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times


def _parameters(page: Page, history: EstimatedHistory) -> None:
    trends, values, sigmas, index = history.trends, history.values, history.sigmas, history.data.table.index
    per = "day" if isinstance(index, pd.DatetimeIndex) else "unit of time" if index.name == "time" else "row"
    page.section("Parameters", f"Slopes are per {per}. A small p-value says that the parameter is not constant.")
    page.table(trends.dropna(axis=1, how="all"))
    names = [name for name in dict.fromkeys([*history.drifting, *trends.index]) if values[name].notna().any()]
    if len(values) < 2 or not names:
        return
    with _panels(page, "Each period's estimates, with their 95 % intervals.", names, index) as panels:
        for ax, name in panels:
            style = {"fmt": "o", "markersize": 4 if len(values) < 200 else 1.5, "elinewidth": 0.8}
            ax.errorbar(_clock(history._times), values[name], _Z95 * sigmas[name], label="period", **style)
            ax.axhline(trends.overall[name], color="black", linestyle="--", linewidth=1, label="overall")


def _suspects(page: Page, history: HistoryResult, tags: list[str]) -> None:
    suspects, failed, index = history.suspects, history._failed, history.data.table.index
    explanation = "A bias is the reading less the estimate, in the sensor's units, over the periods in which it failed."
    page.section("Suspect meters", explanation if len(suspects) else "No reading failed the measurement test.")
    if len(suspects):
        page.table(suspects)
    page.section("Adjustments")
    moves = (history.adjustments / history._meters("sigma").replace(0, np.nan))[tags]
    caption = "The estimate less the reading, in sigmas of the sensor."
    if len(moves) > 1:
        with _panels(page, caption, tags, index) as panels:
            for ax, tag in panels:
                ax.axhspan(-_Z95, _Z95, color="#eef0f3", zorder=0, label="within 2 sigmas")
                for chosen, color, label in (
                    (~failed[tag], COLORS[0], "in use"),
                    (failed[tag], COLORS[1], "gross error"),
                ):
                    ax.plot(_clock(moves.index), moves[tag].where(chosen), "o", markersize=4, color=color, label=label)
        return
    largest = moves.iloc[0].fillna(0).sort_values(key=abs).tail(2 * _MOST_PANELS)
    with page.plot(f"{caption} Gross errors are in orange.", height=1 + 0.22 * len(largest)) as (ax,):
        ax.barh(largest.index, largest, color=[COLORS[int(failed[tag].iloc[0])] for tag in largest.index])


def _periods(page: Page, history: HistoryResult, tags: list[str]) -> None:
    table, data, estimates = history.table, history.data.table, history._meters("estimate")
    page.section("Steady periods")
    if len(data) > 1:
        starts, ends = _clock(table.index), _clock(table.get("end", table.index))
        with _panels(page, "The readings after screening, and their estimates.", tags, data.index) as panels:
            for ax, tag in panels:
                signal = data[tag].dropna()
                signal = signal.iloc[:: math.ceil(len(signal) / _MOST_POINTS)]
                size = 1.5 if len(signal) > 200 else 7
                ax.plot(_clock(signal.index), signal, ".", markersize=size, color="#9aa0a6", label="reading")
                if "end" in table:
                    spans = list(zip(starts, ends - starts, strict=True))
                    shade = {"transform": ax.get_xaxis_transform(), "color": COLORS[5], "alpha": 0.18, "linewidth": 0}
                    ax.broken_barh(spans, (0, 1), label="steady", **shade)
                    ax.hlines(estimates[tag], starts, ends, color=COLORS[0], linewidth=2, label="estimate", zorder=3)
                else:
                    ax.plot(starts, estimates[tag], "_", markersize=8, color=COLORS[0], label="estimate")
    page.table(table.loc[:, table.astype(object).ne("").any()])
