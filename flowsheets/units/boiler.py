"""A steam boiler described by its efficiency curve, and the header that several of them feed."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pyomo.environ as pyo
from pyomo.network import Port

from flowsheets.units.streams import Quantity, stream


def boiler(load: Quantity, efficiency: Quantity, curve: Callable[[Quantity], Quantity]) -> pyo.Block:
    """A boiler whose `efficiency`, in %, follows a `curve` of its load. Its port is `steam`.

    `fuel` is counted as the steam that it would raise without loss.
    """
    b = pyo.Block(concrete=True)
    b.performance = pyo.Constraint(expr=efficiency == curve(load))
    b.fuel = pyo.Expression(expr=100 * load / efficiency)
    b.steam = stream(load)
    return b


def header(inlets: Sequence[Port], demand: Quantity) -> pyo.Block:
    """A header at steady pressure, where supply meets demand. Leave one inlet free: that boiler swings."""
    b = pyo.Block(concrete=True)
    b.balance = pyo.Constraint(expr=sum(inlet.flow for inlet in inlets) == demand)
    b.outlet = stream(demand)
    return b
