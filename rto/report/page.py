"""Render a report as one HTML page that needs no network. All text is escaped."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import pandas as pd

from rto.report.charts import Chart
from rto.report.description import Facts, Paragraph, Part, Report, Section, Table, Warnings
from rto.report.text import text

_MOST_ROWS = 200


def html(report: Report) -> str:
    from jinja2 import Environment

    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    elements = [element for part in report.parts for element in _elements(part)]
    return template.render(title=report.title, subtitle=report.subtitle, parts=elements, version=version("pyomo-rto"))


def _elements(part: Part) -> Iterator[tuple[str, Any]]:
    """A part as the template takes it: pairs of a kind and its content."""
    match part:
        case Section(heading, explanation):
            yield "heading", heading
            if explanation:
                yield "paragraph", explanation
        case Paragraph(words):
            yield "paragraph", words
        case Facts(figures):
            yield "facts", {label: text(value) for label, value in figures.items()}
        case Warnings(warnings):
            yield from (("warning", warning) for warning in warnings)
        case Table(rows):
            yield "table", _cells(rows.head(_MOST_ROWS))
            if len(rows) > _MOST_ROWS:
                yield "paragraph", f"The first {_MOST_ROWS} of {len(rows):,} rows are shown."
        case Chart() if part.panels:
            from rto.report.drawing import png

            yield "plot", (part.caption, base64.b64encode(png(part)).decode())


def _cells(table: pd.DataFrame) -> tuple[list[tuple[str, bool]], list[list[str]]]:
    """Each column's heading and whether it holds numbers; and the rows as text."""
    if not isinstance(table.index, pd.RangeIndex) or table.index.name is not None:
        table = table.reset_index(names=[name or " " for name in table.index.names], allow_duplicates=True)
    columns = [(str(name), dtype.kind in "iuf") for name, dtype in table.dtypes.items()]
    rows = [["" if _is_missing(cell) else text(cell) for cell in row] for row in table.itertuples(index=False)]
    return columns, rows


def _is_missing(cell: Any) -> bool:
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))
