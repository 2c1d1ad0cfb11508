"""The types that compiled loops know, and where an object keeps its fields."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NewType, TypeVar, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Bytes = NDArray[np.int8]
Address = NewType("Address", int)  # Of a machine function that takes one array, or zero.

Kind = Any  # One of those, or `float`, `int`, `bool`, a record's class, or a list of records.
Method = TypeVar("Method", bound=Callable[..., None])

ELEMENTS = {Floats: np.float64, Ints: np.int32, Bytes: np.int8}
IN_PYTHON: set[Callable[..., None]] = set()


def in_python(method: Method) -> Method:
    """Marks a method without arguments that machine code calls back in Python. What it raises is passed on."""
    IN_PYTHON.add(method)
    return method


def is_sequence(kind: Kind) -> bool:
    return kind in ELEMENTS or get_origin(kind) is list


@cache
def fields(record: type) -> dict[str, tuple[Kind, int]]:
    """The kind and first slot of each attribute that a class annotates.

    A slot has eight bytes. The first holds the Python object, and a sequence takes two: its address and its length.
    """
    found, slot = {}, 1
    for name, kind in get_type_hints(record).items():
        found[name] = kind, slot
        slot += 2 if is_sequence(kind) else 1
    return found


def slot_count(record: type) -> int:
    return 1 + sum(2 if is_sequence(kind) else 1 for kind, _ in fields(record).values())
