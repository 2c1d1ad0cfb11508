"""The gas-phase polyethylene reactor of Sandink, McAuley and McLellan (2001), with its dynamics."""

from __future__ import annotations

from collections.abc import Iterable

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto

OUTPUTS = {"H2": 0.040, "P_R": 23.5, "M2": 0.086}
INPUTS = {"F_H2": 0.4020874, "F_M2": 10.776731, "F_cat": 12.520474, "b": 520.0}

# The parameters that could be updated, and the three sets of them that the paper compares.
CANDIDATES = ("a_cat", "kH", "kp2", "kd", "b_m", "g1")
SETS = {"1": ("g1", "kd", "kp2"), "2": ("kH", "kd", "kp2"), "3": ("g1", "kd", "b_m")}
# The expected change of each parameter, and the size of each output: the paper's table 3, and a_cat's own value.
SCALES = {"a_cat": 0.548, "kH": 0.028, "kp2": 1.068, "kd": 8e-5, "b_m": 52.0, "g1": 0.363, **OUTPUTS}


def flowsheet(parameters: Iterable[str] = SETS["1"]) -> rto.Flowsheet:
    """The reactor, with time in seconds. Controllers hold the ethylene concentration and the bed's mass.

    Args:
        parameters: the ones to update, from `CANDIDATES`. Three outputs can determine no more than three.
    """
    m = pyo.ConcreteModel("Polyethylene reactor")
    concentration, rate_constant, mass_flow = u.mol / u.L, u.L / u.mol / u.s, u.kg / u.hour

    m.M1 = pyo.Param(initialize=0.256, mutable=True, units=concentration, doc="ethylene")
    m.C_T = pyo.Param(initialize=0.695, mutable=True, units=concentration, doc="all gases")
    m.mw1 = pyo.Param(initialize=28.05, mutable=True, units=u.g / u.mol, doc="molar mass of ethylene")
    m.mw2 = pyo.Param(initialize=56.11, mutable=True, units=u.g / u.mol, doc="molar mass of butene")
    m.M_gas = pyo.Param(initialize=30.0, mutable=True, units=u.g / u.mol, doc="molar mass of the gas")
    m.kp1 = pyo.Param(initialize=85.0, mutable=True, units=rate_constant, doc="propagation with ethylene")
    m.Bw = pyo.Param(initialize=7.0e7, mutable=True, units=u.g, doc="mass of the bed")
    m.S = pyo.Param(initialize=0.002, mutable=True, units=u.L / u.g, doc="solubility of butene in the polymer")
    m.Vg = pyo.Param(initialize=5.0e5, mutable=True, units=u.L, doc="gas volume")

    # b_m and g1 stand for errors in the model, and may be negative.
    m.a_cat = pyo.Var(initialize=0.548, bounds=(0, None), units=u.mol / u.kg, doc="active sites in the catalyst")
    m.kH = pyo.Var(initialize=0.28, bounds=(0, None), units=rate_constant, doc="transfer to hydrogen")
    m.kp2 = pyo.Var(initialize=10.68, bounds=(0, None), units=rate_constant, doc="propagation with butene")
    m.kd = pyo.Var(initialize=1.0e-4, bounds=(0, None), units=1 / u.s, doc="deactivation")
    m.b_m = pyo.Var(initialize=0.0, units=mass_flow, doc="error in the bleed")
    m.g1 = pyo.Var(initialize=0.363, units=u.L / u.s, doc="other losses of hydrogen")

    m.F_H2 = pyo.Var(initialize=INPUTS["F_H2"], bounds=(0, None), units=u.mol / u.s, doc="hydrogen feed")
    m.F_M2 = pyo.Var(initialize=INPUTS["F_M2"], bounds=(0, None), units=u.mol / u.s, doc="butene feed")
    m.F_cat = pyo.Var(initialize=INPUTS["F_cat"], bounds=(0, None), units=mass_flow, doc="catalyst feed")
    m.b = pyo.Var(initialize=INPUTS["b"], bounds=(0, None), units=mass_flow, doc="bleed")

    m.H2 = pyo.Var(initialize=OUTPUTS["H2"], bounds=(0, None), units=concentration, doc="hydrogen")
    m.M2 = pyo.Var(initialize=OUTPUTS["M2"], bounds=(0, None), units=concentration, doc="butene")
    m.Y = pyo.Var(initialize=9.862123, bounds=(0, None), units=u.mol, doc="active sites")
    m.P_R = pyo.Var(initialize=OUTPUTS["P_R"], bounds=(0, None), units=u.metric_ton / u.hour, doc="production")
    m.dH2_dt = pyo.Var(initialize=0.0, units=concentration / u.s)
    m.dM2_dt = pyo.Var(initialize=0.0, units=concentration / u.s)
    m.dY_dt = pyo.Var(initialize=0.0, units=u.mol / u.s)
    for given in (*CANDIDATES, *INPUTS, "dH2_dt", "dM2_dt", "dY_dt"):
        m.component(given).fix()

    m.O_p = pyo.Expression(expr=m.Y * (m.kp1 * m.M1 * m.mw1 + m.kp2 * m.M2 * m.mw2), doc="polymer outflow")
    m.q = pyo.Expression(expr=u.convert((m.b + m.b_m) / (m.M_gas * m.C_T), u.L / u.s), doc="bleed by volume")
    m.Vs = pyo.Expression(expr=m.S * m.Bw, doc="gas volume that holds as much butene as the bed")

    m.hydrogen = pyo.Constraint(expr=m.Vg * m.dH2_dt == m.F_H2 - (m.kH * m.Y + m.q + m.g1) * m.H2)
    m.butene = pyo.Constraint(expr=(m.Vg + m.Vs) * m.dM2_dt == m.F_M2 - (m.kp2 * m.Y + m.q + m.S * m.O_p) * m.M2)
    fed = u.convert(m.F_cat * m.a_cat, u.mol / u.s)
    m.sites = pyo.Constraint(expr=m.dY_dt == fed - m.Y * m.O_p / m.Bw - m.kd * m.Y)
    m.production = pyo.Constraint(expr=u.convert(m.O_p, u.metric_ton / u.hour) == m.P_R)

    return rto.Flowsheet(
        m,
        disturbances=list(INPUTS),
        parameters=list(parameters),
        dynamics={"H2": "dH2_dt", "M2": "dM2_dt", "Y": "dY_dt"},
    )


def sensors() -> rto.SensorSet:
    """The three outputs, each read to 1 % of its nominal value."""
    return rto.SensorSet(rto.Sensor(name, sigma=0.01 * nominal) for name, nominal in OUTPUTS.items())


def case(parameters: Iterable[str] = SETS["1"]) -> rto.Case:
    """Polyethylene reactor with dynamics, for choosing and tracking parameters (Sandink et al. 2001).

    The model goes wrong when a scenario raises an input that no sensor reads, and the parameters must make up for it.
    """
    model, outputs = flowsheet(parameters), sensors()
    meters = [rto.Sensor(name, sigma=0.01 * nominal) for name, nominal in INPUTS.items()]
    steps = {"hydrogen-step": "F_H2", "butene-step": "F_M2", "catalyst-step": "F_cat", "bleed-step": "b"}
    return rto.Case(
        model,
        plant=flowsheet(CANDIDATES),
        sensors=outputs,
        designs={"outputs": outputs, "outputs-and-inputs": [*outputs, *meters]},
        scenarios={scenario: {name: 1.1 * INPUTS[name]} for scenario, name in steps.items()},
        description="Gas-phase polyethylene reactor",
    )
