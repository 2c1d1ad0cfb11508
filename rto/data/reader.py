"""From a historian export to a table of numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cache
from inspect import signature
from numbers import Real
from types import MappingProxyType
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from rto.data.collector import Collector
from rto.data.column_names import fold
from rto.data.columns import time_unit
from rto.data.files import Source, naming, open_sheet
from rto.data.header import upright
from rto.data.layout import Chosen, Layout, find_layout
from rto.data.numbers import NumberReader
from rto.data.plant_data import PlantData, count_table, count_warnings, signals_of
from rto.data.quality import Quality, decisive
from rto.data.sheet import Sheet
from rto.data.signals import Recording, stored_cells
from rto.data.storage import Stated, stated_storage
from rto.data.tabulation import Tabulation
from rto.data.tags import Tags
from rto.data.times import DATE_ORDERS, Clock
from rto.data.units import same_units
from rto.model.sensors import Sensors, SensorSet, as_sensor_set
from solvers.errors import InputError, Notice, listing, unknown

SENTINELS = (-9999, -32768, -99999)
_LIKELY_SENTINELS = (-999, -999.25, 9999, 32767, 65535, 99999, 999999)
_timezones = cache(available_timezones)


def read_data(
    source: Source,
    *,
    sensors: Sensors | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    time: str | bool | None = None,
    sentinels: Collection[float] = SENTINELS,
    good_quality: Collection[str | int] | None = None,
    tag: str | Sequence[str] | None = None,
    value: str | None = None,
    quality: str | Sequence[str] | bool | None = None,
    storage: Stated | Mapping[str, Stated] | None = None,
) -> PlantData:
    """Read plant data, wide or long. Bad readings become missing and are counted.

    The options are for what a source leaves open: an error or a warning names the one that is needed.

    Args:
        source: the path of a CSV, Excel or Parquet file, or a DataFrame.
        sensors: read only these sensors' tags, matched whatever their case and spacing, and check their units.
        decimal: the decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        timezone: the zone of the plant's clock, such as "Europe/Berlin". Resolves clock changes.
        encoding: the encoding of a text file.
        separator: the character between the cells of a text file. A space stands for any run of spaces.
        sheet: the name of the sheet in a workbook.
        header: the number of the row of names, counted from 1.
        time: the name of the time column, or False if the rows have no times.
        sentinels: numbers that stand for "no reading".
        good_quality: the words or codes of a quality column that mean good.
        tag: the name of a long table's column of tags; or of several, which are joined with dots.
        value: the name of a long table's column of values.
        quality: the names of the quality columns to go by, or False for none.
        storage: how the tags were stored, for all or by tag: "sampled", "step", "line" or "lab"; or with the
            compression's deviation, ("step", 0.5). It is recognized for the tags that are left out.
    """
    sensor_set = None if sensors is None else as_sensor_set(sensors)
    wanted = None if sensor_set is None else sensor_set.tags
    chosen = Chosen(time, tag, value, quality)
    _check_options(date_order, timezone, sentinels, good_quality, chosen)

    with naming(source):
        grid = upright(open_sheet(source, encoding, separator, sheet))
        tags = Tags(wanted)
        layout = _select(find_layout(grid, set(map(fold, wanted or ())), chosen, header), tags)
        qualities = _qualities(layout, good_quality)
        numbers = _number_reader(grid, layout, decimal)
        collector = Collector(layout, tags, numbers, sentinels, qualities).gather(grid)
        if tags.shorten():
            collector = Collector(layout, tags, numbers, sentinels, qualities).gather(grid)
        found = [tag for track in collector.tracks.values() for tag in track.tags]
        if not found:
            raise _nothing_to_read(tags) if tags.unwanted and layout.tag_columns else InputError("It has no readings.")
        axis = layout.channels[0].time
        clock = Clock(collector.stamps, date_order, timezone or grid.timezone) if axis else None
        laid = Tabulation(list(collector.tracks.values()), wanted or found, clock, collector.bad)
        table = laid.table
        bad = count_table({tag: collector.bad[tag] for tag in table})
        advice = _advice(collector, qualities)
        if set(bad) - {"empty"} and not any(column.count() for _, column in table.items()):
            raise _nothing_good(bad, advice)
        stated = _stated(storage, list(table))

    units = {tag: collector.units[tag] for tag in table if tag in collector.units}
    warnings = [*grid.warnings, *numbers.warnings, *(clock.warnings if clock else ()), *collector.warnings]
    warnings += laid.warnings + count_warnings(bad, advice) + _sentinel_warnings(table)
    warnings += _sensor_warnings(sensor_set, units, found, tags) + _unread_warnings(layout, tags, collector.labels)
    if good_quality is not None and not qualities:
        words = "Found no quality column, so good_quality= has no effect. Name the column with quality=."
        warnings.append(Notice("unused-option", words))
    recording = Recording(laid.outages, stated, time_unit=time_unit(layout.columns.names[axis[0]]) if axis else None)
    return PlantData(table, bad, MappingProxyType(units), tuple(dict.fromkeys(warnings)), recording)


OPTIONS = tuple(name for name in signature(read_data).parameters if name not in ("source", "sensors"))


def as_plant_data(data: PlantData | Source, sensors: SensorSet) -> PlantData:
    """The data with a column for each sensor, under the sensor's spelling of its tag."""
    if not isinstance(data, PlantData):
        return read_data(data, sensors=sensors)
    if list(data.table) == sensors.tags and not data.units:
        return data
    tags = Tags(sensors.tags)
    names = {name: tag for name, tag in zip(data.table, tags.of_all(list(data.table)), strict=True) if tag}
    if not names:
        raise _nothing_to_read(tags)

    def renamed(by_name: Mapping) -> dict:
        return {names[name]: entry for name, entry in by_name.items() if name in names}

    table = data.table[list(names)].rename(columns=names).reindex(columns=sensors.tags)
    bad = data.bad.loc[list(names)].rename(index=names).reindex(sensors.tags, fill_value=0)
    units, old = renamed(data.units), signals_of(data).recording
    recording = Recording(renamed(old.outages), renamed(old.stated), renamed(old.storage), old.time_unit)
    warnings = dict.fromkeys([*data.warnings, *_sensor_warnings(sensors, units, names.values(), tags)])
    return PlantData(table, bad, MappingProxyType(units), warnings, recording)


def _check_options(
    date_order: str | None, timezone: str | None, sentinels: object, good_quality: object, chosen: Chosen
) -> None:
    if date_order not in (None, *DATE_ORDERS):
        raise unknown("date_order", date_order, DATE_ORDERS)
    if timezone is not None and timezone not in _timezones():
        raise unknown("timezone", timezone, sorted(_timezones()))
    for name, option in (("sentinels", sentinels), ("good_quality", () if good_quality is None else good_quality)):
        if isinstance(option, str) or not isinstance(option, Collection):
            raise InputError(f"{name}= must be a list; got {option!r}.")
        if name == "sentinels" and not all(isinstance(code, Real) for code in option):
            raise InputError(f"sentinels= must be numbers; got {sentinels!r}. Text is always a bad reading.")
    for name, option in vars(chosen).items():
        is_list = name in ("tag", "quality") and isinstance(option, list | tuple)
        if not (option is None or option is False or isinstance(option, str) or is_list):
            raise InputError(f"{name}= must be the name of a column; got {option!r}.")


def _select(layout: Layout, tags: Tags) -> Layout:
    """The layout with only the wanted channels, under their tags."""
    if layout.tag_columns:
        return layout
    found = tags.of_all([channel.tag for channel in layout.channels])
    channels = [replace(channel, tag=tag) for channel, tag in zip(layout.channels, found, strict=True) if tag]
    if repeated := [tag for tag, count in Counter(channel.tag for channel in channels).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(repeated)}. Rename or remove the extra ones.")
    if not channels:
        raise _nothing_to_read(tags)
    return replace(layout, channels=channels)


def _qualities(layout: Layout, good: Collection[str | int] | None) -> dict[int, Quality]:
    """A judge for each quality column to go by. The channels forget the others."""
    columns = layout.columns
    every = {i for channel in layout.channels for i in channel.quality}
    judges = {i: Quality(columns.names[i], good, columns.cells(i)) for i in every}
    for channel in layout.channels:
        channel.quality = list(decisive({i: judges[i] for i in channel.quality}))
    return {i: judges[i] for channel in layout.channels for i in channel.quality}


def _number_reader(grid: Sheet, layout: Layout, decimal: str | None) -> NumberReader:
    blocks = grid.blocks(layout.body.start)
    return NumberReader(decimal, ([block[c.column] for c in layout.channels] for block in blocks), grid.separator)


def _stated(storage: Stated | Mapping[str, Stated] | None, known: list[str]) -> dict:
    tags, stated = Tags(known), {}
    for name, choice in stated_storage(storage, known).items():
        if (tag := tags(name)) is None:
            raise unknown("tag in storage=:", name, known)
        stated[tag] = choice
    return stated


def _advice(collector: Collector, qualities: Mapping[int, Quality]) -> dict[str, str]:
    """What to add to the count of bad readings, by reason."""
    verdicts = (
        f"{each.name!r} says {listing(map(repr, each.rejected), 4)}" for each in qualities.values() if each.rejected
    )
    return {
        "text": f"The cells say {listing(map(repr, collector.texts), 4)}.",
        "quality": f"The column {listing(verdicts, 2)}. If any of that is good, give good_quality=.",
        "conflict": "They differ at one stamp. If the clocks went back then, give timezone=.",
        "time": "Their stamps are missing, unreadable, or not placed by the order of rows at a clock change.",
    }


def _nothing_good(bad: pd.DataFrame, advice: Mapping[str, str]) -> InputError:
    counts = bad.sum().drop("empty", errors="ignore")
    causes = " ".join(f"For {reason}: {count:,}. {advice.get(reason, '')}".strip() for reason, count in counts.items())
    if list(counts.index) == ["text"]:
        causes += " Check separator=, header= and decimal=."
    if "conflict" in counts:
        causes += " If it has a row for each reading, name its columns with tag= and value=."
    return InputError(f"It has no good readings. {causes}")


def _nothing_to_read(tags: Tags) -> InputError:
    if not tags.seen:
        return InputError("It has no column of readings. Check separator= and header=.")
    return InputError(
        f"None of its tags ({listing(sorted(tags.unwanted))}) is a sensor's. Check the sensors' tags, or give header=. "
        "If it has a row for each reading, name its columns with tag= and value=."
    )


def _sentinel_warnings(table: pd.DataFrame) -> list[Notice]:
    found = []
    for tag, column in table.items():
        _, values = stored_cells(column)
        extremes = {np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)}
        found += [f"{tag} ({extreme:g})" for extreme in extremes if extreme in _LIKELY_SENTINELS]
    words = f"Extremes that look like codes for no reading: {listing(found)}. If so, give sentinels=."
    return [Notice("likely-sentinel", words)] if found else []


def _sensor_warnings(
    sensors: SensorSet | None, units: Mapping[str, str], found: Collection[str], tags: Tags
) -> list[Notice]:
    """For sensors whose units are not the data's, and those that are not in the data."""
    warnings = [
        Notice(
            "not-converted",
            f"The data give {sensor.tag} in {units[sensor.tag]}, but its sensor reads in {sensor.units}. "
            "The numbers were not converted: correct the sensor's units= or the export.",
        )
        for sensor in sensors or ()
        if sensor.units and sensor.tag in units and not same_units(units[sensor.tag], sensor.units)
    ]
    present = set(found)
    if absent := [sensor.tag for sensor in sensors or () if sensor.tag not in present]:
        others = sorted(tags.unwanted)
        notes = [
            f"{tag} (is it {near[0]!r}?)" if i < 6 and (near := get_close_matches(tag, others, 1)) else tag
            for i, tag in enumerate(absent)
        ]
        warnings.append(Notice("absent-tags", f"Sensors that are not in the data: {listing(notes)}."))
    return warnings + tags.warnings


def _unread_warnings(layout: Layout, tags: Tags, labels: Collection[str]) -> list[Notice]:
    warnings = []
    if labels:
        warnings.append(Notice("label-rows", f"Rows that hold no readings were skipped: {listing(labels)}."))
    if unused := layout.unused():
        words = f"Columns that were not read: {listing(unused, 12)}. If one holds qualities, give quality=."
        warnings.append(Notice("unused-columns", words))
    if layout.tag_columns and tags.unwanted:
        warnings.append(Notice("unused-tags", f"Tags that no sensor has were not read: {listing(tags.unwanted)}."))
    return warnings
