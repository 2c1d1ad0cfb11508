"""The parts of the reports on the sensor system design cost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from rto.design.ssdc.simulated import Z_95
from rto.model.labels import Labels
from rto.report.charts import (
    AMBER,
    BLACK,
    BLUE,
    GREEN,
    LOST_PROFIT,
    PALETTE,
    RED,
    Axis,
    Bars,
    Chart,
    Line,
    Mark,
    Panel,
    Points,
    bar_chart,
    categories,
    stacked,
)
from rto.report.description import Paragraph, Part, Section, Table
from rto.report.tables import STANDARD_ERROR, Column, money, quantity, share, spread
from rto.report.text import rounded

_MOST_BARS = 30
_MOST_COMPARED = 20
_LOSSES = (("bias_loss", "bias", AMBER), ("variance_loss", "noise", BLUE), ("back_off_loss", "back-off", GREEN))
_STEPS = {"without_error": "perfect controls", "screening": "screening", "with_error": "real controls"}

HEADINGS = {
    "design": Column("design"),
    "scenario": Column("scenario"),
    "sensors": Column("sensors"),
    "total_loss": money("lost profit", "how far the loop falls short of the plant's own optimum, on average."),
    "expected_loss": money("without back-off", "the loss from bias and noise alone."),
    "bias_loss": money("from bias", "what is lost because the loop settles in the wrong place."),
    "variance_loss": money("from noise", "what is lost because noise scatters the setpoints."),
    "back_off_loss": money("from back-off", "the cost of staying clear of limits, so that noise seldom breaks them."),
    "simulated_loss": money(
        "simulated", "the loss in a simulated loop, which does not back off.", error="standard_error"
    ),
    "standard_error": STANDARD_ERROR,
    "weight": share("weight"),
    "weighted": money(
        "weighted SSDC", "Fraleigh's (1999) criterion, which is about twice the loss from bias and noise."
    ),
    "unweighted": Column("unweighted SSDC", "the same, with the setpoints in their own units and not in money."),
    "D": Column("D", "the determinant of the setpoints' covariance."),
    "T": Column("T", "the sum of their squared biases."),
    "weighted D": Column("weighted D"),
    "weighted T": Column("weighted T"),
    "loss": money("lost profit"),
    "share": share("share"),
    "implementation": money("through the controls", "the part that comes from controlling the plant by this sensor."),
    "settled": quantity("settles at", "where the loop comes to rest without noise."),
    "bias": quantity("bias", "the best value less that.", digits=2),
    "sigma": spread("scatter", "the standard deviation from cycle to cycle."),
    "slack": quantity("room", "how far the plant is inside the limit without noise.", digits=2),
    "exceeded": share("broken in", "the share of cycles in which the limit is broken, without back-off."),
    "back_off": quantity("back-off", "how far to move inside the limit.", digits=2),
    "price": Column("shadow price", "the profit lost for each unit of back-off."),
    "without_error": money(
        "perfect controls", "the loss if the plant is exactly at its setpoints.", error="without_error_se"
    ),
    "screening": money("screening", "the loss at fixed setpoints, held by noisy sensors.", error="screening_se"),
    "with_error": money(
        "real controls", "the loss of the loop, with noisy sensors holding its setpoints.", error="with_error_se"
    ),
    "behind": money("behind the best", "the loss beyond the best design's, on the same noise.", error="behind_se"),
    **dict.fromkeys(
        ("without_error_se", "screening_se", "with_error_se", "behind_se"),
        STANDARD_ERROR,
    ),
}


class Cost(Protocol):
    """What the reports show of one design's cost."""

    status: str

    @property
    def scenarios(self) -> pd.DataFrame: ...
    @property
    def shares(self) -> pd.DataFrame: ...
    @property
    def limits(self) -> pd.DataFrame: ...
    @property
    def covariance(self) -> pd.DataFrame: ...
    @property
    def hessian(self) -> pd.DataFrame: ...
    @property
    def setpoints(self) -> pd.Series: ...
    @property
    def bias(self) -> pd.Series: ...
    @property
    def criteria(self) -> pd.Series: ...


def cost_parts(cost: Cost, whose: str = "", check: str = "") -> Iterator[Part]:
    """`check` says what a simulation found."""
    if check:
        yield Paragraph(check)
    if len(scenarios := cost.scenarios) > 1:
        yield Section(f"Scenarios{whose}")
        yield Table(scenarios[["weight", "total_loss", *(column for column, _, _ in _LOSSES), "status"]])
    if cost.status != "ok":
        return
    yield Section(
        f"Sensors{whose}", "Each sensor's part of the loss from noise, with its back-off. Improve the top ones first."
    )
    yield _shares_chart(cost.shares.head(_MOST_BARS))
    yield Table(cost.shares)

    yield Section(f"Setpoints{whose}")
    sigmas = np.sqrt(np.abs(cost.covariance.to_numpy().diagonal()))
    yield Table(pd.DataFrame({"settled": cost.setpoints, "bias": cost.bias, "sigma": sigmas}))
    if len(limits := cost.limits):
        yield Section(f"Limits{whose}", "How often each is broken, and what it costs to back away from it.")
        yield Table(limits)
    yield Section(f"Criteria{whose}", "For comparison with the literature.")
    yield Table(cost.criteria.to_frame().T)


def ranking_parts(table: pd.DataFrame, brief: pd.DataFrame, designs: Mapping[str, Cost], check: str) -> Iterator[Part]:
    yield Section("Ranking")
    yield Table(brief)
    if check:
        yield Paragraph(check)
    usable = {name: cost for name, cost in designs.items() if cost.status == "ok"}
    if usable:
        best = next(iter(usable))
        yield _losses_chart(table.loc[list(usable)].head(_MOST_BARS))
        yield from _scatter_chart(usable)
        yield from cost_parts(usable[best], f" of design {best}")


def comparison_parts(tables: Mapping[str, pd.DataFrame], brief: pd.DataFrame, labels: Labels) -> Iterator[Part]:
    yield Section("Ranking", "Mean lost profit over the scenarios. Screening uses the first alone.")
    yield Table(brief)
    yield _steps_chart(tables["ranking"].head(_MOST_COMPARED))
    yield Section("Perfect controls", "The closed loop in each scenario, with the plant exactly at its setpoints.")
    yield _losses_table(tables["without-error"], labels)
    yield Section("Screening", "The plant alone, at setpoints from those runs, held by its noisy sensors.")
    yield _losses_table(tables["screening"], labels)
    yield Section("Real controls", "The closed loop again, for the designs that passed, with implementation error.")
    yield _losses_table(tables["with-error"], labels)


def _losses_table(losses: pd.DataFrame, labels: Labels) -> Table:
    """Every column is a loss, whatever its name."""
    shown = losses.map(rounded).add_prefix("in ")
    return Table(shown, labels.with_money({name: name for name in shown}))


def _shares_chart(shares: pd.DataFrame) -> Chart:
    bars = [Bars(shares["loss"])]
    if "implementation" in shares:
        controls = shares["implementation"]
        model = shares["loss"] - controls
        bars = stacked([(model, "through the model", BLUE), (controls, "through the controls", RED)])
    return bar_chart("Lost profit by sensor.", Panel(bars, LOST_PROFIT, categories(shares.index)))


def _losses_chart(table: pd.DataFrame) -> Chart:
    marks: list[Mark] = [*stacked((table[column], label, color) for column, label, color in _LOSSES)]
    if "simulated_loss" in table:
        label = "simulated, 95 % interval" + (", no back-off" if table["back_off_loss"].any() else "")
        spread = Z_95 * table["standard_error"].fillna(0)
        marks.append(Points(table["simulated_loss"], range(len(table)), x_error=spread, color=BLACK, label=label))
    panel = Panel(marks, LOST_PROFIT, categories(table.index, "design"))
    return bar_chart("Where each design loses its profit.", panel)


def _scatter_chart(designs: Mapping[str, Cost]) -> Iterator[Chart]:
    """The two setpoints that cost the best design most, for the designs that send them too."""
    best = next(iter(designs.values()))
    cost = (best.covariance * best.hessian.abs()).to_numpy().diagonal()
    if np.count_nonzero(cost > 1e-9 * cost.max()) < 2:
        return
    pair = best.setpoints.index[np.sort(np.argsort(-cost)[:2])]
    alike = {name: design for name, design in designs.items() if pair.isin(design.setpoints.index).all()}
    marks: list[Mark] = [
        Line(*_ellipse(design.setpoints[pair], design.covariance.loc[pair, pair]), label=f"design {name}", color=color)
        for (name, design), color in zip(alike.items(), PALETTE, strict=False)
    ]
    x, y = (best.setpoints + best.bias)[pair]
    marks.append(Points([x], [y], shape="+", size=11, color=BLACK, label="best"))
    yield Chart("Where the setpoints lie in 95 % of cycles.", [Panel(marks, Axis(pair[0]), Axis(pair[1]))], height=4)


def _ellipse(centre: pd.Series, covariance: pd.DataFrame) -> np.ndarray:
    """The x and y of the outline that holds 95 % of a normal distribution."""
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log(0.05)) * np.array([np.cos(angles), np.sin(angles)])
    variances, directions = np.linalg.eigh(covariance)
    return centre.to_numpy()[:, None] + directions * np.sqrt(np.abs(variances)) @ circle


def _steps_chart(table: pd.DataFrame) -> Chart:
    bars = []
    for place, (column, label) in enumerate(_STEPS.items()):
        spread = Z_95 * table[f"{column}_se"].fillna(0)
        offset = 0.27 * (place - 1)
        bars.append(
            Bars(table[column], errors=spread, thickness=0.25, offset=offset, label=label, color=PALETTE[place])
        )
    panel = Panel(bars, LOST_PROFIT, categories(table.index, "design"))
    return bar_chart("Lost profit, with 95 % intervals.", panel, bars_per_row=2)
