"""Small plants whose closed-loop behaviour is known in closed form."""

import pyomo.environ as pyo

import rto

SIGMAS = {"y[1]": 0.1, "y[2]": 0.2}


def bowl(*, limit=False, prices=False):
    """Cost (u1 - a1)^2 + (u2 - a1 - a2)^2, with y = a read directly. The optimum's errors are linear in the noise."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], initialize={1: 1, 2: 3}, bounds=(-10, 10))
    m.a = pyo.Var([1, 2], initialize={1: 1, 2: 2})
    m.y = pyo.Var([1, 2], initialize=1)
    m.price = pyo.Param(initialize=2.0 * prices, mutable=True)
    m.u.fix()
    m.a.fix()
    m.read = pyo.Constraint([1, 2], rule=lambda m, i: m.y[i] == m.a[i])
    m.cost = pyo.Expression(expr=(m.u[1] - m.y[1]) ** 2 + (m.u[2] - m.y[1] - m.y[2]) ** 2 + m.price * m.y[2])
    m.cap = pyo.Constraint(expr=m.u[1] + m.y[2] <= (2.5 if limit else 100))
    return rto.Flowsheet(m, setpoints=[m.u], parameters=[m.a], cost=m.cost, limits=[m.cap])


def bowl_sensors(control_sigma=0.0):
    setpoints = [rto.Sensor(f"u[{i}]", sigma=control_sigma) for i in (1, 2)]
    return [*setpoints, *(rto.Sensor(name, sigma=sigma, range=(-50, 50)) for name, sigma in SIGMAS.items())]


def bowl_case(**options):
    return rto.Case(bowl(**options), sensors=bowl_sensors(), description="Bowl")
