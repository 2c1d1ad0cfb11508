"""The report of a sensor search."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from rto.design.search.result import SensorSearchResult
from rto.design.ssdc.report import bars, height, opening, write
from rto.report.files import PathLike
from rto.report.page import COLORS, Page

_MOST_BARS = 25


def save(result: SensorSearchResult, folder: PathLike) -> Path:
    page = opening(result, result._search.case.description)
    front, next_best, failures = result.front, result.next_best, result.failures

    page.section("Price against loss", "Each set loses less than any cheaper one.")
    if len(front):
        with page.plot("The Pareto front. An open marker is the best found, and not proved.", height=3.6) as (axes,):
            axes.step(front["price"], front["loss"], where="post", color=COLORS[0])
            for proved, rows in front.groupby("proved"):
                axes.plot(
                    rows["price"], rows["loss"], "o", color=COLORS[0], markerfacecolor=None if proved else "white"
                )
            if np.isfinite(result.loss):
                axes.plot(result.price, result.loss, "*", color=COLORS[1], markersize=15, label="best over the horizon")
                axes.legend()
            if 0 < 20 * front["loss"].min() < front["loss"].max():
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter("{x:g}")
            axes.set(xlabel="price", ylabel="lost profit")
        page.table(front)

    page.section("One more instrument", f"Added alone to those installed. The horizon is {result.horizon:g}.")
    _draw(page, next_best["net_gain"], "Saving over the horizon, less the price.", "makes the loop usable")
    page.table(next_best)

    page.section("If a sensor fails", "With the best set installed. An infinite loss means that the loop must stop.")
    _draw(page, failures["increase"], "Added loss while one sensor is out.", "the loop must stop")
    page.table(failures)
    return write(result, page, {"front": front, "next-best": next_best, "failures": failures}, folder)


def _draw(page: Page, values: pd.Series, caption: str, infinite: str) -> None:
    values = values.dropna().head(_MOST_BARS)
    if not len(values):
        return
    with page.plot(caption, height=height(len(values))) as (axes,):
        finite = values.where(np.isfinite(values), 0.0)
        axes.barh(bars(axes, values.index), finite, 0.65, color=np.where(finite < 0, COLORS[6], COLORS[0]))
        for row in np.flatnonzero(values == np.inf):
            axes.annotate(infinite, (0, row), (4, 0), textcoords="offset points", va="center", color=COLORS[1])
