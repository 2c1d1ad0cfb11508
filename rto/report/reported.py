"""A result that has a report. It describes that as plain data, and this class has it drawn and written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rto.model.labels import Labels
from rto.report.charts import Chart
from rto.report.description import Part, Report, Summary, Table
from rto.report.files import PathLike, make_folder, write_json, write_table, write_text
from rto.report.page import html
from rto.report.result import Result
from solvers.errors import InputError


class Reported(Result):
    def save(self, folder: PathLike) -> Path:
        """Write report.html, with the tables as CSV and the figures as JSON. Returns the report's path."""
        folder = make_folder(folder)
        for name, table in self._saved_tables().items():
            write_table(table, folder / f"{name}.csv")
        for name, document in self._saved_documents().items():
            write_json(document, folder / f"{name}.json")
        return self._write_page(folder)

    def plot(self) -> Any:
        """The report's main chart, as a Matplotlib figure."""
        chart = self._main_chart()
        if chart is None or not chart.panels:
            raise InputError(f"This result has nothing to plot. {self._answer()}".strip())
        return self._drawn(chart)

    def to_excel(self, path: PathLike) -> Path:
        """Write one workbook, with the summary and then a sheet for each table. Returns its path."""
        from rto.report.workbook import write_workbook

        if not isinstance(path, str | Path) or Path(path).suffix.lower() != ".xlsx":
            raise InputError(f'Give the workbook a name that ends in .xlsx, such as "results.xlsx"; got {path!r}.')
        sheets = {name: Table(rows, self._sheet_labels(name)) for name, rows in self._saved_tables().items()}
        write_workbook(self._report(()), sheets, path)
        return Path(path)

    def _main_chart(self) -> Chart | None:
        return next((part for part in self._body() if isinstance(part, Chart) and part.panels), None)

    def _drawn(self, chart: Chart) -> Any:
        from rto.report.drawing import pyplot_figure

        return pyplot_figure(chart, self._labels())

    def _write_page(self, folder: Path) -> Path:
        write_text(html(self._report(self._body())), folder / "report.html")
        return folder / "report.html"

    def _report(self, parts: Iterable[Part]) -> Report:
        summary = Summary(self._answer(), self._facts(), self._leading_warnings())
        return Report(self._title(), self._subtitle(), list(parts), summary, self._headings, self._labels())

    def _subtitle(self) -> str:
        return ""

    def _leading_warnings(self) -> list[Any]:
        """The warnings to show under the answer. A result may keep minor ones for a later section."""
        return self.warnings

    def _body(self) -> Iterable[Part]:
        """The report's sections, with their tables and charts. The first chart should show the answer."""
        raise NotImplementedError

    def _saved_tables(self) -> Mapping[str, pd.DataFrame]:
        """The tables to write in full, by the name of the file or sheet."""
        return {}

    def _sheet_labels(self, name: str) -> Labels:
        """Those of one saved table. A tag may be in its sensor's units in one, and in the model's in another."""
        return self._labels()

    def _saved_documents(self) -> Mapping[str, Any]:
        return {"result": self.to_dict()}
