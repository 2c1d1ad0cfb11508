"""Render a report as one HTML page that needs no network. All text is escaped."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from rto.report.charts import Chart
from rto.report.description import Paragraph, Part, Report, Section, Table, Warnings
from rto.report.tables import laid_out
from rto.report.text import text

_MOST_ROWS = 200


def html(report: Report) -> str:
    from jinja2 import Environment

    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    summary = report.summary
    return template.render(
        title=report.title,
        subtitle=report.subtitle,
        answer=summary.answer,
        facts={label: text(value) for label, value in summary.facts.items()},
        parts=[element for part in (Warnings(summary.warnings), *report.parts) for element in _elements(part, report)],
        version=version("pyomo-rto"),
    )


def _elements(part: Part, report: Report) -> Iterator[tuple[str, Any]]:
    """A part as the template takes it: pairs of a kind and its content."""
    match part:
        case Section(heading, explanation):
            yield "heading", heading
            if explanation:
                yield "paragraph", explanation
        case Paragraph(words):
            yield "paragraph", words
        case Warnings(warnings):
            yield from (("warning", warning) for warning in warnings)
        case Table(rows, labels) if len(rows):
            shown = rows.head(_MOST_ROWS)
            shown = shown.loc[:, shown.astype(object).ne("").any()]  # A column of no remarks says nothing.
            yield "table", laid_out(shown, report.headings, labels or report.labels)
            if len(rows) > _MOST_ROWS:
                yield "paragraph", f"The first {_MOST_ROWS} of {len(rows):,} rows are shown."
        case Chart() if part.panels:
            from rto.report.drawing import png

            yield "plot", (part.caption, base64.b64encode(png(part, report.labels)).decode())
