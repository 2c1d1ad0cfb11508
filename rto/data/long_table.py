"""Which columns hold the tags and the values, in a table with a row for each reading."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import permutations
from typing import Any

import pyarrow.compute as pc

from rto.data.column_names import fold, words_of
from rto.data.columns import Columns
from rto.data.header import Body
from rto.data.numbers import as_text, is_number
from rto.data.sheet import Block, Sheet
from solvers.errors import InputError

_JOINERS = ". _-/:"


def naming_sensors(sheet: Sheet, columns: Columns, body: Body, tags: Collection[str]) -> tuple[tuple[int, ...], str]:
    """The column whose cells name most sensors, or the two that do when joined, and what joins them."""
    named = columns.with_role("tag")
    choices: list[tuple[tuple[int, ...], str]] = [((i,), ".") for i in (*named, *columns.texts())]
    choices += [(pair, joiner) for pair in permutations(named[:5], 2) for joiner in _JOINERS]

    def samples() -> Iterator[Sequence[Any]]:
        yield columns.rows
        # The sensors may come later in the file. That matters only if there is a choice.
        for block in sheet.blocks(body.start) if len(named) > 1 else ():
            yield [defaultdict(str, zip(named, row, strict=True)) for row in _distinct(block, named)]

    for rows in samples() if tags else ():
        counts = [sum(fold(joiner.join(row[i] for i in parts)) in tags for row in rows) for parts, joiner in choices]
        if any(counts):
            return choices[counts.index(max(counts))]
    return (), "."


def tag_column(columns: Columns) -> tuple[int, ...]:
    """The column of tags, when no cell names a sensor."""
    named = sorted(columns.with_role("tag"), key=lambda i: columns.mostly(is_number, i))
    if not named and len(columns.with_role("value")) == 1:
        stamps = [tuple(row[i] for i in columns.with_role("time")) for row in columns.rows]
        # Rows that share a stamp need a column of text to tell them apart.
        is_shared = any(map(any, stamps)) and len(set(stamps)) <= len(stamps) / 2
        named = [i for i in columns.texts() if is_shared and len(set(columns.cells(i))) > 1]
    return tuple(named[:1])


def _distinct(block: Block, columns: Sequence[int]) -> list[list[str]]:
    """The different rows of these columns."""
    rows = pc.binary_join_element_wise(*(as_text(block[i]) for i in columns), "\0")
    return [row.split("\0", len(columns) - 1) for row in rows.unique().to_pylist()]


def check_unmixed(sheet: Sheet, columns: Columns, body: Body, parts: tuple[int, ...]) -> None:
    """Another column of names must not tell apart rows that these would merge, such as one analysis at two points."""
    others = [i for i in columns.with_role("tag") if parts and i not in parts and not columns.mostly(is_number, i)]
    seen: dict[tuple, str] = {}
    for block in sheet.blocks(body.start) if others else ():
        for other in others:
            for *tag, name in (list(map(fold, row)) for row in _distinct(block, (*parts, other))):
                if all(tag) and name and seen.setdefault((other, *tag), name) != name:
                    first, second = (columns.names[i] for i in sorted((parts[0], other)))
                    raise InputError(
                        f"Both {first!r} and {second!r} could hold the tags. Choose one with tag=, or name both to "
                        "join them with a dot."
                    )


def value_column(columns: Columns, candidates: list[int]) -> int:
    plain = [i for i in candidates if words_of(columns.names[i]) in ("value", "result")]
    numeric = [i for i in candidates if any(map(is_number, columns.cells(i)))]
    for found in (candidates, numeric, plain):
        if len(found) == 1:
            return found[0]
    if not candidates:
        raise InputError("It has a column of tags, but none of values. Name that with value=.")
    raise columns.ambiguous(numeric if len(numeric) > 1 else candidates, "values", "value")
