"""Boilers that share the load on a steam header, from Koninckx (1988), sections 4.3 and 5.4.2."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.boiler import boiler, header

Curves = Sequence[tuple[float, float, float]]

# Efficiency in %, a + b l + c l^2: the thesis's Table 5.4.3, and our fit to the records of its Run 9.
TABLE_CURVES = ((88.20, 0.2197, -4.639e-3), (87.43, 0.3101, -5.997e-3), (88.78, 0.1275, -3.075e-3))
RUN_9_CURVES = ((90.2352, 0.072284, -2.01979e-3), (89.4184, 0.166975, -3.43210e-3), (90.1714, 0.028313, -1.33133e-3))
# Fuel, p + q l + r l^2, calibrated on Run 9. It stands in for the thesis's dynamic plant, whose data are incomplete.
FUEL_CURVES = ((0.373664, 1.062092, 9.81114e-4), (0.682854, 1.036026, 1.2043e-3), (0.254985, 1.077742, 9.03393e-4))
LOAD_RANGE = (17, 43)
# Demand in lb/s a boiler: nominal, and from each minute of the thesis's 150-minute schedule.
DEMAND = 80 / 3
SCHEDULE = {0: 28.7, 20: 29.9, 33: 31.1, 50: 32.3, 67: 33.5, 83: 35.9, 100: 38.2, 117: 39.4, 133: 40.2}
MAX_BOILERS = 10_000
_EFFICIENCY = "points of efficiency"

CHO_CURVES = ((86, 1.733e-5, -3.618e-10), (85, 9.187e-6, -3.656e-10), (85, 9.125e-5, -8.14e-10), (84, 9.5e-5, -6.0e-10))
CHO_RANGES = ((10_000, 120_000), (15_000, 80_000), (15_000, 80_000), (10_000, 120_000))


def model(boilers: int = 3, *, curves: Curves = TABLE_CURVES, updated: Iterable[str] = "a") -> rto.Flowsheet:
    """Boilers with quadratic efficiency curves, in lb/s. The profit is the load-weighted efficiency, in %.

    Args:
        boilers: how many. Boiler 1 swings, so the setpoints are the loads of the others.
        curves: (a, b, c) for each boiler, repeated if there are more boilers than curves.
        updated: the coefficients that estimation updates. One steady state determines one of them; "abc" needs
            records at three loads or more.
    """
    updated = list(updated)
    if not set(updated) <= set("abc"):
        raise rto.InputError(f"The coefficients that can be updated are a, b and c; got {updated}.")
    m = _loads("Boiler header", [LOAD_RANGE] * _checked(boilers), boilers * DEMAND, u.lb / u.s)
    _fire(m, _quadratic(m, curves))
    return _flowsheet(
        m, parameters=[m.component(name) for name in updated], profit=m.efficiency, objective_units=_EFFICIENCY
    )


def plant(boilers: int = 3) -> rto.Flowsheet:
    """The true boilers, whose fuel, not their efficiency, is quadratic in the load."""
    m = _loads("Boiler header", [LOAD_RANGE] * _checked(boilers), boilers * DEMAND, u.lb / u.s)
    _coefficients(m, "pqr", FUEL_CURVES, scale=u.lb / u.s)
    _fire(m, lambda i, load: 100 * load / (m.p[i] + m.q[i] * load + m.r[i] * load**2))
    return _flowsheet(m, profit=m.efficiency, objective_units=_EFFICIENCY)


def cho(objective: str = "cost") -> rto.Flowsheet:
    """Cho's four boilers, in lb/h, run for the least "cost" of fuel in $/h, or for the best "efficiency"."""
    if objective not in ("cost", "efficiency"):
        raise rto.InputError(f'The objective is "cost" or "efficiency"; got {objective!r}.')
    m = _loads("Cho's boilers", CHO_RANGES, 250_000, u.lb / u.hour)
    _fire(m, _quadratic(m, CHO_CURVES))
    m.fuel_price = pyo.Param(initialize=0.002, mutable=True, units=1 / u.lb, doc="price of fuel in $")
    m.cost = pyo.Expression(expr=m.fuel_price * sum(unit.fuel for unit in m.boiler.values()))
    if objective == "cost":
        return _flowsheet(m, parameters=[m.a], cost=m.cost, objective_units="$/h")
    return _flowsheet(m, parameters=[m.a], profit=m.efficiency, objective_units=_EFFICIENCY)


def sensors(boilers: int = 3, *, efficiency_sigma: float = 0.6) -> rto.SensorSet:
    """The steam meters, and each boiler's efficiency as computed from its flows and temperatures."""
    numbers = range(1, boilers + 1)
    return rto.SensorSet(
        [
            rto.Sensor("L", sigma=0.3**0.5),
            *(rto.Sensor(f"l[{i}]", sigma=0.1) for i in numbers),
            *(rto.Sensor(f"eta[{i}]", sigma=efficiency_sigma) for i in numbers),
        ]
    )


def case(boilers: int = 3) -> rto.Case:
    """Three boilers on a steam header, one of which swings, with mismatched efficiency curves (Koninckx 1988)."""
    ours, every = model(boilers), sensors(boilers)
    return rto.Case(
        ours,
        plant=plant(boilers),
        sensors=every,
        designs={
            "all-meters": every,
            "no-demand-meter": every.select(tag for tag in every.tags if tag != "L"),
            "no-swing-meter": every.select(tag for tag in every.tags if tag != "l[1]"),
            "precise-efficiency": sensors(boilers, efficiency_sigma=0.02),
        },
        scenarios={
            "low-demand": {"L": 20.0 * boilers},
            "high-demand": {"L": max(SCHEDULE.values()) * boilers},
            "fouled": {"q[2]": 1.02 * FUEL_CURVES[1][1]},
        },
        description="Boiler header",
    )


def _loads(name: str, ranges: Sequence[tuple[float, float]], demand: float, flow: Any) -> pyo.ConcreteModel:
    """A model with the loads and their limits. Each boiler starts at the same share of its range."""
    m = pyo.ConcreteModel(name)
    m.boilers = pyo.RangeSet(len(ranges))
    low, high = (dict(zip(m.boilers, side, strict=True)) for side in zip(*ranges, strict=True))
    share = (demand - sum(low.values())) / (sum(high.values()) - sum(low.values()))
    m.L = pyo.Var(initialize=demand, bounds=(0, None), units=flow, doc="steam demand")
    m.l = pyo.Var(
        m.boilers,
        initialize={i: low[i] + share * (high[i] - low[i]) for i in low},
        bounds=(0, None),
        units=flow,
        doc="boiler load",
    )
    m.eta = pyo.Var(m.boilers, initialize=90, bounds=(0, 100), doc="efficiency in %")
    m.efficiency = pyo.Expression(expr=sum(m.l[i] * m.eta[i] for i in m.boilers) / m.L, doc="mean efficiency")
    # Limits, not bounds: the swing boiler takes whatever the others leave.
    m.min_load = pyo.Constraint(m.boilers, rule=lambda m, i: m.l[i] >= low[i] * flow, doc="least load")
    m.max_load = pyo.Constraint(m.boilers, rule=lambda m, i: m.l[i] <= high[i] * flow, doc="greatest load")
    return m


def _coefficients(m: pyo.Block, names: str, curves: Curves, scale: Any = u.dimensionless) -> None:
    """Add the fixed coefficients of a quadratic in the load, whose value is in units of `scale`."""
    rows = dict(enumerate(islice(cycle(curves), len(m.boilers)), start=1))
    for power, name in enumerate(names):
        values = {i: row[power] for i, row in rows.items()}
        units, term = scale / m.L.get_units() ** power, ("constant", "linear", "quadratic")[power]
        m.add_component(
            name, pyo.Var(m.boilers, initialize=values, units=units, doc=f"{term} term of the boiler's curve")
        )
        m.component(name).fix()


def _quadratic(m: pyo.Block, curves: Curves) -> Callable[[int, Any], Any]:
    if not len(curves) or any(len(curve) != 3 for curve in curves):
        raise rto.InputError(f"Give curves as one (a, b, c) for each kind of boiler; got {curves!r}.")
    _coefficients(m, "abc", curves)
    return lambda i, load: m.a[i] + m.b[i] * load + m.c[i] * load**2


def _fire(m: pyo.Block, curve: Callable[[int, Any], Any]) -> None:
    """Add the boilers, with efficiency `curve(boiler, load)`, and their header."""
    m.boiler = pyo.Block(m.boilers, rule=lambda _, i: boiler(m.l[i], m.eta[i], partial(curve, i)))
    m.header = header([unit.steam for unit in m.boiler.values()], m.L)


def _flowsheet(m: pyo.Block, **roles: Any) -> rto.Flowsheet:
    base_loaded = [m.l[i] for i in m.boilers if i != 1]
    for given in (m.L, *base_loaded):
        given.fix()
    return rto.Flowsheet(m, setpoints=base_loaded, disturbances=[m.L], limits=[m.min_load, m.max_load], **roles)


def _checked(boilers: int) -> int:
    if not (isinstance(boilers, int) and 2 <= boilers <= MAX_BOILERS):
        raise rto.InputError(f"The number of boilers must be a whole number from 2 to {MAX_BOILERS}; got {boilers!r}.")
    return boilers
