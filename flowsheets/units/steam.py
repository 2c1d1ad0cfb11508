"""Steam headers and back-pressure turbines, on the IAPWS-95 steam tables. Flows are in t/h, and enthalpies in kJ/kg."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.streams import Quantity

FLOW, ENTHALPY = u.t / u.hour, u.kJ / u.kg


class SteamTables:
    """IDAES's IAPWS-95 for a model, in the units of this module."""

    def __init__(self, m: pyo.Block) -> None:
        with rto.as_ipopt():
            from idaes.models.properties import general_helmholtz as helmholtz

            m.water = helmholtz.HelmholtzParameterBlock(pure_component="h2o", amount_basis=helmholtz.AmountBasis.MASS)
            self._water = helmholtz.HelmholtzThermoExpressions(m, m.water)

    def temperature(self, enthalpy: Quantity, pressure: Quantity) -> Quantity:
        return self._water.T(h=u.convert(enthalpy, u.J / u.kg), p=u.convert(pressure, u.Pa))

    def isentropic(self, enthalpy: Quantity, pressure: Quantity, outlet_pressure: Quantity) -> Quantity:
        """The enthalpy after an expansion without loss."""
        entropy = self._water.s(h=u.convert(enthalpy, u.J / u.kg), p=u.convert(pressure, u.Pa))
        return u.convert(self._water.h(s=entropy, p=u.convert(outlet_pressure, u.Pa)), ENTHALPY)


def steam_header(tables: SteamTables, pressure: float, enthalpy: float) -> pyo.Block:
    """A header at this pressure, in bar. `enthalpy` is a first guess."""
    b = pyo.Block(concrete=True)
    b.p = pyo.Param(initialize=pressure, mutable=True, units=u.bar, doc="header pressure")
    b.h = pyo.Var(initialize=enthalpy, bounds=(2000, 3800), units=ENTHALPY, doc="steam enthalpy")
    b.T = pyo.Var(initialize=pyo.value(tables.temperature(b.h, b.p)), units=u.K, doc="steam temperature")
    b.state = pyo.Constraint(expr=tables.temperature(b.h, b.p) == b.T)
    return b


def balance(header: pyo.Block, inlets: Sequence[tuple[Quantity, Quantity]], draws: Sequence[Quantity]) -> None:
    """Mix these inlets, each a flow and its enthalpy, in a header from which these flows are drawn."""
    header.mass = pyo.Constraint(expr=sum(flow for flow, _ in inlets) == sum(draws))
    header.energy = pyo.Constraint(expr=sum(flow * h for flow, h in inlets) == sum(draws) * header.h)


def turbine(
    tables: SteamTables, inlet: pyo.Block, outlet: pyo.Block, flow: float, curve: Callable[[Quantity], Quantity]
) -> pyo.Block:
    """A turbine between two headers. Its isentropic efficiency is a `curve` of its flow, times its `condition`."""
    b = pyo.Block(concrete=True)
    b.flow = pyo.Var(initialize=flow, bounds=(0, None), units=FLOW, doc="steam through the turbine")
    b.condition = pyo.Var(initialize=1.0, bounds=(0.5, 1.2), doc="efficiency over that of a clean turbine")
    ideal_drop = inlet.h - tables.isentropic(inlet.h, inlet.p, outlet.p)
    exhaust = inlet.h - b.condition * curve(b.flow) * ideal_drop
    b.h = pyo.Var(initialize=pyo.value(exhaust), bounds=(2000, 3800), units=ENTHALPY, doc="exhaust enthalpy")
    b.expansion = pyo.Constraint(expr=b.h == exhaust)
    b.power = pyo.Expression(expr=u.convert(b.flow * (inlet.h - b.h), u.MW), doc="power made")
    return b
