"""Write results: a file appears whole or not at all, and users' text stays text."""

from __future__ import annotations

import json
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from solvers.errors import InputError

PathLike = str | os.PathLike[str]

CSV_ENCODING = "utf-8-sig"  # Without the byte-order mark, Excel reads the system's code page.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 0.0)  # Seconds.
_HELD = "It is read-only, or open in another program such as Excel: close it there, and try again."
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_folder(folder: PathLike) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"Expected the path of a folder, got {type(folder).__name__}.")
    return Path(folder)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` if the block ends without an error."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if not _patiently(lambda: temporary.replace(path)):
            kept = temporary.replace(path.with_stem(f"{path.stem}-new-{uuid.uuid4().hex[:4]}"))
            raise InputError(f"Cannot replace {path}. {_HELD} The new contents are in {kept.name}, beside it.")
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def move(source: Path, target: Path) -> None:
    """Put a file in the place of another, in one step."""
    if not _patiently(lambda: source.replace(target)):
        raise InputError(f"Cannot replace {target} with {source}. {_HELD}")


def remove(path: Path) -> None:
    """Remove a file, if it is there."""
    if not _patiently(lambda: path.unlink(missing_ok=True)):
        raise InputError(f"Cannot remove {path}. {_HELD}")


def _patiently(change: Callable[[], object]) -> bool:
    """Whether a change to a file succeeds. Windows refuses while it is open: briefly, if only a scanner has it."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            change()
            return True
        time.sleep(pause)
    return False


def make_folder(path: PathLike) -> Path:
    """Create a folder for results. Call it before long work, so that a bad path costs nothing."""
    with replacing(as_folder(path) / ".writable") as probe:
        probe.touch()
    remove(Path(path, ".writable"))
    return Path(path)


def write_text(text: str, path: PathLike) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(document: Any, path: PathLike) -> None:
    write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", path)


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write Parquet or CSV, as the suffix says. The index is written unless it only counts the rows."""
    labelled = not isinstance(table.index, pd.RangeIndex) or table.index.name is not None
    with replacing(path) as temporary:
        if Path(path).suffix.lower() == ".parquet":
            table.to_parquet(temporary, index=labelled)
        else:
            flat = table.reset_index(allow_duplicates=True) if labelled else table
            spreadsheet_safe(flat).to_csv(temporary, index=False, encoding=CSV_ENCODING)


def spreadsheet_safe(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before any header or text that a spreadsheet would run as a formula."""
    safe = table.rename(columns=as_cell)
    for i, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":  # Text can also be categorical, or Arrow's.
            safe.isetitem(i, table.iloc[:, i].astype(object).map(as_cell))
    return safe


def as_cell(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell


def _unwritable(path: Path, error: OSError) -> InputError:
    reason = "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
    return InputError(f"Cannot write to {path.parent}: {reason or error}. Choose another folder.")
