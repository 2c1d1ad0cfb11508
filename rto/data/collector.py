"""Gathers each tag's readings from the blocks of a sheet."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rto.data.column_names import LABEL, fold
from rto.data.columns import Axis
from rto.data.layout import Channel, Layout
from rto.data.numbers import NumberReader, as_text, mask
from rto.data.quality import Quality
from rto.data.sheet import Block, Sheet, cell_text, overlong_row
from rto.data.tags import Tags
from solvers.errors import InputError, Notice, listing

MOST_CELLS = 500_000_000
BAD = np.inf  # Stands for a bad reading while readings are gathered, where NaN stands for none.
_REASONS = ("empty", "text", "not finite", "sentinel", "quality")
_HUGE = 1e30  # Historians write the largest float for "no value".
_MOST_SHARED = 2**21  # Past this many distinct stamps, looking for repeats costs more than it saves.


@dataclass
class Track:
    """The readings of tags that share their stamps, in the source's order and in pieces: a row of values a tag."""

    tags: list[str]
    stamps: list[np.ndarray] = field(default_factory=list)  # Numbered; or counting rows, if there is no time.
    values: list[np.ndarray] = field(default_factory=list)


class Collector:
    """Takes blocks one at a time and keeps only their numbers.

    Attributes:
        tracks: by time axis; or by tag, in a long table.
        bad, units: by tag, the counts of bad readings by reason, and the units that the source states.
        texts: some of the text found in place of numbers.
        labels: those of the rows that hold no readings.
    """

    def __init__(
        self,
        layout: Layout,
        tags: Tags,
        numbers: NumberReader,
        sentinels: Collection[float],
        qualities: Mapping[int, Quality],
    ) -> None:
        self._layout, self._tags, self._numbers = layout, tags, numbers
        self._sentinels, self._qualities = list(sentinels), qualities
        self._channels: dict[Axis, list[Channel]] = defaultdict(list)
        for channel in layout.channels:
            self._channels[channel.time].append(channel)
        self.tracks: dict[Axis | str, Track] = {}
        self.bad: dict[str, Counter[str]] = defaultdict(Counter)
        self.units = {channel.tag: channel.units for channel in layout.channels if channel.units}
        self.texts: dict[str, None] = {}
        self.labels = dict.fromkeys(layout.body.labels)
        self.warnings: list[Notice] = []
        self._stamps: list[pa.Array] = []
        self._stamp_count = self._count = 0
        self._shares_stamps = True  # Whether the tags of a long table may repeat each other's.
        self._row = layout.body.start
        used = [i for channel in layout.channels for i in (channel.column, *channel.time)]
        self._width = 1 + max(*used, *(i for i, name in enumerate(layout.columns.names) if name))

    @property
    def stamps(self) -> pa.Array:
        """The stamps, by their numbers. They are parsed once, at the end."""
        return pa.concat_arrays(self._stamps)

    def gather(self, sheet: Sheet) -> Collector:
        for block in sheet.blocks(self._row):
            self._add(block)
        return self

    def _add(self, block: Block) -> None:
        for cells in block[self._width :]:
            if len(stray := np.flatnonzero(_filled(cells))):
                raise overlong_row(self._row + int(stray[0]) + 1)
        self._check_one_table(block)
        self._row += len(block[0])
        block = self._without_filler(block)
        if not len(block[0]):
            return
        rejected = {column: quality.rejects(block[column]) for column, quality in self._qualities.items()}
        for axis, channels in self._channels.items():
            stamps, is_blank = self._number_stamps(block, axis)
            values, (places, rows, reasons) = self._read(block, channels, rejected, is_blank)
            if self._layout.tag_columns:
                self._add_long(block, stamps, is_blank, values[0], rows, reasons)
                continue
            track = self.tracks.setdefault(axis, Track([channel.tag for channel in channels]))
            track.stamps.append(stamps)
            track.values.append(values)
            self._count_bad(track.tags, places, reasons)
        self._count += len(block[0])
        check_size(self._count, len(self._layout.channels))

    def _check_one_table(self, block: Block) -> None:
        """A second header with other names, or with no tag of its own, starts the readings of other tags."""
        channel, names = self._layout.channels[0], self._layout.columns.names
        if self._layout.tag_columns or not channel.time or not (name := names[channel.time[0]]):
            return
        if not _is_text(stamps := block[channel.time[0]]):
            return
        for row in np.flatnonzero(mask(pc.equal(as_text(stamps), name))).tolist():
            cells = [cell_text(block[each.column][row].as_py()) for each in self._layout.channels]
            is_same = cells == [names[each.column] for each in self._layout.channels]
            if not is_same or self._layout.is_named_by_title:
                raise InputError(
                    f"Row {self._row + row + 1} starts another table. Put the tables side by side, or make one with "
                    "the columns Tag, Time and Value."
                )

    def _without_filler(self, block: Block) -> Block:
        """The block without its empty rows, repeats of the header, and totals that no stamp would give away."""
        keep = np.zeros(len(block[0]), dtype=bool)
        for cells in block:
            keep |= _filled(cells) if _is_text(cells) else True
            if keep.all():
                break
        is_header = np.ones_like(keep)
        for cells, name in zip(block, self._layout.columns.names, strict=True):
            is_header &= _is_text(cells) and mask(pc.equal(as_text(cells), name))
            if not is_header.any():
                break
        keep &= ~is_header
        if () in self._channels and not self._layout.tag_columns and _is_text(block[0]):
            is_label = mask(pc.match_substring_regex(as_text(block[0]), f"^{LABEL}$", ignore_case=True))
            self.labels |= dict.fromkeys(as_text(block[0]).filter(is_label).unique().to_pylist())
            keep &= ~is_label
        return block if keep.all() else [cells.filter(keep) for cells in block]

    def _number_stamps(self, block: Block, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the stamps, and whether it has none."""
        size, is_long = len(block[0]), bool(self._layout.tag_columns)
        if not axis:
            rows = np.zeros(size) if is_long else np.arange(self._count, self._count + size)
            return rows.astype(np.int32), np.zeros(size, dtype=bool)
        if len(axis) == len(self._channels) == 1 and pa.types.is_timestamp(block[axis[0]].type):
            stamps = block[axis[0]]
        else:
            stamps = _joined_stamps([as_text(block[i]) for i in axis])
        is_blank, first = ~_filled(stamps), self._stamp_count
        numbers = np.arange(size, dtype=np.int32)
        if is_long and self._shares_stamps:
            known = [self._stamps.pop()] if 0 < first < _MOST_SHARED else []
            first = 0 if known else first
            encoded = pa.concat_arrays([*known, stamps]).dictionary_encode(null_encoding="encode")
            stamps, numbers = encoded.dictionary, np.array(encoded.indices[-size:])
            # Stored events have stamps of their own, which shows once a few tags have been seen.
            self._shares_stamps = len(self.tracks) < 3 or first + len(stamps) - self._stamp_count < 0.9 * size
        self._stamps.append(stamps)
        self._stamp_count = first + len(stamps)
        return first + numbers, is_blank

    def _read(
        self, block: Block, channels: list[Channel], rejected: Mapping[int, np.ndarray], is_blank: np.ndarray
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The values, a row a channel; and for each bad reading its channel, its row and its place in `_REASONS`."""
        values, is_empty, texts = self._numbers.table([block[channel.column] for channel in channels])
        if len(self.texts) < 4:
            self.texts |= dict.fromkeys(texts[:4])
        is_bad = ~(np.abs(values) <= _HUGE)
        for code in self._sentinels:
            is_bad |= values == code
        for flags, channel in zip(is_bad, channels, strict=True):
            for column in channel.quality:
                flags |= rejected[column]
        places, rows = np.divmod(np.flatnonzero(is_bad), values.shape[1])
        bad, empty = values[places, rows], is_empty[places, rows]
        tests = [empty, np.isnan(bad), np.abs(bad) > _HUGE, np.isin(bad, self._sentinels)]
        reasons = np.select(tests, range(len(tests)), _REASONS.index("quality"))
        # An empty cell is a bad reading if its stamp is the tag's own, and otherwise the row is another tag's.
        values[places, rows] = np.where(empty & (len(channels) > 1), np.nan, BAD)
        is_padding = empty & is_blank[rows]  # Below a shorter pair of columns.
        return values, (places[~is_padding], rows[~is_padding], reasons[~is_padding])

    def _count_bad(self, tags: list[str], places: np.ndarray, reasons: np.ndarray) -> None:
        counts = np.bincount(places * len(_REASONS) + reasons)
        for key in np.flatnonzero(counts).tolist():
            place, reason = divmod(key, len(_REASONS))
            self.bad[tags[place]][_REASONS[reason]] += int(counts[key])

    def _add_long(
        self,
        block: Block,
        stamps: np.ndarray,
        is_blank: np.ndarray,
        values: np.ndarray,
        bad_rows: np.ndarray,
        reasons: np.ndarray,
    ) -> None:
        """Deal the rows of a long table out to their tags."""
        layout = self._layout
        parts = [as_text(block[i]) for i in layout.tag_columns]
        names = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, layout.joiner)
        is_loose = is_blank | ~_filled(parts[0])
        if is_loose.any() and (is_loose & _filled(block[layout.channels[0].column])).any():
            self.warnings.append(Notice("dropped-rows", "Rows with a value but no tag or no time were dropped."))
        encoded = pc.if_else(is_loose, "", names).dictionary_encode() if is_loose.any() else names.dictionary_encode()
        spelt = [self._tags(name) for name in encoded.dictionary.to_pylist()]
        tags = list(dict.fromkeys(filter(None, spelt)))
        place = {tag: i for i, tag in enumerate(tags)}
        places = np.array([place.get(tag or "", -1) for tag in spelt])[encoded.indices]
        groups = np.split(np.argsort(places, kind="stable"), np.bincount(places + 1).cumsum()[:-1])
        for tag, rows in zip(tags, groups[1:], strict=True):
            track = self.tracks.setdefault(tag, Track([tag]))
            track.stamps.append(stamps[rows])
            track.values.append(values[None, rows])
        is_wanted = places[bad_rows] >= 0
        self._count_bad(tags, places[bad_rows][is_wanted], reasons[is_wanted])
        if layout.units_column is not None:
            self._note_units(tags, places, as_text(block[layout.units_column]).dictionary_encode())

    def _note_units(self, tags: list[str], places: np.ndarray, units: pa.DictionaryArray) -> None:
        names = units.dictionary.to_pylist()
        for key in np.unique((places * len(names) + np.array(units.indices))[places >= 0]).tolist():
            tag, unit = tags[key // len(names)], names[key % len(names)]
            if unit and fold(self.units.setdefault(tag, unit)) != fold(unit):
                raise InputError(f"The tag {tag!r} comes in {listing([self.units[tag], unit])}. Export it in one unit.")


def check_size(rows: int, tags: int) -> None:
    if rows * tags > MOST_CELLS:
        raise InputError(
            f"{rows:,} rows of {tags:,} tags are over the limit of {MOST_CELLS:,} cells. "
            "Export a shorter span or fewer tags."
        )


def _joined_stamps(parts: list[pa.Array]) -> pa.Array:
    if len(parts) <= 2:
        return parts[0] if len(parts) == 1 else as_text(pc.binary_join_element_wise(*parts, " "))
    year, month, day, *clock = [parts[0], *(pc.utf8_lpad(part, 2, "0") for part in parts[1:])]
    date = pc.binary_join_element_wise(year, month, day, "-")
    clock = [*clock, "00"] if len(clock) == 1 else clock
    return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*clock, ":"), " ") if clock else date


def _is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def _filled(cells: pa.Array) -> np.ndarray:
    return mask(pc.not_equal(as_text(cells), "") if _is_text(cells) else cells.is_valid())
