"""The report of parameter selection."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from rto.design.selection.ranking import SINGULAR, label
from rto.design.selection.result import ParameterSelection
from rto.design.ssdc.report import bars, height, opening, write
from rto.report.files import PathLike
from rto.report.page import COLORS, Page

_MOST_BARS = 20
_MOST_SETS = 50
_PARTS = {"bias_loss": "changes not followed", "noise_loss": "noise", "back_off_loss": "back-off"}
_MEASURES = ["sigma", "rga", "rdg", "dcn", "condition", "fisher_log_det", "fisher_condition"]


def save(result: ParameterSelection, folder: PathLike) -> Path:
    page, table, effects = opening(result, result._roles.case.description), result.table, result.effects
    order = "lost profit" if result._economic else "RGA, then the offset and noise left in the outputs, then DCN"
    page.section("Ranking", f"By {order}. The best {min(len(table), _MOST_SETS)} sets; ranking.csv has them all.")
    usable = table[table["status"] != SINGULAR]
    if len(usable):
        _draw_ranking(page, result, usable.head(_MOST_BARS))
    page.table(table[["loss" if result._economic else "offset", "status", "reason"]].head(_MOST_SETS))
    if len(usable):
        page.section("Measures", "Each at its worst point. Sigma is the largest standard error, in scales.")
        page.table(usable[_MEASURES].head(_MOST_SETS))

    affected = "the readings and to the optimal setpoints" if result._economic else "the readings"
    page.section("Each input alone", f"What a change of one scale does to {affected}.")
    top, panels = effects.head(_MOST_BARS), {"signal": "shift of the readings, in sigmas"}
    panels |= {"loss": "lost profit if the optimizer is not told"} if result._economic else {}
    caption = "Candidates are blue, and disturbances grey."
    with page.plot(caption, columns=len(panels), height=height(len(top)), sharey=True) as axes:
        for panel, (column, meaning) in zip(axes, panels.items(), strict=True):
            colors = np.where(top["role"] == "candidate", COLORS[0], COLORS[6])
            panel.barh(bars(panel, top.index), top[column], 0.65, color=colors)
            panel.set_xlabel(meaning)
    moves = result.moves.loc[effects.index].iloc[:, :8].add_prefix("move of ")
    page.table(pd.concat([effects.drop(columns="reason"), moves, effects["reason"]], axis=1))

    if best := result.best:
        page.section(f"The best set: {label(best)}", f"Its relative gain array at the point {result.points[0]}.")
        rga = result.rga(best).round(4) + 0.0
        page.table(rga[rga.any(axis=1)])
        page.paragraph("Its disturbance condition numbers at each point. One is the easiest direction.")
        page.table(pd.DataFrame({point: result.dcn(best, point) for point in result.points[:8]}))
    tables = {"ranking": table, "effects": effects, "moves": result.moves, "gains": result.gains()}
    return write(result, page, {name: part for name, part in tables.items() if not part.empty}, folder)


def _draw_ranking(page: Page, result: ParameterSelection, top: pd.DataFrame) -> None:
    caption = "The best sets, and how well their parameters can be told apart."
    panels = 2 if result._economic or top["offset"].any() else 1
    with page.plot(caption, columns=panels, height=height(len(top)) + 0.3, sharey=True) as axes:
        left, right = axes[0], axes[-1]
        rows, start = bars(left, top.index), np.zeros(len(top))
        if result._economic:
            for (column, meaning), color in zip(_PARTS.items(), COLORS, strict=False):
                if top[column].any():
                    left.barh(rows, top[column], 0.65, start, label=meaning, color=color)
                    start = start + top[column].to_numpy()
            left.axvline(result.loss_without, color=COLORS[7], linestyle="--", label="no updating")
            left.set_xlabel("lost profit")
        elif panels == 2:
            left.barh(rows, top["offset"], 0.65)
            left.set_xlabel("offset left in the outputs, in sigmas")
        right.plot(top["dcn"], rows, "o", color=COLORS[3], label="largest DCN")
        right.plot(top["rga"], rows, "x", color=COLORS[7], label="largest RGA")
        right.set_xscale("log")
        right.xaxis.set_major_formatter("{x:g}")
        right.xaxis.set_minor_formatter("")
        right.set_xlim(min(0.1, top["rga"].min()), max(10, 2 * top[["dcn", "rga"]].max(axis=None)))
        left.figure.legend(loc="outside upper right", ncols=6)
