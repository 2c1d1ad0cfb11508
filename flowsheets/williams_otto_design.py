"""The classic Williams-Otto design benchmark: size and run the plant for the best return on investment."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.environ import units as u

import rto
from flowsheets.units.decanter import decanter
from flowsheets.units.stirred_reactor import stirred_reactor
from flowsheets.units.streams import species_flow, stream
from flowsheets.williams_otto_chemistry import ACTIVATION_TEMPERATURES, AZEOTROPE, FREQUENCY_FACTORS, THREE_REACTIONS


def flowsheet() -> rto.Flowsheet:
    """Reactor, decanter, ideal column and recycle, in lb, h and degrees Rankine, with the return in per cent a year."""
    m = pyo.ConcreteModel("Williams-Otto design")
    flow = u.lb / u.hour
    m.F_A = pyo.Var(initialize=10_000, bounds=(1000, None), units=flow, doc="feed of A")
    m.F_B = pyo.Var(initialize=20_000, bounds=(1000, None), units=flow, doc="feed of B")
    m.V = pyo.Var(initialize=60, bounds=(30, 100), units=u.ft**3, doc="reactor volume")
    m.T = pyo.Var(initialize=650, bounds=(580, 680), units=u.rankine, doc="reactor temperature")
    m.eta = pyo.Var(initialize=0.1, bounds=(0, 1), doc="the fraction of the bottoms that is purged")
    setpoints = [m.F_A, m.F_B, m.V, m.T, m.eta]
    for given in setpoints:
        given.fix()

    m.F_R = pyo.Var(initialize=200_000, bounds=(0, None), units=flow, doc="reactor outlet")
    m.F_E = pyo.Var(initialize=197_000, bounds=(0, None), units=flow, doc="column feed")
    m.F_G = pyo.Var(initialize=3000, bounds=(0, None), units=flow, doc="waste")
    start = {"A": 0.12, "B": 0.35, "C": 0.02, "E": 0.43, "P": 0.06, "G": 0.02}
    m.X = pyo.Var(list(start), initialize=start, bounds=(0, 1), doc="weight fractions in the reactor")
    m.W = pyo.Expression(expr=50 * u.lb / u.ft**3 * m.V, doc="holdup")
    m.effluent = stream(m.F_R, m.X, m.T)
    m.f = pyo.Expression(list(m.X), rule=lambda m, i: species_flow(m.effluent, i))
    m.decanter = decanter(m.effluent, removes="G", waste_flow=m.F_G, outlet_flow=m.F_E)

    # The column takes pure P overhead, less what the azeotrope holds in the bottoms b.
    m.b = pyo.Expression(list("ABCEP"), rule=lambda m, i: AZEOTROPE * m.f["E"] if i == "P" else m.f[i])
    m.F_P = pyo.Expression(expr=m.f["P"] - m.b["P"])
    m.F_S = pyo.Expression(expr=m.F_E - m.F_P)
    m.F_D = pyo.Expression(expr=m.eta * m.F_S)
    m.recycle = stream((1 - m.eta) * m.F_S, {i: m.b[i] / m.F_S for i in m.b})

    m.feed_A, m.feed_B = stream(m.F_A, {"A": 1}), stream(m.F_B, {"B": 1})
    m.reactor = stirred_reactor(
        [m.feed_A, m.feed_B, m.recycle],
        m.effluent,
        holdup=m.W,
        reactions=THREE_REACTIONS,
        frequency_factors={j: value / u.hour for j, value in FREQUENCY_FACTORS.items()},
        activation_temperatures={j: value * u.rankine for j, value in ACTIVATION_TEMPERATURES.items()},
    )

    # What a year of each lb/h earns or costs.
    worth = {"F_P": 2207, "F_D": 50, "F_A": -168, "F_B": -252, "F_G": -84, "F_R": -2.22}
    m.worth = pyo.Param(list(worth), initialize=worth, mutable=True, units=1 / flow)
    earnings = sum(m.worth[name] * m.component(name) for name in worth)
    m.ROI = pyo.Expression(expr=100 * (earnings - 60 * m.W / u.lb) / (600 * m.W / u.lb))

    # Scaling the whole plant leaves the return unchanged, so the production rate picks one of the optima.
    capacity = 4763 * flow
    m.production = pyo.Constraint(expr=capacity == m.F_P)
    return rto.Flowsheet(m, setpoints=setpoints, profit=m.ROI, objective_units="% a year", limits=[m.production])
