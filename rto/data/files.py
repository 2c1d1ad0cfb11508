"""Any source as a sheet: its first rows as text, and all its rows in blocks of columns."""

from __future__ import annotations

import codecs
import csv
import io
import math
import os
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rto.data.encodings import evident_encoding
from solvers.errors import InputError, Notice, listing, unknown

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Block = list[pa.Array]

HEAD_ROWS = 200
MOST_COLUMNS = 50_000
MOST_WORKBOOK_BYTES = 200 * 2**20
_BLOCK_BYTES = 2**23
_BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class Sheet:
    """A grid of cells. `blocks(start)` gives the rows from `start` on, so that a large file is never held whole."""

    head: list[list[str]]
    blocks: Callable[[int], Iterator[Block]]
    header: int | None = None  # Known for sources that name their columns.
    separator: str | None = None
    timezone: tzinfo | str | None = None
    warnings: list[Notice] = field(default_factory=list)


def source_name(source: Source) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else f"The {type(source).__name__}"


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
    if start.startswith(b"PAR1"):
        return _parquet(path)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, sheet)
    return _text(path, start, encoding, separator)


def cell_text(cell: object) -> str:
    """A typed cell as text. Numbers are written with no decimal mark, so they suit text cells that use either."""
    if isinstance(cell, float | Decimal) and math.isfinite(cell):
        if cell == int(cell):
            return str(int(cell))
        sign, digits, exponent = Decimal(str(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if pd.isna(cell) is True else str(cell).strip().strip("\0")


def _head(rows: Iterable[Sequence[object]]) -> list[list[str]]:
    head = [[cell_text(cell) for cell in row] for row in islice(rows, HEAD_ROWS)]
    if not any(map(any, head)):
        raise InputError("It holds no table.")
    width = max(map(len, head))
    if width > MOST_COLUMNS:
        raise InputError(f"It has {width:,} columns; the limit is {MOST_COLUMNS:,}. Export fewer tags.")
    return [row + [""] * (width - len(row)) for row in head]


def _column(cells: Iterable[object]) -> pa.Array:
    return pa.array([cell_text(cell) for cell in cells], pa.string())


def _spans(start: int, stop: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK_CELLS // width, 1)
    return (slice(first, first + step) for first in range(start, stop, step))


def _frame(frame: pd.DataFrame) -> Sheet:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("Its columns have several levels. Keep the level that holds the tags.")
    if isinstance(frame.index, pd.TimedeltaIndex):
        frame = frame.set_axis(frame.index.total_seconds())
    if pd.api.types.is_float_dtype(frame.index):
        frame = frame.rename_axis("time")
    if not pd.api.types.is_integer_dtype(frame.index) or str(frame.index.name).lower() == "time":
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)

    def typed(series: pd.Series) -> pa.Array:
        if series.dtype.kind not in "fiuM" and not isinstance(series.dtype, pd.StringDtype):
            return _column(series)
        return pa.chunked_array(pa.array(series)).combine_chunks()

    def blocks(start: int) -> Iterator[Block]:
        for span in _spans(start - 1, len(frame), frame.shape[1]):
            yield [typed(series) for _, series in frame.iloc[span].items()]

    rows = frame.iloc[:HEAD_ROWS].itertuples(index=False, name=None)
    zone = next((dtype.tz for dtype in frame.dtypes if isinstance(dtype, pd.DatetimeTZDtype)), None)
    return Sheet(_head(chain([list(frame.columns)], rows)), blocks, header=0, timezone=zone)


def _parquet(path: Path) -> Sheet:
    from pyarrow import parquet

    def batches(size: int) -> Iterator[pa.RecordBatch]:
        try:
            with parquet.ParquetFile(path) as file:
                unnamed = [f.name for f in file.schema_arrow if f.name.startswith("__index_level_")]
                counters = [name for name in unnamed if pa.types.is_integer(file.schema_arrow.field(name).type)]
                for batch in file.iter_batches(size):
                    yield batch.drop_columns(counters)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"It is not a readable Parquet file: {error}") from error

    def blocks(start: int) -> Iterator[Block]:
        skip = start - 1
        for batch in batches(max(_BLOCK_CELLS // len(head[0]), HEAD_ROWS)):
            yield batch.slice(skip).columns
            skip = max(skip - len(batch), 0)

    first = next(batches(HEAD_ROWS), None)
    if first is None:
        raise InputError("It holds no rows.")
    head = _head(chain([first.schema.names], zip(*(column.to_pylist() for column in first.columns), strict=True)))
    zone = next((kind.tz for kind in first.schema.types if pa.types.is_timestamp(kind)), None)
    return Sheet(head, blocks, header=0, timezone=zone)


def _workbook(path: Path, sheet: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    if path.stat().st_size > MOST_WORKBOOK_BYTES:
        raise InputError(f"Workbooks are read up to {MOST_WORKBOOK_BYTES >> 20} MB. Export it as CSV or Parquet.")
    try:
        with path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        if sheet is None:
            visible = [entry.name for entry in book.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
            sizes = {grid.name: (grid.height, grid.width) for grid in map(book.get_sheet_by_name, visible)}
            tables = [name for name in visible if min(sizes[name]) > 1] or [name for name in visible if sizes[name][0]]
            if len(tables) > 1:
                raise InputError(f"It has several sheets: {listing(tables)}. Choose one with sheet=.")
            sheet = (tables or book.sheet_names)[0]
        elif sheet not in book.sheet_names:
            raise unknown("sheet", sheet, book.sheet_names)
        rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"It is not a readable workbook: {error}.") from error

    return sheet_of_rows(rows)


def sheet_of_rows(rows: Sequence[Sequence[object]]) -> Sheet:
    def blocks(start: int) -> Iterator[Block]:
        for span in _spans(start, len(rows), len(rows[0])):
            yield [_column(cells) for cells in zip(*rows[span], strict=True)]

    return Sheet(_head(rows), blocks)


def rows_of_sheet(sheet: Sheet, start: int) -> list[tuple[object, ...]]:
    return [row for block in sheet.blocks(start) for row in zip(*(cells.to_pylist() for cells in block), strict=True)]


def _text(path: Path, start: bytes, encoding: str | None, separator: str | None) -> Sheet:
    warnings: list[Notice] = []
    encoding = encoding or _encoding(path, start, warnings)
    if separator is not None and len(separator := separator.replace("\\t", "\t")) != 1:
        raise InputError(f"separator= must be one character; got {separator!r}.")

    def lines() -> Iterator[str]:
        try:
            with path.open(encoding=encoding) as stream:
                yield stream.readline().lstrip("\ufeff")
                yield from stream
        except (UnicodeError, LookupError) as error:
            raise InputError(f"Cannot read it as {encoding} text ({error}). Give the right encoding=.") from error

    first = list(islice(lines(), HEAD_ROWS))
    if any(re.search("[\0-\x08]", line) for line in first[:1]):
        raise InputError("It is not text, a workbook or Parquet. If it is text, give its encoding=.")
    mark = separator or _separator(first)
    head = _head(_rows(lines(), mark))
    width = len(head[0])
    usual = statistics.mode(len(row) for row in islice(_rows(lines(), mark), HEAD_ROWS) if row)

    def irregular_block(batch: list[str], rest: Iterator[str], before: int) -> Block:
        rows = []
        for number, row in enumerate(islice(_rows(chain(batch, rest), mark), len(batch)), before + 1):
            if any(cell.strip() for cell in row[width:]):
                raise overlong_row(number)
            if any("\n" in cell and cell.count(mark) >= 2 * (usual - 1) > 0 for cell in row):
                raise InputError(f"Row {number} opens a quote that takes in the rows below it. Close or remove it.")
            if 1 < len(row) < usual and not any(warning.kind == "short-row" for warning in warnings):
                words = f"Row {number} is the first with too few cells. The missing ones were taken to be the last."
                warnings.append(Notice("short-row", words))
            rows.append(row[:width] + [""] * (width - len(row)))
        return [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]

    def blocks(start: int) -> Iterator[Block]:
        rest = lines()
        row = sum(1 for _ in islice(_rows(rest, mark), start))
        size = max(_BLOCK_BYTES // max(*map(len, first), width), 1)
        while batch := list(islice(rest, size)):
            block = _regular_block(batch, mark, width) or irregular_block(batch, rest, row)
            row += len(block[0])
            yield block

    return Sheet(head, blocks, separator=mark, warnings=warnings)


def _encoding(path: Path, start: bytes, warnings: list[Notice]) -> str:
    if encoding := evident_encoding(start):
        return encoding
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with path.open("rb") as stream:
            while piece := stream.read(_BLOCK_BYTES):
                decoder.decode(piece)
    except UnicodeDecodeError:
        # Digits are the same in all the legacy code pages, so a wrong guess can only garble names.
        words = "The file is not UTF-8 and was read as cp1252. If names look wrong, give its encoding=."
        warnings.append(Notice("assumed-encoding", words))
        return "cp1252"
    return "utf-8"


def _separator(lines: list[str]) -> str:
    """The mark that splits most lines into the same number of cells. Ties go against the comma, a decimal mark too."""
    if lines[0].strip("\n").lower().startswith("sep=") and len(lines[0]) > 4:
        return lines[0][4]

    def agreement(mark: str) -> int:
        widths = Counter(len(row) for row in _rows(lines, mark) if len(row) > 1)
        if mark == ",":
            return max(widths.values(), default=0)
        return widths.total() if widths.total() > 1 else 0

    return max("\t;|,", key=agreement) if any(map(agreement, "\t;|,")) else ","


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"Cannot split it into cells ({error}). Look for an unclosed quote.") from error


def _regular_block(lines: list[str], separator: str, width: int) -> Block | None:
    """The fast route, for lines that are each one full row."""
    text = "".join(lines)
    if '"' in text and (' "' in text or any(line.count('"') % 2 for line in lines)):
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * _BLOCK_BYTES),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def overlong_row(number: int) -> InputError:
    return InputError(
        f"Row {number} has more cells than the header has names, so its readings may be under the wrong tags. "
        "Look for an unquoted separator or decimal comma, or give header= or separator=."
    )
