"""The Williams-Otto reactor, with the sensor systems of Fraleigh (1999), chapters 2 and 3."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.stirred_reactor import stirred_reactor
from flowsheets.units.streams import stream
from flowsheets.williams_otto_chemistry import ACTIVATION_TEMPERATURES, FREQUENCY_FACTORS, THREE_REACTIONS, species

# The sensors that each system has besides F_B, T_R and one analyzer for A, B, C, E and P.
SYSTEMS = {
    "1": ("F_A", "F_R", "X[G]"),
    "2": ("F_R", "X[G]"),
    "3": ("F_A", "X[G]"),
    "4": ("F_A", "F_R"),
    "5": ("X[G]",),
    "6": ("F_R",),
    "7": ("F_A",),
    "8": (),
}


def flowsheet() -> rto.Flowsheet:
    """The reactor, in lb, h and degrees Rankine, with profit in $/h."""
    m = pyo.ConcreteModel("Williams-Otto reactor")
    flow = u.lb / u.hour
    m.species = pyo.Set(initialize=species(THREE_REACTIONS))
    m.reactions = pyo.Set(initialize=list(THREE_REACTIONS))

    m.v = pyo.Param(initialize=4640, mutable=True, units=u.lb, doc="holdup")
    m.B = pyo.Param(
        m.reactions, initialize=ACTIVATION_TEMPERATURES, mutable=True, units=u.rankine, doc="activation temperature"
    )
    m.A = pyo.Var(
        m.reactions,
        initialize=FREQUENCY_FACTORS,
        bounds={j: (0.1 * a, 10 * a) for j, a in FREQUENCY_FACTORS.items()},
        units=1 / u.hour,
        doc="frequency factor",
    )
    m.price = pyo.Param(
        ["A", "B", "E", "P"],
        initialize={"A": 0.02, "B": 0.03, "E": 0.0068, "P": 0.30},
        mutable=True,
        units=1 / u.lb,
        doc="price in $",
    )

    m.F_A = pyo.Var(initialize=14_500, bounds=(0, None), units=flow, doc="feed of A")
    m.F_B = pyo.Var(initialize=38_000, bounds=(10_000, 80_000), units=flow, doc="feed of B")
    m.F_R = pyo.Var(initialize=52_500, bounds=(0, None), units=flow, doc="reactor outlet")
    m.T_R = pyo.Var(initialize=653.2, bounds=(580, 720), units=u.rankine, doc="reactor temperature")
    start = {"A": 0.09, "B": 0.39, "C": 0.015, "E": 0.29, "P": 0.11, "G": 0.105}
    m.X = pyo.Var(m.species, initialize=start, bounds=(0, 1), doc="weight fraction")
    for given in (m.F_A, m.F_B, m.T_R, m.A):
        given.fix()

    m.feed_A, m.feed_B = stream(m.F_A, {"A": 1}), stream(m.F_B, {"B": 1})
    m.outlet = stream(m.F_R, m.X, m.T_R)
    reactor = stirred_reactor(
        [m.feed_A, m.feed_B],
        m.outlet,
        holdup=m.v,
        reactions=THREE_REACTIONS,
        frequency_factors=m.A,
        activation_temperatures=m.B,
    )
    m.transfer_attributes_from(reactor)  # The reactor is the whole plant, so its names need no prefix.

    sales = (m.price["P"] * m.X["P"] + m.price["E"] * m.X["E"]) * m.F_R
    m.profit = pyo.Expression(expr=sales - m.price["A"] * m.F_A - m.price["B"] * m.F_B)
    return rto.Flowsheet(
        m, setpoints=[m.F_B, m.T_R], disturbances=[m.F_A], parameters=[m.A], profit=m.profit, objective_units="$/h"
    )


def sensors() -> rto.SensorSet:
    """Every sensor: three sigmas are 5 % of a flow and 0.5 degrees; the analyzer's errors are correlated."""
    flows = {"F_A": 14_500, "F_B": 38_000, "F_R": 52_500}
    correlation = {"AB": -0.5, "BP": -0.3, "CE": -0.5, "CP": -0.1, "EP": -5.48e-5}
    return rto.SensorSet(
        [
            *(rto.Sensor(name, sigma=0.05 / 3 * nominal) for name, nominal in flows.items()),
            rto.Sensor("T_R", sigma=0.5 / 3),
            *(rto.Sensor(f"X[{i}]", sigma=0.01) for i in species(THREE_REACTIONS)),
        ],
        correlation={(f"X[{pair[0]}]", f"X[{pair[1]}]"): value for pair, value in correlation.items()},
    )


def case() -> rto.Case:
    """Williams-Otto reactor with a correct model and eight sensor systems (Fraleigh 1999)."""
    every = sensors()
    optional = SYSTEMS["1"]
    designs = {
        name: every.select(tag for tag in every.tags if tag not in optional or tag in extra)
        for name, extra in SYSTEMS.items()
    }
    return rto.Case(
        flowsheet(),
        sensors=every,
        # As in the thesis, the optimizer takes the feed as known. A change in it shows up as bias.
        updates=["A"],
        designs=designs,
        scenarios={
            "slow-reaction": {"A[2]": 0.8 * FREQUENCY_FACTORS[2]},
            "more-waste": {"A[3]": 1.3 * FREQUENCY_FACTORS[3]},
            "low-feed": {"F_A": 12_000},
            "high-feed": {"F_A": 17_000},
        },
        description="Williams-Otto reactor",
    )
