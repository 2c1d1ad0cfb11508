"""The report of a sweep, and single plots of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rto.batch.plots import default_axes, draw_contours, draw_lines, is_amount
from rto.report.page import Page
from solvers.errors import InputError, unknown

if TYPE_CHECKING:
    from rto.batch.result import SweepResult

_MOST_POINTS = 50_000
_MOST_OUTPUTS, _MOST_INPUTS, _SHOWN_ROWS = 4, 6, 20


def report(result: SweepResult) -> Page:
    page = Page(result._title())
    page.facts(result._facts())
    page.warnings(result.warnings)
    outputs = _numeric(result)[:_MOST_OUTPUTS]
    table, varied = _drawn(result, outputs)
    if outputs := [name for name in outputs if table[name].notna().any()]:
        page.section("Results", _remarks(result, table, varied))
        _plots(page, table, outputs, varied)
    for column, heading in (("active", "Active limits"), ("reason", "Failures and remarks")):
        if any(counts := result._tally(column)):
            page.section(heading)
            rows = [(count, words or "none") for words, count in counts.most_common(_SHOWN_ROWS)]
            page.table(pd.DataFrame(rows, columns=["points", column]))
            if len(counts) > _SHOWN_ROWS:
                page.paragraph(f"The {_SHOWN_ROWS} commonest of {len(counts):,} are shown.")
    page.section("First points", "The table beside this report has every point and every column.")
    page.table(result._select(["status", "active", *outputs], np.arange(min(len(table), _SHOWN_ROWS))))
    return page


def figure(result: SweepResult, output: str | None, x: str | None, y: str | None) -> Any:
    import matplotlib.pyplot as plt

    if not (outputs := _numeric(result)):
        raise InputError("This sweep has no numbers to plot.")
    output = outputs[0] if output is None else output
    if output not in outputs:
        raise unknown("output", output, outputs)
    for name in {x, y} - {None, *result.inputs}:
        raise unknown("input", name, result.inputs)
    table, varied = _drawn(result, [output])
    if y is not None and (x in (None, y) or not (is_amount(table, y) and is_amount(table, str(x)))):
        raise InputError("A contour plot needs two different inputs that are amounts, as x= and y=.")
    pairs = default_axes(table, varied)[:_MOST_INPUTS] if x is None else [(x, y)]
    with plt.rc_context({"text.parse_math": False}):
        drawing, axes = plt.subplots(
            1, len(pairs), figsize=(3.2 + 3.2 * len(pairs), 4.2), squeeze=False, sharey=True, layout="constrained"
        )
        for one, pair in zip(axes.ravel(), pairs, strict=True):
            _draw(one, table, output, *pair, varied)
    return drawing


def _plots(page: Page, table: pd.DataFrame, outputs: list[str], varied: list[str]) -> None:
    pairs = default_axes(table, varied)[:_MOST_INPUTS]
    panels = [(output, pair) for output in outputs for pair in pairs]
    columns = len(pairs) if len(pairs) > 1 else min(len(panels), 2)
    caption = "Each output against the inputs that vary."
    with page.plot(caption, -(-len(panels) // columns), columns, height=3.4 if len(pairs) == 1 else 2.3) as axes:
        for one, (output, pair) in zip(axes, panels, strict=False):
            _draw(one, table, output, *pair, varied)
        for spare in axes[len(panels) :]:
            spare.set_visible(False)


def _draw(axes: Any, table: pd.DataFrame, output: str, x: str, y: str | None, varied: list[str]) -> None:
    if y is None:
        draw_lines(axes, table, output, x, varied)
    else:
        draw_contours(axes, table, output, x, y)


def _numeric(result: SweepResult) -> list[str]:
    kinds = {name: result._schema.field(name).type for name in result.outputs}
    return [name for name, kind in kinds.items() if pa.types.is_floating(kind) or pa.types.is_integer(kind)]


def _drawn(result: SweepResult, outputs: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The rows to draw, and the inputs that vary among them."""
    count, rows = len(result._plan.points), None
    if count > _MOST_POINTS:
        rows = np.sort(np.random.default_rng(0).choice(count, _MOST_POINTS, replace=False))
    table = result._select(["status", "active", *outputs], rows).reset_index(drop=True)
    table[outputs] = table[outputs].astype(float).replace([np.inf, -np.inf], np.nan)
    return table, [name for name in result.inputs if table[name].nunique(dropna=False) > 1] or result.inputs[:1]


def _remarks(result: SweepResult, table: pd.DataFrame, varied: list[str]) -> str:
    remarks = {
        f"The plots show {len(table):,} of the points, drawn at random.": len(table) < len(result._plan.points),
        "Lines and contours are means over the seeds that gave a figure.": "seed" in varied and len(varied) > 1,
        f"Only the first {_MOST_INPUTS} inputs are drawn.": len(default_axes(table, varied)) > _MOST_INPUTS,
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)
