"""The names by which Python, flags and study files refer to stages, plants, signals and faults."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import MISSING, fields
from importlib import import_module
from numbers import Real
from typing import Any

from rto.data.steady_state import SteadyStateTest
from solvers.errors import InputError, listing, unknown

# By kind and name: "module:Class" within rto.loop, or within rto if it starts with a dot. Each class is a dataclass
# whose fields are its options.
CATALOG: dict[str, dict[str, str]] = {
    "validation": {
        "screen": "screening.instruments:Screen",
        "steady-state": "screening.steady_state:SteadyState",
        "gross-errors": "screening.gross_errors:GrossErrors",
    },
    "update": {
        "fit": "update.refit:Refit",
        "filter": "update.parameter_filter:ParameterFilter",
        "data-base": "update.data_base:DataBase",
        "kalman": "update.kalman:KalmanFilter",
        "none": "stages:NoUpdate",
    },
    "adaptation": {
        "auto": "adaptation.auto.stage:Auto",
        "two-step": "stages:TwoStep",
        "modifier": "adaptation.modifiers:ModifierAdaptation",
        "isope": "adaptation.modifiers:Isope",
        "none": "stages:Monitor",
    },
    "analysis": {
        "confidence": "analysis.confidence:Confidence",
        "objective-gate": "analysis.confidence:ObjectiveGate",
        "setpoint-gate": "analysis.confidence:SetpointGate",
        "back-off": "analysis.back_off:BackOff",
        "significance": "analysis.significance:Significance",
        "move-filter": "analysis.moves:MoveFilter",
        "move-limit": "analysis.moves:MoveLimit",
        "still-steady": "screening.steady_state:StillSteady",
    },
    "plant": {
        "steady": "plants.steady:SteadyPlant",
        "lagged": "plants.lagged:LaggedPlant",
        "dynamic": "plants.dynamic:DynamicPlant",
        "replay": "plants.replay:ReplayPlant",
        "opcua": ".online.plant:OpcUaPlant",
    },
    "signal": {"step": "signals:Step", "ramp": "signals:Ramp", "wander": "signals:Wander"},
    "fault": {
        "bias": "plants.faults:SensorBias",
        "failure": "plants.faults:SensorFailure",
        "laboratory": "plants.console:Laboratory",
        "manual": "plants.console:ManualSetpoint",
        "limit": "plants.console:OperatorLimit",
        "refusal": "plants.console:RefusedMoves",
        "frozen-link": "plants.console:FrozenLink",
    },
}

_KINDS: dict[str, Any] = {
    **{"bool": bool, "int": Real, "float": Real, "str": str, "None": type(None), "Mapping": Mapping},
    "Sequence": (list, tuple, str),
    "SteadyStateTest": SteadyStateTest,
}


def build(kind: str, given: Any, base: type) -> Any:
    """An object from its name, or from a mapping of "name" and its options. An object is returned as it is."""
    if isinstance(given, base):
        return given
    options = {"name": given} if isinstance(given, str) else given
    if not isinstance(options, Mapping) or not isinstance(options.get("name"), str):
        raise InputError(
            f'Give {kind} as a name ({listing(CATALOG[kind], 12)}), as a table with "name" and options, '
            f"or as a {base.__name__} object; got {given!r}."
        )
    options = {str(key).replace("-", "_"): value for key, value in options.items()}
    name = options.pop("name")
    if name not in CATALOG[kind]:
        raise unknown(kind, name, CATALOG[kind])
    module, _, attribute = CATALOG[kind][name].partition(":")
    return from_options(getattr(import_module(f".{module}", "rto.loop"), attribute), kind, name, options)


def from_options(made: Any, kind: str, name: str, options: Mapping[str, Any]) -> Any:
    """An object of this dataclass, from options that a file or a flag gave."""
    known = {field.name: field for field in fields(made) if field.init}
    for option in options.keys() - known:
        raise unknown(f"{name} option", option, known)
    required = [key for key, field in known.items() if field.default is MISSING and field.default_factory is MISSING]
    if lacking := [key for key in required if key not in options]:
        raise InputError(f"The {kind} {name!r} needs {listing(lacking)}.")
    for option, value in options.items():
        if not _suits(value, str(known[option].type)):
            raise InputError(f"{name}: {option} takes {known[option].type}; got {value!r}.")
    return made(**options)


def _suits(value: Any, annotation: str) -> bool:
    """Whether a value from a file or a flag is of a kind that this annotation allows. Unfamiliar ones allow all."""
    while (bare := re.sub(r"\[[^\[\]]*\]", "", annotation)) != annotation:
        annotation = bare
    kinds = [_KINDS.get(word.strip(), object) for word in annotation.split("|")]
    return any(isinstance(value, kind) for kind in kinds)


def name_of(part: object) -> str:
    """The name in the catalog, or else the class's own."""
    path = f"{type(part).__module__.removeprefix('rto.loop.').removeprefix('rto')}:{type(part).__name__}"
    names = (name for kind in CATALOG.values() for name, entry in kind.items() if entry == path)
    return next(names, type(part).__name__)
