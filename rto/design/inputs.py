"""The inputs that a study varies, and how far."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import NamedTuple

from pyomo.core import value

from rto.design.options import by_name
from rto.loop.lifecycle import checked
from rto.loop.problems import value_of
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from rto.model.names import Component, Reference, items
from rto.problems.program import Program
from solvers.errors import InputError, Notice, listing, unknown

USUAL_CHANGE = 0.1
MOST_INPUTS = 1_000

Range = tuple[float, float]


def inputs_of(case: Case, program: Program, references: Iterable[Reference]) -> list[str]:
    """The names of these inputs of the model, none of which may be a setpoint."""
    model, known = case.model, view_of(case.model).names
    names = list(dict.fromkeys(known.of_each(known.expand(references, "variable"))))
    if moved := [name for name in names if name in (*model.setpoints, *(case.design.setpoints or ()))]:
        raise InputError(f"{listing(moved)} is a setpoint. Name parameters, disturbances or other given values.")
    for name in names:
        program.rows(name)
    return names


def in_plant(case: Case, name: str) -> str | None:
    """The plant's name for an input of the model, if it has that input."""
    try:
        theirs = PlantView(case).component(name)
    except InputError:
        return None
    if not any(theirs is given for given in view_of(case.plant).inputs()):
        return None
    if name in case.model.parameters and not _is_shared(case, name, theirs):
        return None
    return view_of(case.plant).names.of(theirs)


def _is_shared(case: Case, name: str, theirs: Component) -> bool:
    """Whether a parameter means the same in the model as in the plant.

    It does if both give it one value, or if they have the same equations, so that the model's value is only out of
    date. A model of another structure may use the name for a constant that lumps several of the plant's.
    """
    model, plant = view_of(case.model), view_of(case.plant)
    if math.isclose(value(theirs), value(model.names.find(name))):
        return True
    ours, real = model.equations(), plant.equations()
    return len(ours) == len(real) and model.names.of_each(ours) == plant.names.of_each(real)


class ModelScenario(NamedTuple):
    """One of the case's scenarios, as far as the model can express it.

    Attributes:
        inputs: those that it can, under the model's names.
        left_out: by the plant's name for each of the others, the reason.
    """

    inputs: dict[str, float]
    left_out: dict[str, str]

    @property
    def reasons(self) -> str:
        return listing((f"{name} {reason}" for name, reason in self.left_out.items()), 3)


def model_scenarios(case: Case, program: Program) -> dict[str, ModelScenario]:
    ours, found = {theirs: name for name, theirs in case.aliases.items()}, {}
    for scenario, inputs in case.scenarios.items():
        found[scenario] = expressed = ModelScenario({}, {})
        for theirs, given in inputs.items():
            name = ours.get(theirs, theirs)
            if reason := _obstacle(case, program, name, given):
                expressed.left_out[theirs] = reason
            else:
                expressed.inputs.update(by_name(case.model, {name: given}))
    return found


def _obstacle(case: Case, program: Program, name: str, given: object) -> str:
    """Why the model cannot take this value from a scenario. Empty if it can."""
    if not isinstance(given, Real):
        return "changes with time"
    try:
        names = inputs_of(case, program, [name])
    except InputError:
        return "is the plant's own"
    return "" if all(in_plant(case, own) for own in names) else "means something else in a model of another structure"


def checked_ranges(
    case: Case,
    program: Program,
    ranges: Mapping[Reference, Range] | None,
    overrides: Mapping[str, float],
    warnings: list[Notice],
) -> dict[str, Range]:
    """The ranges as given; or else those that the scenarios span; or else 10 % either way of what is estimated."""
    found: dict[str, Range] = {}
    for reference, given in items(ranges, "ranges"):
        for name in inputs_of(case, program, [reference]):
            if not (isinstance(given, Iterable) and len(ends := list(given)) == 2):
                raise InputError(f"Give the range of {name} as (low, high); got {given!r}.")
            low = checked(f"The low end of {name}", ends[0], -math.inf)
            found[name] = low, checked(f"The high end of {name}", ends[1], low, strict=True)
    if ranges is None:
        for label, scenario in model_scenarios(case, program).items():
            if scenario.left_out:
                part = "part of " if scenario.inputs else ""
                words = (
                    f"The gain leaves out {part}scenario {label!r}: {scenario.reasons}. "
                    "Give ranges= for the model's inputs that would follow it."
                )
                warnings.append(Notice("scenario-left-out", words))
            for name, number in scenario.inputs.items():
                ends = [number, *found.get(name, [overrides.get(name, value_of(program, name))])]
                found[name] = min(ends), max(ends)
        if not (found := {name: (low, high) for name, (low, high) in found.items() if low < high}):
            for name in (*case.model.disturbances, *case.model.parameters):
                if now := overrides.get(name, value_of(program, name)):
                    found[name] = now - USUAL_CHANGE * abs(now), now + USUAL_CHANGE * abs(now)
            words = f"No ranges were given, so {listing(found)} are assumed to vary by 10 % either way."
            warnings.append(Notice("assumed-ranges", words))
    if not found:
        raise InputError("Nothing varies, so there is nothing to gain. Give the range of at least one input.")
    if len(found) > MOST_INPUTS:
        raise InputError(f"{len(found):,} inputs vary; the most is {MOST_INPUTS:,}. Give the ranges that matter.")
    return found


def checked_ratios(case: Case, program: Program, ratios: Mapping[Reference, Reference] | None) -> dict[str, str]:
    """By setpoint, the input that the fixed policy keeps it in proportion to."""
    names, setpoints, found = view_of(case.model).names, case.design.setpoints or (), {}
    for reference, given in items(ratios, "ratios"):
        [followed] = inputs_of(case, program, [names.find(given, "variable")])
        for name in map(names.of, names.expand(reference)):
            if name not in setpoints:
                raise InputError(f"ratios: {unknown('setpoint', name, setpoints)}")
            found[name] = followed
    return found
