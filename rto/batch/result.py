"""A finished sweep."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rto.batch.report import output_chart, sweep_answer, sweep_parts
from rto.batch.rows import Rows
from rto.batch.study import FAILED, VERDICT, Study
from rto.model.labels import Labels
from rto.report.description import Part
from rto.report.files import PathLike, make_folder
from rto.report.reported import Reported
from rto.report.tables import Column
from solvers.errors import Notice, listing, unknown

FORMATS = ("csv", "parquet")
_SHOWN_ROWS, _SHOWN_OUTPUTS = 10, 4
HEADINGS = {
    "active": Column(
        "active limits",
        "the limits and bounds that the plant is on. A name that ends in .ub or .lb is an upper or a lower bound.",
    ),
    "status": Column("status"),
    "reason": Column("reason"),
    "points": Column("points"),
    "spectral_radius": Column("error passed on", "the factor by which a cycle passes on an error in the setpoints."),
}


class SweepResult(Reported):
    """A study's results at many points.

    Attributes:
        resumed: how many points were found finished in the store, and not run again.
    """

    _fields = ("inputs", "outputs", "counts", "resumed", "table")
    _headings = HEADINGS
    _subject: str
    _names: Labels
    _main: list[str]
    _rows: Rows
    resumed: int

    def __init__(self, study: Study, rows: Rows, resumed: int, warnings: list[Notice]) -> None:
        main = study.main_outputs(rows.numeric_outputs)
        vars(self).update(_subject=study.title, _names=study.labels(), _main=main)
        vars(self).update(_warnings=warnings, _rows=rows, resumed=resumed)

    @property
    def table(self) -> pd.DataFrame:
        """A row a point, in the order and with the index given: inputs, status, reason, active limits, outputs."""
        return self._rows.select([*VERDICT, *self.outputs])

    @property
    def inputs(self) -> list[str]:
        """The columns that were given."""
        return self._rows.inputs

    @property
    def outputs(self) -> list[str]:
        """The columns that were computed. They are NaN where a point failed."""
        return self._rows.outputs

    @property
    def counts(self) -> dict[str, int]:
        """How many points have each status."""
        return dict(self._rows.tally("status").most_common())

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        failed = self.counts.get(FAILED, 0)
        words = f"{failed:,} of {len(self._rows):,} points failed. The reason column says why."
        return [Notice("failed", words), *super().warnings] if failed else super().warnings

    def plot(self, output: str | None = None, *, x: str | None = None, y: str | None = None) -> Any:
        """Draw an output, and return the Matplotlib figure.

        Args:
            output: the column to draw; by default the first output. "active" gives the map of active limits.
            x: the input along the horizontal axis. Given alone, it makes a line plot.
            y: the input along the vertical axis of a contour plot. With neither, the inputs that vary decide.
        """
        return self._drawn(output_chart(self._rows, output, x, y))

    def save(self, folder: PathLike, *, format: str = "csv") -> Path:
        """Write report.html, and the table as table.csv or table.parquet, without holding all of it in memory."""
        if format not in FORMATS:
            raise unknown("format", format, FORMATS)
        folder = make_folder(folder)
        self._rows.write(folder / f"table.{format}")
        return self._write_page(folder)

    def _body(self) -> Iterator[Part]:
        return sweep_parts(self._rows, self._main)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        from rto.report.workbook import check_size

        check_size("points", len(self._rows), len(self._rows.schema))  # Before it is loaded.
        return {"points": self.table}

    def _labels(self) -> Labels:
        return self._names

    def _answer(self) -> str:
        return sweep_answer(self._rows, self._main, self._names)

    def _title(self) -> str:
        return f"Sweep: {self._subject}"

    def _facts(self) -> dict[str, Any]:
        facts = {"points": f"{len(self._rows):,}", "over": listing(self.inputs)}
        facts |= {status: f"{count:,}" for status, count in self.counts.items()}
        return facts | ({"resumed": f"{self.resumed:,}"} if self.resumed else {})

    def _caption(self) -> str:
        count = len(self._rows)
        return f"The first {_SHOWN_ROWS} of {count:,} points." if count > _SHOWN_ROWS else ""

    def _table(self) -> pd.DataFrame:
        first = np.arange(min(len(self._rows), _SHOWN_ROWS))
        return self._rows.select(["status", "active", *(self._main or self.outputs)[:_SHOWN_OUTPUTS]], first)


def rows_of(result: SweepResult) -> Rows:
    return result._rows  # noqa: SLF001  The one way in, which keeps it off the public interface.
