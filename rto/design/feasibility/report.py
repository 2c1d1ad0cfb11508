"""The parts of the report of a feasibility study."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rto.design.ssdc.simulated import Z_95
from rto.report.charts import (
    BLUE,
    GREEN,
    RED,
    Axis,
    Bars,
    Chart,
    Level,
    Line,
    Mark,
    Panel,
    Points,
    bar_chart,
    categories,
)
from rto.report.description import Paragraph, Part, Section, Table

_MOST_BARS = 20


def gain_parts(gains: pd.DataFrame) -> Iterator[Part]:
    yield Section("Marginal optimization gain", "What re-optimizing gains over the fixed policy, input by input.")
    top = gains.head(_MOST_BARS)
    rows = range(len(top))
    marks = [
        Bars(top["gain"], label="mean over the range"),
        Points(top["gain_at_low"], rows, shape="<", color=RED, label="at the low end"),
        Points(top["gain_at_high"], rows, shape=">", color=GREEN, label="at the high end"),
    ]
    caption = "Bars are from the marginal gain, and markers from re-solving."
    yield bar_chart(caption, Panel(marks, Axis("gain"), categories(top.index)))
    yield Table(gains.drop(columns="reason"))
    yield from (Paragraph(f"{name}: {reason}") for name, reason in top["reason"].items() if reason)


def accuracy_parts(
    terms: pd.DataFrame, objective: float, half_width: float, extremes: tuple[float, float], word: str
) -> Iterator[Part]:
    """`extremes` are the objective's lowest and highest values, and `word` is "profit" or "cost"."""
    if math.isnan(half_width):
        return
    yield Section("Accuracy against range", "The interval should be under a quarter of the range.")
    low, high = extremes
    spans = Bars([high - low, 2 * half_width], starts=[low, objective - half_width], colors=[BLUE, RED], thickness=0.5)
    top = terms.head(_MOST_BARS // 2)
    yield bar_chart(
        "The optimal objective, and the sources of its variance.",
        Panel([spans], Axis(f"optimal {word}"), categories(["range", "95 % interval"])),
        Panel([Bars(100 * top["share"].fillna(0), color=RED)], Axis("% of the variance"), categories(top.index)),
    )
    yield Table(terms)


def limit_parts(limits: pd.DataFrame) -> Iterator[Part]:
    if not len(limits):
        return
    yield Section("Limits", "By shadow price. Worth is what 1 % of the bound is worth, so that limits compare.")
    if len(active := limits[limits["worth"] > 0].head(_MOST_BARS)):
        panel = Panel([Bars(active["worth"])], Axis("gain from easing the bound by 1 %"), categories(active.index))
        yield bar_chart("The active limits.", panel)
    yield Table(limits)


def loop_parts(by_period: pd.DataFrame, by_noise: pd.DataFrame, gain: float, fixed_loss: float) -> Iterator[Part]:
    """`gain` and `fixed_loss` are what the fixed policy loses: to first order, and in the simulation."""
    fixed = [Level(gain, label="fixed policy, linear")]
    if not math.isnan(fixed_loss):
        fixed.append(Level(fixed_loss, color=RED, label="fixed policy, simulated"))
    yield Section("Execution period", "The inputs wander over their ranges, and the setpoints grow stale.")
    yield from _loss_curve(by_period, Axis("time between executions", log=True), fixed)
    yield Section("Noise", "With the inputs nominal. What is lost without noise is due to mismatch.")
    yield from _loss_curve(by_noise, Axis("factor on the sensors' noise"), fixed)


def _loss_curve(table: pd.DataFrame, axis: Axis, fixed: list[Level]) -> Iterator[Part]:
    if not np.isfinite(table.filter(like="loss").to_numpy(dtype=float)).any():
        yield Paragraph("This loop has no such figures. The warnings say why.")
        return
    marks: list[Mark] = [Line(table.index, table["linear_loss"], dotted=True, label="linear"), *fixed]
    if "simulated_loss" in table:
        errors = Z_95 * table["standard_error"].fillna(0)
        marks.append(Points(table.index, table["simulated_loss"], y_error=errors, color=RED, label="simulated"))
    panel = Panel(marks, axis, Axis("lost profit"))
    yield Chart("The loop pays where it lies below the fixed policy.", [panel], height=3.2)
    yield Table(table)
