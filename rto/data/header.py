"""Where a sheet's names end and its readings begin."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from rto.data.column_names import is_label, role
from rto.data.numbers import is_number
from rto.data.sheet import HEAD_ROWS, Sheet, rows_of_sheet, sheet_of_rows
from rto.data.times import is_stamp
from rto.data.units import is_unit
from solvers.errors import InputError

_GLANCE = 50  # Cells enough to tell what kind of row this is.


class Body(NamedTuple):
    """The first row of readings, the units stated above it, and the labels of the rows of other numbers there."""

    start: int
    units: list[str]
    labels: list[str]


def upright(sheet: Sheet) -> Sheet:
    """The sheet with a column a tag, if it has its times across the top and a row a tag."""
    for i, row in enumerate(sheet.head):
        first = next((j for j in range(1, min(len(row), 10)) if is_stamp(row[j])), None)
        if first is None or any(map(is_number, row[:first])):
            continue
        cells = [cell for cell in row[first:20] if cell and not is_label(cell)]
        if len(cells) < 2 or not all(map(is_stamp, cells)):
            continue
        below = [line for line in sheet.head[i + 1 :] if any(line)]
        if below and all(line[0] and not is_number(line[0]) and not any(map(is_stamp, line[:20])) for line in below):
            rows = [["time", *row[1:]], *rows_of_sheet(sheet, i + 1)]
            turned = sheet_of_rows(list(zip(*rows, strict=True)))
            return replace(turned, header=0, separator=sheet.separator, warnings=sheet.warnings)
    return sheet


def find_header(sheet: Sheet, is_known: Callable[[str], object], header: int | None = None) -> int:
    """The row with most known names, else with most different words; the first such above the data."""
    if header is not None and not (isinstance(header, int) and 1 <= header <= len(sheet.head)):
        raise InputError(f"header= must be a row number from 1 to {len(sheet.head)}; got {header!r}.")
    if sheet.header is not None or header is not None:
        return (header or 1) - 1
    scores: dict[int, tuple] = {}
    for i, row in enumerate(sheet.head):
        cells = [cell for cell in row if cell]
        glance = cells[:_GLANCE]
        if any(map(is_stamp, glance)) or (scores and len(cells) > _GLANCE and all(map(is_number, glance[1:]))):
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
    best = max(scores, key=lambda i: scores[i])
    # Tags may stand over groups of columns, which the next row names Time, Value and Quality.
    below = [role(cell) for row in sheet.head[best + 1 : best + 2] for cell in row[:_GLANCE] if cell]
    return best + 1 if all(below) and below.count("value") > 1 and "quality" in below else best


def find_body(sheet: Sheet, header: int) -> Body:
    """Pass over the rows of units, descriptions and settings under the header."""
    head = sheet.head
    units = next((["", *row[1:]] for row in head[:header] if role(row[0]) == "units"), [""] * len(head[0]))
    below = head[header + 1 : header + 30]
    timed = any(is_stamp(cell) for row in below for cell in row[:_GLANCE])
    starts_with_time = any(is_stamp(row[0]) for row in below)
    start, labels = header + 1, []
    for row in head[start:]:
        cells = [cell for cell in row if cell not in ("", "-", "1")][:_GLANCE]
        if any(map(is_stamp, cells)):
            break
        if role(row[0]) == "units":
            units = ["", *row[1:]]
        elif any(map(is_number, cells)):
            if not (starts_with_time and re.fullmatch(r"\D+", row[0])):
                break
            labels.append(row[0])
        elif cells and 2 * sum(map(is_unit, cells)) >= len(cells) - timed and any(map(is_unit, cells)):
            units = units if any(units) else row
        elif (any(row) or sheet.header is not None) and not timed:
            break
        start += 1
    return Body(start, [re.sub(r"^[\[(](.*)[\])]$|^-$", r"\1", unit) for unit in units], labels)
