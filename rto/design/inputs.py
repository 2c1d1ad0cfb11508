"""The inputs that a study varies, and how far."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress

from pyomo.core import value

from rto.design.options import by_name
from rto.loop.lifecycle import checked
from rto.loop.problems import value_of
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from rto.model.names import Reference, items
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
    """The plant's name for an input of the model, if it has that input. A mismatched model's parameters are its own."""
    try:
        theirs = PlantView(case).component(name)
    except InputError:
        return None
    if not any(theirs is given for given in view_of(case.plant).inputs()):
        return None
    if name in case.model.parameters and not math.isclose(value(theirs), value(view_of(case.model).names.find(name))):
        return None
    return view_of(case.plant).names.of(theirs)


def model_scenarios(case: Case, program: Program) -> dict[str, dict[str, float]]:
    """The scenarios that only give numbers to inputs that the model shares, under the model's names."""
    ours, found = {theirs: name for name, theirs in case.aliases.items()}, {}
    for scenario, inputs in case.scenarios.items():
        with suppress(InputError):
            values = by_name(case.model, {ours.get(name, name): given for name, given in inputs.items()})
            if all(in_plant(case, name) for name in inputs_of(case, program, values)):
                found[scenario] = values
    return found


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
        for inputs in model_scenarios(case, program).values():
            for name, number in inputs.items():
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
