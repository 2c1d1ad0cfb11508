"""Setpoints that take whole numbers: a unit that is on or off, or a count of pumps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real

from rto.model.names import Component, Names, Reference, items
from solvers.compile.nlp import Range, domain_of, is_discrete, own_bounds
from solvers.errors import InputError


def whole_numbered(setpoints: Iterable[Component], names: Names) -> list[Component]:
    found = list(filter(is_discrete, setpoints))
    for setpoint in found:
        first, _, step = domain_of(setpoint).get_interval()
        if step != 1 or (first or 0) % 1:
            raise InputError(
                f"The setpoint {names.of(setpoint)} has a domain with gaps. "
                "Give it Binary or Integers, and compute the other values from that."
            )
    return found


def relaxed(symbols: Iterable[Component]) -> dict[int, Range]:
    """Bounds for an `Nlp` that let those of these symbols that take whole numbers move between them."""
    return {id(symbol): own_bounds(symbol) for symbol in symbols if is_discrete(symbol)}


def checked_switching_costs(
    given: Mapping[Reference, float] | None, setpoints: list[Component], names: Names
) -> list[float]:
    """A cost for each setpoint."""
    costs = dict.fromkeys(map(id, setpoints), 0.0)
    for reference, cost in items(given, "switching_costs="):
        for setpoint in names.expand(reference, "variable"):
            name = names.of(setpoint)
            if id(setpoint) not in costs or not is_discrete(setpoint):
                raise InputError(f"switching_costs= names {name}, which is not a binary or integer setpoint.")
            if not (isinstance(cost, Real) and 0 <= float(cost) < math.inf):
                raise InputError(f"The switching cost of {name} must be a finite number, zero or more; got {cost!r}.")
            costs[id(setpoint)] = float(cost)
    return [costs[id(setpoint)] for setpoint in setpoints]
