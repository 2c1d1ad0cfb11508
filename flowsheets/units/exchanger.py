"""A counter-current heat exchanger."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.network import Port

from flowsheets.units.streams import Quantity


def exchanger(
    *,
    hot: tuple[Port, Port],
    cold: tuple[Port, Port],
    duty: Quantity,
    coefficient: Quantity,
    area: Quantity,
    hot_heat_capacity: Quantity = None,
    cold_heat_capacity: Quantity = None,
) -> pyo.Block:
    """The heat `transfer` at the log mean of the temperature `approach`es, between each side's (inlet, outlet).

    A side with a heat capacity gets its energy balance. Leave it out for a side that boils or condenses.
    The approaches must differ: where they are equal, the log mean is 0/0.
    """
    b = pyo.Block(concrete=True)
    (hot_in, hot_out), (cold_in, cold_out) = hot, cold
    ends = {"hot": hot_in.temperature - cold_out.temperature, "cold": hot_out.temperature - cold_in.temperature}
    b.approach = pyo.Var(
        list(ends),
        initialize={end: pyo.value(difference) for end, difference in ends.items()},
        bounds=(1e-3, None),
        units=pyo.units.get_units(hot_in.temperature),
    )
    b.end = pyo.Constraint(list(ends), rule=lambda b, end: b.approach[end] == ends[end])
    first, second = b.approach.values()
    b.transfer = pyo.Constraint(expr=duty == coefficient * area * (first - second) / pyo.log(first / second))

    if hot_heat_capacity is not None:
        fall = hot_in.temperature - hot_out.temperature
        b.hot_side = pyo.Constraint(expr=fall == duty / (hot_in.flow * hot_heat_capacity))
    if cold_heat_capacity is not None:
        rise = cold_out.temperature - cold_in.temperature
        b.cold_side = pyo.Constraint(expr=rise == duty / (cold_in.flow * cold_heat_capacity))
    return b
