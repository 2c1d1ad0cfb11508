"""A sweep's points kept in a table."""

from __future__ import annotations

import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from rto.data.column_names import REMARKS, fold
from rto.data.files import Source, naming, open_sheet, source_name
from rto.data.header import find_header
from rto.data.numbers import NumberReader, as_text
from solvers.errors import InputError


def read_points(
    source: Source,
    labels: Collection[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A row for each point. The columns in `labels` hold names, and all others numbers. Empty rows are skipped."""
    with naming(source):
        grid = open_sheet(source, encoding, separator, sheet)
        header = next(i for i, row in enumerate(grid.head) if any(row))
        if not all(grid.head[header]):  # Perhaps a title.
            header = find_header(grid, lambda name: False)
        names = grid.head[header]
        columns = [pa.concat_arrays(parts) for parts in zip(*grid.blocks(header + 1), strict=True)]
        if not columns:
            raise InputError("It lists no points.")
        figures = [cells for name, cells in zip(names, columns, strict=True) if name not in labels]
        numbers = NumberReader(decimal, [figures], grid.separator)
        read = [
            _labels(cells) if name in labels else numbers(cells) for name, cells in zip(names, columns, strict=True)
        ]
        rows = np.flatnonzero(~np.all([empty for _, empty in read], axis=0))
        table = {}
        for i, (name, (values, empty)) in enumerate(zip(names, read, strict=True)):
            if (not name and empty.all()) or (fold(name) in REMARKS and np.isnan(values).any()):
                continue
            if not name or name in table:
                raise InputError(f"Column {i + 1} needs a name of its own. Name it, or remove it.")
            if (bad := rows[(empty if name in labels else ~np.isfinite(values))[rows]]).size:
                kind, cell = "name" if name in labels else "finite number", as_text(columns[i])[bad[0]].as_py()
                raise InputError(f"Row {header + 2 + bad[0]}: {name} must be a {kind}; got {cell!r}.")
            table[name] = _whole(values[rows], header + 2 + rows) if name == "seed" else values[rows]
    for note in (*grid.warnings, *numbers.warnings):
        warnings.warn(f"{source_name(source)}: {note}", stacklevel=2)
    return pd.DataFrame(table)


def _labels(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    texts = as_text(cells).to_numpy(zero_copy_only=False)
    return texts, texts == ""


def _whole(seeds: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Past 2**53, a seed that was read as a number may have lost its last digits."""
    if (bad := rows[(seeds % 1 != 0) | (np.abs(seeds) >= 2**53)]).size:
        raise InputError(f"Row {bad[0]}: seed must be a whole number of at most 15 digits.")
    return seeds.astype(np.int64)
