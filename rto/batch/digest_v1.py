"""The digests of version 1 sweeps, kept so that those still resume. Nothing here may change what it hashes.

They hashed our classes by their names and attributes, so the options that have been added since are left out while
they have their defaults. They also missed some things, which `compare` lists.
"""

from __future__ import annotations

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from functools import cached_property, partial
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core import Constraint, Expression, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase

from rto.batch.own_code import codes_of, is_own
from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component, Names
from rto.model.sensors import SensorSet
from rto.model.snapshot import as_built
from solvers.compile.components import symbols_in

_ROWS = 2**16
_OURS = ("rto", "solvers", "flowsheets")
CASE = ("model", "plant", "description", "aliases", "updates", "design", "designs", "scenarios")
_OPTIONS = {
    "Screen": "frozen",
    "SteadyState": "test key_tags average",
    "GrossErrors": "alpha most prior patience",
    "Refit": "hold_on_bound",
    "ParameterFilter": "hold_on_bound gain length",
    "DataBase": "length novelty outliers adaptive alpha",
    "KalmanFilter": "parameters drift period",
    "NoUpdate": "",
    "TwoStep": "",
    "ModifierAdaptation": "gradients radius probe back_off scales",
    "Isope": "gradients radius probe back_off scales",
    "Monitor": "",
    "Confidence": "inputs every",
    "ObjectiveGate": "limit jump",
    "SetpointGate": "limits relative action sections",
    "BackOff": "alpha margins implementation_error",
    "Significance": "alpha rule wait",
    "MoveFilter": "gain",
    "MoveLimit": "limits relative",
    "StillSteady": "test key_tags shift",
    "SteadyPlant": "faults autocorrelation",
    "LaggedPlant": "faults autocorrelation period interval lag sensor_lag delay history",
    "DynamicPlant": "faults autocorrelation period interval lag sensor_lag delay history",
    "ReplayPlant": "data every history",
    "Step": "at to",
    "Ramp": "to end start",
    "Wander": "sigma time_constant",
    "SensorBias": "tag start end size",
    "SensorFailure": "tag start end value frozen probability",
    "BandTest": "window width",
    "Design": "sensors setpoints windows",
    "DriftTest": "window alpha dead_band",
    "Instrument": "name sensors price",
    "MovingAverageTest": "window threshold",
    "RatioTest": "window fast weight threshold",
    "Sensor": "variable sigma relative tag units range",
    "SteadyStateTest": "window",
    "TwoFilterTest": "window fast slow threshold",
    "WilcoxonTest": "window alpha dead_band",
}


class Comparison(NamedTuple):
    """Attributes:
    changed: the settings that differ from their stored digests.
    unclear: those that may differ only in the last digits of a solved start, or in how a problem is compiled.
    unrecorded: in words, what the digests say nothing about.
    """

    changed: list[str]
    unclear: list[str]
    unrecorded: list[str]


def compare(stored: Mapping[str, str], settings: Mapping[str, Any]) -> Comparison:
    named = {name.strip("_").replace("_", " "): value for name, value in settings.items()}
    changed: list[str] = []
    unclear: list[str] = []
    unrecorded: set[str] = set()
    for name, value in named.items():
        reading = _Reading()
        if reading.digest(value) != stored.get(name):
            (unclear if reading.is_inexact and name in stored else changed).append(name)
        unrecorded |= reading.missed
    return Comparison([*changed, *(name for name in stored if name not in named)], unclear, sorted(unrecorded))


def digest(value: Any) -> str:
    return _Reading().digest(value)


class _Reading:
    """Attributes:
    missed: in words, what the value depends on and its digest does not.
    is_inexact: whether it holds a compiled problem, whose insides have changed since; or a model, whose every digit was
        hashed, even of the starting values that a solver had left in it.
    """

    def __init__(self) -> None:
        self.missed: set[str] = set()
        self.is_inexact = False

    def digest(self, value: Any) -> str:
        code = hashlib.sha256()
        for part in self._parts(value, {}):
            code.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
            code.update(b"\0")
        return code.hexdigest()[:32]

    def _parts(self, value: Any, enclosing: dict[int, Any]) -> Iterator[str | bytes]:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, int | float):
            yield _number(value)
        elif value is None or isinstance(value, str | bytes | complex | range | PurePath):
            yield repr(value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            yield from (str(value.shape), np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8").tobytes())
        elif isinstance(value, pd.DataFrame | pd.Series):
            yield from _table(pd.DataFrame(value))
        elif isinstance(value, Flowsheet):
            view = view_of(value)
            roles = [value.setpoints, value.disturbances, value.parameters, view.names.of_each(view.declared_limits)]
            with as_built(value):
                constraints = [*view.equations(), *view.declared_limits]
                lines = self._model(view.names, [*roles, view.sign], view.objective, constraints)
            yield from lines
        elif isinstance(value, BlockData):
            constraints = list(value.component_data_objects(Constraint, active=True))
            yield from self._model(Names(value), [[], [], [], [], 1], None, constraints)
        elif isinstance(value, ComponentBase):
            yield value.name
        elif isinstance(value, Set):
            yield from sorted(map(self.digest, value))
        elif isinstance(value, ModuleType | BuiltinFunctionType | np.ufunc):
            if isinstance(value, ModuleType) and is_own(value.__name__):
                self.missed.add(f"the module {value.__name__}")
            yield value.__name__
        elif id(value) not in enclosing:
            yield "("
            for member in self._members(value):
                yield from self._parts(member, enclosing | {id(value): value})
            yield ")"

    def _members(self, value: Any) -> list[Any]:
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
            if "open" in value.co_names or any(name.startswith("read_") for name in value.co_names):
                self.missed.add(f"the files that {value.co_name} reads")
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, FunctionType | type) and self._counted_as_installed(value.__module__ or ""):
            return [value.__qualname__]
        if isinstance(value, FunctionType):
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *_captured(value)]
        if isinstance(value, type):
            return [value.__name__, *value.__bases__, *(v for v in vars(value).values() if isinstance(v, FunctionType))]
        return self._instance(value)

    def _instance(self, value: Any) -> list[Any]:
        kind, held = type(value), getattr(value, "__dict__", {})
        state = {k: v for k, v in held.items() if not isinstance(getattr(kind, k, None), cached_property)}
        if "flowsheet" in state and "_program" in state:
            nlp = state["_program"].nlp
            return [kind, state["_program"].flowsheet, nlp.p, nlp.x]
        if isinstance(value, Case):
            return [kind, {name: state[name] for name in CASE}]
        if is_dataclass(value):
            return [kind, {name: item for name, item in state.items() if name not in _added_since(value)}]
        if kind.__module__.partition(".")[0] in _OURS and not is_own(kind.__module__):
            self.is_inexact = True
            return []
        return [kind, state]

    def _counted_as_installed(self, module: str) -> bool:
        if module.partition(".")[0] in _OURS and module in sys.modules and is_own(module):
            self.missed.add(f"the module {module}")
            return True
        return not is_own(module)

    def _model(self, names: Names, roles: list[Any], objective: Component, constraints: list[Component]) -> list[str]:
        self.is_inexact = True
        symbols = list(names.members(Var, Param))
        lines = [repr(roles), str(getattr(objective, "expr", objective))]
        lines += [f"{c.name}: {c.expr}" for c in (*constraints, *names.members(Expression))]
        lines += [f"{v.name}: {_number(v.value)} {v.fixed} {v.lower} {v.upper}" for v in symbols if v.ctype is Var]
        lines += [f"{p.name}: {p(exception=False)}" for p in symbols if p.ctype is Param]
        inside = set(map(id, symbols))
        self.missed |= {s.name for s in symbols_in(objective, *(c.expr for c in constraints)) if id(s) not in inside}
        return lines


def _added_since(value: Any) -> set[str]:
    """The attributes that our base of a dataclass has gained, and that change nothing as they stand."""
    ours = next((k for k in type(value).__mro__ if k.__name__ in _OPTIONS and not is_own(k.__module__)), None)
    if ours is None:
        return set()
    added = [field for field in fields(ours) if field.name not in _OPTIONS[ours.__name__].split()]
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in added}
    return {name for name, default in defaults.items() if digest(getattr(value, name, default)) == digest(default)}


def _captured(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            yield cell.cell_contents
    for code in codes_of(function):
        read = (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
        yield from (function.__globals__[name] for name in dict.fromkeys(read) if name in function.__globals__)


def _number(value: Any) -> str:
    return repr(float(value)) if value is not None and float(value) == value else repr(value)


def _table(table: pd.DataFrame) -> Iterator[str | bytes]:
    yield repr(list(table.columns))
    for start in range(0, len(table), _ROWS):
        yield pd.util.hash_pandas_object(table.iloc[start : start + _ROWS]).to_numpy().astype("<u8").tobytes()
