"""Objects whose methods run as machine code.

A record annotates its fields in its class, and Python and machine code share them. A method marked `@entry` is
compiled, with all that it calls, once for the class. `solvers.machine.translate` says what such a method may contain.
Where machine code cannot run, the same method runs in Python, with the same results.
"""

from __future__ import annotations

import ctypes
import hashlib
import inspect
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from solvers.machine import llvm
from solvers.machine.layout import ELEMENTS, Kind, fields, is_sequence, slot_count
from solvers.machine.translate import symbol, translate

_C_TYPES: dict[type, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool, type(None): None}


class Record:
    """Attributes:
    slots: the fields, as machine code sees them. An array must not be replaced while such code runs.
    """

    def __init_subclass__(cls) -> None:
        record: type = cls
        for name, (kind, slot) in fields(record).items():
            is_shared = is_sequence(kind) or (isinstance(kind, type) and issubclass(kind, Record))
            setattr(cls, name, (_Reference if is_shared else _Number)(name, kind, slot))

    def __init__(self) -> None:
        memory = (ctypes.c_int64 * slot_count(type(self)))(id(self))
        self.address = ctypes.addressof(memory)
        raw = memoryview(memory).cast("B")
        self.slots, self.float_slots = raw.cast("q"), raw.cast("d")

    def __reduce__(self) -> Any:
        raise TypeError(f"A {type(self).__name__} holds addresses in this process, so it cannot be copied.")


class entry:
    """Marks a method that runs as machine code when Python calls it. Its arguments are numbers."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.__wrapped__ = method

    def __get__(self, record: Record | None, owner: type) -> Any:
        method = self.__wrapped__
        if record is None:
            return self
        if not llvm.is_available():
            return partial(np.errstate(all="ignore")(method), record)
        bound = vars(record)[method.__name__] = partial(_compiled(owner)[1][method], record.address)
        return bound


def load(*records: type) -> None:
    """Have the code of these classes ready, which is otherwise left to its first use."""
    if llvm.is_available():
        for record in records:
            _compiled(record)


@cache
def _compiled(owner: type) -> tuple[llvm.Module, dict[Callable[..., Any], Any]]:
    """The code of a class, and each of its entries as a C function."""
    methods = [member.__wrapped__ for member in vars(owner).values() if isinstance(member, entry)]
    name = f"{owner.__module__}.{owner.__name__}"
    module = llvm.Module(llvm.kept(name, _version(owner), lambda: llvm.compile_well(translate(owner, methods))))
    functions = {}
    for method in methods:
        *arguments, result = (_C_TYPES[kind] for kind in get_type_hints(method).values())
        # This kind of C function keeps the interpreter's lock, and raises what a call back to Python has raised.
        functions[method] = ctypes.PYFUNCTYPE(result, ctypes.c_void_p, *arguments)(module.address(symbol(method)))
    return module, functions


def _version(owner: type) -> bytes:
    """A digest of all the source that the code of a class may depend on."""
    return _version_of_package() + hashlib.sha256(Path(inspect.getfile(owner)).read_bytes()).digest()


@cache
def _version_of_package() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _Field:
    def __init__(self, name: str, kind: Kind, slot: int) -> None:
        self.name, self.kind, self.slot = name, kind, slot


class _Number(_Field):
    """Lives in its slot alone, since machine code may change it."""

    def __get__(self, record: Record | None, owner: type) -> Any:
        if record is None:
            return self
        if self.kind is float:
            return record.float_slots[self.slot]
        return record.slots[self.slot] != 0 if self.kind is bool else record.slots[self.slot]

    def __set__(self, record: Record, value: Any) -> None:
        if self.kind is float:
            record.float_slots[self.slot] = value
        else:
            record.slots[self.slot] = int(value)


class _Reference(_Field):
    """An array, a record or a list of records. Python reads it as a plain attribute; its slot holds its address."""

    def __set__(self, record: Record, value: Any) -> None:
        attributes = vars(record)
        if not is_sequence(self.kind):
            attributes[self.name], record.slots[self.slot] = value, value.address
            return
        if self.kind in ELEMENTS:
            # No copy is made of an array that is right already, so records can share one.
            attributes[self.name] = array = np.ascontiguousarray(value, ELEMENTS[self.kind]).reshape(-1)
        else:
            attributes[self.name] = list(value)
            attributes[f"{self.name} addresses"] = array = np.array([member.address for member in value], np.uint64)
        record.slots[self.slot], record.slots[self.slot + 1] = array.ctypes.data, len(array)
