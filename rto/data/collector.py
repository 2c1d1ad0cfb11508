"""Gathers each tag's readings from the blocks of a sheet, then lays them out on one time axis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rto.data.files import Block, overlong_row
from rto.data.layout import Channel, Layout
from rto.data.numbers import NumberReader, as_text, mask
from rto.data.plant_data import fold
from rto.data.quality import Quality
from rto.data.times import Clock
from solvers.errors import InputError, Notice, listing

MOST_CELLS = 500_000_000
_REASONS = ("", "empty", "text", "not finite", "sentinel", "quality")
_HUGE = 1e30  # Historians write the largest float for "no value".


@dataclass
class Signal:
    """One tag's readings in the source's order, in pieces. Stamps are numbered, or count rows if there is no time."""

    stamps: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    bad: Counter[str] = field(default_factory=Counter)
    units: str = ""


class Tags:
    """Gives each spelling in a source its tag: a sensor's, or the first spelling seen if there are no sensors."""

    def __init__(self, wanted: list[str] | None) -> None:
        self.seen: set[str] = set()
        self._open = wanted is None
        self._exact = set(wanted or ())
        self._folded = {fold(tag): tag for tag in wanted or ()}
        self._clashes = {name for name, count in Counter(map(fold, self._exact)).items() if count > 1}

    def __call__(self, name: str) -> str | None:
        self.seen.add(name)
        if name in self._exact:
            return name
        if fold(name) in self._clashes:
            raise InputError(f"{name!r} matches several sensors that differ only in case. Spell it as its sensor does.")
        return self._folded.setdefault(fold(name), name) if self._open and name else self._folded.get(fold(name))


class Collector:
    """Takes blocks one at a time and keeps only their numbers."""

    def __init__(
        self,
        layout: Layout,
        tags: Tags,
        numbers: NumberReader,
        sentinels: Collection[float],
        good_quality: Collection[str | int] | None,
    ) -> None:
        self.signals = {c.tag: Signal(units=c.units) for c in layout.channels if layout.tag_column is None}
        self.texts: dict[str, None] = {}
        self.stamps = pa.array([], pa.string())
        self.warnings: list[Notice] = []
        self._layout, self._tags, self._numbers, self._sentinels = layout, tags, numbers, list(sentinels)
        self._qualities = {i: Quality(layout.names[i], good_quality) for c in layout.channels for i in c.quality}
        used = [i for c in layout.channels for i in (c.column, *c.time)]
        self._width = 1 + max(*used, *(i for i, name in enumerate(layout.names) if name))
        self._row = layout.start
        self._count = 0

    def add(self, block: Block) -> None:
        for cells in block[self._width :]:
            if len(stray := np.flatnonzero(_filled(cells))):
                raise overlong_row(self._row + int(stray[0]) + 1)
        self._row += len(block[0])
        block = self._without_filler(block)
        axes = {time: self._number_stamps(block, time) for time in {c.time for c in self._layout.channels}}
        for channel in self._layout.channels:
            values, faults = self._read(block, channel)
            stamps, is_blank = axes[channel.time]
            faults[is_blank & (faults == _REASONS.index("empty"))] = 0  # Padding below a shorter pair of columns.
            for signal, rows in self._split(block, channel, is_blank):
                signal.stamps.append(stamps[rows])
                signal.values.append(values[rows])
                counts = np.bincount(faults[rows], minlength=len(_REASONS)).tolist()
                signal.bad.update(dict(zip(_REASONS[1:], counts[1:], strict=True)))
        self._count += len(block[0])
        _check_size(self._count, len(self._layout.channels))
        _check_size(len(self.stamps), len(self.signals))

    def table(self, tags: list[str], clock: Clock | None) -> pd.DataFrame:
        """The readings of these tags. Frees each signal as it goes."""
        index = clock.index if clock else pd.RangeIndex(self._count if self._layout.tag_column is None else 1)
        _check_size(len(index), len(tags))
        table = np.empty((len(tags), len(index)))
        is_used = np.zeros(len(index), dtype=bool)
        unsorted, repeated = False, []
        for column, tag in zip(table, tags, strict=True):
            column[:] = np.nan
            signal = self.signals.setdefault(tag, Signal())
            if not signal.stamps:
                continue
            rows, values = np.concatenate(signal.stamps), np.concatenate(signal.values)
            signal.stamps, signal.values = [], []
            rows = clock.rows(rows) if clock else rows
            signal.bad["time"] += int(np.count_nonzero((rows < 0) & ~np.isnan(values)))
            rows, values = rows[rows >= 0], values[rows >= 0]
            is_used[rows] = True
            unsorted |= bool((np.diff(rows) < 0).any())
            if len(rows) and np.bincount(rows).max() > 1:
                repeated.append(index[np.bincount(rows).argmax()])
                if clock is None:
                    raise InputError(f"The tag {tag!r} has several rows but no time. Name a column with time=.")
            signal.bad["conflict"] += _place(column, rows, values)
        if unsorted:
            self.warnings.append(Notice("unsorted", "The rows were not in time order, and were sorted."))
        if repeated:
            words = f"Stamps repeat, such as {repeated[0]}. Equal readings at one stamp were merged."
            self.warnings.append(Notice("repeated-stamps", words))
        if not is_used.all():
            table, index = table[:, is_used], index[is_used]
        return pd.DataFrame(table.T, index=index, columns=tags, copy=False)

    def _without_filler(self, block: Block) -> Block:
        """The block without its empty rows and repeats of the header."""
        keep = np.zeros(len(block[0]), dtype=bool)
        for cells in block:
            keep |= _filled(cells) | (not pa.types.is_string(cells.type))
            if keep.all():
                break
        is_header = np.ones_like(keep)
        for cells, name in zip(block, self._layout.names, strict=True):
            is_header &= pa.types.is_string(cells.type) and mask(pc.equal(as_text(cells), name))
            if not is_header.any():
                break
        keep &= ~is_header
        return block if keep.all() else [cells.filter(keep) for cells in block]

    def _number_stamps(self, block: Block, columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the distinct stamps, which are parsed once at the end, and whether it has none."""
        size = len(block[0])
        if not columns:
            rows = np.arange(self._count, self._count + size) if self._layout.tag_column is None else np.zeros(size)
            return rows.astype(np.int32), np.zeros(size, dtype=bool)
        text = as_text(pc.binary_join_element_wise(*(as_text(block[i]) for i in columns), " "))
        known = len(self.stamps)
        encoded = pa.concat_arrays([self.stamps, text]).dictionary_encode()
        self.stamps = encoded.dictionary
        return np.array(encoded.indices[known:]), mask(pc.equal(text, ""))

    def _read(self, block: Block, channel: Channel) -> tuple[np.ndarray, np.ndarray]:
        """A channel's values, and for each the place in `_REASONS` of why it is missing."""
        cells = block[channel.column]
        values, empty = self._numbers(cells)
        is_text = np.isnan(values) & ~empty
        if is_text.any() and len(self.texts) < 4:
            self.texts |= dict.fromkeys(as_text(cells.filter(is_text)).unique()[:4].to_pylist())
        rejected = np.zeros_like(empty)
        for i in channel.quality:
            rejected |= self._qualities[i].rejects(block[i])
        tests = [empty, is_text, np.abs(values) > _HUGE, np.isin(values, self._sentinels), rejected]
        faults = np.select(tests, range(1, len(_REASONS)))
        values[faults > 0] = np.nan
        return values, faults

    def _split(
        self, block: Block, channel: Channel, is_blank: np.ndarray
    ) -> Iterator[tuple[Signal, np.ndarray | slice]]:
        """The signals in a channel, each with its rows of the block."""
        if self._layout.tag_column is None:
            yield self.signals[channel.tag], slice(None)
            return
        encoded = as_text(block[self._layout.tag_column]).dictionary_encode()
        names = encoded.dictionary.to_pylist()
        is_loose = is_blank | mask(pc.equal(encoded, ""))
        if is_loose.any() and (is_loose & _filled(block[channel.column])).any():
            self.warnings.append(Notice("dropped-rows", "Rows with a value but no tag or no time were dropped."))
        codes, tags = pd.factorize(pd.Series([self._tags(name) for name in names], dtype=object))
        codes = np.where(is_loose, -1, codes[encoded.indices])
        groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes + 1).cumsum()[:-1])
        for rows in filter(len, groups[1:]):
            tag = tags[codes[rows[0]]]
            signal = self.signals.setdefault(tag, Signal())
            if self._layout.units_column is not None:
                stated = as_text(block[self._layout.units_column].take(rows)).unique().to_pylist()
                units = {fold(unit): unit for unit in (*stated, signal.units) if unit}
                if len(units) > 1:
                    raise InputError(f"The tag {tag!r} comes in {listing(units.values())}. Export it in one unit.")
                signal.units = next(iter(units.values()), "")
            yield signal, rows


def _filled(cells: pa.Array) -> np.ndarray:
    return mask(pc.not_equal(as_text(cells), "") if pa.types.is_string(cells.type) else cells.is_valid())


def _place(column: np.ndarray, rows: np.ndarray, values: np.ndarray) -> int:
    """Write values to their rows, leaving missing those that disagree. Returns how many did."""
    rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
    column[rows] = values
    column[rows[column[rows] != values]] = np.nan
    return int(np.isnan(column[rows]).sum())


def _check_size(rows: int, tags: int) -> None:
    if rows * tags > MOST_CELLS:
        raise InputError(
            f"{rows:,} times by {tags:,} tags is over the limit of {MOST_CELLS:,} cells. "
            "Export a shorter span, fewer tags, or samples on a common grid."
        )
