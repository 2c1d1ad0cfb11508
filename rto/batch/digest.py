"""A short code for a sweep's settings that is the same in every process, and changes when they do."""

from __future__ import annotations

import dis
import hashlib
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import cached_property, partial
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Expression, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase

from rto.batch.shipping import is_installed
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.sensors import SensorSet

_ROWS = 2**16


def digest(value: Any) -> str:
    code = hashlib.sha256()
    for part in _parts(value, {}):
        code.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        code.update(b"\0")
    return code.hexdigest()[:32]


def _parts(value: Any, enclosing: dict[int, Any]) -> Iterator[str | bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float):
        yield _number(value)
    elif value is None or isinstance(value, str | bytes | complex | range | PurePath):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # Adding zero and replacing NaN leave one bit pattern a value.
        yield from (str(value.shape), np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8").tobytes())
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield from _table(pd.DataFrame(value))
    elif isinstance(value, Flowsheet):
        yield from _flowsheet(value)
    elif isinstance(value, BlockData):
        yield from _flowsheet(Flowsheet(value))
    elif isinstance(value, ComponentBase):
        yield value.name
    elif isinstance(value, Set):
        yield from sorted(map(digest, value))
    elif isinstance(value, ModuleType | BuiltinFunctionType | np.ufunc):
        yield value.__name__
    elif id(value) not in enclosing:
        yield "("
        for member in _members(value):
            yield from _parts(member, enclosing | {id(value): value})
        yield ")"


def _members(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [member for pair in sorted(value.items(), key=lambda pair: str(pair[0])) for member in pair]
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, SensorSet):
        return [list(value), value.correlation]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType | type) and is_installed(value.__module__ or ""):
        return [value.__qualname__]
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *_captured(value)]
    if isinstance(value, type):
        return [value.__name__, *value.__bases__, *(v for v in vars(value).values() if isinstance(v, FunctionType))]
    kind = type(value)
    state = {k: v for k, v in getattr(value, "__dict__", {}).items() if not _is_cache(kind, k)}
    if "flowsheet" in state and "_program" in state:  # A problem, whose solver remembers its last solution.
        nlp = state["_program"].nlp
        return [kind, state["flowsheet"], nlp.p, nlp.x]
    return [kind, state]


def _is_cache(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), cached_property)


def _captured(function: FunctionType) -> Iterator[Any]:
    """The variables of enclosing functions and of its module that a function reads."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not yet assigned.
            yield cell.cell_contents
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        read = (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
        yield from (function.__globals__[name] for name in dict.fromkeys(read) if name in function.__globals__)


def _number(value: Any) -> str:
    return repr(float(value)) if value is not None and float(value) == value else repr(value)


def _table(table: pd.DataFrame) -> Iterator[str | bytes]:
    yield repr(list(table.columns))
    for start in range(0, len(table), _ROWS):
        yield pd.util.hash_pandas_object(table.iloc[start : start + _ROWS]).to_numpy().astype("<u8").tobytes()


def _flowsheet(flowsheet: Flowsheet) -> Iterator[str]:
    view = view_of(flowsheet)
    names, objective = view.names, view.objective
    yield repr([flowsheet.setpoints, flowsheet.disturbances, flowsheet.parameters, flowsheet.limits, view.sign])
    yield str(getattr(objective, "expr", objective))
    for component in [*view.equations(), *view.limits, *names.members(Expression)]:
        yield f"{component.name}: {component.expr}"
    for variable in names.members(Var):
        yield f"{variable.name}: {_number(variable.value)} {variable.fixed} {variable.lower} {variable.upper}"
    for parameter in names.members(Param):
        yield f"{parameter.name}: {parameter(exception=False)}"
