"""A multicomponent tray column: balances, equilibrium, pressure drop and flooding on every stage."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u
from scipy.optimize import brentq

import rto
from flowsheets.units.hydrocarbons import Component
from flowsheets.units.streams import stream

FLOW, ENTHALPY, DUTY = u.Mmol / u.day, u.GJ / u.Mmol, u.GJ / u.day
MOLAR_MASS, DENSITY, SPEED = u.g / u.mol, u.kg / u.m**3, u.m / u.s
T_RANGE, P_RANGE, FLOW_RANGE = (270, 400), (300, 1200), (0.01, 200)

GAS_CONSTANT = 8.314
COMPRESSIBILITY = 0.87
TRAY_SPACING = 610  # mm
SURFACE_TENSION = 9  # mN/m
LIQUID_HEAD = 1.0  # kPa a tray


def multicomponent_column(b: pyo.Block, components: Mapping[str, Component], trays: int, feed_tray: int) -> None:
    """Fill a block with a column of ideal trays, counted from the top, with a liquid feed.

    Stage 0 is a total condenser, and stage `trays + 1` an equilibrium reboiler. Given the feed (F, T_F, z), three
    degrees of freedom remain, such as P_ov, R and D. The ports are `feed`, `distillate` and `bottoms`.
    """
    if not (isinstance(trays, int) and isinstance(feed_tray, int) and 1 <= feed_tray <= trays):
        raise rto.InputError(
            f"A column needs a whole number of trays, with the feed on one of them; got trays={trays!r} and "
            f"feed_tray={feed_tray!r}."
        )
    reboiler = trays + 1
    b.components = pyo.Set(initialize=list(components))
    b.stages = pyo.RangeSet(0, reboiler)
    b.trays = pyo.RangeSet(1, trays)
    b.boiling = pyo.RangeSet(1, reboiler, doc="the stages that vapour leaves")
    b.feed_tray = pyo.Param(initialize=feed_tray)

    b.F = pyo.Var(bounds=(1, 15), units=FLOW, doc="feed")
    b.T_F = pyo.Var(bounds=(300, 420), units=u.K, doc="feed temperature")
    b.z = pyo.Var(b.components, bounds=(0, 1), doc="feed composition")
    b.R = pyo.Var(bounds=FLOW_RANGE, units=FLOW, doc="reflux")
    b.D = pyo.Var(bounds=FLOW_RANGE, units=FLOW, doc="distillate")
    b.B = pyo.Var(bounds=FLOW_RANGE, units=FLOW, doc="bottoms")
    b.P_ov = pyo.Var(bounds=P_RANGE, units=u.kPa, doc="overhead pressure")
    b.Q_D = pyo.Var(units=DUTY, doc="condenser duty")
    b.Q_B = pyo.Var(units=DUTY, doc="reboiler duty")
    b.x = pyo.Var(b.stages, b.components, bounds=(0, 1), doc="liquid mole fraction")
    b.T = pyo.Var(b.stages, bounds=T_RANGE, units=u.K, doc="stage temperature")
    b.P = pyo.Var(b.boiling, bounds=P_RANGE, units=u.kPa, doc="stage pressure")
    b.L = pyo.Var(b.trays, bounds=FLOW_RANGE, units=FLOW, doc="liquid flow")
    b.V = pyo.Var(b.boiling, bounds=FLOW_RANGE, units=FLOW, doc="vapour flow")
    b.gamma = pyo.Var(b.components, initialize=1, bounds=(0.5, 2), doc="activity coefficients")
    b.gamma.fix()

    _stages(b, components)
    _hydraulics(b, components)

    b.x_D = pyo.Expression(b.components, rule=lambda b, i: b.x[0, i], doc="mole fraction in the distillate")
    b.x_B = pyo.Expression(b.components, rule=lambda b, i: b.x[reboiler, i], doc="mole fraction in the bottoms")
    b.feed = stream(b.F, b.z, b.T_F)
    b.distillate = stream(b.D, b.x_D, b.T[0])
    b.bottoms = stream(b.B, b.x_B, b.T[reboiler])


def liquid_enthalpy(components: Mapping[str, Component], x: Any, T: Any) -> Any:
    """The molar enthalpy of a liquid of composition x."""
    return sum(x[i] * pure.h_L(T / u.K) for i, pure in components.items()) * ENTHALPY


def _stages(b: pyo.Block, components: Mapping[str, Component]) -> None:
    reboiler, feed_tray = b.stages.last(), pyo.value(b.feed_tray)
    L = {0: b.R, **b.L, reboiler: b.B}
    P = {0: b.P_ov, **b.P}
    # Scaled to sum to one, so that a single fraction can be varied on its own.
    z = {i: b.z[i] / sum(b.z.values()) for i in components}

    @b.Expression(b.stages, b.components)
    def y(b: pyo.Block, j: int, i: str) -> Any:
        return b.gamma[i] * components[i].K(b.T[j] / u.K, P[j] / u.kPa) * b.x[j, i]

    @b.Expression(b.stages)
    def h_L(b: pyo.Block, j: int) -> Any:
        return liquid_enthalpy(components, {i: b.x[j, i] for i in components}, b.T[j])

    @b.Expression(b.boiling)
    def h_V(b: pyo.Block, j: int) -> Any:
        return sum(b.y[j, i] * pure.h_V(b.T[j] / u.K) for i, pure in components.items()) * ENTHALPY

    def net_inflow(j: int, liquid: Any, vapour: Any, feed: Any) -> Any:
        """What the streams bring to a stage less what they take, given what a mole of each carries."""
        if j == 0:
            return b.V[1] * vapour(1) - (b.R + b.D) * liquid(0)
        net = L[j - 1] * liquid(j - 1) - L[j] * liquid(j) - b.V[j] * vapour(j)
        if j < reboiler:
            net += b.V[j + 1] * vapour(j + 1)
        return net + b.F * feed if j == feed_tray else net

    @b.Constraint(b.stages, b.components)
    def component_balance(b: pyo.Block, j: int, i: str) -> Any:
        return net_inflow(j, lambda k: b.x[k, i], lambda k: b.y[k, i], z[i]) == 0

    h_F = liquid_enthalpy(components, z, b.T_F)
    heat_removed = {0: b.Q_D, reboiler: -b.Q_B}

    @b.Constraint(b.stages)
    def energy_balance(b: pyo.Block, j: int) -> Any:
        return net_inflow(j, lambda k: b.h_L[k], lambda k: b.h_V[k], h_F) == heat_removed.get(j, 0)

    b.liquid_sum = pyo.Constraint(b.stages, rule=lambda b, j: sum(b.x[j, i] for i in components) == 1)
    b.vapour_sum = pyo.Constraint(b.stages, rule=lambda b, j: sum(b.y[j, i] for i in components) == 1)


def _hydraulics(b: pyo.Block, components: Mapping[str, Component]) -> None:
    b.A_net = pyo.Param(initialize=7.0, mutable=True, units=u.m**2, doc="area open to the rising vapour")
    b.k_P = pyo.Var(initialize=0.5, bounds=(0, 5), units=u.kPa / (DENSITY * SPEED**2), doc="dry-tray resistance")
    b.k_P.fix()
    # The first is for R = 8.314 kPa L/(mol K); the second turns Mmol/d times g/mol into kg/s.
    ZR = COMPRESSIBILITY * GAS_CONSTANT * u.kPa * u.L / (u.mol * u.K)
    per_second = u.convert(FLOW * MOLAR_MASS, u.kg / u.s) / (FLOW * MOLAR_MASS)

    @b.Expression(b.trays)
    def M_V(b: pyo.Block, j: int) -> Any:
        return sum(b.y[j, i] * pure.M for i, pure in components.items()) * MOLAR_MASS

    @b.Expression(b.trays)
    def M_L(b: pyo.Block, j: int) -> Any:
        return sum(b.x[j, i] * pure.M for i, pure in components.items()) * MOLAR_MASS

    @b.Expression(b.trays)
    def rho_V(b: pyo.Block, j: int) -> Any:
        return b.P[j] * b.M_V[j] / (ZR * b.T[j])

    @b.Expression(b.trays)
    def rho_L(b: pyo.Block, j: int) -> Any:
        litres = sum(b.x[j, i] * pure.v_L(b.T[j] / u.K) for i, pure in components.items()) / 1000
        return b.M_L[j] / (litres * u.L / u.mol)

    @b.Expression(b.trays, doc="vapour velocity")
    def u_V(b: pyo.Block, j: int) -> Any:
        return b.V[j] * b.M_V[j] * per_second / (b.rho_V[j] * b.A_net)

    @b.Expression(b.trays, doc="vapour velocity over that at flooding, by Fair's correlation")
    def flood(b: pyo.Block, j: int) -> Any:
        F_LV = b.L[j] * b.M_L[j] / (b.V[j] * b.M_V[j]) * pyo.sqrt(b.rho_V[j] / b.rho_L[j])
        C_sb = (0.0105 + 8.127e-4 * TRAY_SPACING**0.755 * pyo.exp(-1.463 * F_LV**0.842)) * SPEED
        return b.u_V[j] / (C_sb * (SURFACE_TENSION / 20) ** 0.2 * pyo.sqrt(b.rho_L[j] / b.rho_V[j] - 1))

    @b.Constraint(b.trays)
    def pressure_drop(b: pyo.Block, j: int) -> Any:
        return b.P[j + 1] == b.P[j] + LIQUID_HEAD * u.kPa + b.k_P * b.rho_V[j] * b.u_V[j] ** 2

    b.top_pressure = pyo.Constraint(expr=b.P[1] == b.P_ov)


def initialize_column(b: pyo.Block, components: Mapping[str, Component], recovery: Mapping[str, float]) -> None:
    """Guess the profiles from the values of the feed, P_ov, R and D, without solving.

    Compositions are linear between the products, temperatures are bubble points, and molar overflow is constant.

    Args:
        recovery: the share of each component that is expected to leave overhead; not quite 0 or 1 for a trace.
    """
    F, R, D, reboiler = b.F.value, b.R.value, b.D.value, b.stages.last()
    top = {i: b.z[i].value * recovery[i] for i in components}
    bottom = {i: b.z[i].value - top[i] for i in components}
    for j in b.stages:
        depth, P = j / reboiler, b.P_ov.value + 1.5 * max(j - 1, 0)
        x = {i: (1 - depth) * top[i] / sum(top.values()) + depth * bottom[i] / sum(bottom.values()) for i in top}
        for i in components:
            b.x[j, i] = x[i]
        b.T[j] = _bubble_point(components, x, P)
        # The hot feed flashes: about half of it rises.
        if j in b.trays:
            b.L[j] = R + (F / 2 if j >= pyo.value(b.feed_tray) else 0)
        if j in b.boiling:
            b.V[j] = R + D - (F / 2 if j > pyo.value(b.feed_tray) else 0)
            b.P[j] = P
    b.B = F - D
    b.Q_D = pyo.value(b.V[1] * (b.h_V[1] - b.h_L[0]))
    b.Q_B = pyo.value(b.V[reboiler] * (b.h_V[reboiler] - b.h_L[reboiler]))


def _bubble_point(components: Mapping[str, Component], x: Mapping[str, float], P: float) -> float:
    return brentq(lambda T: sum(x[i] * pure.K(T, P) for i, pure in components.items()) - 1, *T_RANGE, xtol=1e-3)
