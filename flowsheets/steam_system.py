"""A site's steam system: four boilers, three headers, three turbines and two let-down valves.

All data are assumed: they are typical of such plant, and come from no real site. The steam follows IAPWS-95.

    boilers --> HP --+-- turbine 1 --+--> MP --+-- turbine 3 --+--> LP --> vent
                     +-- let-down ---+         +-- let-down ---+
                     +-- turbine 2 ----------------------------+

Boiler 1 swings to hold the HP header, and each let-down valve holds the header below it.
"""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.steam import ENTHALPY, FLOW, SteamTables, balance, steam_header, turbine

# Pressure in bar, a first guess of the enthalpy in kJ/kg, and the process's demand in t/h.
HEADERS = {"HP": (41.0, 3210.0, 20.0), "MP": (11.0, 3000.0, 45.0), "LP": (3.5, 2820.0, 55.0)}
STEAM_TEMPERATURE = 673.15  # K
FEEDWATER = 445.0  # kJ/kg, from a deaerator at 106 degC.

# Efficiency by load in t/h. A boiler runs between its first and last loads.
BOILERS = {
    1: {15: 0.840, 30: 0.885, 45: 0.900, 60: 0.895, 70: 0.885},
    2: {15: 0.850, 25: 0.895, 40: 0.915, 50: 0.912, 60: 0.900},
    3: {10: 0.820, 20: 0.870, 30: 0.888, 40: 0.885, 45: 0.878},
    4: {10: 0.790, 20: 0.845, 30: 0.865, 40: 0.860},
}
SWING = 1
AUXILIARIES = 0.35  # MW of fans and pumps for each boiler that is fired.
SWITCHING_COST = 10.0  # EUR/h that starting or stopping a boiler must gain.

# The inlet and outlet headers, a first flow in t/h, and the isentropic efficiency by flow.
TURBINES = {
    1: ("HP", "MP", 45.0, {15: 0.52, 30: 0.68, 45: 0.76, 60: 0.78, 75: 0.75}),
    2: ("HP", "LP", 25.0, {8: 0.48, 20: 0.66, 30: 0.73, 40: 0.74, 50: 0.70}),
    3: ("MP", "LP", 15.0, {5: 0.45, 15: 0.65, 25: 0.72, 35: 0.70}),
}
LEAST_LET_DOWN = 1.0  # t/h, so that a valve keeps control of its header.


def model() -> rto.Flowsheet:
    """The steam system, run for the least cost of fuel, bought power and make-up water, in EUR/h."""
    m = pyo.ConcreteModel("Steam system")
    tables = SteamTables(m)
    m.header = pyo.Block(list(HEADERS), rule=lambda _, name: steam_header(tables, *HEADERS[name][:2]))
    _add_boilers(m)
    _add_turbines(m, tables)
    _connect(m)
    _add_costs(m)
    shut = [i for i in BOILERS if i != SWING]
    return rto.Flowsheet(
        m,
        setpoints=[m.on, *(m.steam[i] for i in shut), *(m.turbine[i].flow for i in TURBINES), m.vent],
        disturbances=[m.demand],
        parameters=[m.firing, *(m.turbine[i].condition for i in TURBINES)],
        cost=m.cost,
        objective_units="EUR/h",
        limits=[m.min_load, m.max_load, m.min_let_down],
        switching_costs={"on": SWITCHING_COST},
    )


def sensors() -> rto.SensorSet:
    """Flow meters, power meters, thermometers, and the state of each boiler's burner."""
    return rto.SensorSet(
        [
            *(rto.Sensor(f"on[{i}]", sigma=0) for i in BOILERS if i != SWING),
            *(rto.Sensor(f"steam[{i}]", sigma=0.4) for i in BOILERS),
            *(rto.Sensor(f"demand[{name}]", sigma=0.5) for name in HEADERS),
            *(rto.Sensor(f"turbine[{i}].flow", sigma=0.3) for i in TURBINES),
            *(rto.Sensor(f"turbine[{i}].power", sigma=0.02) for i in TURBINES),
            *(rto.Sensor(f"let_down[{name}]", sigma=0.2) for name in ("MP", "LP")),
            *(rto.Sensor(f"header[{name}].T", sigma=1.5) for name in ("MP", "LP")),
            rto.Sensor("vent", sigma=0.2),
            rto.Sensor("fuel", sigma=0.5),
        ]
    )


def case() -> rto.Case:
    """Boilers that can be shut, three headers, turbines and let-down valves, on IAPWS-95. Its data are assumed."""
    every = sensors()
    return rto.Case(
        model(),
        sensors=every,
        designs={
            "all-meters": every,
            "no-let-down-meters": every.select(tag for tag in every.tags if not tag.startswith("let_down")),
            "no-demand-meters": every.select(tag for tag in every.tags if not tag.startswith("demand")),
        },
        scenarios={
            "summer": {"demand[MP]": 35.0, "demand[LP]": 42.0},
            "winter": {"demand[MP]": 55.0, "demand[LP]": 75.0},
            "fouled-turbine": {"turbine[1].condition": 0.85},
        },
        description="Steam system",
    )


def _add_boilers(m: pyo.Block) -> None:
    m.on = pyo.Var([i for i in BOILERS if i != SWING], within=pyo.Binary, initialize=1, doc="boiler is fired")
    m.steam = pyo.Var(
        list(BOILERS), initialize={1: 40, 2: 35, 3: 25, 4: 20}, bounds=(0, None), units=FLOW, doc="boiler load"
    )
    m.firing = pyo.Var(initialize=1.0, bounds=(0.8, 1.1), doc="boiler efficiency over that on test")
    on = {SWING: 1, **m.on}
    m.min_load = pyo.Constraint(
        list(BOILERS),
        rule=lambda m, i: m.steam[i] >= min(BOILERS[i]) * FLOW * on[i],
        doc="least load of a fired boiler",
    )
    m.max_load = pyo.Constraint(
        list(BOILERS), rule=lambda m, i: m.steam[i] <= max(BOILERS[i]) * FLOW * on[i], doc="greatest load"
    )

    @m.Expression(list(BOILERS), doc="boiler efficiency")
    def efficiency(m: pyo.Block, i: int) -> pyo.Expression:
        # A shut boiler burns nothing at any efficiency, so it takes that of its least load, which is on its curve.
        load = m.steam[i] + (1 - on[i]) * min(BOILERS[i]) * FLOW
        return m.firing * rto.Curve(BOILERS[i].keys(), BOILERS[i].values())(load)

    heat = m.header["HP"].h - FEEDWATER * ENTHALPY
    burnt = sum(m.steam[i] * heat / m.efficiency[i] for i in BOILERS)
    m.fuel = pyo.Expression(expr=u.convert(burnt, u.MW), doc="fuel burnt")
    m.auxiliaries = pyo.Expression(expr=AUXILIARIES * u.MW * sum(on.values()), doc="power for fans and pumps")


def _add_turbines(m: pyo.Block, tables: SteamTables) -> None:
    def built(_: pyo.Block, i: int) -> pyo.Block:
        inlet, outlet, flow, points = TURBINES[i]
        unit = turbine(tables, m.header[inlet], m.header[outlet], flow, rto.Curve(points.keys(), points.values()))
        unit.flow.bounds = min(points), max(points)
        return unit

    m.turbine = pyo.Block(list(TURBINES), rule=built)


def _connect(m: pyo.Block) -> None:
    m.demand = pyo.Var(
        list(HEADERS), initialize=lambda _, name: HEADERS[name][2], bounds=(0, None), units=FLOW, doc="process steam"
    )
    m.let_down = pyo.Var(["MP", "LP"], initialize={"MP": 30, "LP": 15}, units=FLOW, doc="let-down into the header")
    m.vent = pyo.Var(initialize=0.0, bounds=(0, 30), units=FLOW, doc="LP steam vented")
    m.min_let_down = pyo.Constraint(
        ["MP", "LP"], rule=lambda m, name: m.let_down[name] >= LEAST_LET_DOWN * FLOW, doc="least let-down"
    )

    high, medium, low = m.header.values()
    first, second, third = m.turbine.values()
    high.superheat = pyo.Constraint(expr=high.T == STEAM_TEMPERATURE * u.K)
    high.mass = pyo.Constraint(
        expr=sum(m.steam.values()) == m.demand["HP"] + first.flow + second.flow + m.let_down["MP"]
    )
    balance(medium, [(first.flow, first.h), (m.let_down["MP"], high.h)], [m.demand["MP"], third.flow, m.let_down["LP"]])
    balance(
        low, [(second.flow, second.h), (third.flow, third.h), (m.let_down["LP"], medium.h)], [m.demand["LP"], m.vent]
    )


def _add_costs(m: pyo.Block) -> None:
    m.site_power = pyo.Param(initialize=15.0, mutable=True, units=u.MW, doc="power that the site uses")
    m.fuel_price = pyo.Param(initialize=30.0, mutable=True, units=1 / u.MWh, doc="EUR for fuel")
    m.power_price = pyo.Param(initialize=90.0, mutable=True, units=1 / u.MWh, doc="EUR for bought power")
    m.water_price = pyo.Param(initialize=2.0, mutable=True, units=1 / u.t, doc="EUR for make-up water")
    made = sum(unit.power for unit in m.turbine.values())
    m.bought = pyo.Expression(expr=m.site_power + m.auxiliaries - made, doc="power bought")
    energy = u.convert(m.fuel_price * m.fuel + m.power_price * m.bought, 1 / u.hour)
    m.cost = pyo.Expression(expr=energy + m.water_price * m.vent, doc="running cost")
