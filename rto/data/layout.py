"""Where a sheet keeps its header, times, tags, values and qualities."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from rto.data.files import HEAD_ROWS, Sheet, rows_of_sheet, sheet_of_rows
from rto.data.numbers import is_number
from rto.data.plant_data import fold
from rto.data.times import is_stamp, is_time_of_day
from rto.data.units import is_unit
from solvers.errors import InputError, unknown

REMARKS = ("description", "comment", "comments", "note", "notes", "remarks")  # Columns of a list that are not read.
_QUALITY = "quality|qual|q?status|(?:is ?)?good|questionable"
_ROLES = {
    "time": "(ip trend )?time( ?stamp)?|date( ?time)?|ts|zeit(stempel)?|datum|fecha",
    "tag": "tag( ?(name|id))?|name|point( ?name)?|variable|sensor",
    "value": "(ip trend )?value|reading|wert|valor|valeur",
    "quality": f"(ip trend )?({_QUALITY})",
    "units": "(eng(ineering)? ?)?units?( of measure)?|uom|einheit",
    "note": "substituted|annotated",
}


@dataclass
class Channel:
    """A column of values, with the columns that say when they were read and how good they are."""

    tag: str
    column: int
    time: tuple[int, ...]
    units: str = ""
    quality: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Layout:
    """The parts of a sheet. A long table has one channel, whose tags and units stand in columns of their own."""

    names: list[str]
    start: int
    channels: list[Channel]
    tag_column: int | None = None
    units_column: int | None = None


def role(name: str) -> str | None:
    words = fold(re.sub(r"[\[(].*[\])]$", "", name).replace("_", " ").replace("/", " "))
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def upright(sheet: Sheet) -> Sheet:
    """The sheet with a column a tag, if it has its times across the top and a row a tag."""
    for i, row in enumerate(sheet.head):
        if any(map(is_stamp, row[1:3])):
            cells, below = [cell for cell in row[1:20] if cell], [line for line in sheet.head[i + 1 :] if any(line)]
            if len(cells) < 2 or not all(map(is_stamp, cells)):
                continue
            is_named = all(line[0] and not is_number(line[0]) and not any(map(is_stamp, line[:3])) for line in below)
            if below and is_named:
                rows = [["time", *row[1:]], *rows_of_sheet(sheet, i + 1)]
                turned = sheet_of_rows(list(zip(*rows, strict=True)))
                return replace(turned, separator=sheet.separator, warnings=sheet.warnings)
    return sheet


def find_header(sheet: Sheet, is_known: Callable[[str], object], header: int | None = None) -> int:
    """The row with most known names, else with most different words; the first such above the data."""
    if header is not None and not (isinstance(header, int) and 1 <= header <= len(sheet.head)):
        raise InputError(f"header= must be a row number from 1 to {len(sheet.head)}; got {header!r}.")
    if sheet.header is not None or header is not None:
        return (header or 1) - 1
    scores = {}
    for i, row in enumerate(sheet.head):
        cells = [cell for cell in row if cell]
        if any(map(is_stamp, cells[:3])):
            continue
        numbers = sum(map(is_number, cells))
        known = sum(bool(is_known(cell)) for cell in set(cells)) if numbers < len(cells) or not i else 0
        if (known or 2 * numbers < len(cells)) and not any(map(is_stamp, cells)):
            words = {cell for cell in row[1:] if cell and not is_number(cell)}
            is_title = i + 1 < len(sheet.head) and not any(sheet.head[i + 1])
            scores[i] = (known if 2 * len(cells) > len(row) or known > 1 else 0, len(words), known, not is_title, -i)
    if not scores:
        raise InputError(
            f"Found no header in the first {HEAD_ROWS} rows. Put a row of names above the columns, or give its row "
            "number as header=."
        )
    return max(scores, key=lambda i: scores[i])


def find_layout(sheet: Sheet, tags: Collection[str], time: str | None, header: int | None) -> Layout:
    """Work out a sheet's layout. `tags` are the folded tags of the sensors, which never play another role."""
    row = find_header(sheet, lambda name: fold(name) in tags or role(name), header)
    names = sheet.head[row]
    roles = [None if fold(name) in tags else role(name) for name in names]
    start, units = _skip_header_rows(sheet, row)
    cells = [[line[i] for line in sheet.head[start:] if line[i]] for i in range(len(names))]
    times = _time_columns(names, roles, cells, time)
    if "tag" in roles and "value" in roles and roles.count("value") == 1:
        quality = [i for i, kind in enumerate(roles) if kind == "quality"]
        channel = Channel("", roles.index("value"), times[0] if times else (), quality=quality)
        return Layout(names, start, [channel], roles.index("tag"), roles.index("units") if "units" in roles else None)

    timing = {i for columns in times for i in columns}
    # Exports of stored events give each tag a time column of its own, just before its values.
    paired = len(times) > 1 and all(columns[-1] + 1 not in {*timing, len(names)} for columns in times)
    if len(times) > 1 and not paired:
        raise InputError(f"Both {names[times[0][0]]!r} and {names[times[1][0]]!r} hold times. Choose one with time=.")
    folded = set(map(fold, names))
    channels: list[Channel] = []
    qualities: dict[int, str] = {}
    for i, name in enumerate(names):
        if i in timing or roles[i] == "note" or (not name and i - 1 not in timing):
            continue
        own = next((columns for columns in reversed(times) if columns[0] < i), times[0] if times else ())
        suffixed = re.fullmatch(rf"(.+?)[ ._:(\[-]+({_QUALITY}|q)[)\]]?", fold(name))
        if roles[i] == "quality" and all(cell.isdecimal() or not is_number(cell) for cell in cells[i]):
            qualities[i] = ""
        elif suffixed and fold(name) not in tags and any(_stem(other) == suffixed[1] for other in folded):
            qualities[i] = suffixed[1]
        elif tag := (name if name and not (paired and roles[i] == "value") else _name_nearby(sheet, row, i, roles)):
            tag, stated = _split_units(tag, tags)
            channels.append(Channel(tag, i, own, units[i] or stated))
    _attach_qualities(channels, qualities, names)
    return Layout(names, start, channels)


def _stem(name: str) -> str:
    return re.sub(r"[ ._:]+(value|pv)$| [\[(].*[\])]$", "", fold(name))


def _name_nearby(sheet: Sheet, row: int, column: int, roles: list[str | None]) -> str:
    """The tag of a (time, value) pair of columns, written over its times or in the row above."""
    if not roles[column - 1] and sheet.head[row][column - 1]:
        return sheet.head[row][column - 1]
    above = sheet.head[row - 1] if row and sheet.head[row][column] else None
    return (above[column] or above[column - 1] if above else "") or sheet.head[row][column]


def _split_units(name: str, tags: Collection[str]) -> tuple[str, str]:
    """`FI-101 [kg/h]` as a tag and its units. `X[A]` is a tag."""
    match = re.fullmatch(r"(.+?) +[\[(](.+)[\])]", name)
    if match and fold(name) not in tags and (fold(match[1]) in tags or is_unit(match[2])):
        return match[1], match[2]
    return (_stem(name) if fold(name) not in tags and _stem(name) in tags else name), ""


def _skip_header_rows(sheet: Sheet, header: int) -> tuple[int, list[str]]:
    """The first row of data, and the units found above it."""
    head = sheet.head
    units = next((["", *row[1:]] for row in head[:header] if role(row[0]) == "units"), [""] * len(head[0]))
    timed = any(is_stamp(cell) for row in head[header + 1 : header + 20] for cell in row)
    start = header + 1
    for row in head[start:]:
        cells = [cell for cell in row if cell not in ("", "-", "1")]
        if any(map(is_stamp, cells)):
            break
        if role(row[0]) == "units":
            units = ["", *row[1:]]
        elif any(map(is_number, cells)):
            break
        elif cells and 2 * sum(map(is_unit, cells)) >= len(cells) - timed and any(map(is_unit, cells)):
            units = units if any(units) else row
        elif (any(row) or sheet.header is not None) and not timed:
            break
        start += 1
    return start, [re.sub(r"^[\[(](.*)[\])]$|^-$", r"\1", unit) for unit in units]


def _time_columns(
    names: list[str], roles: list[str | None], cells: list[list[str]], time: str | None
) -> list[tuple[int, ...]]:
    """Each time axis, as one column or as a date column and a time-of-day column."""

    def mostly(test: Callable[[str], bool], i: int) -> bool:
        return 2 * sum(map(test, cells[i][:20])) > len(cells[i][:20])

    if time is not None:
        columns = [i for i, name in enumerate(names) if fold(name) == fold(time)]
        if not columns:
            raise unknown("time column", time, filter(None, names))
    else:
        columns = [i for i in range(len(names)) if mostly(is_stamp, i)]
        columns = columns or [i for i, kind in enumerate(roles) if kind == "time"]
    axes: list[tuple[int, ...]] = []
    for i in columns:
        hours = [j for j in (i + 1, i - 1) if 0 <= j < len(names) and mostly(is_time_of_day, j)]
        axes.append((i, hours[0]) if hours and not any(":" in cell for cell in cells[i]) else (i,))
    return axes


def _attach_qualities(channels: list[Channel], qualities: dict[int, str], names: list[str]) -> None:
    """A quality column covers the tag it names; else the tag before it if its name recurs; else the whole row."""
    for column, stem in qualities.items():
        if stem:
            covered = [channel for channel in channels if _stem(channel.tag) == stem]
        else:
            before = [channel for channel in channels if channel.column < column]
            is_repeated = sum(fold(names[i]) == fold(names[column]) for i in qualities) > 1
            covered = before[-1:] if is_repeated else channels
        for channel in covered:
            channel.quality.append(column)
