"""Open a path or a DataFrame as a sheet."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa

from rto.data.column_names import suggests_time
from rto.data.sheet import BLOCK_CELLS, HEAD_ROWS, Block, Sheet, head_of, spans, text_column
from rto.data.text_files import open_text
from rto.data.workbooks import open_workbook
from solvers.errors import InputError, Notice

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_PACKED = {b"\x1f\x8b": "gzip", b"BZh9": "bzip2", b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR"}


def source_name(source: Source) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else f"The {type(source).__name__}"


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Start every complaint about a source with its name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from error.__cause__


def open_sheet(source: Source, encoding: str | None, separator: str | None, sheet: str | None) -> Sheet:
    """Open a source by its content: files are often named for another format than they hold."""
    if isinstance(source, pd.DataFrame):
        return _frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError("Expected a path or a DataFrame.")
    path = Path(source).expanduser()
    try:
        with path.open("rb") as stream:
            start = stream.read(4096)
    except OSError as error:
        raise InputError(f"Cannot open it: {error.strerror}.") from error
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return open_workbook(path, sheet)
    for mark, packer in _PACKED.items():
        if start.startswith(mark):
            raise InputError(f"It is packed with {packer}. Unpack it first.")
    grid = _parquet(path) if start.startswith(b"PAR1") else open_text(path, start, encoding, separator)
    if sheet is not None:
        grid.warnings.append(Notice("unused-option", "It is not a workbook, so sheet= has no effect."))
    return grid


def _frame(frame: pd.DataFrame) -> Sheet:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("Its columns have several levels. Keep the level that holds the tags.")
    if isinstance(frame.index, pd.TimedeltaIndex):
        frame = frame.set_axis(frame.index.total_seconds()).rename_axis("time [s]")
    is_named_time = suggests_time(str(frame.index.name))
    if pd.api.types.is_float_dtype(frame.index) and not is_named_time:
        frame = frame.rename_axis("time")
    # Other whole numbers count the rows, unless they are as large as Unix times.
    if not pd.api.types.is_integer_dtype(frame.index) or is_named_time or frame.index.min() > 6e8:
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)

    def typed(series: pd.Series) -> pa.Array:
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        if series.dtype.kind not in "fiuM" and not isinstance(series.dtype, pd.StringDtype):
            return text_column(series)
        return pa.chunked_array(pa.array(series)).combine_chunks()

    def blocks(start: int) -> Iterator[Block]:
        for span in spans(start - 1, len(frame), frame.shape[1]):
            yield [typed(series) for _, series in frame.iloc[span].items()]

    rows = frame.iloc[:HEAD_ROWS].itertuples(index=False, name=None)
    zone = next((dtype.tz for dtype in frame.dtypes if isinstance(dtype, pd.DatetimeTZDtype)), None)
    return Sheet(head_of(chain([list(frame.columns)], rows)), blocks, header=0, timezone=zone)


def _parquet(path: Path) -> Sheet:
    from pyarrow import parquet

    def batches(size: int) -> Iterator[pa.RecordBatch]:
        try:
            with parquet.ParquetFile(path) as file:
                unnamed = [f.name for f in file.schema_arrow if f.name.startswith("__index_level_")]
                counters = [name for name in unnamed if pa.types.is_integer(file.schema_arrow.field(name).type)]
                for batch in file.iter_batches(size, use_threads=False):
                    yield batch.drop_columns(counters)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"It is not a readable Parquet file: {error}") from error

    def blocks(start: int) -> Iterator[Block]:
        skip = start - 1
        for batch in batches(max(BLOCK_CELLS // len(head[0]), HEAD_ROWS)):
            yield batch.slice(skip).columns
            skip = max(skip - len(batch), 0)

    first = next(batches(HEAD_ROWS), None)
    if first is None:
        raise InputError("It holds no rows.")
    head = head_of(chain([first.schema.names], zip(*(column.to_pylist() for column in first.columns), strict=True)))
    zone = next((kind.tz for kind in first.schema.types if pa.types.is_timestamp(kind)), None)
    return Sheet(head, blocks, header=0, timezone=zone)
