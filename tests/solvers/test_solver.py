import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.optimality import faults
from benchmarks.peers import SameProblem
from benchmarks.problems import random_problem, sipopt_example
from solvers.compile.nlp import Nlp
from solvers.errors import SolveError
from solvers.newton.sparse_kkt import SparseSystem
from solvers.solver import Solver


def test_both_ipopts_reach_the_published_optimum(each_ipopt):
    solution = Solver(sipopt_example()).solve(np.array([5.0, 1.0]))
    assert solution.route == "cold start"
    assert solution.x == pytest.approx([0.632653, 0.387755, 0.020408], abs=1e-6)


def test_the_corrector_crosses_a_bound_in_both_directions():
    solver = Solver(sipopt_example())
    first = solver.solve(np.array([5.0, 1.0]))
    assert solver.solve(np.array([4.5, 1.0])).x == pytest.approx([0.5, 0.5, 0], abs=1e-12)
    assert solver.solve(np.array([4.0, 1.0])).x == pytest.approx([1 / 3, 2 / 3, 0], abs=1e-12)
    assert solver.solve(np.array([5.0, 1.0])).x == pytest.approx(first.x, abs=1e-12)
    assert solver.routes == {"cold start": 1, "corrector": 3}


@pytest.mark.parametrize("scales", [False, True], ids=["unit", "1e-4 to 1e15"])
@pytest.mark.parametrize("n", [6, 15, 90])
@pytest.mark.parametrize("seed", range(3))
def test_re_solves_are_local_optima_and_agree_with_ipopt(seed, n, scales):
    nlp, rng = random_problem(seed, n, scales), np.random.default_rng(seed)
    solver = Solver(nlp)
    first = solver.solve(nlp.p)
    peer, active_sets = SameProblem(first, tol=1e-11), set()
    for p in 0.05 * rng.normal(size=(12, 4)):
        solution = solver.solve(p, start=first)
        assert faults(solution) == []
        assert solution.x == pytest.approx(peer.solve(p), rel=1e-5)
        active_sets.add(solution.active.side.tobytes())
    assert solver.routes["corrector"] >= 11
    assert len(active_sets) > 1 or n == 6


@pytest.mark.parametrize("padding", [0, 150], ids=["dense", "sparse"])
def test_a_minimum_that_turns_into_a_saddle_is_left(padding):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.x, m.y = pyo.Var(initialize=0.0), pyo.Var(range(padding + 1), initialize=1.0)
    nlp = Nlp([], m.p * m.x**2 + m.x**4 + sum((y - 1) ** 2 for y in m.y.values()), free=[m.x])
    solver = Solver(nlp)
    for p in (1.0, 0.9):
        assert solver.solve(np.array([p])).x[0] == pytest.approx(0, abs=1e-9)
    assert abs(solver.solve(np.array([-2.0])).x[0]) == pytest.approx(1)


@pytest.mark.parametrize("padding", [0, 150], ids=["dense", "sparse"])
def test_a_minimum_that_turns_flat_is_not_called_strict(padding):
    m = pyo.ConcreteModel()
    m.weight = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(range(padding + 3), initialize=1.0)
    m.link = pyo.Constraint(expr=0.3 * m.x[0] == 0.7 * m.x[1] ** 2)
    solver = Solver(Nlp([m.link], m.weight * (m.x[0] - 2) ** 2 + sum((m.x[i] - 3) ** 2 for i in range(2, len(m.x)))))
    assert [solver.solve(np.array([w])).strict for w in (1.0, 2.0, 0.0)] == [True, True, False]


def test_a_failure_names_the_worst_constraint_and_spoils_nothing(each_ipopt):
    solver = Solver(sipopt_example())
    first = solver.solve(np.array([5.0, 1.0]))
    with pytest.raises(SolveError, match="infeasible") as failure:
        solver.solve(np.array([-5.0, 1.0]))
    assert set(failure.value.worst_constraints) & {"first", "second"}
    assert set(failure.value.last_iterate) == {"x[1]", "x[2]", "x[3]"}
    again = solver.solve(np.array([5.0, 1.0]))
    assert again.route == "corrector"
    assert again.x == pytest.approx(first.x, abs=1e-12)


def test_an_unbounded_problem_fails():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    with pytest.raises(SolveError):
        Solver(Nlp([], -(m.x**3))).solve(np.zeros(0))


def test_trace_values_are_not_taken_for_active_bounds():
    m = pyo.ConcreteModel()
    m.share = pyo.Param(initialize=0.3, mutable=True)
    m.x = pyo.Var(range(70), bounds=(0, 1), initialize=0.1)
    m.decay = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] == m.share * (m.x[i - 1] if i else 1))
    solver = Solver(Nlp(m.decay.values(), free=m.x.values()))
    for share in (0.3, 0.35):
        solution = solver.solve(np.array([share]))
        assert solution.strict
        assert not solution.active.inequalities.size
        assert solution.x == pytest.approx(share ** np.arange(1, 71), rel=1e-9, abs=1e-16)
    assert solution.route == "corrector"


def test_a_duty_that_ends_on_a_limit_at_zero_is_held_there():
    m = pyo.ConcreteModel()
    m.duty, m.T = pyo.Var(initialize=0.0), pyo.Var(initialize=600.0)
    m.heat = pyo.Constraint(expr=2e4 * (m.T - 600) + m.duty == 0)
    m.cooling_only = pyo.Constraint(expr=m.duty >= 0)
    solution = Solver(Nlp([m.heat, m.cooling_only], (m.T - 650) ** 2)).solve(np.zeros(0))
    assert solution.strict
    assert solution.multipliers[-1] == pytest.approx(-100 / 2e4)
    assert solution.active.bounds.scaling.items[solution.nlp.position[id(m.duty)]] > 1e4


def test_a_guess_at_a_narrow_optimum_is_kept():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5.0, bounds=(1, 10))
    nlp = Nlp([], (m.x - 5) ** 2 / 100 - pyo.exp(-(((m.x - 1.002) / 1e-3) ** 2)))
    assert Solver(nlp).solve(nlp.p, guess=np.array([1.002])).x == pytest.approx([1.002], abs=1e-6)


def test_a_wide_constraint_among_many_free_directions():
    m = pyo.ConcreteModel()
    m.total = pyo.Param(initialize=100.0, mutable=True)
    m.x = pyo.Var(range(500), initialize=1.0)
    m.overall = pyo.Constraint(expr=sum(m.x.values()) == m.total)
    solver = Solver(Nlp([m.overall], sum((x - i) ** 2 for i, x in m.x.items()), free=m.x.values()))
    for total in (100.0, 250.0):
        solution = solver.solve(np.array([total]))
        assert solution.strict
        assert solution.x == pytest.approx(np.arange(500) - 249.5 + total / 500)


def test_a_long_limit_is_seen_although_it_is_left_out_of_the_steps():
    m = pyo.ConcreteModel()
    m.wish = pyo.Param(initialize=0.0, mutable=True)
    m.x = pyo.Var(range(130), initialize=0.1)
    m.total = pyo.Constraint(expr=sum(pyo.exp(m.x[i]) for i in range(30)) <= 30 * np.e)
    solver = Solver(Nlp([m.total], sum((x - m.wish) ** 2 for x in m.x.values()), free=m.x.values()))
    assert solver.nlp.rows.optional.tolist() == [0]
    wishes = [0.5, 0.6, 0.9, 1.1, 1.2, 0.8]
    assert [solver.solve(np.array([wish])).x[0] for wish in wishes] == pytest.approx(np.minimum(wishes, 1))
    assert solver.routes["corrector"] == 5


def test_a_long_chain_is_checked_with_few_back_solves(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4000), initialize=1.0)
    m.link = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] == (m.x[i - 1] if i else 1.0))
    monkeypatch.setattr(
        "solvers.newton.active_set.DUAL_SHIFT", 1e-9
    )  # Acts as the usual shift does on a far longer chain.
    columns, solve = [], SparseSystem.solve
    monkeypatch.setattr(SparseSystem, "solve", lambda self, b: columns.append(b.size / len(b)) or solve(self, b))
    assert Solver(Nlp(m.link.values())).solve(np.zeros(0)).strict
    assert sum(columns) < 8
