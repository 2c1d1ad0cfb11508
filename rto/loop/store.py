"""A run on disk, written as it goes.

    run.json      the format's version, the settings, and the memory after the last stored cycle
    cycles.jsonl  a line for each batch of cycles

A batch is appended and synced before run.json is replaced, and run.json says how many bytes count. So a kill at any
moment leaves a consistent run.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from rto.loop.encoding import decoded, encoded
from rto.loop.record import TEXTS, Record
from rto.loop.result import LoopResult
from rto.report.files import PathLike, as_folder, make_folder, write_text
from solvers.errors import InputError, Notice, listing

FORMAT, VERSION = "pyomo-rto closed-loop run", 1
# A resumed run may be longer, and judged differently.
_MAY_DIFFER = ("cycles", "warmup")


def load_run(folder: PathLike) -> LoopResult:
    """Read a stored run, finished or not. The case is not needed."""
    store = Store(folder)
    head = store.head()
    if head is None:
        raise InputError(f"There is no stored run in {folder}: it has no run.json.")
    with store.reading():
        record = Record(head["cycles"])
        store.fill(record, head)
        return LoopResult(head["about"], *record.contents(0, head["cycles"]), head["seconds"])


class Store:
    def __init__(self, folder: PathLike) -> None:
        self.folder = as_folder(folder)
        self._head, self._cycles = self.folder / "run.json", self.folder / "cycles.jsonl"
        self._size = self.stored = 0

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

    def earlier(self, about: Mapping[str, Any], resume: bool | None) -> dict[str, Any] | None:
        """The stored run to go on from, if there is one and that is wanted."""
        if resume is False or (head := self.head()) is None:
            return None
        with self.reading():
            old, new = head["about"]["settings"], about["settings"]
            if not resume:
                if head["cycles"] < old["cycles"]:
                    raise InputError(
                        f"{self.folder} holds an unfinished run, {head['cycles']:,} of {old['cycles']:,} cycles. Go on "
                        "with resume=True or --resume, or start afresh with resume=False or --restart."
                    )
                return None
            changed = [key for key in new if key not in _MAY_DIFFER and old.get(key) != new[key]]
            if changed or head["about"]["fingerprint"] != about["fingerprint"]:
                what = listing(f"{key} was {json.dumps(old.get(key))}" for key in changed) or "the case has changed"
                raise InputError(f"The run in {self.folder} cannot be resumed with other settings: {what}.")
            if head["cycles"] > new["cycles"]:
                raise InputError(f"{self.folder} already holds {head['cycles']:,} cycles. Ask for as many or more.")
        return head

    def fill(self, record: Record, head: Mapping[str, Any]) -> None:
        with self._cycles.open("rb") as file:
            while file.tell() < head["bytes"]:
                batch = json.loads(file.readline())
                rows = slice(self.stored, self.stored + len(batch["status"]))
                for name, column in zip(batch["columns"], decoded(batch["numbers"]), strict=True):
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
                self._head.unlink(missing_ok=True)
            with self._cycles.open("ab") as file:
                file.truncate(self._size)
                if end > self.stored:
                    self._size += file.write(json.dumps(batch).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._cycles}: {error.strerror}. What is stored can be resumed."
            ) from None
        self.stored = end
        head = {"format": FORMAT, "version": VERSION, "cycles": end, "bytes": self._size, "seconds": seconds}
        head["warning kinds"] = [warning.kind for warning in about["warnings"]]
        write_text(json.dumps({**head, "about": about, "memory": memory}, allow_nan=False) + "\n", self._head)
