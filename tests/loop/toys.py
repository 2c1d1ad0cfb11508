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


def blender(delay=None, profit=False):
    """y = k u + d should be 10, and w should equal u. So the optimum is u = w = (10 - d) / k, if both are free."""
    m = pyo.ConcreteModel()
    m.u, m.w = pyo.Var(initialize=2, bounds=(0, 20)), pyo.Var(initialize=2, bounds=(0, 20))
    m.k, m.d, m.y = pyo.Var(initialize=2), pyo.Var(initialize=0), pyo.Var(initialize=4)
    m.target = pyo.Param(initialize=10, mutable=True)
    m.blend = pyo.Constraint(expr=m.y == m.k * m.u + m.d)
    m.cap = pyo.Constraint(expr=m.y <= 100)
    cost = (m.y - m.target) ** 2 + (m.w - m.u) ** 2
    roles = {"profit": -cost} if profit else {"cost": cost}
    flowsheet = rto.Flowsheet(m, setpoints=[m.u, m.w], disturbances=[m.d], parameters=[m.k], limits=[m.cap], **roles)
    sensors = [rto.Sensor("u", 0), rto.Sensor("d", 0), rto.Sensor("y", 0.01, delay=delay)]
    return rto.Case(flowsheet, sensors=sensors, description="Blender")
