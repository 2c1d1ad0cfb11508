"""Lays the gathered readings out on one time axis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from rto.data.collector import BAD, Track
from rto.data.times import Clock
from solvers.errors import InputError, Notice

_MOST_DENSE = 100_000_000  # A larger table that is mostly empty gets sparse columns.


class Tabulation:
    """Empties the tracks into a table.

    Attributes:
        table: a column a tag.
        outages: by tag, the rows of its bad readings.
    """

    def __init__(
        self, tracks: list[Track], tags: list[str], clock: Clock | None, bad: Mapping[str, Counter[str]]
    ) -> None:
        self._bad = bad
        self.warnings: list[Notice] = []
        self.outages: dict[str, np.ndarray] = {}
        placings = [np.concatenate(track.stamps) for track in tracks]
        for i, track in enumerate(tracks):
            track.stamps.clear()
            placings[i] = clock.rows(placings[i]) if clock else placings[i]
        index = clock.index if clock else pd.RangeIndex(1 + max(int(rows.max()) for rows in placings))
        is_used = np.zeros(len(index) + 1, dtype=bool)
        for rows in placings:
            is_used[rows] = True
        # Only the meanings of the stamps that were chosen become rows. The last place stands for no row.
        renumbered = np.append(np.cumsum(is_used[:-1]) - 1, -1)
        self._index = index if is_used[:-1].all() else index[is_used[:-1]]
        cells = len(self._index) * len(tags)
        readings = sum(len(rows) * len(track.tags) for track, rows in zip(tracks, placings, strict=True))
        self._is_sparse = cells > max(_MOST_DENSE, 4 * readings)

        columns: dict[str, np.ndarray | pd.arrays.SparseArray] = {}
        for track in tracks:
            columns |= self._columns(track, renumbered[placings.pop(0)])
        for tag in set(tags) - set(columns):
            columns[tag] = self._column(np.zeros(0, dtype=int), np.zeros(0))
        self.table = pd.DataFrame({tag: columns[tag] for tag in tags}, self._index, copy=False)

    def _columns(self, track: Track, rows: np.ndarray) -> dict[str, np.ndarray | pd.arrays.SparseArray]:
        values = np.concatenate(track.values, axis=1)
        track.values.clear()
        if (rows < 0).any():
            for tag, count in zip(track.tags, np.isfinite(values[:, rows < 0]).sum(axis=1).tolist(), strict=True):
                self._bad[tag]["time"] += count
            rows, values = rows[rows >= 0], values[:, rows >= 0]
        if (np.diff(rows) < 0).any():
            self.warnings.append(Notice("unsorted", "The rows were not in time order, and were sorted."))
            order = np.argsort(rows, kind="stable")
            rows, values = rows[order], values[:, order]
        if not np.diff(rows).all():
            rows, values = self._merged(track.tags, rows, values)
        columns = {}
        for tag, own in zip(track.tags, values, strict=True):
            if len(bad := np.flatnonzero(own == BAD)):
                self.outages[tag], own[bad] = rows[bad], np.nan
            columns[tag] = self._column(rows, own)
        return columns

    def _merged(self, tags: list[str], rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One reading for each stamp that repeats: the good ones if they agree, and a bad one if they do not."""
        if self._index.name != "time":
            raise InputError(f"The tag {tags[0]!r} has several rows but no time. Name a column with time=.")
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        if not any(warning.kind == "repeated-stamps" for warning in self.warnings):
            example = self._index[np.bincount(rows).argmax()]
            words = f"Stamps repeat, such as {example}. Equal readings at one stamp were merged."
            self.warnings.append(Notice("repeated-stamps", words))
        merged = np.empty((len(tags), len(firsts)))
        for tag, own, result in zip(tags, values, merged, strict=True):
            is_good = np.isfinite(own)
            lowest = np.fmin.reduceat(own, firsts)
            conflict = np.fmax.reduceat(np.where(is_good, own, np.nan), firsts) > lowest
            self._bad[tag]["conflict"] += int(np.add.reduceat(is_good, firsts)[conflict].sum())
            result[:] = np.where(conflict, BAD, lowest)
        return rows[firsts], merged

    def _column(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray | pd.arrays.SparseArray:
        size = len(self._index)
        if self._is_sparse:
            pattern = sparse.csc_matrix((np.ones(len(rows)), rows, [0, len(rows)]), shape=(size, 1))
            return pd.arrays.SparseArray(values, sparse_index=pd.arrays.SparseArray.from_spmatrix(pattern).sp_index)
        if len(rows) == size:
            return values
        column = np.full(size, np.nan)
        column[rows] = values
        return column
