import pyomo.environ as pyo
import pytest

import rto


@pytest.fixture
def blend():
    m = pyo.ConcreteModel()
    m.z = pyo.Var(["a", "b"], initialize={"a": 0.25, "b": 0.75})
    m.F = pyo.Var(initialize=1)
    m.product = pyo.Var(initialize=1)
    m.z_sum = pyo.Constraint(expr=m.z["a"] + m.z["b"] == 1)
    m.balance = pyo.Constraint(expr=m.product == m.F * (2 * m.z["a"] + m.z["b"]))
    return rto.Flowsheet(m, setpoints=[m.F], disturbances=[m.z], profit=m.product - m.F**2)


def test_given_fractions_need_no_degree_of_freedom_for_their_sum(blend):
    feed = {"z[a]": 0.5, "z[b]": 0.5}
    simulated, optimum = rto.Simulation(blend).solve(feed), rto.Optimization(blend).solve(feed)
    assert simulated["product"] == pytest.approx(1.5)
    assert optimum["F"] == pytest.approx(0.75)
    assert simulated.warnings == optimum.warnings == []


@pytest.mark.parametrize("problem", [rto.Simulation, rto.Optimization])
def test_fractions_that_do_not_add_up_are_reported(blend, problem):
    assert problem(blend).solve({"z[a]": 0.21}).warnings == ["The inputs break z_sum by 0.04."]


def test_estimated_fractions_add_up(blend):
    sensors = [rto.Sensor(name, sigma=0.1) for name in ("F", "z[a]", "z[b]")]
    fit = rto.Estimation(blend, sensors).solve({"F": 1, "z[a]": 0.4, "z[b]": 0.8})
    assert (fit["z[a]"], fit["z[b]"]) == pytest.approx((0.3, 0.7))
