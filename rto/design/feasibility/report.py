"""The report of a feasibility study."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import pandas as pd

from rto.design.feasibility.result import Feasibility
from rto.design.ssdc.report import bars, height, opening, write
from rto.design.ssdc.simulated import Z_95
from rto.model.flowsheet import view_of
from rto.report.files import PathLike
from rto.report.page import COLORS, Page

_MOST_BARS = 20


def save(result: Feasibility, folder: PathLike) -> Path:
    page = opening(result, result._case.description)
    page.section("Findings")
    for finding in result.findings:
        page.paragraph(finding)
    _gains(page, result.gains)
    _accuracy(page, result)
    if len(limits := result.limits):
        page.section("Limits", "By shadow price. Worth is what 1 % of the bound is worth, so that limits compare.")
        if len(active := limits[limits["worth"] > 0].head(_MOST_BARS)):
            with page.plot("The active limits.", height=height(len(active)) - 0.6) as (axes,):
                axes.barh(bars(axes, active.index), active["worth"], 0.65)
                axes.set_xlabel("gain from easing the bound by 1 %")
        page.table(limits)
    if result._loop is not None:
        page.section("Execution period", "The inputs wander over their ranges, and the setpoints grow stale.")
        _curve(page, result, result.by_period, "time between executions", "log")
        page.section("Noise", "With the inputs nominal. What is lost without noise is due to mismatch.")
        _curve(page, result, result.by_noise, "factor on the sensors' noise", "linear")
    return write(result, page, {name: table for name, table in result._tables.items() if not table.empty}, folder)


def _gains(page: Page, gains: pd.DataFrame) -> None:
    page.section("Marginal optimization gain", "What re-optimizing gains over the fixed policy, input by input.")
    top = gains.head(_MOST_BARS)
    with page.plot("Bars are from the marginal gain, and markers from re-solving.", height=height(len(top))) as (axes,):
        rows = bars(axes, top.index)
        axes.barh(rows, top["gain"], 0.65, label="mean over the range")
        axes.plot(top["gain_at_low"], rows, "<", color=COLORS[1], label="at the low end")
        axes.plot(top["gain_at_high"], rows, ">", color=COLORS[2], label="at the high end")
        axes.set_xlabel("gain")
        axes.figure.legend(loc="outside upper right", ncols=3)
    page.table(gains.drop(columns="reason"))
    for name, reason in top["reason"][top["reason"] != ""].items():
        page.paragraph(f"{name}: {reason}")


def _accuracy(page: Page, result: Feasibility) -> None:
    if math.isnan(result.half_width):
        return
    page.section("Accuracy against range", "The interval should be under a quarter of the range.")
    terms, (low, high) = result.accuracy, result.objective_range
    top = terms.head(_MOST_BARS // 2)
    caption = "The optimal objective, and the sources of its variance."
    with page.plot(caption, columns=2, height=height(len(top))) as (left, right):
        starts, widths = [low, result.objective - result.half_width], [high - low, 2 * result.half_width]
        left.barh(bars(left, ["range", "95 % interval"]), widths, 0.5, starts, color=COLORS[:2])
        left.use_sticky_edges = False
        left.locator_params(axis="x", nbins=5)
        left.set_xlabel(f"optimal {view_of(result._case.model).objective_word}")
        right.barh(bars(right, top.index), 100 * top["share"].fillna(0), 0.65, color=COLORS[1])
        right.set_xlabel("% of the variance")
    page.table(terms)


def _curve(page: Page, result: Feasibility, table: pd.DataFrame, meaning: str, scale: str) -> None:
    if not np.isfinite(table.filter(like="loss").to_numpy(dtype=float)).any():
        page.paragraph("This loop has no such figures. The warnings say why.")
        return
    with page.plot("The loop pays where it lies below the fixed policy.", height=3.2) as (axes,):
        axes.plot(table.index, table["linear_loss"], ".-", label="linear")
        axes.axhline(result.gain, color=COLORS[0], linestyle="--", label="fixed policy, linear")
        if "simulated_loss" in table:
            errors = Z_95 * table["standard_error"].fillna(0)
            axes.errorbar(table.index, table["simulated_loss"], errors, fmt="o", color=COLORS[1], label="simulated")
        if not math.isnan(result.fixed_loss):
            axes.axhline(result.fixed_loss, color=COLORS[1], linestyle="--", label="fixed policy, simulated")
        axes.set(xscale=scale, xlabel=meaning, ylabel="lost profit")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.figure.legend(loc="outside right upper")
    page.table(table)
