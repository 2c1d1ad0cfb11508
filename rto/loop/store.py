"""A run on disk, written as it goes.

    run.json      the format's version, the settings and their provenance, and the memory after the last stored cycle
    cycles.jsonl  a line for each batch of cycles
    next/         the same two, for a run that is to replace a finished one, until it is finished too

A batch is appended and synced before run.json is replaced, and run.json says how many bytes count. So a kill at any
moment leaves a consistent run.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from rto.loop.encoding import decoded, encoded
from rto.loop.provenance import Provenance
from rto.loop.record import TEXTS, Record, stage_column
from rto.loop.result import LoopResult
from rto.report.files import PathLike, as_folder, make_folder, move, remove, write_text
from solvers.errors import InputError, Notice, listing

FORMAT, VERSION = "pyomo-rto closed-loop run", 2
_HEAD, _CYCLES, _NEXT = "run.json", "cycles.jsonl", "next"
# A resumed run may be longer, judged differently, and described in other words.
_MAY_DIFFER = ("cycles", "warmup", "case")


def load_run(folder: PathLike) -> LoopResult:
    """Read a stored run, finished or not. The case is not needed."""
    store = Store(folder)
    head = store.head()
    if head is None:
        raise InputError(f"There is no stored run in {folder}: it has no run.json.")
    with store.reading():
        if all((store.folder / _NEXT / name).exists() for name in (_HEAD, _CYCLES)):
            words = f"A later run that is to replace this one has not finished. It is in {store.folder / _NEXT}."
            head["about"]["warnings"].append(Notice("being-replaced", words))
        record = Record(head["cycles"])
        store.fill(record, head)
        return LoopResult(head["about"], *record.contents(0, head["cycles"]), head["seconds"])


class Store:
    def __init__(self, folder: PathLike) -> None:
        self.folder = as_folder(folder)
        self._next = self.folder / _NEXT
        self._look_in(self.folder)
        if self._is_half_replaced():
            self._head = self._next / _HEAD
        self._size = self.stored = 0
        self._provenance: Provenance | None = None
        self._written: dict[str, Any] | None = None

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out of the folder. The system lets go of the lock if this process dies."""
        try:
            lock = FileLock(make_folder(self.folder) / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another run is writing to {self.folder}. Wait, or choose another folder.") from None
        with lock:
            yield

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            raise InputError(
                f"The run in {self.folder} is damaged ({type(error).__name__}: {error}). "
                "Start afresh with resume=False or --restart, or choose another folder."
            ) from None

    def head(self) -> dict[str, Any] | None:
        if not self._head.exists():
            return None
        with self.reading():
            head = json.loads(self._head.read_text(encoding="utf-8"))
            if head.get("format") != FORMAT:
                raise InputError(f"{self._head} is not a stored run. Choose another folder.")
            if head["version"] > VERSION:
                raise InputError(
                    f"{self._head} has format version {head['version']}, and this pyomo-rto reads up to {VERSION}. "
                    "Upgrade it."
                )
            about = head["about"]
            texts = about.get("warnings", [])
            kinds = head.get("warning kinds", ["general"] * len(texts))  # Early runs stored the words alone.
            about["warnings"] = [Notice(kind, words) for kind, words in zip(kinds, texts, strict=True)]
            return head

    def earlier(self, about: Mapping[str, Any], provenance: Provenance, resume: bool | None) -> dict[str, Any] | None:
        """Decide where to write. Returns the stored run to go on from, if there is one and that is wanted."""
        self._provenance = provenance
        if self._is_half_replaced() or self._is_finished(self._next):
            self._replace()
        if resume is not False:
            self._look_in(self._next if (self._next / _HEAD).exists() else self.folder)
            if head := self.head():
                with self.reading():
                    if resume:
                        self._require_same(head, about, provenance)
                        return head
                    self._require_finished(head)
        self._look_in(self._next if (self.folder / _HEAD).exists() else self.folder)
        return None

    def _require_finished(self, head: Mapping[str, Any]) -> None:
        if head["cycles"] < (planned := head["about"]["settings"]["cycles"]):
            raise InputError(
                f"{self.folder} holds an unfinished run, {head['cycles']:,} of {planned:,} cycles. Go on "
                "with resume=True or --resume, or start afresh with resume=False or --restart."
            )

    def _require_same(self, head: Mapping[str, Any], about: Mapping[str, Any], provenance: Provenance) -> None:
        old, new = head["about"]["settings"], about["settings"]
        if what := [f"{key} was {json.dumps(old.get(key))}" for key in new if _differs(key, old, new)]:
            raise self._refusal(listing(what))
        if changes := provenance.changes(head, about):
            raise self._refusal(f"the case has changed, or your own code: {listing(changes)}")
        if head["cycles"] > new["cycles"]:
            raise InputError(f"{self.folder} already holds {head['cycles']:,} cycles. Ask for as many or more.")

    def recheck(self, head: Mapping[str, Any], fresh: Record, advance: Callable[[int], None]) -> None:
        """Where only running the stored cycles again can tell whether the case is the same, do so."""
        if (provenance := self._provenance) and provenance.is_unclear and provenance.is_simulated:
            stored = Record(head["cycles"])
            stored.setpoints, stored.estimates = fresh.setpoints, fresh.estimates
            self.fill(stored, head)
            if changes := provenance.recheck(stored, fresh, advance):
                raise self._refusal(f"the case has changed: {listing(changes)}")

    def _refusal(self, what: str) -> InputError:
        return InputError(f"The run in {self.folder} cannot be resumed with other settings: {what}.")

    def fill(self, record: Record, head: Mapping[str, Any]) -> None:
        about = head["about"]
        own = {*about["setpoint columns"], *about["estimate columns"], *record.setpoints, *record.estimates}
        self.stored = 0
        with self._cycles.open("rb") as file:
            while file.tell() < head["bytes"]:
                batch = json.loads(file.readline())
                rows = slice(self.stored, self.stored + len(batch["status"]))
                for name, column in zip(_current_names(batch["columns"], own), decoded(batch["numbers"]), strict=True):
                    record.put(name, rows, column)
                for name in TEXTS:
                    getattr(record, name)[rows] = map(sys.intern, batch[name])
                self.stored = rows.stop
        if self.stored != head["cycles"]:
            raise ValueError(f"{self.stored} cycles found, {head['cycles']} expected")
        self._size = head["bytes"]

    def write(self, about: Mapping[str, Any], record: Record, end: int, seconds: float, memory: Sequence[Any]) -> None:
        """Store the cycles up to `end`, and the encoded memory that follows them."""
        numbers, texts = record.contents(self.stored, end)
        batch = {"columns": list(numbers), "numbers": encoded(np.array(list(numbers.values()))), **texts}
        try:
            if not self._size:
                self._head.parent.mkdir(exist_ok=True)
                remove(self._head)
            with self._cycles.open("ab") as file:
                file.truncate(self._size)
                if end > self.stored:
                    self._size += file.write(json.dumps(batch).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"Cannot write to {self._cycles}: {error.strerror}. {self._what_is_kept()}") from None
        self.stored = end
        head = {"format": FORMAT, "version": VERSION, "cycles": end, "bytes": self._size, "seconds": seconds}
        head |= {"warning kinds": [warning.kind for warning in about["warnings"]], "about": about, "memory": memory}
        self._write_head(head, is_over=False)
        if self._head.parent == self._next and (end == record.cycles or not self._is_finished(self.folder)):
            self._replace()

    def close(self) -> None:
        """Record how the run has left the variables that it reads, so that this same process can resume it."""
        if self._written is not None:
            with suppress(InputError):  # The cycles are safe, and an error may be on its way already.
                self._write_head(self._written, is_over=True)

    def _write_head(self, head: dict[str, Any], *, is_over: bool) -> None:
        provenance = self._provenance.to_data(is_over=is_over) if self._provenance else None
        if not is_over or (provenance and provenance["afterwards"]):
            write_text(json.dumps(head | {"provenance": provenance}, allow_nan=False) + "\n", self._head)
            self._written = head

    def _what_is_kept(self) -> str:
        if self._head.exists():
            return "What is stored can be resumed."
        return "The earlier run is still there." if (self.folder / _HEAD).exists() else "Nothing has been stored."

    def _look_in(self, place: Path) -> None:
        self._head, self._cycles = place / _HEAD, place / _CYCLES

    def _is_finished(self, place: Path) -> bool:
        try:
            head = json.loads((place / _HEAD).read_text(encoding="utf-8"))
            return bool(head["cycles"] >= head["about"]["settings"]["cycles"])
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def _is_half_replaced(self) -> bool:
        return (self._next / _HEAD).exists() and not (self._next / _CYCLES).exists()

    def _replace(self) -> None:
        """Put the next run in the place of the old one. A kill between the two moves leaves it `_is_half_replaced`."""
        for name in (_CYCLES, _HEAD):
            if (self._next / name).exists():
                move(self._next / name, self.folder / name)
        with suppress(OSError):
            self._next.rmdir()
        self._look_in(self.folder)


def _differs(key: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return key not in _MAY_DIFFER and old.get(key) != new[key]


def _current_names(columns: list[str], own: set[str]) -> list[str]:
    """Version 1 left the name T2 to the significance test, and gave a prefix to a setpoint or estimate of that name."""
    prefixed = {"setpoint T2", "estimated T2"}.intersection(columns)
    if not (prefixed and "T2" in own):
        return columns
    return ["T2" if name in prefixed else stage_column(name) if name == "T2" else name for name in columns]
