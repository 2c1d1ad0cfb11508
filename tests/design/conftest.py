import pyomo.environ as pyo
import pytest

import rto


@pytest.fixture(scope="session")
def reactor():
    return rto.load_case("williams-otto-reactor")


@pytest.fixture(scope="session")
def line():
    """Builds a case that has closed forms: y = slope u + b, and the cost is (u - b)^2, so that H = 2.

    The model's slope is zero and b is estimated as y, so the loop is u <- slope u + b + noise. With a limit, y <= limit
    binds the optimizer in place of that, in a model whose slope is right.
    """

    def flowsheet(slope, limit, upper):
        m = pyo.ConcreteModel()
        m.u, m.y, m.b = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
        m.u.setub(upper)
        m.output = pyo.Constraint(expr=m.y == slope * m.u + m.b)
        limits = []
        if limit is not None:
            m.most = pyo.Constraint(expr=m.y <= limit)
            limits = [m.most]
        return rto.Flowsheet(m, setpoints=[m.u], parameters=[m.b], cost=(m.u - m.b) ** 2, limits=limits)

    def build(slope, limit=None, sigma_u=0.0, upper=None, **options):
        model = flowsheet(0.0 if limit is None else slope, limit, upper)
        sensors = [rto.Sensor("y", 0.1), rto.Sensor("u", sigma_u)]
        return rto.Case(model, plant=flowsheet(slope, limit, upper), sensors=sensors, **options)

    return build
