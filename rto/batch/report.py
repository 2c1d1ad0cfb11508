"""The parts of the report of a sweep, and single charts of it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rto.batch.panels import default_axes, is_amount, limit_map, panel
from rto.batch.rows import Rows
from rto.batch.study import FAILED
from rto.model.labels import Labels
from rto.report.charts import Chart
from rto.report.description import Paragraph, Part, Section, Table
from rto.report.text import amount, counted, text
from solvers.errors import InputError, unknown

_MOST_POINTS = 50_000
_MOST_OUTPUTS, _MOST_INPUTS, _SHOWN_ROWS = 60, 6, 20
_OUTPUTS_IN_A_CHART = 6


def sweep_answer(rows: Rows, main: list[str], labels: Labels) -> str:
    failed = rows.tally("status")[FAILED]
    if failed == len(rows):
        return "Every point failed."
    sentences = []
    if main and len(values := rows.select(main[:1])[main[0]].astype(float).dropna()):
        description, units, replaces_name = labels[main[0]]
        low, high = values.min(), values.max()
        span = (
            f"is {amount(high, units, 4)}" if low == high else f"runs from {text(low, 4)} to {amount(high, units, 4)}"
        )
        subject = f"the {description}" if replaces_name else main[0]
        sentences.append(f"Over {counted(len(rows) - failed, 'point')}, {subject} {span}.")
    sets = rows.tally("active").copy()
    sets[""] -= failed
    if len(+sets) > 1:
        sentences.append(f"The limits that bind change from point to point, in {len(+sets):,} combinations.")
    if failed:
        sentences.append(f"{counted(failed, 'point')} failed.")
    return " ".join(sentences)


def sweep_parts(rows: Rows, main: list[str]) -> Iterator[Part]:
    table, varied = _drawn(rows, main[:_MOST_OUTPUTS])
    if outputs := [name for name in main[:_MOST_OUTPUTS] if table[name].notna().any()]:
        yield Section("Results", _remarks(rows, table, varied, main))
        for first in range(0, len(outputs), _OUTPUTS_IN_A_CHART):
            yield _overview(table, outputs[first : first + _OUTPUTS_IN_A_CHART], varied)
    for column, heading in (("active", "Active limits"), ("reason", "Failures and remarks")):
        if any(counts := rows.tally(column)):
            commonest = [(count, words or "none") for words, count in counts.most_common(_SHOWN_ROWS)]
            yield Section(heading)
            if column == "active" and outputs and len(counts) > 1:
                yield _map_chart(table, outputs[0], varied)
            yield Table(pd.DataFrame(commonest, columns=["points", column]))
            if len(counts) > _SHOWN_ROWS:
                yield Paragraph(f"The {_SHOWN_ROWS} commonest of {len(counts):,} are shown.")
    yield Section("First points", "The table beside this report has every point and every column.")
    yield Table(
        rows.select(["status", "active", *outputs[:_OUTPUTS_IN_A_CHART]], np.arange(min(len(table), _SHOWN_ROWS)))
    )


def output_chart(rows: Rows, output: str | None, x: str | None, y: str | None) -> Chart:
    if not (outputs := rows.numeric_outputs):
        raise InputError("This sweep has no numbers to plot.")
    if output == "active":
        table, varied = _drawn(rows, outputs[:1])
        if not (chart := _map_chart(table, outputs[0], [name for name in (x, y) if name in varied] or varied)).panels:
            raise InputError("A map of the active limits needs an input that is an amount, and that varies.")
        return chart
    output = outputs[0] if output is None else output
    if output not in outputs:
        raise unknown("output", output, outputs)
    for name in {x, y} - {None, *rows.inputs}:
        raise unknown("input", name, rows.inputs)
    table, varied = _drawn(rows, [output])
    if y is not None and (x in (None, y) or not (is_amount(table, y) and is_amount(table, str(x)))):
        raise InputError("A contour plot needs two different inputs that are amounts, as x= and y=.")
    pairs = default_axes(table, varied)[:_MOST_INPUTS] if x is None else [(x, y)]
    panels = [panel(table, output, *pair, varied) for pair in pairs]
    return Chart(output, panels, columns=len(panels), height=4.2, share_y=True)


def _map_chart(table: pd.DataFrame, output: str, varied: list[str]) -> Chart:
    found = limit_map(table, output, varied)
    return Chart("Where each set of limits is active.", [found] if found else [], height=4.8)


def _overview(table: pd.DataFrame, outputs: list[str], varied: list[str]) -> Chart:
    pairs = default_axes(table, varied)[:_MOST_INPUTS]
    panels = [panel(table, output, *pair, varied) for output in outputs for pair in pairs]
    caption = "Each output against the inputs that vary."
    if len(pairs) == 1:
        return Chart(caption, panels, columns=2, height=3.4)
    return Chart(caption, panels, columns=len(pairs), height=2.3)


def _drawn(rows: Rows, outputs: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The rows to draw, and the inputs that vary among them."""
    chosen = None
    if len(rows) > _MOST_POINTS:
        chosen = np.sort(np.random.default_rng(0).choice(len(rows), _MOST_POINTS, replace=False))
    table = rows.select(["status", "active", *outputs], chosen).reset_index(drop=True)
    table[outputs] = table[outputs].astype(float).replace([np.inf, -np.inf], np.nan)
    return table, [name for name in rows.inputs if table[name].nunique(dropna=False) > 1] or rows.inputs[:1]


def _remarks(rows: Rows, table: pd.DataFrame, varied: list[str], main: list[str]) -> str:
    remarks = {
        f"The plots show {len(table):,} of the points, drawn at random.": len(table) < len(rows),
        "Lines and contours are means over the seeds that gave a figure.": "seed" in varied and len(varied) > 1,
        f"Only the first {_MOST_INPUTS} inputs are drawn.": len(default_axes(table, varied)) > _MOST_INPUTS,
        f"Only the first {_MOST_OUTPUTS} outputs are drawn.": len(main) > _MOST_OUTPUTS,
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)
