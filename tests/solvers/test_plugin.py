"""`SolverFactory("rto")` behaves as Pyomo's own solvers do."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from pytest import approx

import rto
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import declared_sizes


def problem(sense=pyo.minimize):
    """The optimum is x = 1.5, y = 0.5, z = 1. Raising `total` by one lowers the cost at the rate 3."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=0), pyo.Var(initialize=0), pyo.Var(initialize=2, bounds=(1, None))
    m.total = pyo.Constraint(expr=m.x + m.y <= 2)
    cost = (m.x - 3) ** 2 + (m.y - 2) ** 2 + m.z**2
    m.objective = pyo.Objective(expr=cost if sense == pyo.minimize else -cost, sense=sense)
    m.dual, m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def rosenbrock():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-1.2), pyo.Var(initialize=1)
    m.objective = pyo.Objective(expr=100 * (m.y - m.x**2) ** 2 + (1 - m.x) ** 2)
    return m


def solve(m, **keywords):
    return pyo.SolverFactory("rto").solve(m, **keywords)


@pytest.mark.parametrize(("sense", "sign"), [(pyo.minimize, 1), (pyo.maximize, -1)])
@pytest.mark.parametrize("load", [True, False])
def test_values_and_duals(sense, sign, load):
    m = problem(sense)
    m.unused = pyo.Var(initialize=7)
    results = solve(m, load_solutions=load)
    assert pyo.check_optimal_termination(results)
    if not load:
        assert (m.x.value, len(m.dual)) == (0, 0)
        m.solutions.load_from(results)
    assert [m.x.value, m.y.value, m.z.value, m.unused.value] == approx([1.5, 0.5, 1, 7])
    assert [m.dual[m.total], m.ipopt_zL_out[m.z]] == approx([-3 * sign, 2 * sign])
    assert m.unused.stale and not m.x.stale


def test_duals_of_an_earlier_solve_are_cleared():
    m = problem()
    solve(m)
    m.total.deactivate()
    solve(m)
    assert m.total not in m.dual


def test_failure_leaves_the_model_alone():
    m = problem()
    m.impossible = pyo.Constraint(expr=m.x + m.y >= 3)
    assert solve(m).solver.termination_condition == TerminationCondition.infeasible
    assert m.x.value == 0


def test_quiet_unless_tee(capfd, tmp_path):
    solve(problem(), logfile=tmp_path / "ipopt.log")
    assert capfd.readouterr().out == ""
    solve(problem(), tee=True)
    assert "Optimal Solution Found" in capfd.readouterr().out
    assert "Optimal Solution Found" in (tmp_path / "ipopt.log").read_text()


@pytest.mark.parametrize(
    "keywords",
    [
        {"options": {"max_iter": 1}},
        {"options": "tol=1e-6 max_iter=1"},
        {"options_string": "OF_max_iter=1"},
        {"solver_options": {"max_iter": 1.0}},
    ],
)
def test_options_reach_ipopt_for_one_call(keywords):
    solver = pyo.SolverFactory("rto")
    assert solver.solve(rosenbrock(), **keywords).solver.termination_condition == TerminationCondition.maxIterations
    assert pyo.check_optimal_termination(solver.solve(rosenbrock()))


def test_time_limit():
    assert solve(rosenbrock(), timelimit=1e-9).solver.termination_condition == TerminationCondition.maxTimeLimit


def test_options_for_the_executable_are_accepted():
    options = {"linear_solver": "ma57", "ma57_pivtol": 1e-4, "nlp_scaling_method": "user-scaling", "tol": 1e-2}
    m = rosenbrock()
    solve(m, options={**options, "max_cpu_time": 60, "mu_strategy": "adaptive"}, symbolic_solver_labels=True)
    assert m.x.value == approx(1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"load_solution": False}, "load_solutions"),
        ({"options": {"maxiter": 5}}, "maxiter"),
        ({"options": "tol"}, "tol="),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(rto.InputError, match=message):
        solve(problem(), **keywords)


@pytest.mark.parametrize("model", [pyo.AbstractModel(), "model.nl"])
def test_only_concrete_models(model):
    with pytest.raises(rto.InputError, match="concrete"):
        solve(model)


@pytest.mark.parametrize(("value", "solved"), [(2, True), (3, False)])
def test_block_with_nothing_left_to_solve(value, solved):
    m = pyo.ConcreteModel()
    assert pyo.check_optimal_termination(solve(m))
    m.x = pyo.Var()
    m.x.fix(value)
    m.two = pyo.Constraint(expr=m.x == 2)
    assert pyo.check_optimal_termination(solve(m)) == solved


def test_as_ipopt_lasts_for_the_block_only():
    before = [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")]
    m = problem()
    with pytest.raises(KeyError), rto.as_ipopt():
        pyo.SolverFactory("ipopt").solve(m)
        raise KeyError
    assert m.x.value == approx(1.5)
    assert [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")] == before


@pytest.mark.parametrize("name", ["rto", "ipopt"])
def test_a_failed_solve_leaves_the_model_alone_under_either_name(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3, bounds=(1, 5))
    m.too_small = pyo.Constraint(expr=m.x**2 == 0.25)
    with rto.as_ipopt():
        results = pyo.SolverFactory(name).solve(m)
    assert (results.solver.termination_condition, m.x.value) == (TerminationCondition.infeasible, 3)


def test_scaling_factors_follow_pyomos_precedence():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block()
    m.unit.x = pyo.Var([1, 2, 3], initialize=1)
    m.unit.y = pyo.Var(initialize=1)
    m.unit.balance = pyo.Constraint(expr=sum(m.unit.x.values()) == m.unit.y)
    m.scaling_factor, m.unit.scaling_factor = pyo.Suffix(), pyo.Suffix()
    m.scaling_factor.set_value(m.unit.x, 0.5, expand=False)
    m.scaling_factor[m.unit.x[1]] = 0.1
    m.unit.scaling_factor.update([(m.unit.x[1], 1e-5), (m.unit.x[2], 0.01), (m.unit.balance, 0.25)])
    nlp = Nlp.from_block(m.unit)
    sizes = dict(zip(map(nlp.item_name, range(5)), declared_sizes(nlp), strict=True))
    expected = {"unit.x[1]": 10, "unit.x[2]": 100, "unit.x[3]": 2, "unit.y": np.nan, "unit.balance": 4}
    assert sizes == approx(expected, nan_ok=True)
