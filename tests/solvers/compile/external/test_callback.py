"""External functions written in Python, with two, one or none of their derivatives."""

import gc
import math

import pyomo.environ as pyo
import pytest
from pytest import approx

import rto


def product_log(x, y):
    return x * math.log(y)


def gradient(arguments, _):
    x, y = arguments
    return [math.log(y), x / y]


def hessian(arguments, _):
    x, y = arguments
    return [0.0, 1 / y, -x / y**2]


def all_three(arguments, order, fixed):
    return product_log(*arguments), gradient(arguments, fixed), hessian(arguments, fixed)


@pytest.mark.parametrize(
    "given",
    [
        {"fgh": all_three},
        {"function": product_log, "gradient": gradient, "hessian": hessian},
        {"function": product_log, "gradient": gradient},
        {"function": product_log},
    ],
)
def test_an_optimum_and_its_sensitivity_match_the_closed_form(given):
    m = pyo.ConcreteModel()
    m.f = pyo.ExternalFunction(**given)
    m.price, m.feed = pyo.Param(initialize=3.0, mutable=True), pyo.Var(initialize=20.0)
    m.income = pyo.Var(initialize=1.0)
    m.sales = pyo.Constraint(expr=m.income == m.f(m.price, m.feed))
    problem = rto.Optimization(rto.Flowsheet(m, setpoints=[m.feed], disturbances=[m.price], profit=m.income - m.feed))
    gc.collect()
    best = problem.solve()
    assert best["feed"] == approx(3, rel=1e-8)
    assert best.reduced_hessian.iloc[0, 0] == approx(-1 / 3, rel=1e-6)
    assert best.sensitivity(["feed"], ["price"]).iloc[0, 0] == approx(1, rel=1e-6)


def test_two_functions_of_the_same_argument_stay_apart():
    m = pyo.ConcreteModel()
    m.square, m.cube = pyo.ExternalFunction(lambda x: x**2), pyo.ExternalFunction(lambda x: x**3)
    m.x = pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.square(m.x) + m.cube(m.x) == 12)
    pyo.assert_optimal_termination(pyo.SolverFactory("rto").solve(m))
    assert m.x.value == approx(2)


def test_text_and_whole_numbers_reach_the_function_as_they_are():
    m = pyo.ConcreteModel()
    m.f = pyo.ExternalFunction(lambda gas, stage, x: {"air": [1.0, 4.0]}[gas][stage] * x)
    m.x = pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.f("air", 1, m.x) == m.f("air", 0, 10.0))
    pyo.assert_optimal_termination(pyo.SolverFactory("rto").solve(m))
    assert m.x.value == approx(2.5)


def test_a_function_that_breaks_is_named_and_fails_the_solve(caplog):
    m = pyo.ConcreteModel()
    m.broken, m.x = pyo.ExternalFunction(lambda x: {}["density"]), pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.broken(m.x) == 1)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("rto").solve(m))
    assert "The external function broken failed: KeyError('density')" in caplog.text
