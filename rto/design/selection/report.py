"""The parts of the report of parameter selection. Tables have a "loss" only if the flowsheet has an objective."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from rto.design.selection.ranking import SINGULAR
from rto.report import charts
from rto.report.charts import BLACK, BLUE, GREEN, GREY, PINK, RED, Axis, Bars, Chart, Level, Panel, Points
from rto.report.description import Paragraph, Part, Section, Table

_MOST_BARS = 20
_MOST_SETS = 50
_LOSSES = (
    ("bias_loss", "changes not followed", BLUE),
    ("noise_loss", "noise", RED),
    ("back_off_loss", "back-off", GREEN),
)
_MEASURES = ["sigma", "rga", "rdg", "dcn", "condition", "fisher_log_det", "fisher_condition"]


def ranking_parts(table: pd.DataFrame, loss_without: float | None) -> Iterator[Part]:
    economic = "loss" in table
    order = "lost profit" if economic else "RGA, then the offset and noise left in the outputs, then DCN"
    yield Section("Ranking", f"By {order}. The best {min(len(table), _MOST_SETS)} sets; ranking.csv has them all.")
    usable = table[table["status"] != SINGULAR]
    if len(usable):
        yield _ranking_chart(usable.head(_MOST_BARS), loss_without)
    yield Table(table[["loss" if economic else "offset", "status", "reason"]].head(_MOST_SETS))
    if len(usable):
        yield Section("Measures", "Each at its worst point. Sigma is the largest standard error, in scales.")
        yield Table(usable[_MEASURES].head(_MOST_SETS))


def effect_parts(effects: pd.DataFrame, moves: pd.DataFrame) -> Iterator[Part]:
    affected, meanings = "the readings", {"signal": "shift of the readings, in sigmas"}
    if "loss" in effects:
        affected += " and to the optimal setpoints"
        meanings["loss"] = "lost profit if the optimizer is not told"
    yield Section("Each input alone", f"What a change of one scale does to {affected}.")
    top = effects.head(_MOST_BARS)
    colors = [BLUE if role == "candidate" else GREY for role in top["role"]]
    rows = charts.categories(top.index)
    panels = [Panel([Bars(top[column], colors=colors)], Axis(meaning), rows) for column, meaning in meanings.items()]
    yield charts.bar_chart("Candidates are blue, and disturbances grey.", *panels)
    moves = moves.loc[effects.index].iloc[:, :8].add_prefix("move of ")
    yield Table(pd.concat([effects.drop(columns="reason"), moves, effects["reason"]], axis=1))


def best_set_parts(name: str, point: str, rga: pd.DataFrame, dcn: pd.DataFrame) -> Iterator[Part]:
    yield Section(f"The best set: {name}", f"Its relative gain array at the point {point}.")
    rga = rga.round(4) + 0.0
    yield Table(rga[rga.any(axis=1)])
    yield Paragraph("Its disturbance condition numbers at each point. One is the easiest direction.")
    yield Table(dcn)


def _ranking_chart(top: pd.DataFrame, loss_without: float | None) -> Chart:
    rows, panels = charts.categories(top.index), []
    if loss_without is not None:
        losses = charts.stacked((top[column], label, color) for column, label, color in _LOSSES)
        idle = Level(loss_without, "x", color=BLACK, label="no updating")
        panels.append(Panel([*losses, idle], Axis("lost profit"), rows))
    elif top["offset"].any():
        panels.append(Panel([Bars(top["offset"])], Axis("offset left in the outputs, in sigmas"), rows))
    measures = [
        Points(top["dcn"], range(len(top)), color=PINK, label="largest DCN"),
        Points(top["rga"], range(len(top)), shape="x", color=BLACK, label="largest RGA"),
    ]
    limits = min(0.1, top["rga"].min()), max(10, 2 * top[["dcn", "rga"]].max(axis=None))
    panels.append(Panel(measures, Axis(log=True, limits=limits), rows))
    return charts.bar_chart("The best sets, and how well their parameters can be told apart.", *panels)
