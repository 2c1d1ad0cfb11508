"""Sensor lists kept in a table."""

from __future__ import annotations

import math
import re
import warnings
from difflib import get_close_matches

import pyarrow as pa

from rto.data.column_names import REMARKS, fold, is_label
from rto.data.files import Source, naming, open_sheet, source_name
from rto.data.header import find_header
from rto.data.numbers import NumberReader
from rto.data.sheet import cell_text, rows_of_sheet
from rto.model.sensors import Sensor, SensorSet
from solvers.errors import InputError, Notice, listing, unknown

_NUMERIC = ("sigma", "relative", "low", "high")
_COLUMNS = ("variable", "tag", "units", *_NUMERIC, "delay")
_SYNONYMS = {"unit": "units", "min": "low", "max": "high"}


def read_sensors(
    source: Source,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> SensorSet:
    """Read sensors from a table with a row for each.

    Its columns are `variable`, `sigma` or `relative` (0.05 or 5%), and any of `tag`, `units`, `low`, `high`,
    `delay` (4h or 4:00) and `description`. A percentage under `sigma` is relative too.

    Args:
        source: the path of a CSV, Excel or Parquet file, or a DataFrame.
        decimal: the decimal mark, "." or ",", if the table leaves it open.
        encoding: the encoding of a text file.
        separator: the character between the cells of a text file.
        sheet: the name of the sheet in a workbook.
    """
    return sensors_in(source, decimal, encoding, separator, sheet)


def sensors_in(
    source: Source,
    decimal: str | None,
    encoding: str | None,
    separator: str | None,
    sheet: str | None,
    read_elsewhere: tuple[str, ...] = (),
) -> SensorSet:
    """The sensors of a table whose columns `read_elsewhere` are the caller's to use."""
    with naming(source):
        grid = open_sheet(source, encoding, separator, sheet)
        header = find_header(grid, lambda name: fold(name) in _COLUMNS)
        names = _column_names(grid.head[header])
        delay_unit = "".join(map(_delay_unit, grid.head[header]))
        rows = {
            number: {name: text for name, cell in zip(names, line, strict=True) if (text := _filled(cell))}
            for number, line in enumerate(rows_of_sheet(grid, header + 1), header + 2)
        }
        figures = [
            row[name].rstrip("% \u00a0") for row in rows.values() for name in (*_NUMERIC, "delay") if name in row
        ]
        numbers = NumberReader(decimal, [[pa.array(figures, pa.string())]], grid.separator)
        sensors = []
        for number, row in rows.items():
            try:
                if row.keys() & _COLUMNS:
                    sensors.append(_sensor(row, numbers, delay_unit))
            except InputError as error:
                raise InputError(f"Row {number}: {error}") from None
        notes = [*grid.warnings, *numbers.warnings]
        if _ends_with_total(sensors):
            notes.append(Notice("label-rows", f"The row {sensors.pop().variable!r} is a total, and was skipped."))
        if not sensors:
            raise InputError("It lists no sensors.")
        if ignored := [name for name in names if name not in ("", *_COLUMNS, *REMARKS, *read_elsewhere)]:
            words = f"Ignored the columns {listing(ignored)}. Those read are {listing(_COLUMNS, 8)}."
            notes.append(Notice("ignored-columns", words))
        for note in notes:  # A sensor set has no place for warnings of its own.
            warnings.warn(f"{source_name(source)}: {note}", stacklevel=3)
        return SensorSet(sensors)


def _filled(cell: object) -> str:
    """A cell's text. A dash is how people leave one empty, and a fence is left from pasting Markdown."""
    text = cell_text(cell)
    return "" if text in ("-", "\u2013", "```") else text


def _ends_with_total(sensors: list[Sensor]) -> bool:
    """A variable may be called Total too, but its sigma is then not the sum of all the others."""
    if len(sensors) < 3 or not is_label(sensors[-1].variable):
        return False
    return math.isclose(sensors[-1].sigma or math.nan, sum(sensor.sigma or 0 for sensor in sensors[:-1]))


def _column_names(header: list[str]) -> list[str]:
    names = ["delay" if _delay_unit(name) else _SYNONYMS.get(fold(name), fold(name)) for name in header]
    for name in names:
        # A misspelt column would silently lose its units or range.
        if name not in _COLUMNS and get_close_matches(name, _COLUMNS, cutoff=0.7):
            raise unknown("column", name, _COLUMNS)
        if name in _COLUMNS and names.count(name) > 1:
            raise InputError(f"More than one column is named {name!r}. Keep one.")
    if "variable" not in names:
        raise InputError("It needs a column 'variable', with the flowsheet's name for what each sensor reads.")
    return names


def _delay_unit(name: str) -> str:
    """The unit in a name such as `Delay [h]` or `delay_min`."""
    match = re.fullmatch(r"delay[ _/\[(]+(\w+)[\])]?", fold(name))
    return match[1] if match else ""


def _delay(text: str, unit: str, numbers: NumberReader) -> str | None:
    (count,), _ = numbers(pa.array([text]))
    if math.isnan(count):
        return text or None
    if count and not unit:
        raise InputError(f"A delay of {text} needs a unit, as in {text}h or {text}min.")
    return f"{count:f}{unit}" if count else None


def _sensor(row: dict[str, str], numbers: NumberReader, delay_unit: str) -> Sensor:
    if "variable" not in row:
        raise InputError("The variable is missing.")
    if row.get("sigma", "").endswith("%"):
        if "relative" in row or row.get("units", "").count("%"):
            raise InputError(f"A sigma of {row['sigma']} is unclear here. Write a plain number, or use 'relative'.")
        row = {"relative" if name == "sigma" else name: text for name, text in row.items()}
    figures = {}
    for name in row.keys() & _NUMERIC:
        is_percent = name == "relative" and row[name].endswith("%")
        (value,), _ = numbers(pa.array([row[name].removesuffix("%") if is_percent else row[name]]))
        if math.isnan(value):
            raise InputError(f"{name} must be a number; got {row[name]!r}.")
        if name == "relative" and value >= 1 and not is_percent:
            raise InputError(f"relative is a fraction, so {value:g} means {value:.0%}. Write it with a % sign.")
        figures[name] = float(value) / (100 if is_percent else 1)
    span = (figures.get("low", -math.inf), figures.get("high", math.inf))
    return Sensor(
        row["variable"],
        figures.get("sigma"),
        relative=figures.get("relative"),
        tag=row.get("tag", ""),
        units=row.get("units"),
        range=span if figures.keys() & {"low", "high"} else None,
        delay=_delay(row.get("delay", ""), delay_unit, numbers),
    )
