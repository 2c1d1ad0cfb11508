"""The numbers and decisions of a run, as it goes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

TEXTS = ("status", "stage", "reason")
SHARE = " in the variance of "
# On a simulated plant: its objective if it had never been moved, and 1 if it would then have broken a limit.
FIXED = ("fixed objective", "fixed off specification")
TOO_NARROW = "band too narrow"  # 1 where the confidence bands ignore a mismatch that the loop has seen.
# A setpoint or parameter with one of these names gets a prefix in the table.
_RESERVED = {*TEXTS, "loss", "unreached", "dropped", "cycle", "time", "misfit", "significant"}


def share_column(source: str, quantity: str) -> str:
    return f"share {source}{SHARE}{quantity}"


def own_columns(prefix: str, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"{prefix} {name}" if name in _RESERVED else name for name in names)


def stage_column(name: str) -> str:
    """Where a stage's figure goes, if a setpoint or an estimate has its name."""
    return f"recorded {name}"


def excess(lower: np.ndarray, value: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """How far a value lies beyond its bounds, with round-off counted as nothing."""
    beyond = np.maximum(lower - value, value - upper)
    return np.where(beyond <= 1e-7 * np.maximum(np.abs(value), 1e-2), 0.0, beyond)


class Record(dict):
    """Blocks of columns, a row a cycle, by the column's name or a tuple of names. A block is made on first use.

    Attributes:
        first: the number of the cycle in the first row. It is zero, unless the run is endless.
        start: the setpoints before that cycle.
        setpoints, estimates, readings: the names of the driver's own blocks.
        in_force, sampled_at: those for the setpoints that a watched plant showed, and had at a late sample's time.
    """

    seed: int = 0
    first: int = 0
    start: np.ndarray
    setpoints: tuple[str, ...] = ()
    estimates: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()
    in_force: tuple[str, ...] = ()
    sampled_at: tuple[str, ...] = ()

    def __init__(self, cycles: int) -> None:
        self.cycles = cycles
        self.status, self.stage, self.reason = [""] * cycles, [""] * cycles, [""] * cycles

    def __missing__(self, columns: str | tuple[str, ...]) -> np.ndarray:
        shape = self.cycles if isinstance(columns, str) else (self.cycles, len(columns))
        self[columns] = block = np.full(shape, np.nan)
        return block

    def put(self, name: str, rows: slice, column: np.ndarray) -> None:
        """Take back part of a stored column."""
        for block in (self.setpoints, self.estimates, self.readings, self.in_force, self.sampled_at):
            if name in block:
                self[block][rows, block.index(name)] = column
                return
        self[name][rows] = column

    def past(self, now: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        end = now - self.first
        begin, sent = max(end - count, 0), self[self.setpoints]
        points = sent[begin - 1 : end - 1].copy() if begin else np.vstack([self.start, sent[:end]])[:end]
        for block in (self.in_force, self.sampled_at):
            if block in self:
                known = self[block][begin:end]
                points = np.where(np.isnan(known), points, known)
        return points, self[self.readings][begin:end].copy()

    def forget(self, count: int) -> None:
        """Make room for more cycles, by letting this many of the oldest go."""
        self.start = self[self.setpoints][count - 1].copy()
        for block in self.values():
            block[:-count] = block[count:]
            block[-count:] = np.nan
        for name in TEXTS:
            setattr(self, name, getattr(self, name)[count:] + [""] * count)
        self.first += count

    def contents(self, first: int, end: int) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
        """The numbers and the texts of these rows, by column."""
        found: dict[str, np.ndarray] = {}
        own = {*self.setpoints, *self.estimates}
        for names, block in self.items():
            rows = block[first:end]
            for name, column in [(names, rows)] if isinstance(names, str) else zip(names, rows.T, strict=True):
                if name in own and names not in (self.setpoints, self.estimates):
                    name = stage_column(name)
                found[name] = np.where(np.isnan(column), found[name], column) if name in found else column
        return found, {name: getattr(self, name)[first:end] for name in TEXTS}
