"""Where a sheet keeps its times, tags, values and qualities."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from rto.data.column_names import QUALITY, fold, role, stem
from rto.data.columns import Axis, Columns, one_axis, time_axes
from rto.data.header import Body, find_body, find_header
from rto.data.long_table import check_unmixed, naming_sensors, tag_column, value_column
from rto.data.numbers import is_number
from rto.data.quality import is_code, is_verdict
from rto.data.sheet import Sheet
from rto.data.units import is_unit
from solvers.errors import InputError


@dataclass(frozen=True)
class Chosen:
    """The columns that the user named. False says that there is none."""

    time: str | bool | None = None
    tag: str | Sequence[str] | None = None
    value: str | None = None
    quality: str | Sequence[str] | bool | None = None


@dataclass
class Channel:
    """A column of values, with the columns that say when they were read and how good they are."""

    tag: str
    column: int
    time: Axis
    units: str = ""
    quality: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Layout:
    """The parts of a sheet. A long table has one channel, whose tags and units stand in columns of their own."""

    columns: Columns
    body: Body
    channels: list[Channel]
    tag_columns: tuple[int, ...] = ()
    joiner: str = "."  # Between the parts of a tag, such as a sample point and an analysis.
    units_column: int | None = None

    @property
    def is_named_by_title(self) -> bool:
        """Whether its columns of readings are all just called Value."""
        return all(self.columns.roles[channel.column] == "value" for channel in self.channels)

    def unused(self) -> list[str]:
        """The names of the columns that are not read."""
        used = {*self.tag_columns, self.units_column}
        used |= {i for channel in self.channels for i in (channel.column, *channel.time, *channel.quality)}
        names = enumerate(self.columns.names)
        return [name or f"column {i + 1}" for i, name in names if i not in used and (name or self.columns.cells(i))]


def find_layout(sheet: Sheet, tags: Collection[str], chosen: Chosen, header: int | None) -> Layout:
    """Work out a sheet's layout. `tags` are the folded tags of the sensors."""
    named = {fold(name) for name in (chosen.time, chosen.tag, chosen.value) if isinstance(name, str)}
    row = find_header(sheet, lambda name: fold(name) in tags or fold(name) in named or role(name), header)
    body = find_body(sheet, row)
    columns = Columns(sheet, row, body.start, tags)
    axes = time_axes(columns, chosen.time)
    if chosen.quality is not None:
        quality = [] if isinstance(chosen.quality, bool) else columns.named("quality", chosen.quality)
        columns.roles = [
            "quality" if i in quality else "note" if kind == "quality" else kind for i, kind in enumerate(columns.roles)
        ]
    for i in (i for axis in axes for i in axis):
        columns.roles[i] = "time"
    return _long(sheet, columns, body, axes, tags, chosen) or _wide(sheet, row, columns, body, axes, tags, chosen)


def _long(
    sheet: Sheet, columns: Columns, body: Body, axes: list[Axis], tags: Collection[str], chosen: Chosen
) -> Layout | None:
    """The layout of a table with a row for each reading, if this is one."""
    values = columns.named("value", chosen.value) if chosen.value else columns.with_role("value")
    if chosen.tag:
        parts, joiner = tuple(columns.named("tag", chosen.tag)), "."
    else:
        parts, joiner = naming_sensors(sheet, columns, body, tags)
        if not parts and values and not any(columns.is_sensor):
            parts = tag_column(columns)
        check_unmixed(sheet, columns, body, parts)
    if not parts:
        if chosen.value:
            raise InputError("value= is for a table with a row for each reading. Name its column of tags with tag=.")
        return None
    if not values:
        if any(columns.is_sensor):
            return None
        values = [i for i, kind in enumerate(columns.roles) if not kind and i not in parts]
        values = [i for i in values if columns.mostly(is_number, i)]
    units, quality = columns.with_role("units"), columns.with_role("quality")
    if not quality and chosen.quality is None:  # Under any name, a column that says Good and Bad is one of qualities.
        quality = [i for i in columns.texts() if i not in parts and columns.mostly(is_verdict, i)]
    channel = Channel("", value_column(columns, values), one_axis(columns, axes), "", quality)
    return Layout(columns, body, [channel], parts, joiner, units[0] if units else None)


def _wide(
    sheet: Sheet, row: int, columns: Columns, body: Body, axes: list[Axis], tags: Collection[str], chosen: Chosen
) -> Layout:
    """The layout of a table with a column for each tag."""
    names, roles = columns.names, columns.roles
    timing = {i for axis in axes for i in axis}
    # Exports of stored events give each tag a time column of its own, just before its values.
    paired = len(axes) > 1 and all(max(axis) + 1 not in {*timing, len(names)} for axis in axes)
    starts = {axis[0]: axis for axis in axes} if paired else {}
    axis = axes[0] if paired else one_axis(columns, axes)
    stems = set(map(stem, names))
    channels: list[Channel] = []
    qualities: dict[int, str] = {}
    for i, name in enumerate(names):
        axis = starts.get(i, axis)
        if i in timing or roles[i] in ("note", "time") or (not name and i - 1 not in timing):
            continue
        owner = "" if columns.is_sensor[i] else _owner(name, stems)
        is_chosen = roles[i] == "quality" and (chosen.quality is not None or "good" in fold(name))
        if is_chosen or (roles[i] == "quality" and all(is_code(c) or not is_number(c) for c in columns.cells(i))):
            qualities[i] = owner
        elif owner:
            qualities |= {i: owner} if chosen.quality is None else {}
        elif tag := (_name_nearby(sheet, row, i, tags, paired) if not name or roles[i] == "value" else name):
            tag, stated = _split_units(tag, tags)
            channels.append(Channel(tag, i, axis, body.units[i] or stated))
    _attach_qualities(channels, qualities, names)
    return Layout(columns, body, channels)


def _owner(name: str, stems: Collection[str]) -> str:
    """The tag whose quality a column such as `FI-101.Quality` or `Status (FI-101)` holds."""
    for pattern in (rf"(.+?)[ ._:/(\[-]+(?:{QUALITY}|q)[)\]]?", rf"(?:{QUALITY}|q)[ ._:/(\[-]+(.+?)[)\]]?"):
        match = re.fullmatch(pattern, fold(name))
        if match and (match[1] in stems or stem(match[1]) in stems):
            return stem(match[1])
    return ""


def _name_nearby(sheet: Sheet, row: int, column: int, tags: Collection[str], paired: bool) -> str:
    """The tag of a column that is nameless or just called Value: written over its times, or in the rows above."""
    names = sheet.head[row]
    if names[column] and not paired and names.count(names[column]) > 1 and row:
        return sheet.head[row - 1][column] or names[column]
    if names[column] and not paired:
        titles = {word for line in sheet.head[:row] for cell in line for word in (cell, cell.rpartition(":")[2])}
        named = [title.strip() for title in titles if fold(title) in tags]
        return named[0] if len(named) == 1 else names[column]
    if names[column - 1] and not role(names[column - 1]):
        return names[column - 1]
    above = sheet.head[row - 1] if row and names[column] else None
    return (above[column] or above[column - 1] if above else "") or names[column]


def _split_units(name: str, tags: Collection[str]) -> tuple[str, str]:
    """`FI-101 [kg/h]` as a tag and its units. `X[A]` is a tag."""
    match = re.fullmatch(r"(.+?) +[\[(](.+)[\])]", name)
    if match and fold(name) not in tags and (fold(match[1]) in tags or is_unit(match[2])):
        return match[1], match[2]
    return (stem(name) if fold(name) not in tags and stem(name) in tags else name), ""


def _attach_qualities(channels: list[Channel], qualities: dict[int, str], names: list[str]) -> None:
    """A quality column covers the tag it names; else the tag before it if its name recurs; else the whole row."""
    by_stem = defaultdict(list)
    for channel in channels:
        by_stem[stem(channel.tag)].append(channel)
    by_column = {channel.column: channel for channel in channels}
    recurrences = Counter(fold(names[i]) for i in qualities)
    for column, owner in qualities.items():
        if owner:
            covered = by_stem[owner]
        elif recurrences[fold(names[column])] > 1:
            covered = next(([by_column[i]] for i in range(column, -1, -1) if i in by_column), [])
        else:
            covered = channels
        for channel in covered:
            channel.quality.append(column)
