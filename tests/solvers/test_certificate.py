import numpy as np
import pyomo.environ as pyo
import pytest

import rto
from benchmarks.certificate import ours
from benchmarks.known_solutions import KnownProblem, fault
from benchmarks.large import dispatch, obstacle, storage
from solvers.certificate import Certificate
from solvers.compile.nlp import Nlp
from solvers.newton.sparse_kkt import SparseSystem
from solvers.solver import Solver


def solved(m):
    result = pyo.SolverFactory("rto").solve(m)
    assert pyo.check_optimal_termination(result), result.solver.message
    return m


def test_no_point_returned_for_a_known_problem_is_wrong():
    verdicts = [verdict for seed in range(11) for verdict in ours(seed)]
    assert [reason for verdict, reason in verdicts if verdict == "wrong"] == []
    assert sum(verdict == "right" for verdict, _ in verdicts) >= 0.85 * len(verdicts)
    assert {"corrector", "warm start", "cold start"} <= {reason for _, reason in verdicts}


@pytest.mark.parametrize("seed", [330, 996])
def test_repeated_equations_mislead_neither_the_scaling_nor_the_multipliers(each_ipopt, seed):
    assert "repeated equation" in KnownProblem(seed).traits
    assert [verdict for verdict, _ in ours(seed)] == ["right"] * 3


def test_the_separate_check_faults_the_solution_of_other_prices():
    problem = KnownProblem(0)
    first, second, _ = problem.stages
    result = rto.Optimization(problem.flowsheet()).solve(first.overrides)
    assert fault(problem, first, result.values) is None
    assert fault(problem, second, result.values)
    assert "is not met" in fault(problem, first, result.values, active=["x9.lb"])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_each_condition_is_held_against_its_own_terms(unit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=1e7 * unit), pyo.Var(initialize=1e7 * unit)
    m.cap = pyo.Constraint(expr=m.y <= 2 * unit)
    nlp = Nlp([m.cap], (m.x / unit + 1) ** 2 + (m.y / unit - 3) ** 2, free=[m.x, m.y])

    def passes(x, y, price):
        return Certificate(nlp).passes(np.array([x * unit, y * unit, price / unit]), nlp.p, nlp.bounds(nlp.p))

    assert passes(0, 2, 2)
    assert not passes(1e-7, 2, 2)  # Pushed toward a bound that it does not meet.
    assert not passes(0, 1.5, 3)  # Priced, with room to spare.
    assert not passes(0, 2 + 1e-7, 2 - 2e-7)
    assert not passes(0, 2, 2 + 1e-6)


@pytest.mark.parametrize("start", [1e-7, 1e7, 1e12])
def test_a_root_is_exact_from_any_start(start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, bounds=(0, None))
    m.square = pyo.Constraint(expr=m.x**2 == 4)
    assert solved(m).x.value == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("gap", [2.5, 33.0])
def test_a_smooth_phase_condition_is_accepted(gap):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(initialize=1e-5, bounds=(0, None))
    m.absent = pyo.Constraint(expr=gap + m.flow - ((gap - m.flow) ** 2 + 1e-8) ** 0.5 == 0)
    assert solved(solved(m)).flow.value == pytest.approx(1e-8 / (4 * gap), abs=1e-13)


def test_an_inflection_is_not_an_optimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0, bounds=(-1, 2))
    m.cost = pyo.Objective(expr=m.x**3)
    assert solved(m).x.value == -1


def test_a_concave_cost_ends_on_the_bound_where_its_slope_is_infinite():
    m = pyo.ConcreteModel()
    m.new, m.old = pyo.Var(initialize=1.0, bounds=(0, None)), pyo.Var(initialize=3.0)
    m.met = pyo.Constraint(expr=m.new + m.old >= 1)
    m.cost = pyo.Objective(expr=5 * m.new**0.6 + m.old**2)
    assert (solved(m).new.value, m.old.value) == pytest.approx((0, 1))


def test_a_repeated_equation_does_not_hide_the_last_degree_of_freedom():
    """Problem 55 of Hock and Schittkowski (1981). Its local optima are 19/3 and 20/3."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(6), bounds=(0, None), initialize=dict(enumerate([1, 2, 0, 0, 0, 2])))
    m.rows = pyo.ConstraintList(
        rule=[x[0] + 2 * x[1] + 5 * x[4] == 6, x[0] + x[1] + x[2] == 3, x[3] + x[4] + x[5] == 2]
    )
    m.columns = pyo.Constraint(range(3), rule=lambda m, i: x[i] + x[i + 3] == (2 if i else 1))
    m.cost = pyo.Objective(expr=x[0] + 2 * x[1] + 4 * x[4] + pyo.exp(x[0] * x[3]))
    assert solved(m).cost() in (pytest.approx(19 / 3), pytest.approx(20 / 3))


def parallel_lines(start=1.0):
    """Two lines share a demand of 4. The second is shut above a price of 8."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=10.0, mutable=True)
    m.first, m.second = pyo.Var(initialize=1.0, bounds=(0, None)), pyo.Var(initialize=start, bounds=(0, None))
    m.duty, m.outlet = pyo.Var(initialize=start), pyo.Var(initialize=50.0, bounds=(0, 100))
    m.met = pyo.Constraint(expr=m.first + m.second == 4)
    m.transfer = pyo.Constraint(expr=m.duty == 30 * m.second / (1 + m.second))
    return m, lambda: rto.Optimization(rto.Flowsheet(m, setpoints=[m.second], cost=m.first**2 + m.price * m.second))


@pytest.mark.parametrize("start", [0.0, 1e-17, 1e-9])
def test_a_shut_line_is_priced_however_small_its_start(start):
    _, problem = parallel_lines(start)
    best = problem().solve()
    assert (best["second"], best.warnings) == (0, [])
    assert best.sensitivity(["first"], ["price"]).iloc[0, 0] == 0


def test_a_line_that_is_undefined_when_shut_is_kept_just_open():
    m, build = parallel_lines()
    m.heating = pyo.Constraint(expr=m.outlet == 20 + m.duty / m.second)
    problem = build()
    for price in (10.0, 4.0, 12.0):
        best = problem.solve({"price": price})
        assert best["second"] == pytest.approx(max(4 - price / 2, 0), abs=1e-7)
        assert best["outlet"] == pytest.approx(20 + 30 / (1 + best["second"]))
        assert [warning.kind for warning in best.warnings] == ["undefined-on-bound"] * (price > 8)


def test_a_shut_line_opens_again_whatever_its_temperature_drifted_to():
    m, build = parallel_lines()
    m.heating = pyo.Constraint(expr=m.second * (m.outlet - 20) == m.duty)
    problem = build()
    for price in (10.0, 11.0, 4.0, 20.0, 7.0):
        assert problem.solve({"price": price})["second"] == pytest.approx(max(4 - price / 2, 0), abs=1e-9)


def test_a_tail_that_has_decayed_to_nothing_is_solved():
    m = pyo.ConcreteModel()
    m.centre, m.y = pyo.Var(initialize=150.0, bounds=(140, 160)), pyo.Var(range(5), initialize=1.0)
    m.peak = pyo.Constraint(range(5), rule=lambda m, i: m.y[i] == pyo.exp(-(((10 * i - m.centre) / 5) ** 2)))
    m.misfit = pyo.Objective(expr=sum((y - 3) ** 2 for y in m.y.values()))
    assert solved(m).misfit() == pytest.approx(45)


@pytest.mark.parametrize("build", [dispatch, obstacle, storage])
def test_many_active_bounds_take_few_factorizations(build, monkeypatch):
    decompose, calls = SparseSystem.decompose, []
    monkeypatch.setattr(SparseSystem, "decompose", lambda *given: calls.append(1) or decompose(*given))
    model = build(600)
    nlp = Nlp.from_block(model)
    assert len(Solver(nlp).solve(nlp.p).active.inequalities) > 200
    assert len(calls) < 30


def test_an_equation_that_only_round_off_meets_is_not_solved():
    m = pyo.ConcreteModel()
    m.flow, m.gap = pyo.Var(initialize=1e18), pyo.Var(initialize=6.0, bounds=(5, 7))
    m.absent = pyo.Constraint(expr=m.gap + m.flow - ((m.gap - m.flow) ** 2 + 1e-8) ** 0.5 == 0)
    result = pyo.SolverFactory("rto").solve(m)
    assert not pyo.check_optimal_termination(result) or m.flow.value < 1e-6
