"""Reports on the sensor system design cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rto.design.ssdc.ranking import DesignRanking
from rto.design.ssdc.result import SsdcResult
from rto.design.ssdc.simulated import Z_95
from rto.report.files import PathLike, make_folder, write_json, write_table
from rto.report.page import COLORS, Page
from rto.report.result import Result

_MOST_BARS = 30
_MOST_ELLIPSES = 8
_PARTS = {"bias_loss": "bias", "variance_loss": "noise", "back_off_loss": "back-off"}


def write(result: Result, page: Page, tables: Mapping[str, pd.DataFrame], folder: PathLike) -> Path:
    """Write a design study's files."""
    make_folder(folder)
    write_json(result.to_dict(), Path(folder, "result.json"))
    for name, table in tables.items():
        write_table(table, Path(folder, f"{name}.csv"))
    return page.save(Path(folder, "report.html"))


def opening(result: Result, subtitle: str) -> Page:
    page = Page(result._title(), subtitle)
    page.facts(result._facts())
    page.warnings(result.warnings)
    return page


def bars(axes: Any, labels: Iterable[Any]) -> np.ndarray:
    """Label an axis of horizontal bars, first at the top, and return their positions."""
    names = [name if len(name) < 40 else f"{name[:18]}…{name[-18:]}" for name in map(str, labels)]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(False, axis="y")
    return np.arange(len(names))


def height(count: int) -> float:
    return max(2.2, 0.9 + 0.26 * count)


def save_cost(result: SsdcResult, folder: PathLike) -> Path:
    page = opening(result, result._case.description)
    _explain(page, result, "")
    return write(result, page, {"shares": result.shares, "limits": result.limits}, folder)


def save_ranking(ranking: DesignRanking, folder: PathLike) -> Path:
    page, table = opening(ranking, ranking._case.description), ranking.table
    page.section("Ranking", "Profit lost against the plant's own optimum, in the units of the objective.")
    page.table(ranking._table())
    usable = {name: result for name, result in ranking.designs.items() if result.status == "ok"}
    if usable:
        _draw_losses(page, table.loc[list(usable)].head(_MOST_BARS))
        _draw_scatter(page, usable)
        _explain(page, usable[best := next(iter(usable))], f" of design {best}")
    shares = pd.concat({name: result.shares for name, result in ranking.designs.items()}, names=["design"])
    return write(ranking, page, {"ranking": table, "shares": shares}, folder)


def _draw_losses(page: Page, table: pd.DataFrame) -> None:
    with page.plot("Where each design loses its profit.", height=height(len(table))) as (axes,):
        rows, left = bars(axes, table.index), np.zeros(len(table))
        for (column, label), color in zip(_PARTS.items(), (COLORS[4], COLORS[0], COLORS[2]), strict=True):
            if table[column].any():
                axes.barh(rows, table[column], 0.65, left, label=label, color=color)
                left = left + table[column].to_numpy()
        if "simulated_loss" in table:
            label = "simulated, 95 % interval" + ", no back-off" * bool(table["back_off_loss"].any())
            spread = Z_95 * table["standard_error"].fillna(0)
            axes.errorbar(table["simulated_loss"], rows, xerr=spread, fmt="o", color="black", capsize=3, label=label)
        axes.set(xlabel="lost profit", ylabel="design")
        axes.figure.legend(loc="outside upper right", ncols=4)


def _draw_scatter(page: Page, results: Mapping[str, SsdcResult]) -> None:
    """The two setpoints that cost the best design most, for the designs that send them too."""
    best = next(iter(results.values()))
    cost = (best.covariance * best.hessian.abs()).to_numpy().diagonal()
    if np.count_nonzero(cost > 1e-9 * cost.max()) < 2:
        return
    pair = best.setpoints.index[np.sort(np.argsort(-cost)[:2])]
    alike = [(name, result) for name, result in results.items() if pair.isin(result.setpoints.index).all()]
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log(0.05)) * np.array([np.cos(angles), np.sin(angles)])
    with page.plot("Where the setpoints lie in 95 % of cycles.", height=4) as (axes,):
        for name, result in alike[:_MOST_ELLIPSES]:
            values, vectors = np.linalg.eigh(result.covariance.loc[pair, pair])
            outline = result.setpoints[pair].to_numpy()[:, None] + vectors * np.sqrt(np.abs(values)) @ circle
            axes.plot(*outline, label=f"design {name}")
        axes.plot(*(best.setpoints + best.bias)[pair], "k+", markersize=11, label="benchmark")
        axes.set(xlabel=pair[0], ylabel=pair[1])
        axes.figure.legend(loc="outside right upper")


def _explain(page: Page, result: SsdcResult, whose: str) -> None:
    if len(scenarios := result.scenarios) > 1:
        page.section(f"Scenarios{whose}")
        page.table(scenarios)
    if result.status != "ok":
        return
    page.section(
        f"Sensors{whose}", "Each sensor's part of the loss from noise, with its back-off. Improve the top ones first."
    )
    shares = result.shares
    top = shares.head(_MOST_BARS)
    with page.plot("Lost profit by sensor.", height=height(len(top))) as (axes,):
        rows, held = bars(axes, top.index), top.get("implementation", 0.0)
        axes.barh(rows, top["loss"] - held, 0.65, label="through the model")
        if "implementation" in top:
            axes.barh(rows, held, 0.65, top["loss"] - held, label="through the controls")
            axes.figure.legend(loc="outside upper right", ncols=2)
        axes.set_xlabel("lost profit")
    page.table(shares)
    page.section(f"Setpoints{whose}", "Bias is the benchmark less the settled value.")
    sigmas = np.sqrt(np.abs(result.covariance.to_numpy().diagonal()))
    page.table(pd.DataFrame({"settled": result.setpoints, "bias": result.bias, "sigma": sigmas}))
    if len(limits := result.limits):
        page.section(f"Limits{whose}", "How often each is exceeded, and what it costs to back away from it.")
        page.table(limits)
    page.section(f"Criteria{whose}", "Fraleigh's (1999). The weighted SSDC is twice the quadratic loss.")
    page.table(result.criteria.to_frame().T)
