"""The journal of moves: each is on the disk before it is sent.

    {"format": ..., "version": 1}
    {"move": 7, "cycle": 41, "time": "2026-03-02T08:15:00.123+00:00", "from": {...}, "to": {...}}
    {"move": 7, "time": ..., "outcome": {"F_B": "applied", "T_R": "refused: BadOutOfRange"}}

A kill or a broken link can leave a move without an outcome. It is never sent again: the next read shows whether it
arrived, and that is written as its outcome.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from solvers.errors import InputError

FORMAT, VERSION = "pyomo-rto journal of moves", 1
APPLIED, NOT_APPLIED, UNKNOWN = "applied", "not applied", "unknown"
_TAIL = 4_000_000  # Bytes that hold the last move, however many setpoints it has.


class Journal:
    """Args:
    before_move: stores whatever else must be on the disk before a move goes out.

    Attributes:
        last: the latest move's entry, from this run or an earlier one.
        is_open: whether that move has no outcome yet.
    """

    def __init__(self, folder: Path, before_move: Callable[[], object] = lambda: None) -> None:
        self.path, self._before_move = folder / "moves.jsonl", before_move
        self.last: dict[str, Any] | None = None
        self.is_open = False
        try:
            self._recover()
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot go on from {self.path} ({error}). Move it away to start a new one.") from None

    def sending(self, cycle: int, before: Mapping[str, float], setpoints: Mapping[str, float]) -> None:
        self._before_move()
        number = self.last["move"] + 1 if self.last else 1
        known = {name: None if math.isnan(before[name]) else before[name] for name in setpoints}
        entry = {"move": number, "cycle": cycle, "time": _now(), "from": known, "to": dict(setpoints)}
        self._append(entry)
        self.last, self.is_open = entry, True

    def sent(self, outcome: Mapping[str, str]) -> None:
        assert self.last is not None
        self._append({"move": self.last["move"], "time": _now(), "outcome": dict(outcome)})
        self.is_open = False

    def settle(self, in_force: Mapping[str, float]) -> str:
        """Give an open move the outcome that these setpoints show. Returns a sentence for the record."""
        assert self.last is not None
        before, sent = self.last["from"], self.last["to"]
        outcome = {name: _outcome(in_force.get(name, math.nan), before[name], sent[name]) for name in sent}
        self.sent(outcome)
        found = ", ".join(f"{name} {word}" for name, word in outcome.items())
        return f"Move {self.last['move']} was cut off; the plant shows {found}."

    def seconds_since_move(self) -> float:
        if self.last is None:
            return math.inf
        return (datetime.now(UTC) - datetime.fromisoformat(self.last["time"])).total_seconds()

    def _append(self, entry: Mapping[str, Any]) -> None:
        """An error here ends the run: no move may go out that the journal does not hold."""
        try:
            with self.path.open("ab") as file:
                entries = [entry] if file.tell() else [{"format": FORMAT, "version": VERSION}, entry]
                file.write("".join(json.dumps(one, allow_nan=False) + "\n" for one in entries).encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. No more moves are sent.") from None

    def _recover(self) -> None:
        if not self.path.exists():
            return
        with self.path.open("rb+") as file:
            first = file.readline()
            if first.endswith(b"\n") and json.loads(first)["version"] > VERSION:
                raise ValueError("a newer pyomo-rto wrote it")
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - _TAIL, 0))
            *lines, torn = file.read().split(b"\n")
            file.truncate(size - len(torn))  # A move whose line is not whole was never sent.
        entries = [json.loads(line) for line in lines[1:][-2:]]
        self.last = next((entry for entry in reversed(entries) if "to" in entry), None)
        self.is_open = bool(entries) and "to" in entries[-1]


def _outcome(now: float, before: float | None, sent: float) -> str:
    """Unknown if the setpoint is at neither end of the move, as when an operator has moved it since."""
    ends = {APPLIED: sent, NOT_APPLIED: math.inf if before is None else before}
    nearest = min(ends, key=lambda word: abs(now - ends[word]))
    return nearest if math.isclose(now, ends[nearest], rel_tol=1e-6) else UNKNOWN


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
