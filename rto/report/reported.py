"""A result that has a report. It describes that as plain data, and this class writes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rto.report.description import Facts, Part, Report, Warnings
from rto.report.files import PathLike, make_folder, write_json, write_table, write_text
from rto.report.page import html
from rto.report.result import Result


class Reported(Result):
    def save(self, folder: PathLike) -> Path:
        """Write report.html, with the tables as CSV and the figures as JSON. Returns the report's path."""
        folder = make_folder(folder)
        for name, table in self._saved_tables().items():
            write_table(table, folder / f"{name}.csv")
        for name, document in self._saved_documents().items():
            write_json(document, folder / f"{name}.json")
        return self._write_page(folder)

    def _write_page(self, folder: Path) -> Path:
        report = Report(self._title(), self._subtitle(), [*self._opening(), *self._body()])
        write_text(html(report), folder / "report.html")
        return folder / "report.html"

    def _subtitle(self) -> str:
        return ""

    def _opening(self) -> Iterable[Part]:
        return Facts(self._facts()), Warnings(self.warnings)

    def _body(self) -> Iterable[Part]:
        """The report's sections, with their tables and charts."""
        raise NotImplementedError

    def _saved_tables(self) -> Mapping[str, pd.DataFrame]:
        """The tables to write in full, by the stem of the file's name."""
        return {}

    def _saved_documents(self) -> Mapping[str, Any]:
        return {"result": self.to_dict()}
