"""The Williams-Otto reactions, on a mass basis, and the two reactions that a mismatched model takes them for."""

from __future__ import annotations

from pyomo.environ import units as u

from flowsheets.units.stirred_reactor import Reaction

MOLAR_MASSES = {"A": 100, "B": 100, "C": 200, "E": 200, "P": 100, "G": 300}
# Distillation leaves this much P with each pound of E.
AZEOTROPE = 0.1

# A + B -> C, B + C -> P + E, C + P -> G. They release 125, 50 and 143 Btu for each pound of their products.
THREE_REACTIONS = {
    1: Reaction("AB", {"A": -1, "B": -1, "C": 2}, heat=250 * u.BTU / u.lb),
    2: Reaction("BC", {"B": -1, "C": -2, "E": 2, "P": 1}, heat=150 * u.BTU / u.lb),
    3: Reaction("CP", {"C": -1, "P": -0.5, "G": 1.5}, heat=214.5 * u.BTU / u.lb),
}
FREQUENCY_FACTORS = {1: 5.9755e9, 2: 2.5962e12, 3: 9.6283e15}  # 1/h
ACTIVATION_TEMPERATURES = {1: 12_000, 2: 15_000, 3: 20_000}  # degrees Rankine

# A + 2B -> P + E, A + B + P -> G: the same with the intermediate C left out.
TWO_REACTIONS = {
    1: Reaction("ABB", {"A": -1, "B": -2, "E": 2, "P": 1}, heat=400 * u.BTU / u.lb),
    2: Reaction("ABP", {"A": -1, "B": -1, "P": -1, "G": 3}, heat=679 * u.BTU / u.lb),
}


def species(reactions: dict[int, Reaction]) -> list[str]:
    """The species that take part in these reactions."""
    return [i for i in MOLAR_MASSES if any(i in reaction.yields for reaction in reactions.values())]
