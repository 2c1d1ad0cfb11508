"""The parts of the report of a sweep, and single charts of it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rto.batch.panels import default_axes, is_amount, panel
from rto.batch.rows import Rows
from rto.report.charts import Chart
from rto.report.description import Paragraph, Part, Section, Table
from solvers.errors import InputError, unknown

_MOST_POINTS = 50_000
_MOST_OUTPUTS, _MOST_INPUTS, _SHOWN_ROWS = 4, 6, 20


def sweep_parts(rows: Rows) -> Iterator[Part]:
    outputs = rows.numeric_outputs[:_MOST_OUTPUTS]
    table, varied = _drawn(rows, outputs)
    if outputs := [name for name in outputs if table[name].notna().any()]:
        yield Section("Results", _remarks(rows, table, varied))
        yield _overview(table, outputs, varied)
    for column, heading in (("active", "Active limits"), ("reason", "Failures and remarks")):
        if any(counts := rows.tally(column)):
            commonest = [(count, words or "none") for words, count in counts.most_common(_SHOWN_ROWS)]
            yield Section(heading)
            yield Table(pd.DataFrame(commonest, columns=["points", column]))
            if len(counts) > _SHOWN_ROWS:
                yield Paragraph(f"The {_SHOWN_ROWS} commonest of {len(counts):,} are shown.")
    yield Section("First points", "The table beside this report has every point and every column.")
    yield Table(rows.select(["status", "active", *outputs], np.arange(min(len(table), _SHOWN_ROWS))))


def output_chart(rows: Rows, output: str | None, x: str | None, y: str | None) -> Chart:
    if not (outputs := rows.numeric_outputs):
        raise InputError("This sweep has no numbers to plot.")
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


def _remarks(rows: Rows, table: pd.DataFrame, varied: list[str]) -> str:
    remarks = {
        f"The plots show {len(table):,} of the points, drawn at random.": len(table) < len(rows),
        "Lines and contours are means over the seeds that gave a figure.": "seed" in varied and len(varied) > 1,
        f"Only the first {_MOST_INPUTS} inputs are drawn.": len(default_axes(table, varied)) > _MOST_INPUTS,
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)
