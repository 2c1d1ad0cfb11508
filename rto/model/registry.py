"""Find a case: by its name in the entry-point group `rto.cases`, or in a Python file."""

from __future__ import annotations

import inspect
import os
import re
import runpy
import sys
from collections.abc import Callable
from importlib import import_module, invalidate_caches
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from rto.model.case import Case
from rto.model.flowsheet import Flowsheet
from rto.model.imports import Namespace, import_ours, neighbours_of
from solvers.errors import InputError, unknown


def list_cases() -> dict[str, str]:
    """The registered cases: the first line of each one's docstring, by name."""
    summaries = {}
    for entry in sorted(entry_points(group="rto.cases"), key=lambda entry: entry.name):
        try:
            summaries[entry.name] = (_loaded(entry).__doc__ or "").strip().partition("\n")[0]
        except Exception as error:  # One broken package must not hide the other cases.
            summaries[entry.name] = f"Cannot be loaded: {error}"
    return summaries


def load_case(name: str | os.PathLike[str]) -> Case:
    """Build a case.

    Args:
        name: a registered name, or `file.py[:function]`. The function, `case` by default, returns the `Case`.
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"load_case takes a registered name or file.py[:function]; got {type(name).__name__}.")
    name = os.fspath(name)
    if found := re.fullmatch(r"(.*\.py)(?::(\w+))?", name):
        build = _from_file(Path(found[1]), found[2] or "case")
    else:
        entries = entry_points(group="rto.cases")
        if name not in entries.names:
            if Path(f"{name}.py").is_file():
                raise InputError(f"Unknown case {name!r}. For the file, write {name}.py.")
            raise unknown("case", name, entries.names)
        build = _loaded(entries[name])
    if inspect.isfunction(build):
        try:
            inspect.signature(build).bind()
        except TypeError as error:
            raise InputError(f"{name} is called without arguments, and is {error}. Give each a default.") from None
    case = build() if callable(build) else build
    if not isinstance(case, Case):
        advice = " Write rto.Case(flowsheet, sensors=...)." if isinstance(case, Flowsheet) else ""
        raise InputError(f"{name} gave {type(case).__name__}. It should return an rto.Case.{advice}")
    case.description = case.description or Path(name).name
    return case


def _loaded(entry: EntryPoint) -> Callable[[], Case]:
    if entry.module.startswith("flowsheets.") and entry.dist and entry.dist.name == "pyomo-rto":
        return getattr(import_ours(entry.module), entry.attr)
    return entry.load()


def _run_among(neighbours: Namespace, file: Path) -> dict[str, Any]:
    """Run a file afresh as one of its neighbours' modules, so that a worker can import it in the same way."""
    if "." in file.stem:
        return runpy.run_path(str(file), {"__builtins__": neighbours.builtins()})
    name = f"{neighbours.prefix}.{file.stem}"
    sys.modules.pop(name, None)
    invalidate_caches()
    return vars(import_module(name))


def _from_file(path: Path, function: str) -> Callable[[], Case]:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    # As for a script, the file's neighbours can be imported.
    if neighbours := neighbours_of(path.resolve()):
        contents = _run_among(neighbours, path.resolve())
    else:
        contents = runpy.run_path(str(path))
    if function not in contents:
        raise InputError(f"{path} defines no {function}(). Add one that returns an rto.Case, or write {path}:FUNCTION.")
    return contents[function]
