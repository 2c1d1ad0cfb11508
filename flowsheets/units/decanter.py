"""A decanter that takes one species out completely."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.network import Port

from flowsheets.units.streams import Quantity, composition, species_flow, stream


def decanter(inlet: Port, *, removes: str, waste_flow: Quantity, outlet_flow: Quantity) -> pyo.Block:
    """The balances that set the two flows, and the streams `waste`, which is pure, and `outlet`."""
    b = pyo.Block(concrete=True)
    b.removal = pyo.Constraint(expr=waste_flow == species_flow(inlet, removes))
    b.total = pyo.Constraint(expr=inlet.flow == waste_flow + outlet_flow)
    rest = {i: species_flow(inlet, i) / outlet_flow for i in composition(inlet) if i != removes}
    temperature = inlet.vars.get("temperature")
    b.waste = stream(waste_flow, {removes: 1}, temperature)
    b.outlet = stream(outlet_flow, rest, temperature)
    return b
