"""The numbers and decisions of a run, as it goes."""

from __future__ import annotations

import numpy as np

from rto.loop.problems import Problems

# A setpoint or parameter with one of these names gets a prefix in the table.
_RESERVED = {"loss", "status", "stage", "reason", "objective", "violation", "unreached", "cycle", "time"}


class Record(dict):
    """Blocks of columns, a row a cycle, by the column's name or a tuple of names. A block is made on first use."""

    def __init__(self, problems: Problems, cycles: int, seed: int, start: np.ndarray) -> None:
        self.cycles, self.seed, self.start = cycles, seed, start
        self.setpoints = tuple(f"setpoint {name}" if name in _RESERVED else name for name in problems.setpoints)
        self.estimates = tuple(f"estimated {name}" if name in _RESERVED else name for name in problems.estimated)
        self.readings = tuple(f"reading {tag}" for tag in problems.tags)
        self.status, self.stage, self.reason = [""] * cycles, [""] * cycles, [""] * cycles

    def __missing__(self, columns: str | tuple[str, ...]) -> np.ndarray:
        shape = self.cycles if isinstance(columns, str) else (self.cycles, len(columns))
        self[columns] = block = np.full(shape, np.nan)
        return block

    def past(self, now: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        first = max(now - count, 0)
        sent = self[self.setpoints]
        in_force = sent[first - 1 : now - 1].copy() if first else np.vstack([self.start, sent[:now]])[:now]
        return in_force, self[self.readings][first:now].copy()

    def columns(self, first: int, end: int) -> dict[str, np.ndarray]:
        """The numbers of these cycles, by column."""
        found: dict[str, np.ndarray] = {}
        for names, block in self.items():
            rows = block[first:end]
            for name, column in [(names, rows)] if isinstance(names, str) else zip(names, rows.T, strict=True):
                found[name] = np.where(np.isnan(column), found[name], column) if name in found else column
        return found
