"""The Williams-Otto reactor against a two-reaction model: the usual benchmark for plant-model mismatch.

The same reactor with its dynamics, and a correct model, is the usual benchmark for RTO on transient data.
"""

from __future__ import annotations

import math
from typing import Literal

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.stirred_reactor import Reaction, stirred_reactor
from flowsheets.units.streams import stream
from flowsheets.williams_otto_chemistry import THREE_REACTIONS, TWO_REACTIONS, species

# Frequency factors in 1/s, and activation temperatures in K.
Kinetics = tuple[dict[int, float], dict[int, float]]
PLANT_KINETICS: Kinetics = ({1: 1.6599e6, 2: 7.2117e8, 3: 2.6745e12}, {1: 6666.7, 2: 8333.3, 3: 11_111})
MODEL_KINETICS: dict[str, Kinetics] = {
    "I": ({1: 2.189e8, 2: 4.310e13}, {1: 8077.6, 2: 12_438}),
    "II": ({1: math.exp(17 - 3), 2: math.exp(29 - 4)}, {1: 17 * 383.15, 2: 29 * 383.15}),
}

# The literature prices the free and the constrained problem differently.
FREE_PRICES = {"A": 76.23, "B": 114.34, "E": 25.92, "P": 1143.38}
CONSTRAINED_PRICES = {"A": 79.23, "B": 118.34, "E": 20.92, "P": 1043.38}


def plant(*, constrained: bool = False) -> rto.Flowsheet:
    """The true reactor, with three reactions. If `constrained`, the outlet's A and G are limited."""
    return _reactor(THREE_REACTIONS, PLANT_KINETICS, constrained)


def model(*, constrained: bool = False, kinetics: Literal["I", "II"] = "I") -> rto.Flowsheet:
    """The two-reaction model, with either of the two sets of rate constants in use."""
    if kinetics not in MODEL_KINETICS:
        raise rto.InputError(f'kinetics must be "I" or "II"; got {kinetics!r}.')
    return _reactor(TWO_REACTIONS, MODEL_KINETICS[kinetics], constrained)


def dynamic_plant() -> rto.Flowsheet:
    """The true reactor with its species balances in time. Controllers hold the holdup and the temperature."""
    return _reactor(THREE_REACTIONS, PLANT_KINETICS, constrained=False, dynamic=True)


def _reactor(
    reactions: dict[int, Reaction], kinetics: Kinetics, constrained: bool, *, dynamic: bool = False
) -> rto.Flowsheet:
    """In kg, s and degrees Celsius, with profit in $/s."""
    m = pyo.ConcreteModel("Williams-Otto reactor")
    flow = u.kg / u.s
    factors, temperatures = kinetics
    prices = CONSTRAINED_PRICES if constrained else FREE_PRICES

    m.W = pyo.Param(initialize=2105.2, mutable=True, units=u.kg, doc="holdup")
    m.A = pyo.Var(
        list(factors),
        initialize=factors,
        bounds=lambda _, j: (factors[j] / 10, factors[j] * 10),
        units=u.Hz,
        doc="frequency factor",
    )
    m.B = pyo.Param(list(temperatures), initialize=temperatures, mutable=True, units=u.K, doc="activation temperature")
    m.price = pyo.Param(list(prices), initialize=prices, mutable=True, units=1 / u.kg, doc="price in $")

    m.F_A = pyo.Var(initialize=1.8275, bounds=(0, None), units=flow, doc="feed of A")
    m.F_B = pyo.Var(initialize=5, bounds=(4, 7) if constrained else (3, 6), units=flow, doc="feed of B")
    m.F = pyo.Var(initialize=6.8, bounds=(0, None), units=flow, doc="reactor outlet")
    m.T_R = pyo.Var(initialize=82, bounds=(70, 100), doc="reactor temperature in °C")  # Pyomo has no Celsius.
    m.T = pyo.Expression(expr=(m.T_R + 273.15) * u.K, doc="reactor temperature")
    start = {"A": 0.1, "B": 0.43, "C": 0.02, "E": 0.27, "P": 0.11, "G": 0.07}
    m.X = pyo.Var(species(reactions), initialize=lambda _, i: start[i], bounds=(0, 1), doc="mass fraction")
    for given in (m.F_A, m.F_B, m.T_R, m.A):
        given.fix()
    if dynamic:
        m.dX_dt = pyo.Var(species(reactions), initialize=0.0, units=u.Hz)
        m.dX_dt.fix()

    m.feed_A, m.feed_B = stream(m.F_A, {"A": 1}), stream(m.F_B, {"B": 1})
    m.outlet = stream(m.F, m.X, m.T)
    m.reactor = stirred_reactor(
        [m.feed_A, m.feed_B],
        m.outlet,
        holdup=m.W,
        reactions=reactions,
        frequency_factors=m.A,
        activation_temperatures=m.B,
        derivatives=m.dX_dt if dynamic else None,
    )

    sales = m.F * (m.price["P"] * m.X["P"] + m.price["E"] * m.X["E"])
    m.profit = pyo.Expression(expr=sales - m.price["A"] * m.F_A - m.price["B"] * m.F_B)
    if constrained:
        m.max_A = pyo.Constraint(expr=m.X["A"] <= 0.12, doc="most A in the outlet")
        m.max_G = pyo.Constraint(expr=m.X["G"] <= 0.08, doc="most G in the outlet")
    return rto.Flowsheet(
        m,
        setpoints=[m.F_B, m.T_R],
        disturbances=[m.F_A],
        parameters=[m.A],
        profit=m.profit,
        objective_units="$/s",
        limits=[m.max_A, m.max_G] if constrained else [],
        dynamics={"X": "dX_dt"} if dynamic else None,
    )


def sensors() -> rto.SensorSet:
    """Exact inputs, and equal errors on the five fractions that the model knows, so that its fit is unweighted."""
    inputs = [rto.Sensor(name, sigma=0) for name in ("F_A", "F_B", "T_R")]
    return rto.SensorSet([*inputs, *(rto.Sensor(f"X[{i}]", sigma=5e-4) for i in species(TWO_REACTIONS))])


def case() -> rto.Case:
    """Williams-Otto reactor against a two-reaction model, with no limits."""
    return _case(constrained=False)


def constrained_case() -> rto.Case:
    """Williams-Otto reactor against a two-reaction model, with limits on A and G in the outlet."""
    return _case(constrained=True)


def dynamic_case() -> rto.Case:
    """Williams-Otto reactor with dynamics and a correct model, for RTO on transient data."""
    inputs = [rto.Sensor(name, sigma=0) for name in ("F_A", "F_B", "T_R")]
    return rto.Case(
        dynamic_plant(),
        sensors=[*inputs, *(rto.Sensor(f"X[{i}]", sigma=1e-3) for i in species(THREE_REACTIONS))],
        scenarios={"high-feed": {"F_A": 2.2}, "more-waste": {"A[3]": 1.5 * PLANT_KINETICS[0][3]}},
        description="Williams-Otto reactor with dynamics",
    )


def _case(*, constrained: bool) -> rto.Case:
    every = sensors()
    return rto.Case(
        model(constrained=constrained),
        plant=plant(constrained=constrained),
        sensors=every,
        designs={
            analyzed: every.select(["F_A", "F_B", "T_R", *(f"X[{i}]" for i in analyzed)])
            for analyzed in ("ABEPG", "AG", "EP", "PG")
        },
        scenarios={"low-feed": {"F_A": 1.7}, "high-feed": {"F_A": 2.1}},
        description=f"Williams-Otto reactor with a mismatched model{' and limits' if constrained else ''}",
    )
