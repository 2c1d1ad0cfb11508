"""Real-time optimization of process plants: write a flowsheet once, and use it in every study."""

import ast as _ast
from functools import cache as _cache
from pathlib import Path as _Path
from typing import TYPE_CHECKING as _TYPE_CHECKING

from rto.model.imports import import_ours as _import_ours

_import_ours("solvers.plugin")  # Registers SolverFactory("rto"), and keeps a user's own solvers.py apart from ours.

if _TYPE_CHECKING:
    from rto._api import *  # noqa: F403
else:
    # Each name loads on first use, so that a program imports only what it needs.
    def __getattr__(name: str) -> object:
        if name == "__all__":
            return _import_ours("rto._api").__all__
        if name.startswith("_") or name not in _homes():
            raise AttributeError(f"module 'rto' has no attribute {name!r}")
        globals()[name] = found = getattr(_import_ours(_homes()[name]), name)
        return found

    def __dir__() -> list[str]:
        return list(_homes())

    @_cache
    def _homes() -> dict[str, str]:
        """The module that `rto._api` takes each name from, found without running it."""
        statements = _ast.parse(_Path(__file__).with_name("_api.py").read_text(encoding="utf-8")).body
        imports = [statement for statement in statements if isinstance(statement, _ast.ImportFrom)]
        return {alias.name: str(statement.module) for statement in imports for alias in statement.names}
