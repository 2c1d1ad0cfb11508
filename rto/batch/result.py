"""A finished sweep. Its rows stay in their chunks until they are asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rto.batch.plan import Plan
from rto.batch.store import Folder, Memory
from rto.batch.study import FAILED, VERDICT, Study
from rto.report.files import PathLike, make_folder, replacing, spreadsheet_safe
from rto.report.result import Result
from solvers.errors import InputError, listing, unknown

# In a chunk: each row's position among the points.
POINT = "point"
FORMATS = ("csv", "parquet")
_SHOWN_ROWS, _SHOWN_OUTPUTS = 10, 3


class SweepResult(Result):
    """A study's results at many points.

    Attributes:
        resumed: how many points were found finished in the store, and not run again.
    """

    _fields = ("inputs", "outputs", "counts", "resumed", "table")
    _subject: str
    _plan: Plan
    _chunks: Folder | Memory
    resumed: int

    def __init__(self, study: Study, plan: Plan, chunks: Folder | Memory, resumed: int) -> None:
        vars(self).update(_subject=study.title, _warnings=study.warnings, _plan=plan, _chunks=chunks, resumed=resumed)

    @property
    def table(self) -> pd.DataFrame:
        """A row a point, in the order and with the index given: inputs, status, reason, active limits, outputs."""
        return self._select([*VERDICT, *self.outputs])

    @property
    def inputs(self) -> list[str]:
        """The columns that were given."""
        return list(self._plan.points.columns)

    @property
    def outputs(self) -> list[str]:
        """The columns that were computed. They are NaN where a point failed."""
        others = {POINT, *VERDICT, *self.inputs}
        return [name for name in self._schema.names if name not in others]

    @property
    def counts(self) -> dict[str, int]:
        """How many points have each status."""
        return dict(self._tally("status").most_common())

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this result, in words."""
        failed = self.counts.get(FAILED, 0)
        failures = [f"{failed:,} of {len(self._plan.points):,} points failed. The reason column says why."]
        return [*(failures if failed else []), *self._warnings]

    def plot(self, output: str | None = None, *, x: str | None = None, y: str | None = None) -> Any:
        """Draw an output, and return the Matplotlib figure.

        Args:
            output: the column to draw; by default the first output.
            x: the input along the horizontal axis. Given alone, it makes a line plot.
            y: the input along the vertical axis of a contour plot. With neither, the inputs that vary decide.
        """
        from rto.batch.report import figure

        return figure(self, output, x, y)

    def save(self, folder: PathLike, *, format: str = "csv") -> Path:
        """Write report.html, and the table as table.csv or table.parquet, without holding all of it in memory."""
        from rto.batch.report import report

        if format not in FORMATS:
            raise unknown("format", format, FORMATS)
        self._write(make_folder(folder) / f"table.{format}")
        return report(self).save(Path(folder, "report.html"))

    def _write(self, path: Path) -> None:
        points = self._plan.points
        labelled = not points.index.equals(pd.RangeIndex(len(points))) or points.index.name is not None
        columns = [*self.inputs, *VERDICT, *self.outputs]
        with replacing(path) as temporary:
            if path.suffix == ".csv":
                with temporary.open("w", encoding="utf-8", newline="") as file:
                    for rows, block in self._blocks(columns):
                        frame = block.to_pandas().set_axis(points.index[rows])
                        frame = frame.reset_index(allow_duplicates=True) if labelled else frame
                        spreadsheet_safe(frame).to_csv(file, index=False, header=rows.start == 0)
                return
            labels = pa.Table.from_pandas(points[[]], preserve_index=True) if labelled else pa.table({})
            schema = pa.schema([*map(self._schema.field, columns), *labels.schema], labels.schema.metadata)
            texts = [field.name for field in schema if not pa.types.is_floating(field.type)]
            with pq.ParquetWriter(temporary, schema, use_dictionary=texts) as writer:
                for rows, block in self._blocks(columns):
                    writer.write_table(pa.table([*block.columns, *(c[rows] for c in labels.columns)], schema=schema))

    @cached_property
    def _schema(self) -> pa.Schema:
        """Every chunk's columns. One whose points all failed may lack some, and a column of nothing has no type."""
        schemas = dict.fromkeys(self._chunks.schema(number) for number in range(self._plan.count))
        try:
            fields = pa.unify_schemas(list(schemas), promote_options="permissive")
        except pa.ArrowException as error:
            raise TypeError(f"Each of a study's outputs must be all numbers or all text: {error}") from None
        return pa.schema([field.with_type(pa.float64()) if field.type == pa.null() else field for field in fields])

    def _blocks(self, columns: list[str]) -> Iterator[tuple[slice, pa.Table]]:
        """These columns, a block of consecutive rows at a time."""
        for rows, numbers in self._plan.blocks():
            tables = [self._chunks.read(number, [POINT, *columns]) for number in numbers]
            schema = pa.schema([self._schema.field(name) for name in (POINT, *columns)])
            block = pa.concat_tables([schema.empty_table(), *tables], promote_options="permissive")
            positions = block[POINT].to_numpy()
            order = np.argsort(positions)
            if not np.array_equal(positions[order], np.arange(*rows.indices(len(self._plan.points)))):
                raise InputError("The stored chunks do not belong to one sweep. Run it again in another folder.")
            yield rows, block.select(columns).take(order)

    def _select(self, columns: list[str], rows: np.ndarray | None = None) -> pd.DataFrame:
        """The inputs and these columns: at every point, or at these rising positions."""
        points, blocks = self._plan.points, []
        for span, block in self._blocks(columns):
            inside = None if rows is None else rows[(span.start <= rows) & (rows < span.stop)] - span.start
            blocks.append(block if inside is None else block.take(inside))
            if rows is not None and span.stop > rows[-1]:
                break
        given = points if rows is None else points.take(rows)
        found = pa.concat_tables(blocks).to_pandas(use_threads=False)
        return pd.concat([given.reset_index(drop=True), found], axis=1).set_axis(given.index)

    def _tally(self, column: str) -> Counter[str]:
        """How often each text occurs in a column."""
        tallies = vars(self).setdefault("_tallies", {})
        if column not in tallies:
            counts: Counter[str] = Counter()
            for number in range(self._plan.count):
                for entry in self._chunks.read(number, [column])[column].value_counts().to_pylist():
                    counts[entry["values"]] += entry["counts"]
            tallies[column] = counts
        return tallies[column]

    def _title(self) -> str:
        return f"Sweep: {self._subject}"

    def _facts(self) -> dict[str, Any]:
        facts = {"points": f"{len(self._plan.points):,}", "over": listing(self.inputs)}
        facts |= {status: f"{count:,}" for status, count in self.counts.items()}
        return facts | ({"resumed": f"{self.resumed:,}"} if self.resumed else {})

    def _caption(self) -> str:
        count = len(self._plan.points)
        return f"The first {_SHOWN_ROWS} of {count:,} points." if count > _SHOWN_ROWS else ""

    def _table(self) -> pd.DataFrame:
        first = np.arange(min(len(self._plan.points), _SHOWN_ROWS))
        return self._select(["status", "active", *self.outputs[:_SHOWN_OUTPUTS]], first)
