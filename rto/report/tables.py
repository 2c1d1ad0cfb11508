"""A result's table as people read it: plain headings, units, descriptions, and a key.

Results keep short column names for code. Each kind of result says what those stand for, in a `Headings`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from typing import Any

import pandas as pd

from rto.model.labels import Labels
from rto.report.text import ERROR_DIGITS, LOSS_DIGITS, VALUE_DIGITS, money_and_time, percent, text, to_its_error


class Kind(Enum):
    PLAIN = auto()
    MONEY = auto()  # In the objective's units.
    SUM = auto()  # In the objective's currency: EUR, if that is in EUR/h.
    TIME = auto()  # In the objective's unit of time.
    OWN = auto()  # In the units of each row's own quantity.
    SHARE = auto()  # A fraction, shown in %.


@dataclass(frozen=True)
class Column:
    heading: str
    meaning: str = ""  # Its entry in the key, if the heading needs one.
    _: KW_ONLY
    kind: Kind = Kind.PLAIN
    digits: int = LOSS_DIGITS
    error: str = ""  # The column that holds its standard error, which then decides its digits.


# By the name of a column. An index whose name is listed holds labels of the study's own, and not the model's names.
Headings = Mapping[str, Column]


def money(heading: str, meaning: str = "", *, error: str = "", digits: int = LOSS_DIGITS) -> Column:
    return Column(heading, meaning, kind=Kind.MONEY, error=error, digits=digits)


def quantity(heading: str, meaning: str = "", *, error: str = "", digits: int = VALUE_DIGITS) -> Column:
    return Column(heading, meaning, kind=Kind.OWN, error=error, digits=digits)


def spread(heading: str, meaning: str = "") -> Column:
    return quantity(heading, meaning, digits=ERROR_DIGITS)


def share(heading: str, meaning: str = "") -> Column:
    return Column(heading, meaning, kind=Kind.SHARE)


STANDARD_ERROR = money("±", "the standard error of the figure to its left.", digits=2)


@dataclass(frozen=True, eq=False)
class Layout:
    """A table ready to show: every column has a heading, and the index is among them."""

    headings: list[str]
    columns: list[Column]
    values: list[pd.Series]
    errors: list[pd.Series | None]

    @property
    def key(self) -> dict[str, str]:
        return {column.heading: column.meaning for column in self.columns if column.meaning}

    @property
    def is_numeric(self) -> list[bool]:
        return [values.dtype.kind in "iuf" for values in self.values]

    def text_rows(self) -> list[tuple[str, ...]]:
        return list(zip(*map(_as_text, self.columns, self.values, self.errors), strict=True))


def laid_out(table: pd.DataFrame, headings: Headings, labels: Labels) -> Layout:
    columns = [headings.get(name) or Column(str(name), digits=VALUE_DIGITS) for name in table.columns]
    titles = [_heading(name, column, name in headings, labels) for name, column in zip(table, columns, strict=True)]
    values = [table.iloc[:, i] for i in range(table.shape[1])]
    errors = [table.get(column.error) if column.error else None for column in columns]
    has_own_units = any(column.kind is Kind.OWN for column in columns)
    first = _row_labels(table.index, headings, labels, has_own_units)
    return Layout(
        [heading for heading, _ in first] + titles,
        [Column(heading, digits=VALUE_DIGITS) for heading, _ in first] + columns,
        [column for _, column in first] + values,
        [None] * len(first) + errors,
    )


def titled(name: str, labels: Labels, described: bool = True) -> str:
    """A model's name for a heading or an axis, such as "F_B, feed of B (lb/h)". Other text stays as it is."""
    description, units, replaces_name = labels[name]
    if replaces_name:
        name, description = description, ""
    return name + (f", {description}" if description and described else "") + (f" ({units})" if units else "")


def as_plain_text(layout: Layout) -> str:
    """With numbers to the right, and text to the left. Units go on a line of their own, to keep the table narrow."""
    names, units = zip(*map(_name_and_units, layout.headings), strict=True)
    rows = [names, *([units] if any(units) else []), *layout.text_rows()]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    sides = [">" if numeric else "<" for numeric in layout.is_numeric]
    lines = (
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def _name_and_units(heading: str) -> tuple[str, str]:
    name, bracket, units = heading.partition(" (")
    return (name, f"({units}") if bracket and units.endswith(")") else (heading, "")


def _heading(name: Any, column: Column, is_listed: bool, labels: Labels) -> str:
    if not is_listed:
        return titled(str(name), labels, described=False)
    currency, time = money_and_time(labels.objective_units)
    units = {Kind.MONEY: labels.objective_units, Kind.SUM: currency, Kind.TIME: time}.get(column.kind)
    return f"{column.heading} ({units})" if units else column.heading


def _row_labels(index: pd.Index, headings: Headings, labels: Labels, with_units: bool) -> list[tuple[str, pd.Series]]:
    """The index, unless it only counts the rows; and the description and units of each name in it."""
    if isinstance(index, pd.RangeIndex) and index.name is None:
        return []
    columns = [
        (headings[name].heading if name in headings else str(name or ""), pd.Series(index.get_level_values(level)))
        for level, name in enumerate(index.names)
    ]
    if index.names[-1] not in headings and columns[-1][1].dtype.kind == "O":
        known = {name: labels[name] for name in dict.fromkeys(columns[-1][1])}
        descriptions = pd.Series([known[name].description for name in columns[-1][1]], dtype=object)
        units = pd.Series([known[name].units for name in columns[-1][1]], dtype=object)
        if any(descriptions):
            columns.append(("description", descriptions))
        if with_units and any(units):
            columns.append(("units", units))
    return columns


def _as_text(column: Column, values: pd.Series, errors: pd.Series | None) -> list[str]:
    if column.kind is Kind.MONEY and values.dtype.kind == "f":
        # All are in the same units, so one far below the rest is round-off.
        sizes = values.abs()
        values = values.mask(sizes < 1e-9 * sizes[sizes < float("inf")].max(), 0.0)
    known = [float("nan")] * len(values) if errors is None else errors.astype(float)
    return [_cell(column, value, error) for value, error in zip(values, known, strict=True)]


def _cell(column: Column, value: Any, error: float) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
    if column.kind is Kind.SHARE:
        return percent(value)
    return to_its_error(value, error) if error > 0 else text(value, column.digits)
