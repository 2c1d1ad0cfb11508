"""Watch what a study reads from outside Python while it runs: files, databases, other programs and the network.

Its code cannot tell us, since a file's name can be computed. Python's audit events (PEP 578) can.
"""

from __future__ import annotations

import hashlib
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from rto.batch.own_code import is_library_file, is_own, names_in
from rto.model.imports import plain_name

_BEYOND = {
    **dict.fromkeys(("subprocess.Popen", "os.system"), "another program"),
    **dict.fromkeys(("os.listdir", "os.scandir"), "which files a folder holds"),
    "socket.connect": "the network",
}
_EVENTS = frozenset({"open", "exec", "sqlite3.connect", *_BEYOND})
# What these do is their own business: caches, fonts, and looking for shared libraries.
_MACHINERY = ("importlib", "solvers", "matplotlib", "pint", "ctypes", "platform", "linecache", "tempfile", "zoneinfo")
_RUNNERS = ("rto.batch.shipping", "rto.loop.run")
_SYSTEM = ("/dev/", "/proc/", "/sys/", "/etc/", "/usr/lib", "/usr/share/")
# These open files in compiled code, which raises no event.
_NATIVE_LIBRARIES = {"pyarrow", "polars", "duckdb", "h5py", "tables", "netCDF4", "xarray"}
_NATIVE_READERS = {"read_parquet", "read_feather", "read_hdf", "read_orc"}

_watch = threading.local()


@dataclass
class Outside:
    """Attributes:
    read: a code for the contents of each file that was read, by its path as it was given.
    written: the files that were written. Those are the study's logs and scratch, even if it reads them too.
    beyond: in words, sources that cannot be checked.
    """

    read: dict[str, str] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    beyond: set[str] = field(default_factory=set)

    def add(self, other: Outside) -> None:
        for path, code in other.read.items():
            self.read[path] = code if self.read.get(path, code) == code else "changed meanwhile"
        self.written |= other.written
        self.beyond |= other.beyond

    def changed(self) -> list[str]:
        """The files that now hold something else."""
        now = {path: contents(path) for path in self.read if path not in self.written}
        return [path for path, code in now.items() if code not in ("", self.read[path])]

    def unknown(self) -> list[str]:
        """In words, what may have changed without our being able to tell."""
        gone = [path for path in self.read if path not in self.written and not Path(path).is_file()]
        return [*sorted(self.beyond), *(f"the file {path}, which is not here" for path in gone)]

    def to_data(self) -> dict[str, Any]:
        return {"read": self.read, "written": sorted(self.written), "beyond": sorted(self.beyond)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Outside:
        return cls(dict(data.get("read", {})), set(data.get("written", ())), set(data.get("beyond", ())))


@contextmanager
def watching(outside: Outside) -> Iterator[None]:
    """Note in `outside` what this thread reads."""
    _install()
    before, _watch.outside = getattr(_watch, "outside", None), outside
    try:
        yield
    finally:
        _watch.outside = before


def reads_files(function: FunctionType) -> bool:
    """Whether its code looks as if it does."""
    return any(name.startswith(("open", "read", "load", "scan_", "File")) for name in names_in(function))


def reads_natively(function: FunctionType) -> bool:
    """Whether it looks as if it reads files in a way that `watching` cannot see."""
    named = names_in(function)
    held = [function.__globals__.get(name) for name in named]
    modules = [h.__name__ if isinstance(h, ModuleType) else getattr(h, "__module__", None) for h in held]
    libraries = {str(module).partition(".")[0] for module in (*named, *modules)}
    return bool(named & _NATIVE_READERS or (libraries & _NATIVE_LIBRARIES and reads_files(function)))


@cache
def _install() -> None:
    sys.addaudithook(_audit)  # A hook cannot be removed, so it is added only when first needed.


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and (outside := getattr(_watch, "outside", None)) is not None:
        _watch.outside = None  # We open files too.
        try:
            _note(outside, event, arguments)
        finally:
            _watch.outside = outside


def _note(outside: Outside, event: str, arguments: tuple[Any, ...]) -> None:
    target = getattr(arguments[0], "co_filename", None) if event == "exec" else arguments[0]
    if event != "exec" and _is_machinery():
        return
    if event in _BEYOND:
        outside.beyond.add(_BEYOND[event])
    elif isinstance(target, str | bytes | os.PathLike):
        path = os.fsdecode(target)
        if path.startswith(_SYSTEM) or "\0" in path or is_library_file(path):
            return
        if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            outside.written.add(path)
        elif path not in outside.written and path not in outside.read and (code := contents(path)):
            outside.read[path] = code


def _is_machinery() -> bool:
    """Whether this event comes from a library's housekeeping, and not from something that the user's code asked for."""
    frame: Any = sys._getframe()  # noqa: SLF001  It is documented, despite its name.
    while frame is not None and (module := frame.f_globals.get("__name__") or "") not in _RUNNERS:
        if is_own(module):
            return False
        if plain_name(module).partition(".")[0] in _MACHINERY or module == "rto.model.imports":
            return True
        frame = frame.f_back
    return True


def contents(path: str) -> str:
    """A code for a file's contents, or "" if it is not a file that can be read."""
    try:
        if not Path(path).is_file():  # Reading a pipe would empty it.
            return ""
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except (OSError, ValueError):
        return ""
