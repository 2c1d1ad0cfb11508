"""The parts of the report of a feasibility study."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rto.design.ssdc.simulated import Z_95
from rto.model.labels import Labels
from rto.report.charts import (
    BLUE,
    GREEN,
    LOST_PROFIT,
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
from rto.report.tables import STANDARD_ERROR, Column, money, quantity, share, spread

_MOST_BARS = 20

HEADINGS = {
    "nominal": quantity("nominal"),
    "low": quantity("low"),
    "high": quantity("high"),
    "slope": Column("slope", "the change in the optimal objective for a unit rise."),
    "mog": Column(
        "gain per change squared",
        "Koninckx's marginal optimization gain: after a change d, re-optimizing gains this times d².",
    ),
    "first_order": Column("gain per change", "not zero only if the fixed policy is off the optimum to begin with."),
    "gain": money("mean gain", "what re-optimizing gains over the fixed policy, on average over the range."),
    "gain_at_low": money("gain at low"),
    "gain_at_high": money("gain at high"),
    "kind": Column("kind"),
    "sigma": spread("error", "its standard deviation."),
    "variance": Column("variance added"),
    "share": share("share"),
    "active": Column("active"),
    "shadow_price": Column("shadow price", "the change in the optimal objective for a unit rise in the bound."),
    "bound": quantity("bound"),
    "slack": quantity("room", "how far the optimum is inside the limit.", digits=3),
    "worth": money("worth of 1 %", "what easing the bound by 1 % would gain."),
    "binds": share("active in", "the share of the points tried at which it is active."),
    "period": Column("period"),
    "noise": Column("noise factor"),
    "linear_loss": money("predicted loss"),
    "simulated_loss": money("simulated loss", error="standard_error"),
    "standard_error": STANDARD_ERROR,
    "held": share("cycles held"),
    "exceeded": share("off specification"),
}


def gain_parts(gains: pd.DataFrame) -> Iterator[Part]:
    yield Section(
        "Where the gain comes from",
        "What re-optimizing gains, input by input, over the fixed policy: setpoints that are never re-optimized.",
    )
    top = gains.head(_MOST_BARS)
    rows = range(len(top))
    marks = [
        Bars(top["gain"], label="mean over the range"),
        Points(top["gain_at_low"], rows, shape="<", color=RED, label="at the low end"),
        Points(top["gain_at_high"], rows, shape=">", color=GREEN, label="at the high end"),
    ]
    caption = "Bars are from the marginal gain, and markers from re-solving."
    yield bar_chart(caption, Panel(marks, Axis("gain", money=True), categories(top.index)))
    yield Table(gains.drop(columns=["reason"] if gains["first_order"].any() else ["reason", "first_order"]))
    yield from (Paragraph(f"{name}: {reason}") for name, reason in top["reason"].items() if reason)


def accuracy_parts(
    terms: pd.DataFrame, objective: float, half_width: float, extremes: tuple[float, float], labels: Labels
) -> Iterator[Part]:
    """`extremes` are the objective's lowest and highest values."""
    if math.isnan(half_width):
        return
    yield Section("Accuracy against range", "The interval should be under a quarter of the range.")
    low, high = extremes
    spans = Bars([high - low, 2 * half_width], starts=[low, objective - half_width], colors=[BLUE, RED], thickness=0.5)
    top = terms.head(_MOST_BARS // 2)
    yield bar_chart(
        "The optimal objective, and the sources of its variance.",
        Panel([spans], Axis(f"optimal {labels.objective}", money=True), categories(["range", "95 % interval"])),
        Panel([Bars(100 * top["share"].fillna(0), color=RED)], Axis("% of the variance"), categories(top.index)),
    )
    yield Table(terms[terms["share"].abs() > 1e-12], labels)  # The rest is round-off.


def limit_parts(limits: pd.DataFrame) -> Iterator[Part]:
    if not len(limits):
        return
    yield Section("Limits", "In order of shadow price.")
    if len(active := limits[limits["worth"] > 0].head(_MOST_BARS)):
        panel = Panel(
            [Bars(active["worth"])], Axis("gain from easing the bound by 1 %", money=True), categories(active.index)
        )
        yield bar_chart("The active limits.", panel)
    yield Table(limits)


def loop_parts(by_period: pd.DataFrame, by_noise: pd.DataFrame, gain: float, fixed_loss: float) -> Iterator[Part]:
    """`gain` and `fixed_loss` are what the fixed policy loses: to first order, and in the simulation."""
    fixed = [Level(gain, label="fixed policy, predicted")]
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
    marks: list[Mark] = [Line(table.index, table["linear_loss"], dotted=True, label="loop, predicted"), *fixed]
    if "simulated_loss" in table:
        errors = Z_95 * table["standard_error"].fillna(0)
        marks.append(Points(table.index, table["simulated_loss"], y_error=errors, color=RED, label="loop, simulated"))
    panel = Panel(marks, axis, LOST_PROFIT)
    yield Chart("The loop pays where it lies below the fixed policy.", [panel], height=3.2)
    yield Table(table)
