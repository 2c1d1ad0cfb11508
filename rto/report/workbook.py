"""Write a result as an Excel workbook: its summary, then a sheet for each table. Text is never taken for a formula."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import Any

import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError

from rto.report.description import Report, Summary, Table
from rto.report.files import PathLike, replacing
from rto.report.tables import Kind, Layout, laid_out
from rto.report.text import text
from solvers.errors import InputError

MOST_ROWS, MOST_COLUMNS = 1_048_575, 16_380  # Excel's own, less the headings and the labels.
_WIDEST = 60  # Characters.


def check_size(name: str, rows: int, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS:
        raise InputError(
            f"The table {name!r} has {rows:,} rows of {columns:,} columns, and a sheet holds {MOST_ROWS:,} of "
            f"{MOST_COLUMNS:,}. Use save(), which writes it as CSV."
        )


def write_workbook(report: Report, tables: Mapping[str, Table], path: PathLike) -> None:
    for name, table in tables.items():
        check_size(name, *table.rows.shape)
    layouts = {
        name: laid_out(table.rows, report.headings, table.labels or report.labels) for name, table in tables.items()
    }
    key = {heading: meaning for layout in layouts.values() for heading, meaning in layout.key.items()}
    with replacing(path) as temporary:
        try:
            with Workbook(temporary, {"constant_memory": True, "remove_timezone": True}) as book:
                writer = _Writer(book)
                writer.summary(report.title, report.summary, key)
                for name, layout in layouts.items():
                    writer.table(name, layout)
        except FileCreateError as error:
            raise error.args[0] from None


class _Writer:
    def __init__(self, book: Workbook) -> None:
        self._book = book
        self._bold = book.add_format({"bold": True})
        self._heading = book.add_format({"bold": True, "bottom": 1, "text_wrap": True, "valign": "bottom"})
        self._wrapped = book.add_format({"text_wrap": True, "valign": "top"})
        self._time = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
        self._percent = book.add_format({"num_format": "0.0%"})

    def summary(self, title: str, summary: Summary, key: Mapping[str, str]) -> None:
        sheet = self._book.add_worksheet("summary")
        sheet.set_column(0, 0, 32)
        sheet.set_column(1, 1, 110)
        rows = [
            ("result", title),
            ("answer", summary.answer),
            *((label, text(fact)) for label, fact in summary.facts.items()),
            *(("warning", warning) for warning in summary.warnings),
            *([("", ""), ("key", ""), *key.items()] if key else []),
        ]
        for row, (label, words) in enumerate(rows):
            self._text(sheet, row, 0, label, self._bold)
            self._text(sheet, row, 1, words, self._wrapped)

    def table(self, name: str, layout: Layout) -> None:
        """Numbers keep all their digits, since people compute with them."""
        sheet = self._book.add_worksheet(name)
        sheet.freeze_panes(1, 1)
        for place, (heading, values) in enumerate(zip(layout.headings, layout.values, strict=True)):
            zone = getattr(values.dtype, "tz", None)
            longest = 12 if layout.is_numeric[place] else max(map(len, map(str, values.head(100))), default=0)
            sheet.set_column(place, place, min(max(longest, len(heading) // 2) + 2, _WIDEST))
            self._text(sheet, 0, place, f"{heading} ({zone})" if zone else heading, self._heading)
        styles = [self._percent if column.kind is Kind.SHARE else None for column in layout.columns]
        for row, cells in enumerate(zip(*layout.values, strict=True), 1):
            for place, cell in enumerate(cells):
                self._cell(sheet, row, place, cell, styles[place])

    def _cell(self, sheet: Any, row: int, place: int, value: Any, style: Any) -> None:
        if isinstance(value, float) and math.isfinite(value):
            sheet.write_number(row, place, value, style)
        elif pd.api.types.is_scalar(value) and pd.isna(value):
            return
        elif pd.api.types.is_bool(value):
            sheet.write_boolean(row, place, bool(value))
        elif isinstance(value, datetime):
            sheet.write_datetime(row, place, value, self._time)
        elif isinstance(value, Real) and math.isfinite(value):
            sheet.write_number(row, place, value, style)
        else:
            self._text(sheet, row, place, text(value))

    def _text(self, sheet: Any, row: int, place: int, words: str, style: Any = None) -> None:
        if words.startswith("<r>"):  # XlsxWriter would take it for its own markup, unless it comes in pieces.
            sheet.write_rich_string(row, place, words[0], words[1], words[2:])
        elif words:
            sheet.write_string(row, place, words, style)
