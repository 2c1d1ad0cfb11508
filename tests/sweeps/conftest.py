import pyomo.environ as pyo
import pytest

import rto


@pytest.fixture(scope="session")
def parabola():
    """Builds: maximize 2 a u - u^2 with y = u + sqrt(b) and y <= 5. So u = min(a, 5 - sqrt(b)), if that is above 0."""

    def build(curvature=1):
        m = pyo.ConcreteModel()
        m.a = pyo.Param(initialize=1.0, mutable=True)
        m.b = pyo.Param(initialize=1.0, mutable=True)
        m.u = pyo.Var(initialize=1, bounds=(0, 10))
        m.y = pyo.Var(initialize=2)
        m.balance = pyo.Constraint(expr=m.y == m.u + pyo.sqrt(m.b))
        m.cap = pyo.Constraint(expr=m.y <= 5)
        m.profit = pyo.Expression(expr=2 * m.a * m.u - curvature * m.u**2)
        return rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.b], profit=m.profit, limits=[m.cap])

    return build


@pytest.fixture(scope="session")
def reactor():
    return rto.load_case("williams-otto-reactor")
