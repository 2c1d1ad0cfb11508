import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.util.check_units import assert_units_consistent

import rto
from rto.model.spline import spline

FLOWS, YIELDS = [0, 1, 2, 3, 4], [0, 10, 16, 19, 20]


def plant(curve, price=4.0, most=4):
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(initialize=0.5, bounds=(0, most)), pyo.Var(initialize=5)
    m.price = pyo.Param(initialize=price, mutable=True)
    m.table = pyo.Constraint(expr=m.y == curve(m.u))
    return rto.Flowsheet(m, setpoints=[m.u], profit=m.y - m.price * m.u)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 300), st.integers(-20, 20)), min_size=2, max_size=9), st.integers(-6, 6))
def test_it_meets_its_points_and_is_monotone_between_them(steps, power):
    x, y = np.cumsum(steps, axis=0).T * 10.0**power
    curve = rto.Curve(x, y)
    assert curve(x) == pytest.approx(y, abs=1e-12 * 10.0**power)
    for i in range(len(x) - 1):
        values = curve(np.linspace(x[i], x[i + 1], 40))
        assert (np.diff(values) * (np.sign(y[i + 1] - y[i]) or 1) >= -1e-11 * 10.0**power).all()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 30), st.integers(-20, 20)), min_size=3, max_size=7))
def test_slope_and_curvature_are_continuous(steps):
    x, y = np.cumsum(steps, axis=0).T.astype(float)
    pieces, _ = spline(x, y)
    for before, after, point in zip(pieces, pieces[1:], x[1:], strict=False):
        # A piece is a polynomial, so it can be expanded exactly about the point.
        left, right = (np.pad(piece(np.polynomial.Polynomial([point, 1])).coef, (0, 3)) for piece in (before, after))
        assert left[:3] == pytest.approx(right[:3], abs=1e-8)


@pytest.mark.parametrize(
    ("x", "y"),
    [(FLOWS, YIELDS), ([0, 1, 2, 3, 4], [0, 1, 2, 3, 3.5]), ([1, 2, 5, 20, 50], np.log([1, 2, 5, 20, 50]))],
)
def test_concave_points_give_a_concave_curve(x, y):
    assert np.diff(rto.Curve(x, y)(np.linspace(x[0], x[-1], 2000)), 2).max() < 1e-12


def test_a_parabola_is_reproduced_and_its_optimum_has_the_closed_form():
    x = np.array([0, 0.7, 2, 3.1, 4])
    optimum = rto.Optimization(plant(rto.Curve(x, 10 * x - x**2), price=5)).solve()
    assert (optimum["u"], optimum.warnings) == (pytest.approx(2.5), [])
    assert optimum.sensitivity(["u"], ["price"]).iloc[0, 0] == pytest.approx(-0.5)


def test_the_expression_equals_the_numbers():
    curve, m = rto.Curve(pd.Series(FLOWS[::-1]), YIELDS[::-1]), pyo.ConcreteModel()
    m.u = pyo.Var()
    expression = curve(2 * m.u)
    for u in np.linspace(0, 2, 17):
        m.u.value = u
        assert pyo.value(expression) == pytest.approx(curve(2 * u), abs=1e-12)


def test_use_outside_the_points_is_reported():
    curve = rto.Curve(FLOWS, YIELDS)
    flowsheet = pickle.loads(pickle.dumps(plant(curve, most=6)))
    assert rto.Optimization(flowsheet).solve().warnings == []
    assert rto.Simulation(flowsheet).solve({"u": 4}).warnings == []
    (warning,) = rto.Simulation(flowsheet).solve({"u": 5}).warnings
    assert (warning.kind, "table at 5" in warning) == ("outside-curve", True)
    reasons = rto.sweep(rto.Simulation(flowsheet), rto.grid({"u": [3, 5]})).table.reason
    assert ["outside" in reason for reason in reasons] == [False, True]
    fit = rto.Reconciliation(flowsheet, [rto.Sensor("u", 0.01), rto.Sensor("y", 1)]).solve({"u": 5, "y": 20})
    assert "outside-curve" in [warning.kind for warning in fit.warnings]
    with pytest.warns(UserWarning, match="outside"):
        curve(4.5)


def test_a_loop_that_leaves_the_points_says_so():
    curve = rto.Curve([0, 1, 2], [0, 10, 18])
    case = rto.Case(plant(curve, most=3), sensors=[rto.Sensor("u", 0.01), rto.Sensor("y", 0.1)])
    assert "outside-curve" in [warning.kind for warning in rto.Loop(case).run(3).warnings]


def test_units_are_converted_and_consistent():
    u, m = pyo.units, pyo.ConcreteModel()
    m.flow, m.head = pyo.Var(initialize=1, units=u.kg / u.s), pyo.Var(units=u.m)
    pump = rto.Curve([0, 3600, 7200], [50, 45, 30], x_units=u.kg / u.hour, y_units=u.m)
    m.pump = pyo.Constraint(expr=m.head == pump(m.flow))
    assert_units_consistent(m)
    assert rto.Simulation(rto.Flowsheet(m, setpoints=[m.flow])).solve()["head"] == pytest.approx(45)


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [
        ([1, 2], [1], "a y for each x"),
        ([1, 1, 2], [1, 2, 3], "two values at x = 1"),
        ([1, 2, 3], [1, np.nan, 3], "Point 2"),
        ([1, "2,5"], [1, 2], "Point 2"),
        ([1], [1], "from 2"),
    ],
)
def test_bad_points_are_named(x, y, words):
    with pytest.raises(rto.InputError, match=words):
        rto.Curve(x, y)


@pytest.mark.parametrize("kink", [lambda u: pyo.Expr_if(u <= 2, 8 * u, 14 + u), lambda u: 4 * u - abs(u - 2) + 8])
def test_a_failure_on_a_kink_points_to_curves(kink):
    m = plant(kink).block
    m.profit = pyo.Objective(expr=m.y - 4 * m.u, sense=pyo.maximize)
    results = pyo.SolverFactory("rto").solve(m, options={"max_iter": 20})
    assert "slope jumps in table" in results.solver.message
    assert "rto.Curve" in results.solver.message
