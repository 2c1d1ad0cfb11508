"""The options that design studies share, checked and spelt out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rto.loop.lifecycle import checked
from rto.model.case import Case, PlantView
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Reference, items
from rto.problems.program import SIDES, number
from solvers.errors import InputError, unknown

Scenario = str | Mapping[str, Any] | None
Scenarios = Iterable[str] | Mapping[str, float] | None

# The plant as it is declared, unless the case has a scenario of this name.
NOMINAL = "nominal"
# Likewise the case's own sensors, among its designs.
INSTALLED = "installed"


class WeightedScenario(NamedTuple):
    name: str
    weight: float
    inputs: dict[str, Any]  # The plant's: numbers, or signals that move.


def by_name(flowsheet: Flowsheet, overrides: Mapping[Reference, float] | None) -> dict[str, float]:
    """Overrides under the flowsheet's own spelling of each name."""
    names, spelt = view_of(flowsheet).names, {}
    for key, value in items(overrides, "overrides"):
        name = key if isinstance(key, str) and key.endswith(SIDES) else names.of(names.find(key, "input"))
        spelt[name] = number(name, value)
    return spelt


def weighted(case: Case, scenario: Scenario, scenarios: Scenarios) -> list[WeightedScenario]:
    """The scenarios to study, with weights that sum to one."""
    if scenarios is None:
        if scenario is not None and not isinstance(scenario, str):
            return [WeightedScenario("given", 1.0, PlantView(case).scenario(scenario))]
        scenarios = [NOMINAL if scenario is None else scenario]
    elif scenario is not None:
        raise InputError("Give either scenario= or scenarios=, not both.")
    if isinstance(scenarios, str) or not isinstance(scenarios, Iterable):
        scenarios = [scenarios]
    given = scenarios if hasattr(scenarios, "items") else dict.fromkeys(scenarios, 1.0)
    weights = {name: checked(f"the weight of scenario {name!r}", weight) for name, weight in given.items()}
    known = {NOMINAL: {}, **case.scenarios}
    for name in weights.keys() - known.keys():
        raise unknown("scenario", name, known)
    if not (total := sum(weights.values())):
        raise InputError("scenarios= needs at least one scenario with a weight above zero.")
    return [WeightedScenario(name, weight / total, known[name]) for name, weight in weights.items() if weight]


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def chosen_designs(case: Case, designs: Iterable[str] | None) -> list[str]:
    """The names of the designs to study."""
    if designs is None:
        return list(case.designs) or [INSTALLED]
    several = isinstance(designs, Iterable) and not isinstance(designs, str)
    names = list(dict.fromkeys(map(str, designs if several else [designs])))
    for name in names:
        if name not in case.designs and name != INSTALLED:
            raise unknown("design", name, [*case.designs, INSTALLED])
    if not names:
        raise InputError("designs= is empty. Name at least one design, or leave it out for all.")
    return names


def design_of(case: Case, name: str) -> str | None:
    """What `Ssdc.solve` takes for one of `chosen_designs`."""
    return name if name in case.designs else None
