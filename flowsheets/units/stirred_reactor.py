"""A continuous stirred reactor with mass-action kinetics."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.network import Port

from flowsheets.units.streams import Quantity, composition, species_flow


@dataclass(frozen=True)
class Reaction:
    """A reaction, on the basis of the streams' fractions.

    Args:
        reactants: the species whose fractions multiply the rate. One that is listed twice counts twice.
        yields: how much of each species a unit of reaction makes; negative for what it uses.
        heat: the heat that a unit of reaction releases.
    """

    reactants: Sequence[str]
    yields: Mapping[str, float]
    heat: Quantity = 0


def stirred_reactor(
    inlets: Sequence[Port],
    outlet: Port,
    *,
    holdup: Quantity,
    reactions: Mapping[int, Reaction],
    frequency_factors: Mapping[int, Quantity],
    activation_temperatures: Mapping[int, Quantity],
    heat_capacity: Quantity = None,
    cooling: Quantity = 0,
    derivatives: Mapping[str, Quantity] | None = None,
) -> pyo.Block:
    """The rates `r`, and the `total` and species `balance`s, which imply that the outlet's fractions sum to one.

    With a `heat_capacity` there is also an `energy` balance, in which `cooling` is the heat taken out. With the
    `derivatives` of the outlet's fractions in time, the species accumulate in the holdup.
    """
    b = pyo.Block(concrete=True)
    X, T = composition(outlet), outlet.temperature

    @b.Expression(list(reactions))
    def r(b: pyo.Block, j: int) -> pyo.Expression:
        arrhenius = pyo.exp(-activation_temperatures[j] / T)
        return math.prod((X[i] for i in reactions[j].reactants), start=holdup * frequency_factors[j] * arrhenius)

    b.total = pyo.Constraint(expr=outlet.flow == sum(inlet.flow for inlet in inlets))

    @b.Constraint(list(X))
    def balance(b: pyo.Block, i: str) -> pyo.Expression:
        made = sum(reaction.yields[i] * b.r[j] for j, reaction in reactions.items() if i in reaction.yields)
        stored = 0 if derivatives is None else holdup * derivatives[i]
        return sum(species_flow(inlet, i) for inlet in inlets) + made == species_flow(outlet, i) + stored

    if heat_capacity is not None:
        released = sum(reaction.heat * b.r[j] for j, reaction in reactions.items())
        warming = heat_capacity * sum(inlet.flow * (T - inlet.temperature) for inlet in inlets)
        b.energy = pyo.Constraint(expr=released == cooling + warming)
    return b
