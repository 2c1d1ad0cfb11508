"""The rows of a finished sweep. They stay in their chunks until they are asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rto.batch.plan import Plan
from rto.batch.store import Folder, Memory
from rto.batch.study import VERDICT
from rto.report.files import CSV_ENCODING, replacing, spreadsheet_safe
from solvers.errors import InputError

# In a chunk: each row's position among the points.
POINT = "point"


class Rows:
    def __init__(self, plan: Plan, chunks: Folder | Memory) -> None:
        self._plan, self._chunks = plan, chunks
        self._tallies: dict[str, Counter[str]] = {}

    def __len__(self) -> int:
        return len(self._plan.points)

    @property
    def inputs(self) -> list[str]:
        return list(self._plan.points.columns)

    @property
    def outputs(self) -> list[str]:
        others = {POINT, *VERDICT, *self.inputs}
        return [name for name in self.schema.names if name not in others]

    @property
    def numeric_outputs(self) -> list[str]:
        kinds = {name: self.schema.field(name).type for name in self.outputs}
        return [name for name, kind in kinds.items() if pa.types.is_floating(kind) or pa.types.is_integer(kind)]

    def write(self, path: Path) -> None:
        """Write every row as CSV or Parquet, without holding all of them in memory."""
        points = self._plan.points
        labelled = not points.index.equals(pd.RangeIndex(len(points))) or points.index.name is not None
        columns = [*self.inputs, *VERDICT, *self.outputs]
        with replacing(path) as temporary:
            if path.suffix == ".csv":
                with temporary.open("w", encoding=CSV_ENCODING, newline="") as file:
                    for rows, block in self._blocks(columns):
                        frame = block.to_pandas().set_axis(points.index[rows])
                        frame = frame.reset_index(allow_duplicates=True) if labelled else frame
                        spreadsheet_safe(frame).to_csv(file, index=False, header=rows.start == 0)
                return
            labels = pa.Table.from_pandas(points[[]], preserve_index=True) if labelled else pa.table({})
            schema = pa.schema([*map(self.schema.field, columns), *labels.schema], labels.schema.metadata)
            texts = [field.name for field in schema if not pa.types.is_floating(field.type)]
            with pq.ParquetWriter(temporary, schema, use_dictionary=texts) as writer:
                for rows, block in self._blocks(columns):
                    writer.write_table(pa.table([*block.columns, *(c[rows] for c in labels.columns)], schema=schema))

    @cached_property
    def schema(self) -> pa.Schema:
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
            schema = pa.schema([self.schema.field(name) for name in (POINT, *columns)])
            block = pa.concat_tables([schema.empty_table(), *tables], promote_options="permissive")
            positions = block[POINT].to_numpy()
            order = np.argsort(positions)
            if not np.array_equal(positions[order], np.arange(*rows.indices(len(self._plan.points)))):
                raise InputError("The stored chunks do not belong to one sweep. Run it again in another folder.")
            yield rows, block.select(columns).take(order)

    def select(self, columns: list[str], rows: np.ndarray | None = None) -> pd.DataFrame:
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

    def tally(self, column: str) -> Counter[str]:
        """How often each text occurs in a column."""
        if column not in self._tallies:
            counts: Counter[str] = Counter()
            for number in range(self._plan.count):
                for entry in self._chunks.read(number, [column])[column].value_counts().to_pylist():
                    counts[entry["values"]] += entry["counts"]
            self._tallies[column] = counts
        return self._tallies[column]
