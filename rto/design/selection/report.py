"""The parts of the report of parameter selection. Tables have a "loss" only if the flowsheet has an objective."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from rto.design.selection.ranking import SINGULAR
from rto.report import charts
from rto.report.charts import BLACK, BLUE, GREEN, GREY, LOST_PROFIT, PINK, RED, Axis, Bars, Chart, Level, Panel, Points
from rto.report.description import Paragraph, Part, Section, Table
from rto.report.tables import Column, money, quantity
from rto.report.text import rounded

_MOST_BARS = 20
_MOST_SETS = 50
_LOSSES = (
    ("bias_loss", "changes not followed", BLUE),
    ("noise_loss", "noise", RED),
    ("back_off_loss", "back-off", GREEN),
)
_MEASURES = ["sigma", "rga", "rdg", "dcn", "condition", "fisher_log_det", "fisher_condition"]

HEADINGS = {
    "parameters": Column("parameters updated"),
    "loss": money("lost profit"),
    "bias_loss": money("from changes not followed"),
    "noise_loss": money("from noise"),
    "back_off_loss": money("from back-off"),
    "offset": Column("offset", "the misfit that the update leaves in the readings, in sigmas."),
    "sigma": Column("noise", "the largest standard error of an estimate, over that parameter's expected change."),
    "pooled_sigma": Column("noise, all points together"),
    "rga": Column("interaction", "the largest relative gain (RGA). It is near 1 if the parameters act independently."),
    "rdg": Column("disturbance gain", "the largest relative disturbance gain (RDG). Under 1, interaction helps."),
    "dcn": Column("difficulty", "the largest disturbance condition number (DCN). At 1, a change is easiest to follow."),
    "condition": Column("condition number", "of the scaled gains. It is large if two parameters act alike."),
    "fisher_log_det": Column("information", "the log determinant of Fisher's information. More is better."),
    "fisher_condition": Column("its condition number"),
    "scale": quantity("expected change", digits=3),
    "signal": Column("signal", "how far that change shifts the readings, in sigmas."),
}


def ranking_parts(table: pd.DataFrame, loss_without: float | None) -> Iterator[Part]:
    economic = "loss" in table
    order = "lost profit" if economic else "RGA, then the offset and noise left in the outputs, then DCN"
    yield Section("Ranking", f"By {order}. The best {min(len(table), _MOST_SETS)} sets; ranking.csv has them all.")
    usable = table[table["status"] != SINGULAR]
    if len(usable):
        yield _ranking_chart(usable.head(_MOST_BARS), loss_without)
    yield Table(table[["loss" if economic else "offset", "status", "reason"]].head(_MOST_SETS))
    if len(usable):
        yield Section("Measures", "Each at the operating point where it is worst.")
        yield Table(usable[_MEASURES].head(_MOST_SETS))


def effect_parts(effects: pd.DataFrame, moves: pd.DataFrame) -> Iterator[Part]:
    affected, meanings = "the readings", {"signal": "shift of the readings, in sigmas"}
    if "loss" in effects:
        affected += " and to the optimal setpoints"
        meanings["loss"] = "lost profit if the optimizer is not told"
    yield Section("Each input alone", f"What its expected change does to {affected}.")
    top = effects.head(_MOST_BARS)
    colors = [BLUE if role == "candidate" else GREY for role in top["role"]]
    rows = charts.categories(top.index)
    panels = [
        Panel([Bars(top[column], colors=colors)], Axis(meaning, money=column == "loss"), rows)
        for column, meaning in meanings.items()
    ]
    yield charts.bar_chart("Candidates are blue, and disturbances grey.", *panels)
    moves = moves.loc[effects.index].iloc[:, :8].map(rounded).add_prefix("move of ")
    yield Table(pd.concat([effects.drop(columns="reason"), moves, effects["reason"]], axis=1))


def best_set_parts(name: str, point: str, rga: pd.DataFrame, dcn: pd.DataFrame) -> Iterator[Part]:
    yield Section(f"The best set: {name}", f"Its relative gain array at the point {point}.")
    rga = rga.round(2) + 0.0
    yield Table(rga[rga.any(axis=1)].add_prefix("for "))
    yield Paragraph("Its disturbance condition numbers at each point. One is the easiest direction.")
    yield Table(dcn.map(rounded).add_prefix("at "))


def _ranking_chart(top: pd.DataFrame, loss_without: float | None) -> Chart:
    rows, panels = charts.categories(top.index), []
    if loss_without is not None:
        losses = charts.stacked((top[column], label, color) for column, label, color in _LOSSES)
        idle = Level(loss_without, "x", color=BLACK, label="no updating")
        panels.append(Panel([*losses, idle], LOST_PROFIT, rows))
    elif top["offset"].any():
        panels.append(Panel([Bars(top["offset"])], Axis("offset left in the outputs, in sigmas"), rows))
    measures = [
        Points(top["dcn"], range(len(top)), color=PINK, label="difficulty (DCN)"),
        Points(top["rga"], range(len(top)), shape="x", color=BLACK, label="interaction (RGA)"),
    ]
    limits = min(0.1, top["rga"].min()), max(10, 2 * top[["dcn", "rga"]].max(axis=None))
    panels.append(Panel(measures, Axis(log=True, limits=limits), rows))
    return charts.bar_chart("The best sets, and how well their parameters can be told apart.", *panels)
