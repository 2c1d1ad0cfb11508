"""Tell the user's own code from libraries, and find what one of its functions reads."""

from __future__ import annotations

import dis
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

from rto.model.imports import OUR_ROOT

_LIBRARIES = [
    *(Path(folder).resolve() for folder in (sysconfig.get_path("stdlib"), *site.getsitepackages())),
    *(OUR_ROOT / package for package in ("rto", "solvers", "flowsheets")),
]
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


@cache
def is_library_file(file: str) -> bool:
    """Whether a file is part of Python, of an installed package, or of ours."""
    path = Path(file).resolve()
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    # On Windows the environment's root counts as a site folder, and users keep scripts there.
    return is_installed or any(path.is_relative_to(f) for f in _LIBRARIES if f != Path(sys.prefix).resolve())


def is_own(module: str) -> bool:
    """Whether a module is the user's script, notebook or one of its neighbours. A worker elsewhere would lack it."""
    if module == "__main__" or module not in sys.modules:
        return True
    if module.partition(".")[0] in ("rto", "pyomo", "idaes"):  # Even from a working copy.
        return False
    contents = getattr(sys.modules[module], "__dict__", {})
    if file := contents.get("__file__"):
        return file.endswith(".py") and not is_library_file(file)
    return any(not is_library_file(folder) for folder in contents.get("__path__", ()))


def is_own_function(function: FunctionType) -> bool:
    """By where its code is, since a library's decorator lends it the name of the function that it wraps."""
    return is_own(function.__globals__.get("__name__") or "")


def codes_of(function: FunctionType) -> list[CodeType]:
    """Its code, and that of the functions, classes and comprehensions within it."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return codes


def names_in(function: FunctionType) -> set[str]:
    """The globals, attributes and modules that its code names."""
    return {name for code in codes_of(function) for name in code.co_names}


def texts_in(function: FunctionType) -> list[str]:
    """The texts and paths in its code, and in the variables that it reads."""
    held = [constant for code in codes_of(function) for constant in code.co_consts]
    held += [function.__globals__.get(name) for name in sorted(names_in(function))]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not yet assigned.
            held.append(cell.cell_contents)
    return [str(text) for text in held if isinstance(text, str | PurePath)]


def globals_read(function: FunctionType) -> Iterator[tuple[str, ...]]:
    """Each global name that it reads, followed by the attributes taken from it, as ("economics", "PRICE")."""
    for steps in map(_instructions, codes_of(function)):
        for i, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                attributes = takewhile(lambda later: later.opname in _ATTRIBUTE, steps[i + 1 : i + 9])
                yield step.argval, *(attribute.argval for attribute in attributes)


def modules_imported(function: FunctionType) -> Iterator[tuple[ModuleType, tuple[str, ...]]]:
    """Each module that it imports when it runs, and the names that it takes from it, if it says."""
    load: Any = getattr(function, "__builtins__", {}).get("__import__", __import__)
    for steps in map(_instructions, codes_of(function)):
        for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with suppress(Exception):  # The function may never get there, and will say so if it does.
                    module = load(step.argval, function.__globals__, None, names.argval or ["__name__"], level.argval)
                    yield module, names.argval or ()


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
