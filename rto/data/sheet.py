"""A source as a sheet: its first rows as text, and all its rows in blocks of columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from decimal import Decimal
from itertools import islice

import pandas as pd
import pyarrow as pa

from solvers.errors import InputError, Notice

Block = list[pa.Array]

HEAD_ROWS = 200
MOST_COLUMNS = 50_000
BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class Sheet:
    """A grid of cells. `blocks(start)` gives the rows from `start` on, so that a large file is never held whole."""

    head: list[list[str]]
    blocks: Callable[[int], Iterator[Block]]
    header: int | None = None  # Known for sources that name their columns.
    separator: str | None = None
    timezone: tzinfo | str | None = None
    warnings: list[Notice] = field(default_factory=list)


def cell_text(cell: object) -> str:
    """A typed cell as text. Numbers are written with no decimal mark, so they suit text cells that use either."""
    if isinstance(cell, str):
        return cell.strip().strip("\0")
    if isinstance(cell, float | Decimal) and math.isfinite(cell):
        if cell == int(cell):
            return str(int(cell))
        sign, digits, exponent = Decimal(str(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if pd.isna(cell) is True else str(cell).strip()


def text_column(cells: Iterable[object]) -> pa.Array:
    return pa.array([cell_text(cell) for cell in cells], pa.string())


def head_of(rows: Iterable[Sequence[object]]) -> list[list[str]]:
    """The first rows as text, all of one width."""
    head = []
    for row in islice(rows, HEAD_ROWS):
        if len(row) > MOST_COLUMNS:
            raise InputError(f"It has {len(row):,} columns; the limit is {MOST_COLUMNS:,}. Export fewer tags.")
        head.append([cell_text(cell) for cell in row])
    if not any(map(any, head)):
        raise InputError("It holds no table.")
    width = max(map(len, head))
    return [row + [""] * (width - len(row)) for row in head]


def spans(start: int, stop: int, width: int) -> Iterator[slice]:
    """The rows of each block."""
    step = max(BLOCK_CELLS // width, 1)
    return (slice(first, first + step) for first in range(start, stop, step))


def sheet_of_rows(rows: Sequence[Sequence[object]]) -> Sheet:
    def blocks(start: int) -> Iterator[Block]:
        for span in spans(start, len(rows), len(rows[0])):
            yield [text_column(cells) for cells in zip(*rows[span], strict=True)]

    return Sheet(head_of(rows), blocks)


def rows_of_sheet(sheet: Sheet, start: int) -> list[tuple[object, ...]]:
    return [row for block in sheet.blocks(start) for row in zip(*(cells.to_pylist() for cells in block), strict=True)]


def overlong_row(number: int) -> InputError:
    return InputError(
        f"Row {number} has more cells than the header has names, so its readings may be under the wrong tags. "
        "Look for an unquoted separator or decimal comma, or give header= or separator=."
    )
