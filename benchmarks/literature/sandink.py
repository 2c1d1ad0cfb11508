"""Sandink, McAuley and McLellan (2001): parameters to update in a polyethylene reactor."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import rto
from benchmarks.literature.table import Row, Table
from flowsheets.polyethylene import SCALES, SETS

# Rows are H2, P_R and M2, and columns g1, kd and kp2. Entries that the paper prints as 1e-9 or less are zero here.
EQUATION_13 = ((1, 0, 0), (0, 1.01, -0.01), (0, -0.01, 1.01))
RDG = {
    "24": ("kp2", 3 * ((0, 0, 1),)),
    "25": ("a_cat", 3 * ((0, 1, 0),)),
    "26": ("F_M2", ((3.9, -2.7, -0.2), (0, 1.2, -0.2), (0, -0.1, 1.1))),
}
COLUMNS = ("F_cat", "F_M2", "kp2", "F_H2", "b", "condition number")
TABLE_2 = {
    "1": (1.001, 65.06, 75.32, 178.4, 178.7, 181.9),
    "2": (1.001, 65.06, 75.32, 234.9, 235.3, 239.4),
    "3": (1.001, 1739, 2018, 178.4, 89.17, 2303),
}
SCALING = "the paper's Table 3 scaling does not give it"
BUTENE = "cause unknown; the paper gives no operating point"


def study(production_scale: float = SCALES["P_R"]) -> rto.ParameterSelection:
    scales = {**SCALES, "P_R": production_scale}
    return rto.select_parameters(rto.load_case("polyethylene"), sizes=3, scales=scales, points=["nominal"])


def tables(quick: bool) -> Iterator[Table]:
    stated = study()
    rows = _matrix("equation 13", EQUATION_13, stated.rga(SETS["1"]), 2)
    for name in "23":
        diagonal = np.abs(stated.rga(SETS[name]).to_numpy() - np.eye(3)).max() < 0.1
        rows.append(Row(f"RGA of {', '.join(SETS[name])} is nearly diagonal", "yes", _said(diagonal), 0))
    rank = _row(stated, ("g1", "kd", "a_cat"))["rank"]
    note = "kd and a_cat act only through Y, so the printed size is round-off"
    rows.append(Row("equation 14, largest RGA of g1, kd, a_cat", 0.33e10, f"singular, rank {rank}", None, note))
    yield Table(
        "Equations 13 and 14, relative gain arrays",
        rows,
        "Columns are g1, kd, kp2, rounded as in the paper. It gives no operating point: ours is partly assumed.",
    )

    yield Table(
        "Equations 24 to 26, relative disturbance gains",
        [
            row
            for number, (disturbance, published) in RDG.items()
            for row in _matrix(f"equation {number}, {disturbance}", published, stated.rdg(SETS["1"], disturbance), 1)
        ],
        "Equations 24 and 25 hold for any data. Butene's solubility was chosen after seeing equation 26, so its "
        "entries of -0.2 are no independent evidence.",
    )

    ours = _table_2(stated)
    yield Table(
        "Table 2, disturbance condition numbers, with the stated scaling",
        [
            Row(f"set {name}, {column}", published, ours.loc[name, column], 0.02 if published < 2 else None, SCALING)
            for name, row in TABLE_2.items()
            for column, published in zip(COLUMNS, row, strict=True)
        ],
    )
    unscaled = _table_2(study(production_scale=1))
    yield Table(
        "Table 2 again, with production left in t/h",
        [
            Row(f"set {name}, {column}", published, unscaled.loc[name, column], 0.1, BUTENE * (column == "F_M2"))
            for name, row in TABLE_2.items()
            for column, published in zip(COLUMNS, row, strict=True)
        ],
        "We suspect that the authors scaled it so, but cannot confirm that. The ethylene concentration is calibrated "
        "to the ratio of sets 2 and 1 for F_H2.",
    )

    pair, worst = ["1", "2"], ours["condition number"]
    conclusions = {
        "catalyst changes are the easiest for every set": (ours["F_cat"] == ours.min(axis=1)).all(),
        "set 3 is over 25 times worse for butene": ours.loc["3", "F_M2"] > 25 * ours.loc[pair, "F_M2"].max(),
        "F_H2 and b are near the worst for sets 1 and 2": (ours[["F_H2", "b"]].min(axis=1) > 0.9 * worst)[pair].all(),
        "set 1 beats set 2 for F_H2": ours.loc["1", "F_H2"] < ours.loc["2", "F_H2"],
        "set 3 about halves set 1's DCN for the bleed": abs(ours.loc["3", "b"] / ours.loc["1", "b"] - 0.5) < 0.05,
    }
    rows = [Row(claim, "yes", _said(holds), 0) for claim, holds in conclusions.items()]
    rows.append(Row("Figures 1 to 3, Kalman filter runs", "plots", None, None, "the tuning and steps are not given"))
    yield Table("The paper's conclusions, with the stated scaling", rows)


def _table_2(selection: rto.ParameterSelection) -> pd.DataFrame:
    rows = [
        [*selection.dcn(chosen)[list(COLUMNS[:-1])], _row(selection, chosen)["condition"]] for chosen in SETS.values()
    ]
    return pd.DataFrame(rows, list(SETS), COLUMNS).map(lambda value: float(f"{value:.5g}"))


def _row(selection: rto.ParameterSelection, chosen: tuple[str, ...]) -> pd.Series:
    return selection.table.loc[", ".join(name for name in selection.candidates if name in chosen)]


def _matrix(name: str, published: tuple[tuple[float, ...], ...], ours: pd.DataFrame, digits: int) -> list[Row]:
    def written(row: object) -> str:
        return ", ".join(f"{value + 0.0:g}" for value in np.round(np.asarray(row, dtype=float), digits))

    return [
        Row(f"{name}, row {output}", written(theirs), written(ours.loc[output]), 0)
        for output, theirs in zip(ours.index, published, strict=True)
    ]


def _said(holds: object) -> str:
    return "yes" if holds else "no"
