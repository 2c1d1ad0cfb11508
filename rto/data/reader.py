"""From a historian export to a table of numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from types import MappingProxyType
from zoneinfo import available_timezones

import pandas as pd

from rto.data.collector import Collector, Tags
from rto.data.files import Source, open_sheet, source_name
from rto.data.layout import Layout, find_layout, upright
from rto.data.numbers import NumberReader
from rto.data.plant_data import PlantData, count_table, count_warnings, fold
from rto.data.times import DATE_ORDERS, Clock
from rto.data.units import same_units
from rto.model.sensors import Sensors, SensorSet, as_sensor_set
from solvers.errors import InputError, Notice, listing, unknown

SENTINELS = (-9999, -32768, -99999)
_LIKELY_SENTINELS = (-999, -999.25, 9999, 32767, 65535, 99999, 999999)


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
    time: str | None = None,
    sentinels: Collection[float] = SENTINELS,
    good_quality: Collection[str | int] | None = None,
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
        separator: the character between the cells of a text file.
        sheet: the name of the sheet in a workbook.
        header: the number of the row of names, counted from 1.
        time: the name of the time column.
        sentinels: numbers that stand for "no reading".
        good_quality: the words or codes of a quality column that mean good.
    """
    sensor_set = None if sensors is None else as_sensor_set(sensors)
    wanted = None if sensor_set is None else sensor_set.tags
    if date_order not in (None, *DATE_ORDERS):
        raise unknown("date_order", date_order, DATE_ORDERS)
    if timezone is not None and timezone not in available_timezones():
        raise unknown("timezone", timezone, sorted(available_timezones()))
    for name, option in (("sentinels", sentinels), ("good_quality", good_quality or ())):
        if isinstance(option, str) or not isinstance(option, Collection):
            raise InputError(f"{name}= must be a list; got {option!r}.")
    if not all(isinstance(code, Real) for code in sentinels):
        raise InputError(f"sentinels= must be numbers; got {sentinels!r}. Text is always a bad reading.")

    with naming(source):
        grid = upright(open_sheet(source, encoding, separator, sheet))
        tags = Tags(wanted)
        layout = _select(find_layout(grid, set(map(fold, wanted or ())), time, header), tags)
        columns = (block[channel.column] for block in grid.blocks(layout.start) for channel in layout.channels)
        numbers = NumberReader(decimal, columns, grid.separator)
        columns.close()
        collector = Collector(layout, tags, numbers, sentinels, good_quality)
        for block in grid.blocks(layout.start):
            collector.add(block)
        if not any(len(piece) for signal in collector.signals.values() for piece in signal.values):
            raise (
                _nothing_to_read(tags)
                if any(tags.seen) and not collector.signals
                else InputError("It has no readings.")
            )
        absent = [tag for tag in wanted or () if tag not in collector.signals]
        clock = Clock(collector.stamps, date_order, timezone or grid.timezone) if layout.channels[0].time else None
        table = collector.table(wanted or list(collector.signals), clock)
        if wanted is None and collector.texts and not table.count().any():
            raise InputError(
                f"It has no good readings, only text such as {listing(map(repr, collector.texts), 3)}. "
                "Check separator=, header= and decimal=."
            )

    bad = count_table({tag: collector.signals[tag].bad for tag in table})
    units = {tag: collector.signals[tag].units for tag in table if collector.signals[tag].units}
    advice = {
        "text": f"The cells say {listing(map(repr, collector.texts), 4)}.",
        "conflict": "They differ at one stamp. If the clocks went back then, give timezone=.",
        "time": "Their stamps are missing, unreadable, or not placed by the order of rows at a clock change.",
    }
    warnings = [*grid.warnings, *numbers.warnings, *(clock.warnings if clock else ()), *collector.warnings]
    warnings += count_warnings(bad, advice) + _sentinel_warnings(table) + _sensor_warnings(sensor_set, units)
    if absent:
        warnings.append(_absence(absent, tags.seen - set(table)))
    return PlantData(table, bad, MappingProxyType(units), tuple(dict.fromkeys(warnings)))


def as_plant_data(data: PlantData | pd.DataFrame, sensors: SensorSet) -> PlantData:
    """The data with a column for each sensor, under the sensor's spelling of its tag."""
    if not isinstance(data, PlantData):
        return read_data(data, sensors=sensors)
    if list(data.table) == sensors.tags:
        return data
    tags = Tags(sensors.tags)
    names = {name: tag for name in data.table if (tag := tags(name))}
    if not names:
        raise _nothing_to_read(tags)
    table = data.table[list(names)].rename(columns=names).reindex(columns=sensors.tags)
    bad = data.bad.loc[list(names)].rename(index=names).reindex(sensors.tags, fill_value=0)
    units = {names[name]: unit for name, unit in data.units.items() if name in names}
    absent = [tag for tag in sensors.tags if tag not in names.values()]
    warnings = [*data.warnings, *_sensor_warnings(sensors, units), *([_absence(absent, tags.seen)] if absent else ())]
    return PlantData(table, bad, MappingProxyType(units), tuple(warnings))


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Start every complaint about a source with its name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from error.__cause__


def _select(layout: Layout, tags: Tags) -> Layout:
    """The layout with only the wanted channels, under their tags."""
    if layout.tag_column is not None:
        return layout
    channels = [replace(channel, tag=tag) for channel in layout.channels if (tag := tags(channel.tag))]
    if repeated := [tag for tag, count in Counter(channel.tag for channel in channels).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(repeated)}. Rename or remove the extra ones.")
    if not channels:
        raise _nothing_to_read(tags)
    return replace(layout, channels=channels)


def _nothing_to_read(tags: Tags) -> InputError:
    if not tags.seen:
        return InputError("It has no column of readings. Check separator= and header=.")
    return InputError(
        f"None of its tags ({listing(sorted(tags.seen))}) is a sensor's. Check the sensors' tag=, or give header=. "
        "A long table needs columns named Tag and Value."
    )


def _absence(absent: list[str], others: Collection[str]) -> Notice:
    notes = [
        f"{tag} (is it {near[0]!r}?)" if i < 6 and (near := get_close_matches(tag, sorted(others), 1)) else tag
        for i, tag in enumerate(absent)
    ]
    return Notice("absent-tags", f"Sensors that are not in the data: {listing(notes)}.")


def _sentinel_warnings(table: pd.DataFrame) -> list[Notice]:
    found = [
        f"{tag} ({extreme:g})"
        for tag, column in table.items()
        for extreme in {column.min(), column.max()}
        if extreme in _LIKELY_SENTINELS
    ]
    words = f"Extremes that look like codes for no reading: {listing(found)}. If so, give sentinels=."
    return [Notice("likely-sentinel", words)] if found else []


def _sensor_warnings(sensors: SensorSet | None, units: dict[str, str]) -> list[Notice]:
    return [
        Notice(
            "not-converted",
            f"The data give {sensor.tag} in {units[sensor.tag]}, but its sensor reads in {sensor.units}. "
            "The numbers were not converted: correct the sensor's units= or the export.",
        )
        for sensor in sensors or ()
        if sensor.units and sensor.tag in units and not same_units(units[sensor.tag], sensor.units)
    ]
