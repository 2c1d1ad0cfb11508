"""The parts of the report of a sensor search."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rto.report import charts
from rto.report.charts import BLUE, GREY, RED, Axis, Bars, Chart, Line, Mark, Note, Panel, Points
from rto.report.description import Part, Section, Table
from rto.report.tables import Column, Kind, money

_MOST_BARS = 25

HEADINGS = {
    "instrument": Column("instrument"),
    "price": Column("price", kind=Kind.SUM, digits=5),
    "loss": money("lost profit", "how far the loop then falls short of the plant's optimum."),
    "saving": money("saving"),
    "payback": Column("pays back in", "the operating time that it takes to save the price.", kind=Kind.TIME, digits=2),
    "net_gain": Column("net gain", "the saving over the horizon, less the price.", kind=Kind.SUM),
    "increase": money("added loss"),
    "proved": Column("proved", "whether every cheaper set, and every one up to the next price, is known to lose more."),
}


def front_parts(front: pd.DataFrame, price: float, loss: float) -> Iterator[Part]:
    """`price` and `loss` are those of the best set."""
    yield Section("Price against loss", "Each set loses less than any cheaper one.")
    if not len(front):
        return
    marks: list[Mark] = [Line(front["price"], front["loss"], steps=True)]
    marks += [Points(rows["price"], rows["loss"], hollow=not proved) for proved, rows in front.groupby("proved")]
    if np.isfinite(loss):
        marks.append(Points([price], [loss], shape="*", size=15, color=RED, label="best over the horizon"))
    wide = 0 < 20 * front["loss"].min() < front["loss"].max()
    panel = Panel(marks, Axis("price of the instruments"), Axis("lost profit", money=True, log=wide))
    yield Chart(
        "The least loss that each price can buy. An open marker is the best found, and not proved.", [panel], height=3.6
    )
    yield Table(front)


def next_best_parts(next_best: pd.DataFrame, horizon: str) -> Iterator[Part]:
    yield Section(
        "One more instrument",
        f"Each is added alone to those installed, and judged over {horizon}. Together they can save more, or less.",
    )
    yield from _bars(
        next_best["net_gain"], "Saving over the horizon, less the price.", "makes the loop usable", Axis("net gain")
    )
    yield Table(next_best)


def failure_parts(failures: pd.DataFrame) -> Iterator[Part]:
    yield Section("If a sensor fails", "With the best set installed. An infinite loss means that the loop must stop.")
    yield from _bars(
        failures["increase"],
        "Added loss while one sensor is out.",
        "the loop must stop",
        Axis("added loss", money=True),
    )
    yield Table(failures)


def _bars(values: pd.Series, caption: str, if_infinite: str, axis: Axis) -> Iterator[Chart]:
    values = values.dropna().head(_MOST_BARS)
    if not len(values):
        return
    finite = values.where(np.isfinite(values), 0.0)
    bars = Bars(finite, colors=[GREY if value < 0 else BLUE for value in finite])
    notes = [Note(0, row, if_infinite, color=RED) for row in np.flatnonzero(values == np.inf).tolist()]
    yield charts.bar_chart(caption, Panel([bars, *notes], axis, charts.categories(values.index)))
