"""A sheet's columns: their names, a sample of their cells, and which of them hold the times."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from rto.data.column_names import fold, is_label, role, suggests_time
from rto.data.numbers import is_number
from rto.data.sheet import Sheet
from rto.data.times import count_kind, is_stamp, is_time_of_day
from rto.model.durations import unit_seconds
from solvers.errors import InputError, unknown

Axis = tuple[int, ...]  # One column of stamps; or a date and a time of day; or a year, a month, a day and so on.

_PARTS = ("year|yyyy|yr|jahr", "month|mo|monat", "day|dd", "hour|hh|hr|stunde", "minute|min", "second|sec|ss")


class Columns:
    """What a sheet's first rows show of its columns.

    Attributes:
        names, roles: by column. A sensor's tag never has another role.
        rows: the first rows of readings.
    """

    def __init__(self, sheet: Sheet, header: int, start: int, tags: Collection[str]) -> None:
        self.names, self.rows = sheet.head[header], sheet.head[start:]
        self.is_sensor = [fold(name) in tags for name in self.names]
        self.roles = [None if known else role(name) for name, known in zip(self.names, self.is_sensor, strict=True)]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows if row[column]]

    def mostly(self, test: Callable[[str], object], column: int) -> bool:
        cells = [cell for cell in self.cells(column)[:20] if is_number(cell) or not is_label(cell)]
        return 2 * sum(map(bool, map(test, cells))) > len(cells)

    def with_role(self, wanted: str) -> list[int]:
        return [i for i, kind in enumerate(self.roles) if kind == wanted]

    def texts(self) -> list[int]:
        """Those of the first columns that hold text, and whose names say nothing of it."""
        return [i for i, kind in enumerate(self.roles[:30]) if not kind and not self.mostly(is_number, i)]

    def named(self, kind: str, names: str | Sequence[str]) -> list[int]:
        """The columns that an option names."""
        found = []
        for name in [names] if isinstance(names, str) else names:
            if not (columns := [i for i, own in enumerate(self.names) if fold(own) == fold(name)]):
                raise unknown(f"{kind} column", name, filter(None, self.names))
            found += columns
        return found

    def ambiguous(self, columns: Sequence[int], what: str, option: str) -> InputError:
        first, second = (self.names[i] for i in columns[:2])
        hint = ": for a laboratory's results, the one that says when the samples were taken" * (option == "time")
        return InputError(f"Both {first!r} and {second!r} could hold the {what}. Choose one with {option}={hint}.")


def time_axes(columns: Columns, time: str | bool | None) -> list[Axis]:
    """Every column, or group of columns, that could say when the readings were taken."""
    if time is False:
        return []
    if isinstance(time, str):
        found = columns.named("time", time)
    elif parts := _parts(columns):
        return [parts]
    else:
        found = _stamps(columns) or columns.with_role("time") or _disguised(columns)
    axes: list[Axis] = []
    for i in found:
        hours = [j for j in (i + 1, i - 1) if 0 <= j < len(columns.names) and columns.mostly(is_time_of_day, j)]
        axes.append((i, hours[0]) if hours and not any(":" in cell for cell in columns.cells(i)) else (i,))
    joined = {axis[1] for axis in axes if len(axis) > 1}
    return [axis for axis in axes if axis[0] not in joined]


def one_axis(columns: Columns, axes: list[Axis]) -> Axis:
    """The only axis that differs from the rest and moves. A time of export is the same in every row."""
    stamps = {axis: [tuple(row[i] for i in axis) for row in columns.rows] for axis in axes}
    moving = [axis for axis in axes if len(set(stamps[axis])) > 1] or axes
    for other in moving[1:]:
        differences = sum(a != b for a, b in zip(stamps[moving[0]], stamps[other], strict=True))
        if differences > 0.1 * len(columns.rows):
            raise columns.ambiguous([moving[0][0], other[0]], "times", "time")
    return moving[0] if moving else ()


def time_unit(name: str) -> float | None:
    """The seconds in a unit of elapsed time, from a name such as `Time [min]` or `time_h`."""
    size = unit_seconds(re.split(r"[\s_/\[(]+", name.rstrip("])"))[-1])
    return None if np.isnan(size) else size


def _stamps(columns: Columns) -> list[int]:
    # One number among the first cells rules a column out, which spares most of the work on a wide table.
    filled = ([row[i] for row in columns.rows[:3] if row[i]] for i in range(len(columns.names)))
    candidates = [i for i, cells in enumerate(filled) if not (cells and all(map(is_number, cells)))]
    return [i for i in candidates if columns.mostly(is_stamp, i)]


def _parts(columns: Columns) -> Axis:
    """The columns of a time that is written as a year, a month, a day and perhaps more."""
    names = ["" if known else fold(name) for name, known in zip(columns.names[:20], columns.is_sensor, strict=False)]
    found = []
    for pattern in _PARTS:
        column = next((i for i, name in enumerate(names) if re.fullmatch(pattern, name)), None)
        if column is None or not columns.mostly(str.isdecimal, column):
            break
        found.append(column)
    return tuple(found) if len(found) >= 3 and not _stamps(columns) else ()


def _disguised(columns: Columns) -> list[int]:
    """Columns of times that are not written as stamps: counts such as Unix time, or text that cannot be read."""
    found = []
    for i, name in enumerate(columns.names):
        is_hinted = suggests_time(name) or (i == 0 and not name)
        if columns.is_sensor[i] or not (is_hinted or i < 3):
            continue
        if columns.mostly(is_number, i):
            counts = np.array([float(cell.replace(",", ".")) for cell in columns.cells(i) if _is_count(cell)])
            # Without a hint in the name, only the large whole counts are unmistakable, and only if they run in order.
            is_ordered = len(counts) > 2 and counts.min() > 6e8 and len(set(np.sign(np.diff(counts))) - {0}) == 1
            is_time = len(counts) and count_kind(counts) and (is_hinted or is_ordered)
        else:
            pattern = r"\d" if suggests_time(name) else r"\d:\d\d|\d{2,4}[-/.]\d\d?[-/.]\d\d"
            is_time = (is_hinted or i == 0) and columns.mostly(re.compile(pattern).search, i)
        if is_time:
            found.append(i)
    return found


def _is_count(cell: str) -> bool:
    return re.fullmatch(r"\d+([.,]\d+)?([eE][-+]?\d+)?", cell) is not None
