"""A sweep on disk, and the decision whether it may be resumed.

sweep.json   the format's version, and the fingerprint of what is swept
chunks/      a Parquet file for each finished chunk
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import pyarrow as pa

from rto.batch import digest_v1
from rto.batch.fingerprint import Fingerprint
from rto.batch.outside import Outside
from rto.batch.plan import Plan
from rto.batch.recheck import recheck
from rto.batch.store import Folder
from rto.batch.study import Study
from rto.report.files import PathLike, as_folder, make_folder, remove, replacing, write_json
from solvers.errors import InputError, Notice, listing

FORMAT, VERSION = "rto-sweep", 2


class StoredSweep:
    """Nothing in the folder is touched before the first new chunk is there to be stored.

    Args:
        path: a new folder, or that of an earlier run of the same sweep.
        study, plan: what is swept.
        restart: whether to replace what the folder holds.

    Attributes:
        done: how many rows each chunk that is already finished has, by its number.
        warnings: reasons to doubt that those are still right.
    """

    def __init__(self, path: PathLike, study: Study, plan: Plan, restart: bool) -> None:
        self._given, self._path = path, as_folder(path).absolute()
        self._file = self._path / "sweep.json"
        points = [plan.points, plan.size]
        self.fingerprint = Fingerprint({"study": study.title, **study.settings(), "points": points})
        self.chunks = Folder(self._path / "chunks", uuid4().hex)
        self.done: dict[int, int] = {}
        self.warnings: list[Notice] = []
        self._manifest = {"format": FORMAT, "version": VERSION, "mark": self.chunks.mark, **self.fingerprint.to_data()}
        self._has_written = False
        stored = _read(self._file) if self._file.exists() else None
        if stored is None and self.chunks.files():
            raise InputError(f"{path} has chunks but no sweep.json to say what they are. Choose another folder.")
        if stored is not None and self.chunks.files() and not restart:
            if stored["version"] == 1:
                stored = self._upgraded(stored, study, plan)
            self._resume(stored)
        make_folder(path)

    def write(self, number: int, table: pa.Table, outside: Outside) -> None:
        if not self._has_written:
            # A full disk must show before anything is removed.
            with replacing(self._file) as manifest:
                write_json(self._manifest, manifest)
                if not self.done:
                    self._discard()
            self._has_written = True
        self.chunks.write(number, table, outside)

    def close(self) -> None:
        """Record how the study has left the variables that it reads, so that this same process can resume it."""
        if self._has_written and (changed := self.fingerprint.afterwards()):
            with suppress(InputError):  # The chunks are safe, and an error may be on its way already.
                write_json(self._manifest | {"afterwards": changed}, self._file)

    def _resume(self, stored: dict[str, Any]) -> None:
        self.chunks = Folder(self.chunks.path, stored["mark"])
        self.done, outside = self.chunks.finished()
        if changed := self.fingerprint.changes(stored, outside):
            raise self._refusal(changed)
        if self.done:
            self._manifest, self.warnings = stored, self.fingerprint.doubts(stored, outside)
            if lacking := stored.get("lacking"):
                words = f"The rows that an earlier version stored have no {listing(lacking)}. Restart to fill them in."
                self.warnings.append(Notice("outputs-left-out", words))
        else:
            self._manifest["mark"] = self.chunks.mark

    def _upgraded(self, stored: Mapping[str, Any], study: Study, plan: Plan) -> dict[str, Any]:
        """The manifest that a version 1 sweep would have now, if its own digests still match, or else its rows."""
        settings = {"study": study.title, **study.settings_in_v1(), "points": [plan.points, plan.size]}
        changed, unclear, unrecorded = digest_v1.compare(stored["settings"], settings)
        if changed:
            raise self._refusal([*unclear, *changed])
        chunks = Folder(self.chunks.path, digest_v1.digest(stored["settings"]))
        if unclear:
            columns, unchecked = recheck(study, plan, chunks, chunks.finished()[0])
            if columns:
                raise self._refusal([f"{listing(unclear)} (so that {listing(columns, 3)} would differ)"])
            unrecorded += [f"the {name} at {unchecked:,} of the stored points" for name in unclear if unchecked]
        then = set(settings.get("outputs", ()))
        lacking = [name for name in study.settings().get("outputs", ()) if name not in then]
        return self._manifest | {"mark": chunks.mark, "unrecorded": unrecorded, "lacking": lacking}

    def _refusal(self, changed: list[str]) -> InputError:
        return InputError(
            f"{self._given} holds a sweep with other settings. Changed: {listing(changed)}. Resume it as it was, "
            "choose another folder, or discard it with restart=True or --restart."
        )

    def _discard(self) -> None:
        """Remove an earlier sweep's chunks, and the table and report that were made from them."""
        if old := self.chunks.files():
            for file in (*(self._path / name for name in ("table.csv", "table.parquet", "report.html")), *old):
                remove(file)


def _read(file: Path) -> dict[str, Any]:
    try:
        stored = json.loads(file.read_text(encoding="utf-8"))
        is_ours, is_newer = stored["format"] == FORMAT, stored["version"] > VERSION
        is_whole = is_newer or (isinstance(stored["settings"], dict) and (stored["version"] == 1 or "mark" in stored))
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        is_ours = False
    if not (is_ours and is_whole):
        raise InputError(f"{file} is damaged, or does not describe a sweep. Choose another folder.")
    if is_newer:
        raise InputError(
            f"{file} has version {stored['version']} of the sweep format, and this pyomo-rto reads up to "
            f"version {VERSION}. Upgrade pyomo-rto."
        )
    return stored
