"""The Williams-Otto plant of Fraleigh (1999), chapter 4: reactor, cooler, decanter, column and recycle.

Units are lb, h, Btu and degrees Rankine. The streams are the fresh feeds A and B, the reactor outlet R, the cooler
outlet X, the waste G, the column feed E, the product P, the bottoms S, the recycle L and the purge D. The utilities are
the cooler's water XW, the condenser's water DW and the reboiler's heating medium DS.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import pyomo.environ as pyo
from pyomo.environ import units as u
from pyomo.network import Port

import rto
from flowsheets.units.binary_column import binary_column
from flowsheets.units.decanter import decanter
from flowsheets.units.exchanger import exchanger
from flowsheets.units.shortcut_column import smoker_column
from flowsheets.units.stirred_reactor import Reaction, stirred_reactor
from flowsheets.units.streams import Quantity, composition, species_flow, stream
from flowsheets.williams_otto_chemistry import (
    ACTIVATION_TEMPERATURES,
    AZEOTROPE,
    FREQUENCY_FACTORS,
    MOLAR_MASSES,
    THREE_REACTIONS,
    TWO_REACTIONS,
    species,
)

FLOW, HEAT = u.lb / u.hour, u.BTU / u.hour
COEFFICIENT = HEAT / u.ft**2 / u.rankine
_RETURN = "points of return"  # On investment, in per cent a year.

_STREAMS = {
    **{"A": "fresh A", "B": "fresh B", "R": "reactor outlet", "X": "cooler outlet", "G": "waste", "E": "column feed"},
    **{"P": "product", "S": "bottoms", "L": "recycle", "D": "purge"},
    **{"XW": "cooler's water", "DW": "condenser's water", "DS": "reboiler's heating medium"},
}
_DESCRIPTIONS = {
    **{f"F_{name}": f"flow of the {words}" for name, words in _STREAMS.items()},
    **{
        f"T_{name}{end}": f"temperature of the {words}{end.replace('_', ', ')}"
        for name, words in _STREAMS.items()
        for end in ("", "_in", "_out")
    },
    **{"A1": "frequency factor", "A2": "frequency factor", "A3": "frequency factor", "alpha": "relative volatility"},
    **{"U_rc": "cooler's coefficient", "U_c": "condenser's coefficient", "U_b": "reboiler's coefficient"},
    **{"w_P": "product purity", "R": "reflux ratio", "Q_R": "reactor cooling", "ROI": "return on investment"},
    **{"X": "reactor analysis", "XL": "recycle analysis", "XP": "product analysis"},
    **{"capacity": "most product that can be sold", "purity": "least product purity"},
}

# The temperatures that the world or a controller holds.
TEMPERATURES = {
    **{"T_A": 530, "T_B": 530, "T_L": 560, "T_X": 560, "T_P": 534.94, "T_S": 600},
    **{"T_XW_in": 520, "T_DW_in": 520, "T_DS_in": 615.39},
}

# Variances, in (lb/h)^2 for the flows. Each analyzer also has the covariances of A with B and of B with P.
FLOW_VARIANCES = {
    **{"F_A": 5.84e4, "F_B": 2.41e5, "F_D": 3.54e5, "F_E": 3.00e6, "F_G": 3.35e3, "F_L": 1.12e6, "F_P": 6.3e3},
    **{"F_R": 3.20e6, "F_X": 3.20e6, "F_S": 2.73e6, "F_XW": 7.93e6, "F_DW": 7.62e7, "F_DS": 2.24e8},
}
ANALYZERS = {
    "XP": ({"A": 1.67e-7, "B": 9.53e-7, "E": 1.06e-6, "P": 2.78e-4}, {"AB": -2.79e-7, "BP": -1.14e-5}),
    "XL": ({"A": 6.14e-5, "B": 3.51e-4, "E": 3.92e-4, "P": 4.03e-6}, {"AB": -1.03e-4, "BP": -2.63e-5}),
    "X": ({"A": 5.26e-5, "B": 3.01e-4, "E": 3.35e-4, "G": 2.62e-6, "P": 1.57e-5}, {"AB": -8.81e-5, "BP": -4.81e-5}),
}


def plant(*, coil: bool = False) -> rto.Flowsheet:
    """The true plant: three reactions, 21 stages, and heat transfer that goes as the utility's flow to the 0.8.

    Args:
        coil: make the reactor's cooling `Q_R` a fifth setpoint. Its optimum is zero, where it is otherwise held.
    """
    m = pyo.ConcreteModel("Williams-Otto plant")
    m.A1, m.A2, m.A3 = (_given(factor, 1 / u.hour) for factor in FREQUENCY_FACTORS.values())
    m.U_rc, m.U_c, m.U_b = (_given(value, COEFFICIENT) for value in (0.005856, 0.0054316, 0.004063))
    m.alpha = _given(2.8)
    _variables(m, THREE_REACTIONS)
    _reactor(m, THREE_REACTIONS, {1: m.A1, 2: m.A2, 3: m.A3}, ACTIVATION_TEMPERATURES)
    _separation(m, partial(binary_column, feed_stage=11))
    _exchangers(m, exponent=0.8)
    _economics(m)
    _describe(m)

    for name in ANALYZERS:  # The analyzers do not see C.
        x = m.component(name)
        m.add_component(f"{name}_read", pyo.Expression(list(x), initialize={i: x[i] / (1 - x["C"]) for i in x}))

    setpoints, limits = [m.F_B, m.T_R, m.w_P, m.R], [m.capacity, m.purity]
    if coil:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor[m.Q_R] = 1e-6  # A value of zero says nothing of a duty's size.
        m.cooling_only = pyo.Constraint(expr=m.Q_R >= 0 * HEAT)
        setpoints, limits = [*setpoints, m.Q_R], [*limits, m.cooling_only]
    return rto.Flowsheet(
        m,
        setpoints=setpoints,
        disturbances=["F_A", *TEMPERATURES],
        profit=m.ROI,
        limits=limits,
        objective_units=_RETURN,
    )


def model() -> rto.Flowsheet:
    """The optimizer's model: two reactions, a short-cut column, and heat transfer that goes as the flow to the 0.7."""
    m = pyo.ConcreteModel("Williams-Otto plant model")
    m.A1 = _given(8e11, 1 / u.hour, (8e10, 8e12))
    m.A2 = _given(1.6e17, 1 / u.hour, (1.6e16, 1.6e18))
    m.U_rc = _given(0.0195, COEFFICIENT, (0.002, 0.2))
    m.U_c = _given(0.0054316 * 523_760**0.1, COEFFICIENT)  # These two match the plant's at its nominal flows.
    m.U_b = _given(0.004063 * 898_000**0.1, COEFFICIENT)
    m.alpha = _given(2.8, bounds=(2, 3.6))
    _variables(m, TWO_REACTIONS)
    _reactor(m, TWO_REACTIONS, {1: m.A1, 2: m.A2}, {1: 14_540, 2: 22_389})
    _separation(m, smoker_column)
    _exchangers(m, exponent=0.7)
    _economics(m)
    _describe(m)
    return rto.Flowsheet(
        m,
        setpoints=[m.F_B, m.T_R, m.w_P, m.R],
        disturbances=["F_A", *TEMPERATURES],
        parameters=[m.A1, m.A2, m.U_rc, m.alpha],
        profit=m.ROI,
        objective_units=_RETURN,
        limits=[m.capacity, m.purity],
    )


def _given(value: float, units: Quantity = None, bounds: tuple[float | None, float | None] = (0, None)) -> pyo.Var:
    variable = _unknown(value, units, bounds)
    variable.construct()
    variable.fix()
    return variable


def _unknown(start: float, units: Quantity = None, bounds: tuple[float | None, float | None] = (0, None)) -> pyo.Var:
    return pyo.Var(initialize=start, bounds=bounds, units=units)


def _variables(m: pyo.Block, reactions: dict[int, Reaction]) -> None:
    """The process streams, started from the published optimum."""
    m.F_A = _given(14_500, FLOW)
    m.F_B = _given(29_461.1, FLOW, (10_000, 60_000))
    m.T_R = _given(635.759, u.rankine, (580, 680))
    m.w_P = _given(0.95, bounds=(0.8, 0.999))
    m.R = _given(15, bounds=(1, 100))
    m.Q_R = _given(0, HEAT, (None, None))
    for name, value in TEMPERATURES.items():
        m.add_component(name, _given(value, u.rankine))
    m.c_p = pyo.Param(initialize=0.4, mutable=True, units=u.BTU / u.lb / u.rankine)

    flows = {"R": 107_300, "G": 3470, "E": 103_800, "P": 4760, "S": 99_100, "L": 63_400, "D": 35_700}
    for name, start in flows.items():
        m.add_component(f"F_{name}", _unknown(start, FLOW))
    m.F_X = pyo.Expression(expr=m.F_R)
    outlet = {"A": 0.145, "B": 0.347, "C": 0.03, "E": 0.366, "P": 0.079, "G": 0.032}
    bottoms = {"A": 0.157, "B": 0.375, "C": 0.032, "E": 0.396, "P": 0.04}
    m.X = pyo.Var(species(reactions), initialize=lambda _, i: outlet[i], bounds=(0, 1))
    m.XL = pyo.Var([i for i in m.X if i != "G"], initialize=lambda _, i: bottoms[i], bounds=(0, 1))


def _reactor(
    m: pyo.Block, reactions: dict[int, Reaction], factors: Mapping[int, Quantity], temperatures: Mapping[int, float]
) -> None:
    m.W = pyo.Param(initialize=4640, mutable=True, units=u.lb, doc="holdup")
    m.feed_A = stream(m.F_A, {"A": 1}, m.T_A)
    m.feed_B = stream(m.F_B, {"B": 1}, m.T_B)
    m.recycle = stream(m.F_L, m.XL, m.T_L)
    m.effluent = stream(m.F_R, m.X, m.T_R)
    m.reactor = stirred_reactor(
        [m.feed_A, m.feed_B, m.recycle],
        m.effluent,
        holdup=m.W,
        reactions=reactions,
        frequency_factors=factors,
        activation_temperatures={j: value * u.rankine for j, value in temperatures.items()},
        heat_capacity=m.c_p,
        cooling=m.Q_R,
    )


def _separation(m: pyo.Block, column: Callable[..., pyo.Block]) -> None:
    """The decanter, the column and the purge. The product's impurities keep the proportions of the reactor outlet."""
    m.cooled = stream(m.F_X, m.X, m.T_X)
    m.decanter = decanter(m.cooled, removes="G", waste_flow=m.F_G, outlet_flow=m.F_E)
    feed = m.decanter.outlet

    impurities = sum(m.X[i] for i in m.XL if i != "P")
    m.XP = pyo.Expression(list(m.XL), rule=lambda m, i: m.w_P if i == "P" else (1 - m.w_P) * m.X[i] / impurities)
    m.overhead = stream(m.F_P, m.XP, m.T_P)
    m.bottoms = stream(m.F_S, m.XL, m.T_S)
    m.column_total = pyo.Constraint(expr=m.F_E == m.F_P + m.F_S)
    m.column_balance = pyo.Constraint(
        list(m.XL), rule=lambda m, i: species_flow(feed, i) == species_flow(m.overhead, i) + species_flow(m.bottoms, i)
    )
    m.purge = pyo.Constraint(expr=m.F_S == m.F_L + m.F_D)

    # The stages see a binary: the P that the azeotrope leaves free, against everything else.
    m.F, m.D, m.B = (pyo.Expression(expr=_moles(port)) for port in (feed, m.overhead, m.bottoms))
    m.x_F, m.x_D, m.x_W = (_unknown(start, bounds=(1e-9, 1)) for start in (0.055, 0.96, 7e-4))
    binaries = {"feed": (feed, m.F, m.x_F), "overhead": (m.overhead, m.D, m.x_D), "bottoms": (m.bottoms, m.B, m.x_W)}
    m.free_P = pyo.Constraint(list(binaries))
    for name, (port, moles, x) in binaries.items():
        free = species_flow(port, "P") - AZEOTROPE * species_flow(port, "E")
        m.free_P[name] = x * moles * MOLAR_MASSES["P"] == free
    ports = [stream(moles, {"P": x}) for _, moles, x in binaries.values()]
    m.binary_feed, m.binary_overhead, m.binary_bottoms = ports
    m.column = column(*ports, light="P", reflux_ratio=m.R, stages=21, volatility=m.alpha)
    m.L = pyo.Expression(expr=m.R * m.D)
    m.V = pyo.Expression(expr=m.L + m.D)


def _moles(port: Port) -> Quantity:
    """In lb-mol/h. Pyomo has no such unit, so molar masses are pure numbers and a lb-mol is declared as a lb."""
    return sum(species_flow(port, i) / MOLAR_MASSES[i] for i in composition(port))


def _exchangers(m: pyo.Block, exponent: float) -> None:
    """The cooler, condenser and reboiler. Each utility's flow is what its duty takes."""
    m.c_u = pyo.Param(initialize=1, mutable=True, units=u.BTU / u.lb / u.rankine, doc="the utilities' heat capacity")
    m.lam = pyo.Param(initialize=9500, mutable=True, units=u.BTU / u.lb, doc="latent heat of a lb-mol")
    m.Q_X = _unknown(3.25e6, HEAT)
    m.Q_C = pyo.Expression(expr=m.lam * m.L)
    m.Q_B = pyo.Expression(expr=m.lam * m.V)
    m.F_XW, m.F_DW, m.F_DS = (_unknown(start, FLOW, (1, None)) for start in (169_000, 524_000, 898_000))
    m.T_XW_out, m.T_DW_out, m.T_DS_out = (_unknown(start, u.rankine) for start in (539.2, 532.8, 607.4))
    m.XW_in, m.XW_out = (stream(m.F_XW, temperature=T) for T in (m.T_XW_in, m.T_XW_out))
    m.DW_in, m.DW_out = (stream(m.F_DW, temperature=T) for T in (m.T_DW_in, m.T_DW_out))
    m.DS_in, m.DS_out = (stream(m.F_DS, temperature=T) for T in (m.T_DS_in, m.T_DS_out))

    m.cooler = exchanger(
        hot=(m.effluent, m.cooled),
        cold=(m.XW_in, m.XW_out),
        duty=m.Q_X,
        coefficient=m.U_rc * (m.F_XW / FLOW) ** exponent,
        area=569 * u.ft**2,
        hot_heat_capacity=m.c_p,
        cold_heat_capacity=m.c_u,
    )
    m.condenser = exchanger(
        hot=(m.overhead, m.overhead),
        cold=(m.DW_in, m.DW_out),
        duty=m.Q_C,
        coefficient=m.U_c * (m.F_DW / FLOW) ** exponent,
        area=4940 * u.ft**2,
        cold_heat_capacity=m.c_u,
    )
    m.reboiler = exchanger(
        hot=(m.DS_in, m.DS_out),
        cold=(m.bottoms, m.bottoms),
        duty=m.Q_B,
        coefficient=m.U_b * (m.F_DS / FLOW) ** exponent,
        area=2770 * u.ft**2,
        hot_heat_capacity=m.c_u,
    )


def _economics(m: pyo.Block) -> None:
    """The return on investment in per cent a year, and the limits."""
    prices = {"P": 0.30, "D": 0.0068, "A": 0.02, "B": 0.03, "G": 0.01}
    m.price = pyo.Param(list(prices), initialize=prices, mutable=True, units=1 / u.lb)
    m.c_Q = pyo.Param(initialize=1e-6, mutable=True, units=1 / u.BTU, doc="price of heat")
    m.c_W = pyo.Param(initialize=4.0225e-5, mutable=True, units=1 / u.lb, doc="price of water")

    sales = 0.876 * (m.price["P"] * m.F_P + m.price["D"] * m.F_D)
    materials = m.price["A"] * m.F_A + m.price["B"] * m.F_B + m.price["G"] * m.F_G
    coil_water = m.Q_R / (m.c_u * 20 * u.rankine)
    m.cash = pyo.Expression(expr=sales - materials - m.c_Q * m.Q_B - m.c_W * (m.F_XW + m.F_DW + coil_water))
    m.ROI = pyo.Expression(expr=100 * (8400 * u.hour * m.cash - 60 * m.W / u.lb) / (600 * m.W / u.lb))
    m.capacity = pyo.Constraint(expr=m.F_P <= 4763 * FLOW)
    m.purity = pyo.Constraint(expr=m.w_P >= 0.95)


def _describe(m: pyo.Block) -> None:
    for name, words in _DESCRIPTIONS.items():
        if (component := m.component(name)) is not None:
            component.doc = words


def sensors(*analyzers: str) -> rto.SensorSet:
    """Every flow and temperature, and these analyzers: "XP" on the product, "XL" on the recycle, "X" on the reactor."""
    variances = FLOW_VARIANCES | dict.fromkeys([*TEMPERATURES, "T_R", "T_XW_out", "T_DW_out", "T_DS_out"], 0.0278)
    correlation = {}
    for name in analyzers:
        own, covariances = ANALYZERS[name]
        variances |= {f"{name}[{i}]": variance for i, variance in own.items()}
        for pair, covariance in covariances.items():
            i, j = pair[0], pair[1]
            correlation[f"{name}[{i}]", f"{name}[{j}]"] = covariance / math.sqrt(own[i] * own[j])
    return rto.SensorSet((rto.Sensor(name, sigma=math.sqrt(v)) for name, v in variances.items()), correlation)


def case() -> rto.Case:
    """Williams-Otto recycle plant against a two-reaction, short-cut model (Fraleigh 1999)."""
    optimizer = model()
    return rto.Case(
        optimizer,
        plant=plant(),
        sensors=sensors("XP", "XL", "X"),
        aliases={f"{name}[{i}]": f"{name}_read[{i}]" for name, (seen, _) in ANALYZERS.items() for i in seen},
        updates=optimizer.parameters,
        designs={"1": sensors("XP", "XL"), "2": sensors("XP", "X"), "all": sensors("XP", "XL", "X")},
        scenarios={
            "fouled-cooler": {"U_rc": 0.0045},
            "slow-reaction": {"A1": 0.9 * FREQUENCY_FACTORS[1]},
            "poor-separation": {"alpha": 2.6},
        },
        description="Williams-Otto plant",
    )
