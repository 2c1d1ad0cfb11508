"""Whatever a model states is understood, or refused by name."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pytest import approx

import rto


def model():
    """Without limits, the optimum is at u = 5."""
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(initialize=2)
    m.k = pyo.Var(bounds=(1, 3), initialize=2)
    m.balance = pyo.Constraint(expr=m.y == m.k * m.u)
    return m


def flowsheet(m, **roles):
    return rto.Flowsheet(m, setpoints=["u"], parameters=["k"], profit=10 * m.y - 2 * m.u**2, **roles)


def derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    return DerivativeVar(m.x)


def ordered_set(m):
    m.w = pyo.Var([1, 2])
    return pyo.SOSConstraint(var=m.w, sos=1)


def logical(m):
    m.on = pyo.BooleanVar([1, 2])
    return pyo.LogicalConstraint(expr=m.on[1].implies(m.on[2]))


@pytest.mark.parametrize(
    "make",
    [
        lambda m: Disjunction(expr=[[m.u <= 1], [m.u >= 8]]),
        lambda m: Complementarity(expr=complements(m.u >= 0, m.y >= 0)),
        derivative,
        ordered_set,
        logical,
    ],
)
def test_what_a_solve_would_ignore_is_refused_even_if_added_later(make):
    m = model()
    declared = flowsheet(m)
    m.odd = make(m)
    for build in (lambda: flowsheet(m), lambda: rto.Optimization(declared), lambda: pyo.SolverFactory("rto").solve(m)):
        with pytest.raises(rto.InputError, match=": odd"):
            build()


def test_what_is_deactivated_states_nothing():
    m = model()
    m.odd = ordered_set(m)
    m.cap = pyo.Constraint([1, 3], rule=lambda m, most: m.u <= most)
    m.odd.deactivate()
    m.cap[1].deactivate()
    assert rto.Optimization(flowsheet(m, limits=["cap"])).solve()["u"] == approx(3)


@pytest.mark.parametrize("kind", ["number", "Param", "fixed Var"])
@pytest.mark.parametrize(("is_upper", "bound"), [(True, 3), (False, 7)])
def test_a_limit_means_the_same_whatever_it_is_written_against(kind, is_upper, bound):
    m = model()
    m.param, m.var = pyo.Param(initialize=bound, mutable=True), pyo.Var(initialize=bound)
    m.var.fix()
    spec = {"number": bound, "Param": m.param, "fixed Var": m.var}[kind]
    m.limit = pyo.Constraint(expr=m.u <= spec if is_upper else m.u >= spec)
    problem = rto.Optimization(flowsheet(m, limits=["limit"]))
    assert problem.solve().shadow_prices["limit"] == approx(20 - 4 * bound)
    assert problem.solve({"limit": bound + 1})["u"] == approx(bound + 1)


def test_a_balance_against_a_param_is_reconciled():
    m = pyo.ConcreteModel()
    m.F, m.a, m.b = pyo.Param(initialize=10.0, mutable=True), pyo.Var(initialize=4), pyo.Var(initialize=6)
    m.balance = pyo.Constraint(expr=m.a + m.b == m.F)
    problem = rto.Reconciliation(rto.Flowsheet(m, disturbances=["F"]), [rto.Sensor(name, 0.1) for name in "abF"])
    assert problem.solve({"a": 4, "b": 6, "F": 10.3})["F"] == approx(10.2)


def test_an_input_outside_its_bounds_is_remarked_on():
    problem = rto.Optimization(flowsheet(model()))
    assert [warning.kind for warning in problem.solve({"k": 3.5}).warnings] == ["input-out-of-bounds"]
    assert [bool(reason) for reason in rto.sweep(problem, {"k": [3, 3.5]}).table.reason] == [False, True]


def test_a_constraint_left_outside_the_block_is_remarked_on():
    top = pyo.ConcreteModel()
    top.fs, top.other = model(), model()
    top.cap, top.link = pyo.Constraint(expr=top.fs.u <= 1), pyo.Constraint(expr=top.other.u == top.fs.y)
    ignoring = rto.Optimization(flowsheet(top.fs))
    loop = rto.Loop(rto.Case(ignoring.flowsheet, sensors=[rto.Sensor("u", 0.01), rto.Sensor("y", 0.01)]))
    for result in (ignoring.solve(), rto.sweep(ignoring, {"k": [2]}), loop.run(1), rto.check(ignoring.flowsheet)):
        assert "ignored: cap." in result.warnings[0]
    obeying = rto.Optimization(flowsheet(top.fs, limits=[top.cap])).solve()
    assert (obeying["u"], obeying.warnings) == (approx(1), [])
