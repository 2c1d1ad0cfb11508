import io
import math
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rto


def block():
    """Profit 10 x - u^2 with x = k u d. The free optimum is u = 5 k d."""
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=1, bounds=(0, 50)), pyo.Var(initialize=1)
    m.d, m.k = pyo.Var(initialize=1), pyo.Param(initialize=2, mutable=True)
    m.gain = pyo.Constraint(expr=m.x == m.k * m.u * m.d)
    m.capacity = pyo.Constraint(expr=m.x <= 30)
    m.profit = pyo.Expression(expr=10 * m.x - m.u**2)
    return m


def flowsheet(m=None):
    m = block() if m is None else m
    return rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], parameters=[m.k], profit=m.profit, limits=[m.capacity])


@pytest.fixture(scope="module")
def problem():
    return rto.Optimization(flowsheet())


def test_a_free_optimum(each_ipopt):
    result = rto.Optimization(flowsheet()).solve()
    assert (result.setpoints["u"], result.objective, result.active) == (pytest.approx(10), pytest.approx(100), [])
    assert result.solver.ipopt == each_ipopt
    assert result.reduced_hessian.loc["u", "u"] == pytest.approx(-2)
    slopes = result.sensitivity(["u", "objective"], ["k", "d", "capacity"])
    assert slopes.to_numpy() == pytest.approx(np.array([[5, 10, 0], [100, 200, 0]]))


def test_an_active_limit_has_its_shadow_price(problem):
    result = problem.solve({"k": 3})
    assert result.active == ["capacity"]
    assert result.shadow_prices["capacity"] == pytest.approx(10 - 2 * 30 / 9)
    assert result.sensitivity("u", "capacity").iloc[0, 0] == pytest.approx(1 / 3)


def test_overrides_set_limits_and_bounds_and_hold_setpoints_for_one_call(problem):
    assert problem.solve({"capacity": 12})["u"] == pytest.approx(6)
    assert problem.solve({"u.ub": 4}).shadow_prices["u.ub"] == pytest.approx(12)
    assert problem.solve(pd.Series({"u": 3.0})).objective == pytest.approx(51)
    assert problem.solve()["u"] == pytest.approx(10)


def test_a_prediction_stops_at_a_limit(problem):
    predicted = problem.solve().predict({"capacity": 12})
    assert (predicted["u"], predicted.active) == (pytest.approx(6), ["capacity"])


def test_limits_do_not_bind_a_simulation():
    result = rto.Simulation(flowsheet()).solve({"u": 20})
    assert result.violations["capacity"] == pytest.approx(10)
    assert "capacity by 10" in result.warnings[0]


def test_the_block_is_never_modified():
    def printed():
        m.pprint(text := io.StringIO())
        # The last flag of a variable, Stale, follows a counter that all of Pyomo shares.
        return re.sub(r"(True|False) : +Reals", "", re.sub(r" +", " ", text.getvalue()))

    m = block()
    before, sensors = printed(), [rto.Sensor(name, sigma=0.1) for name in "uxd"]
    for build in (rto.Simulation, rto.Optimization):
        assert (problem := build(flowsheet(m))).solve({"d": 1.2})["d"] == 1.2
        assert problem.model is not m
    for build in (rto.Reconciliation, rto.Estimation):
        build(flowsheet(m), sensors).solve({"u": 1, "x": 2.1, "d": 1})
    assert printed() == before


def test_the_pyomo_model_states_the_same_problem(problem):
    pyo.assert_optimal_termination(pyo.SolverFactory("rto").solve(problem.model))
    assert problem.model.u.value == pytest.approx(10)


def test_results_cannot_be_changed(problem):
    result = problem.solve()
    setpoints = result.setpoints
    setpoints["u"] = 0
    problem.solve({"k": 1})
    assert result.setpoints["u"] == pytest.approx(10)
    with pytest.raises(AttributeError):
        result.objective = 0
    assert "profit" in result._repr_html_()


@pytest.mark.parametrize(
    ("overrides", "error", "message"),
    [
        ({"capacty": 1}, rto.InputError, "Did you mean 'capacity'"),
        ({"k": math.nan}, rto.InputError, "k must be a finite number"),
        ({"k": "2"}, rto.InputError, "k must be a finite number"),
        ({"x": 1}, rto.InputError, "x is computed"),
        ([1, 2], rto.InputError, "dict or Series"),
        ({"capacity": -1}, rto.SolveError, "infeasible"),
    ],
)
def test_a_bad_solve_is_explained_and_the_next_is_unaffected(problem, overrides, error, message):
    problem.solve()
    with pytest.raises(error, match=message):
        problem.solve(overrides)
    result = problem.solve()
    assert (result["u"], result.solver.route) == (pytest.approx(10), "corrector")


@pytest.mark.parametrize("build", [rto.Simulation, rto.Optimization])
def test_wrong_degrees_of_freedom_are_named(build):
    m = block()
    m.extra = pyo.Constraint(expr=m.x == 7 * m.u)
    with pytest.raises(rto.InputError, match=r"1 too many are among .*extra"):
        build(flowsheet(m))
    m.extra.deactivate()
    m.leak = pyo.Var(initialize=0)
    m.gain.set_value(m.x + m.leak == m.k * m.u * m.d)
    with pytest.raises(rto.InputError, match=r"1 too few equations determine .*leak"):
        build(flowsheet(m))


@pytest.mark.parametrize("sigma", [-1, math.nan, math.inf, "1"])
def test_a_sigma_must_be_a_number_of_zero_or_more(sigma):
    with pytest.raises(rto.InputError, match="Sensor 'FI-1': sigma must be"):
        rto.Sensor("F", sigma, tag="FI-1")


def test_an_indefinite_covariance_is_refused():
    correlation = {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}
    with pytest.raises(rto.InputError, match="a, b, c is not positive definite"):
        rto.SensorSet([rto.Sensor(name, 1) for name in "abc"], correlation)
