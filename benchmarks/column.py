"""A second column for the speed benchmarks, with a steam limit that can be set to bind in about half the solves.

It takes butanes overhead from isopentane, on 34 trays and with 251 variables. Its data are assumed.
"""

import pyomo.environ as pyo

import rto
from flowsheets.units.hydrocarbons import BUTANE, ISOBUTANE, ISOPENTANE
from flowsheets.units.multicomponent_column import initialize_column, multicomponent_column

COMPONENTS = {"iC4": ISOBUTANE, "nC4": BUTANE, "iC5": ISOPENTANE}
TRAYS, FEED_TRAY = 34, 17


def debutanizer(switching):
    """If `switching`, the boiler can just supply the optimum at the nominal feed, so a larger feed meets its limit."""
    m = pyo.ConcreteModel("Debutanizer")
    multicomponent_column(m, COMPONENTS, TRAYS, FEED_TRAY)
    m.F, m.T_F, m.P_ov, m.R, m.D = 8.0, 335.0, 500, 9, 4.8
    m.z.set_values({"iC4": 0.2, "nC4": 0.4, "iC5": 0.4})
    for given in (m.F, m.T_F, m.z, m.P_ov, m.R, m.D):
        given.fix()
    initialize_column(m, COMPONENTS, {"iC4": 0.999, "nC4": 0.98, "iC5": 0.02})

    misplaced = m.x_D["iC5"] * m.D + m.x_B["nC4"] * m.B
    m.cost = pyo.Expression(expr=6.0 * m.Q_B + 0.5 * m.Q_D + 4000 * misplaced)
    m.boiler = pyo.Param(initialize=1e4, mutable=True)
    m.min_pressure = pyo.Constraint(expr=m.P_ov >= 450)
    m.max_steam = pyo.Constraint(expr=m.boiler >= m.Q_B)

    def flowsheet():
        limits = [m.min_pressure, m.max_steam]
        return rto.Flowsheet(
            m, setpoints=[m.P_ov, m.R, m.D], disturbances=[m.F, m.z, m.T_F], cost=m.cost, limits=limits
        )

    if switching:
        m.boiler = rto.Optimization(flowsheet()).solve()["Q_B"]
    return flowsheet()
