"""Two parallel heat exchangers (Koninckx 1988, section 4.4), built from IDAES unit models.

The units work in SI, inside `m.fs`. The variables on `m` itself are the plant's own: lb/h, degrees F and BTU/h.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u
from pyomo.network import Arc
from pyomo.util.calc_var_value import calculate_variable_from_constraint

import rto

FLOW, DUTY = u.lb / u.hour, u.BTU / u.hour
# Pyomo has no units with an offset, so a temperature is declared as its rise above 0 F.
DEGREE = u.delta_degF
AREA = 662 * u.ft**2

# The flow and the temperature of each stream, by its number.
STREAMS = {
    1: ("F", "Tc_in"),
    2: ("Fc[1]", "Tc_in"),
    3: ("Fc[1]", "Tc_out[1]"),
    4: ("Fc[2]", "Tc_in"),
    5: ("Fc[2]", "Tc_out[2]"),
    6: ("F", "T_mix"),
    7: ("Fk[1]", "Tk_in[1]"),
    8: ("Fk[1]", "Tk_out[1]"),
    9: ("Fk[2]", "Tk_in[2]"),
    10: ("Fk[2]", "Tk_out[2]"),
}
NOMINAL = {
    **{"F": 298_000, "Fc": 149_000, "Fk": 43_800},
    **{"Tc_in": 100, "Tc_out": 170, "T_mix": 170, "Tk_in": 390, "Tk_out": 200},
}
# The sensors that each design keeps. Every one has enough to find the split and both coefficients.
DESIGNS = {
    "inlets-and-outlets": "F1 F2 F4 F7 F9 T1 T3 T5 T7 T8 T9 T10",
    "kerosene-side": "F2 F4 F7 F9 T1 T7 T8 T9 T10",
    "crude-side": "F2 F4 F7 F9 T1 T3 T5 T7 T9",
    "one-flowmeter": "F1 T1 T3 T5 T6 T7 T8 T9 T10",
}


def model() -> rto.Flowsheet:
    """The optimizer's model, in which each exchanger has a constant coefficient phi."""
    m = _network()
    m.phi.fix()
    return rto.Flowsheet(
        m, setpoints=[m.s], disturbances=_feeds(m), parameters=[m.phi], profit=m.Q_total, objective_units="Btu/h"
    )


def plant() -> rto.Flowsheet:
    """The plant, in which phi follows from the flows by film correlations."""
    m = _network()
    film = DUTY / u.ft**2 / DEGREE
    m.d = pyo.Var(
        m.exchangers, initialize=0.8052, bounds=(0.05, 2), doc="correction of the clean, counter-current duty"
    )
    m.d.fix()
    m.ReS = pyo.Expression(m.exchangers, rule=lambda m, i: 0.0825 * (m.Fk[i] / FLOW / 0.1475) / 0.97, doc="shell side")
    m.ReT = pyo.Expression(m.exchangers, rule=lambda m, i: 0.0675 * (m.Fc[i] / FLOW / 0.1410) / 8.70, doc="tube side")

    @m.Expression(m.exchangers)
    def jT(m: pyo.Block, i: int) -> pyo.Expression:
        g = pyo.log10(m.ReT[i])
        return 2.359e-26 * 10 ** (12.823 * g - 1.5060 * g**2)

    m.hS = pyo.Expression(m.exchangers, rule=lambda m, i: 1.736 * 0.0473 * m.ReS[i] ** 0.748 * film)
    m.hT = pyo.Expression(m.exchangers, rule=lambda m, i: 3.908 * m.jT[i] * film)
    m.U = pyo.Expression(m.exchangers, rule=lambda m, i: 0.905 * m.hS[i] * m.hT[i] / (m.hS[i] + m.hT[i]))
    m.correlation = pyo.Constraint(m.exchangers, rule=lambda m, i: m.phi[i] == m.U[i] * AREA * m.d[i])
    return rto.Flowsheet(
        m, setpoints=[m.s], disturbances=_feeds(m), parameters=[m.d], profit=m.Q_total, objective_units="Btu/h"
    )


def sensors(noise: float = 0.01) -> rto.SensorSet:
    """F1 to F10 and T1 to T10, by stream. Each sigma is the fraction `noise` of the nominal reading."""
    return rto.SensorSet(
        rto.Sensor(name, sigma=noise * NOMINAL[name.partition("[")[0]], tag=f"{letter}{stream}")
        for stream, names in STREAMS.items()
        for letter, name in zip("FT", names, strict=True)
    )


def case() -> rto.Case:
    """Crude split between two IDAES heat exchangers, whose model ignores how flow changes U (Koninckx 1988)."""
    every = sensors()
    return rto.Case(
        model(),
        plant=plant(),
        sensors=every,
        designs={"all": every, **{name: every.select(tags.split()) for name, tags in DESIGNS.items()}},
        scenarios={
            "cold-kerosene": {"Tk_in[1]": 290},
            "hot-kerosene": {"Tk_in[1]": 490},
            "uneven-kerosene": {"Fk[1]": 53_800, "Fk[2]": 33_800},
            "fouled": {"d[2]": 0.60},
        },
        description="Two parallel heat exchangers",
    )


def _feeds(m: pyo.Block) -> list[pyo.Var]:
    return [m.F, m.Tc_in, m.Fk, m.Tk_in]


def _network() -> pyo.ConcreteModel:
    """The network, with phi still open."""
    m = pyo.ConcreteModel("Two parallel heat exchangers")
    m.exchangers = pyo.Set(initialize=[1, 2])
    m.s = pyo.Var(initialize=0.5, bounds=(0.2, 0.8), doc="fraction of the crude sent to exchanger 1")
    m.F = pyo.Var(initialize=NOMINAL["F"], bounds=(0, None), units=FLOW, doc="crude feed")
    m.Fc = pyo.Var(m.exchangers, initialize=NOMINAL["Fc"], units=FLOW, doc="crude through the exchanger")
    m.Fk = pyo.Var(m.exchangers, initialize=NOMINAL["Fk"], bounds=(0, None), units=FLOW, doc="kerosene")
    m.Tc_in = pyo.Var(initialize=NOMINAL["Tc_in"], units=DEGREE, doc="crude inlet")
    m.Tc_out = pyo.Var(m.exchangers, initialize=NOMINAL["Tc_out"], units=DEGREE, doc="crude outlet")
    m.T_mix = pyo.Var(initialize=NOMINAL["T_mix"], units=DEGREE, doc="mixed crude outlet")
    m.Tk_in = pyo.Var(m.exchangers, initialize=NOMINAL["Tk_in"], units=DEGREE, doc="kerosene inlet")
    m.Tk_out = pyo.Var(m.exchangers, initialize=NOMINAL["Tk_out"], units=DEGREE, doc="kerosene outlet")
    m.phi = pyo.Var(
        m.exchangers,
        initialize=33_336.9,
        bounds=(1_000, 200_000),
        units=DUTY / DEGREE,
        doc="heat transfer coefficient times area",
    )
    for given in (m.s, *_feeds(m)):
        given.fix()

    fs = _add_units(m)
    m.Q = pyo.Expression(m.exchangers, rule=lambda m, i: u.convert(fs.exchanger[i].heat_duty[0], DUTY), doc="duty")
    m.Q_total = pyo.Expression(expr=m.Q[1] + m.Q[2], doc="heat recovered")

    # Each of the plant's variables equals one of the units'.
    def flow(port: Any) -> pyo.Expression:
        return u.convert(port.flow_mass[0], FLOW)

    def temperature(port: Any) -> pyo.Expression:
        return (1.8 * port.temperature[0] / u.K - 459.67) * DEGREE

    m.split = pyo.Constraint(expr=m.s == fs.splitter.split_fraction[0, "outlet_1"])
    m.crude_flow = pyo.Constraint(expr=flow(fs.splitter.inlet) == m.F)
    m.crude_temperature = pyo.Constraint(expr=m.Tc_in == temperature(fs.splitter.inlet))
    m.mixed_temperature = pyo.Constraint(expr=m.T_mix == temperature(fs.mixer.outlet))

    @m.Block(m.exchangers)
    def branch(b: pyo.Block, i: int) -> None:
        unit = fs.exchanger[i]
        conductance = unit.overall_heat_transfer_coefficient[0] * unit.area
        b.crude_flow = pyo.Constraint(expr=m.Fc[i] == flow(unit.cold_side_inlet))
        b.crude_outlet = pyo.Constraint(expr=m.Tc_out[i] == temperature(unit.cold_side_outlet))
        b.kerosene_flow = pyo.Constraint(expr=m.Fk[i] == flow(unit.hot_side_inlet))
        b.kerosene_inlet = pyo.Constraint(expr=m.Tk_in[i] == temperature(unit.hot_side_inlet))
        b.kerosene_outlet = pyo.Constraint(expr=m.Tk_out[i] == temperature(unit.hot_side_outlet))
        b.coefficient = pyo.Constraint(expr=m.phi[i] == u.convert(conductance, DUTY / DEGREE))

    _initialize(m)
    return m


def _add_units(m: pyo.ConcreteModel) -> Any:
    """Add `m.fs`: a splitter, two counter-current exchangers and a mixer."""
    from idaes.core import FlowsheetBlock, MomentumBalanceType
    from idaes.models.unit_models import HeatExchanger, Mixer, MomentumMixingType, Separator
    from idaes.models.unit_models.heat_exchanger import delta_temperature_lmtd_smooth_callback

    from flowsheets.units.idaes_liquid import Liquid

    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.crude = Liquid(heat_capacity=0.49 * u.BTU / u.lb / u.rankine)
    fs.kerosene = Liquid(heat_capacity=0.605 * u.BTU / u.lb / u.rankine)
    no_pressure = {"momentum_balance_type": MomentumBalanceType.none}
    fs.splitter = Separator(property_package=fs.crude, **no_pressure)
    fs.exchanger = HeatExchanger(
        m.exchangers,
        hot_side={"property_package": fs.kerosene, **no_pressure},
        cold_side={"property_package": fs.crude, **no_pressure},
        # The plain log mean is 0/0 when both streams carry the same heat per degree, which happens near s = 0.2.
        delta_temperature_callback=delta_temperature_lmtd_smooth_callback,
    )
    fs.mixer = Mixer(property_package=fs.crude, momentum_mixing_type=MomentumMixingType.none)
    fs.stream_2 = Arc(source=fs.splitter.outlet_1, destination=fs.exchanger[1].cold_side_inlet)
    fs.stream_3 = Arc(source=fs.exchanger[1].cold_side_outlet, destination=fs.mixer.inlet_1)
    fs.stream_4 = Arc(source=fs.splitter.outlet_2, destination=fs.exchanger[2].cold_side_inlet)
    fs.stream_5 = Arc(source=fs.exchanger[2].cold_side_outlet, destination=fs.mixer.inlet_2)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    for unit in fs.exchanger.values():
        unit.area.fix(AREA)
        unit.delta_temperature_in.setlb(0)
        unit.delta_temperature_out.setlb(0)
    return fs


def _initialize(m: pyo.ConcreteModel) -> None:
    """Start every stream at its design value, and work out the rest of each exchanger from them."""

    def start(flow: pyo.Var, temperature: pyo.Var, *ports: Any) -> None:
        for port in ports:
            port.flow_mass[0].set_value(flow)
            port.temperature[0].set_value((temperature.value + 459.67) / 1.8)

    fs = m.fs
    start(m.F, m.Tc_in, fs.splitter.inlet)
    start(m.F, m.T_mix, fs.mixer.outlet)
    for i, unit in fs.exchanger.items():
        start(m.Fc[i], m.Tc_in, fs.splitter.component(f"outlet_{i}"), unit.cold_side_inlet)
        start(m.Fc[i], m.Tc_out[i], unit.cold_side_outlet, fs.mixer.component(f"inlet_{i}"))
        start(m.Fk[i], m.Tk_in[i], unit.hot_side_inlet)
        start(m.Fk[i], m.Tk_out[i], unit.hot_side_outlet)
        for variable, equation in (
            (unit.overall_heat_transfer_coefficient[0], m.branch[i].coefficient),
            (unit.delta_temperature_in[0], unit.delta_temperature_in_equation[0]),
            (unit.delta_temperature_out[0], unit.delta_temperature_out_equation[0]),
            (unit.cold_side.heat[0], unit.heat_transfer_equation[0]),
            (unit.hot_side.heat[0], unit.unit_heat_balance[0]),
        ):
            calculate_variable_from_constraint(variable, equation)
