"""A short code for a value that is the same in every process, and changes with all that the value depends on.

For a function of the user's that is its code, and every variable that the code reads, and so on from those. Libraries
count by their names. What cannot be looked into is listed, so that nobody takes it to be unchanged.
"""

from __future__ import annotations

import copyreg
import hashlib
import io
import logging
import os
import sys
import threading
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cached_property
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.component import ComponentBase

from rto.batch.model_digest import block_parts, flowsheet_parts
from rto.batch.outside import contents, reads_files, reads_natively
from rto.batch.own_code import globals_read, is_own, is_own_function, modules_imported, names_in, texts_in
from rto.model.block_state import BlockState
from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.pickling import reduced
from rto.model.sensors import SensorSet
from rto.model.snapshot import Snapshot

_ROWS = 2**16
# These hold nothing that an answer could depend on.
_INERT = (logging.Logger, type(threading.Lock()), type(threading.RLock()), threading.Event, BlockState)
_PLAIN = (int, float, str, tuple, list, dict)
_LOOK_UPS = {"eval", "exec", "globals", "import_module", "__import__"}


@dataclass(frozen=True)
class Variable:
    """A global or a class attribute of the user's. `path` leads to it from its module, as ("Prices", "steam")."""

    module: str
    path: tuple[str, ...]

    def __str__(self) -> str:
        is_script = self.module in ("__main__", "<run_path>")
        return ".".join(self.path if is_script else (self.module.rpartition(".")[2], *self.path))


def digest(value: Any) -> str:
    return Digest(value).code


class Digest:
    """What a value depends on.

    Args:
        follow: if false, the variables that it reads count by their names alone.

    Attributes:
        code: for the value, and all that it reads.
        variables: each of the user's variables that it reads, with its value and a code for that value alone.
        opaque: in words, what could not be looked into.
        libraries: the versions of the libraries that the user's code names.
        has_own_code: whether any function or class of the user's is in it.
        needs_imports: whether some of that code is found only by importing its module.
    """

    def __init__(self, value: Any, *, follow: bool = True) -> None:
        self.variables: dict[Variable, tuple[Any, str]] = {}
        self.opaque: set[str] = set()
        self.libraries: dict[str, str] = {}
        self.has_own_code = self.needs_imports = False
        self._codes: dict[int, tuple[Any, str]] = {}  # Holding the value keeps its `id` from being used again.
        self._found: dict[tuple[Variable, int], Any] = {}
        self._singletons: dict[str, set[int]] = {}
        try:
            self.code = self._whole(value, follow)
        except RecursionError:
            self.code = "too deep"
            self.opaque.add("data that are nested too deeply")

    def _whole(self, value: Any, follow: bool) -> str:
        codes, done = [self._code(value)], 0
        while follow and done < len(self._found):
            for (variable, _), held in list(self._found.items())[done:]:
                self._codes = {}  # Within a cycle a code depends on the way in, and each variable is one.
                self.variables[variable] = held, self._code(held)
                codes += [variable.path[-1], self.variables[variable][1]]
                done += 1
        return _hashed(codes) if follow else codes[0]

    def _code(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if type(value) in (int, float, bool):
            return repr(float(value)) if abs(value) < 2**53 else repr(value)
        if value is None or type(value) in (str, bytes, complex, range) or isinstance(value, PurePath):
            return _hashed([repr(value)])
        if id(value) not in self._codes:
            self._codes[id(value)] = value, "cycle"
            self._codes[id(value)] = value, _hashed(self._parts(value))
        return self._codes[id(value)][1]

    def _parts(self, value: Any) -> Iterable[str | bytes]:
        if type(value) is np.ndarray and value.dtype.kind in "biuf":
            # Adding zero and replacing NaN leave one bit pattern a value.
            numbers = np.where(np.isnan(value), np.nan, value + 0.0) if value.dtype.kind == "f" else value
            return str(value.shape), numbers.astype("<f8" if value.dtype.kind == "f" else "<i8").tobytes()
        if isinstance(value, pd.DataFrame | pd.Series):
            with suppress(TypeError):  # Cells that pandas cannot hash.
                return [*_table(pd.DataFrame(value)), self._code(value.attrs)]
        if type(value) in (set, frozenset):
            return sorted(map(self._code, value))
        if type(value) is dict:
            return sorted(self._code(key) + self._code(item) for key, item in value.items())
        return [self._code(member) for member in self._members(value)]

    def _members(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is np.ndarray:
            return [value.shape, str(value.dtype), value.tolist()]
        if isinstance(value, Flowsheet):
            # A function can reach any part of a live block, but a problem only what its snapshot holds.
            return [*flowsheet_parts(value), *([] if isinstance(view_of(value), Snapshot) else [value.block])]
        if isinstance(value, ComponentBase) and (model := value.model()) is not None:
            return block_parts(model) if value is model else [value.name, model]
        if isinstance(value, Case):
            return [type(value), {name: held for name, held in vars(value).items() if name != "description"}]
        if isinstance(value, SensorSet):
            return [list(value), dict(value.correlation)]
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable]
        if isinstance(value, MethodType | BuiltinFunctionType):
            return [getattr(value, "__func__", value.__name__), value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        return self._instance(value)

    def _instance(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, _INERT) or (isinstance(value, io.IOBase) and (value.closed or not value.readable())):
            return [kind]
        if isinstance(wrapped := getattr(value, "__dict__", {}).get("__wrapped__"), FunctionType):
            # Such as a function under `lru_cache`, which is pickled by its name.
            self.needs_imports |= not isinstance(value, staticmethod | classmethod) and is_own_function(wrapped)
            is_cached = hasattr(value, "cache_info") and is_own_function(wrapped) and reads_files(wrapped)
            return [kind, wrapped, self._files_named(wrapped) if is_cached else None]
        if isinstance(value, staticmethod | classmethod):
            return [kind, value.__func__]
        if not is_own(kind.__module__) and (name := self._singleton(value)):
            return [kind, name]
        try:
            recipe = copyreg.dispatch_table.get(kind, reduced)(value)
        except Exception:  # Pickling can raise anything.
            if isinstance(value, Mapping | Set):
                return [dict(value) if isinstance(value, Mapping) else set(value)]
            self.opaque.add(f"a {kind.__module__}.{kind.__name__}".replace("builtins.", ""))
            return [kind]
        if isinstance(recipe, str):
            return [recipe]
        maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        if isinstance(state, dict):
            state = {k: v for k, v in state.items() if not isinstance(getattr(kind, str(k), None), cached_property)}
        if is_dataclass(value) and kind.__module__.startswith("rto.") and isinstance(state, dict):
            # An option that we add later must not keep stored work from resuming.
            usual = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(kind)}
            state = {k: v for k, v in state.items() if not (k in usual and _is_default(v, usual[k]))}
        return [kind, maker, arguments, state, list(items or ()), dict(pairs or ())]

    def _singleton(self, value: Any) -> str:
        """The name of an object that a library keeps for all its users, such as its random generator or units."""
        module = type(value).__module__
        held = vars(sys.modules[module])
        if module not in self._singletons:
            self._singletons[module] = set(map(id, held.values()))
        if id(value) not in self._singletons[module]:
            return ""
        return next(name for name, candidate in held.items() if candidate is value)

    def _function(self, function: FunctionType) -> list[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # Not yet assigned.
                cells.append(cell.cell_contents)
        if not is_own_function(function):
            self._note_library(function.__module__ or "")
            return [function.__qualname__, [cell for cell in cells if _is_own_or_plain(cell)]]
        self.has_own_code = True
        home = function.__globals__
        if home.get(function.__qualname__) is function:
            self._note(home, function.__qualname__)
        members: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), cells]
        members += [self._global(home, path) for path in dict.fromkeys(globals_read(function))]
        for module, names in modules_imported(function):
            self.needs_imports |= is_own(module.__name__)
            members += [self._attribute(module, (name,)) for name in names] if names else [module]
        named = names_in(function)
        if named & _LOOK_UPS:
            self.opaque.add(f"what {function.__name__} finds with {min(named & _LOOK_UPS)}")
        if named & {"environ", "getenv"}:
            texts = filter(str.isidentifier, texts_in(function))
            members.append({text: os.environ[text] for text in texts if text in os.environ})
        if reads_natively(function):
            members.append(self._files_named(function))
        return members

    def _files_named(self, function: FunctionType) -> list[str]:
        """Codes for the files that a function names, where we would not see it read them."""
        if not (found := [code for code in map(contents, texts_in(function)) if code]):
            self.opaque.add(f"the files that {function.__name__} reads")
        return found

    def _global(self, home: dict[str, Any], path: tuple[str, ...]) -> Any:
        """Note the variable that a dotted name means. Returns what else there is to hash."""
        if isinstance(module := home[path[0]], ModuleType) and len(path) > 1:
            return self._attribute(module, path[1:])
        return self._note(home, path[0])

    def _attribute(self, module: ModuleType, path: tuple[str, ...]) -> Any:
        held = vars(module)
        if is_own(module.__name__):
            return self._global(held, path) if path[0] in held else module
        setting = held.get(path[0])
        return [module, setting if isinstance(setting, int | float | str) or setting is sys.argv else None]

    def _module(self, module: ModuleType) -> list[Any]:
        """Any part of a module that is passed around may be read."""
        if not is_own(module.__name__):
            self._note_library(module.__name__)
            return [module.__name__]
        self.has_own_code = True
        return [self._note(vars(module), name) for name in sorted(vars(module)) if not name.startswith("__")]

    def _class(self, kind: type) -> list[Any]:
        if not is_own(kind.__module__):
            return [kind.__qualname__]
        self.has_own_code = True
        attributes = {name: held for name, held in vars(kind).items() if _is_declared(name, held)}
        for name, held in attributes.items():
            self._found.setdefault((Variable(kind.__module__, (*kind.__qualname__.split("."), name)), id(kind)), held)
        return [kind.__name__, kind.__bases__, sorted(attributes)]

    def _note(self, home: dict[str, Any], name: str) -> str:
        self._found.setdefault((Variable(home.get("__name__") or "", (name,)), id(home)), home[name])
        return name

    def _note_library(self, module: str) -> None:
        package = module.partition(".")[0]
        if isinstance(version := getattr(sys.modules.get(package), "__dict__", {}).get("__version__"), str):
            self.libraries[package] = version


def _is_declared(name: str, held: Any) -> bool:
    """Whether a class's attribute is one that its author wrote, and not Python's own bookkeeping."""
    if isinstance(held, FunctionType | staticmethod | classmethod | property):
        return True
    is_slot = type(held).__name__ in ("member_descriptor", "getset_descriptor", "_tuplegetter")
    return not (is_slot or name.startswith(("__", "_abc_")) or (name[0] == name[-1] == "_"))


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and isinstance(value, _PLAIN) and value == default)


def _is_own_or_plain(value: Any) -> bool:
    """What counts among the things that a library's function has enclosed. The rest is its own machinery."""
    if type(value) is dict:  # Such as the registry of `singledispatch`.
        return any(isinstance(held, FunctionType) and is_own_function(held) for held in value.values())
    if isinstance(value, FunctionType):
        return True
    return isinstance(value, int | float | str | tuple | np.ndarray) or is_own(type(value).__module__)


def _table(table: pd.DataFrame) -> list[str | bytes]:
    blocks = (table.iloc[start : start + _ROWS] for start in range(0, len(table), _ROWS))
    hashes = (pd.util.hash_pandas_object(block).to_numpy().astype("<u8").tobytes() for block in blocks)
    return [repr(list(table.columns)), *(_hashed([rows]) for rows in hashes)]


def _hashed(parts: Iterable[str | bytes]) -> str:
    code = hashlib.sha256()
    for part in parts:
        code.update(part if isinstance(part, bytes) else part.encode(errors="backslashreplace"))
        code.update(b"\0")
    return code.hexdigest()[:32]
