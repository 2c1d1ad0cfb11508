"""Find a case: by its name in the entry-point group `rto.cases`, or in a Python file."""

from __future__ import annotations

import os
import re
import runpy
import sys
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path

from rto.case import Case
from solvers.errors import InputError, unknown


def list_cases() -> dict[str, str]:
    """The registered cases: the first line of each one's docstring, by name."""
    summaries = {}
    for entry in sorted(entry_points(group="rto.cases"), key=lambda entry: entry.name):
        try:
            summaries[entry.name] = (entry.load().__doc__ or "").strip().partition("\n")[0]
        except Exception as error:  # One broken package must not hide the other cases.
            summaries[entry.name] = f"Cannot be loaded: {error}"
    return summaries


def load_case(name: str | os.PathLike[str]) -> Case:
    """Build a case.

    Args:
        name: a registered name, or `file.py[:function]`. The function, `case` by default, returns the `Case`.
    """
    name = os.fspath(name)
    if found := re.fullmatch(r"(.*\.py)(?::(\w+))?", name):
        build = _from_file(Path(found[1]), found[2] or "case")
    else:
        entries = entry_points(group="rto.cases")
        if name not in entries.names:
            raise unknown("case", name, entries.names)
        build = entries[name].load()
    case = build() if callable(build) else build
    if not isinstance(case, Case):
        raise InputError(f"{name} gave {type(case).__name__}. It should return an rto.Case.")
    return case


def _from_file(path: Path, function: str) -> Callable[[], Case]:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    # As for a script, the file's neighbours can be imported.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    contents = runpy.run_path(str(path))
    if function not in contents:
        raise InputError(f"{path} defines no {function}(). Add one that returns an rto.Case, or write {path}:FUNCTION.")
    return contents[function]
