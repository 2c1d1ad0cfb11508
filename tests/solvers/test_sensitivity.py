import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.problems import random_problem, sipopt_example
from solvers.compile.nlp import Nlp
from solvers.errors import SensitivityError
from solvers.prediction import predict
from solvers.sensitivity import Linearization
from solvers.solver import Solver


def linearized(nlp, p=None):
    linear = Linearization(Solver(nlp).solve(nlp.p if p is None else np.array(p, dtype=float)))
    return linear, linear.unit_changes([[i] for i in range(len(nlp.p))])


def test_derivatives_give_sipopts_published_step():
    linear, change = linearized(sipopt_example())
    slopes = linear.derivative(change)
    assert slopes[:, 0] == pytest.approx(np.array([11, 2, 13]) / 98)
    assert linear.solution.x - 0.5 * slopes[:, 0] == pytest.approx([0.576531, 0.377551, -0.045918], abs=1e-6)


@pytest.mark.parametrize(
    ("start", "end", "x", "objective"),
    [(5, 4.5, [0.5, 0.5, 0], 0.5), (4.5, 4, [1 / 3, 2 / 3, 0], 5 / 9), (4, 5, np.array([31, 19, 1]) / 49, 27 / 49)],
)
def test_a_prediction_follows_the_active_set(start, end, x, objective):
    linear, change = linearized(sipopt_example(), [start, 1])
    predicted, value = predict(linear, change @ np.array([end - start, 0.0]))
    assert predicted.x == pytest.approx(x, abs=1e-9)
    assert value == pytest.approx(objective)


def test_sipopts_reduced_hessian():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3], initialize=1.0)
    m.plane = pyo.Constraint(expr=sum(i * x for i, x in m.x.items()) == 0)
    linear, _ = linearized(Nlp([m.plane], sum((x - i) ** 2 for i, x in m.x.items()), free=m.x.values()))
    assert linear.reduced_hessian(np.array([1, 2]), np.array([0])) == pytest.approx(np.array([[10, 12], [12, 20]]))


@pytest.mark.parametrize("scales", [False, True], ids=["unit", "1e-4 to 1e15"])
@pytest.mark.parametrize(("seed", "n"), [*((seed, 9) for seed in range(8)), (0, 90), (1, 300)])
def test_derivatives_match_re_solves(seed, n, scales):
    nlp, h = random_problem(seed, n, scales), 1e-5
    solver = Solver(nlp)
    solution = solver.solve(nlp.p)
    assert solution.active.inequalities.size
    linear = Linearization(solution)
    change = linear.unit_changes([[i] for i in range(4)])
    pairs = [[solver.solve(sign * h * unit, start=solution) for sign in (1, -1)] for unit in np.eye(4)]
    slopes = np.array([(up.x - down.x) / (2 * h) for up, down in pairs])
    assert linear.derivative(change).T / nlp.x == pytest.approx(slopes / nlp.x, rel=1e-5, abs=1e-6)
    gains = [(up.objective - down.objective) / (2 * h) for up, down in pairs]
    assert linear.objective_derivative(change) == pytest.approx(gains, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_predictions_error_is_second_order(seed):
    nlp, direction = random_problem(seed, 9), np.random.default_rng(seed).normal(size=4)
    linear, change = linearized(nlp)
    errors = []
    for length in (0.02, 0.002):
        exact = Solver(nlp).solve(length * direction)
        errors.append(np.abs(predict(linear, change @ (length * direction))[0].x - exact.x).max())
    assert errors[1] < errors[0] / 50


def test_a_weakly_active_bound_has_no_derivative():
    linear, change = linearized(sipopt_example(), [5 - 2 / 13, 1])
    assert "Weakly active" in linear.faults()[0]
    with pytest.raises(SensitivityError, match=r"x\[3\] is weakly active"):
        linear.derivative(change)


def test_a_flat_direction_is_named():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=3.0, mutable=True)
    m.a, m.b, m.c = (pyo.Var(initialize=1.0) for _ in range(3))
    linear, change = linearized(Nlp([], (m.a + m.b - m.p) ** 2 + (m.c - 2) ** 2))
    with pytest.raises(SensitivityError, match=r"flat or degenerate along (a, b|b, a)\."):
        linear.derivative(change)


def test_dependent_constraints_allow_only_changes_that_keep_them_together():
    m = pyo.ConcreteModel()
    m.total, m.twice = pyo.Param(initialize=2.0, mutable=True), pyo.Param(initialize=2.0, mutable=True)
    m.x = pyo.Var([0, 1, 2], initialize=1.0)
    m.once = pyo.Constraint(expr=m.x[0] + m.x[1] == m.total)
    m.again = pyo.Constraint(expr=2 * m.x[0] + 2 * m.x[1] == m.twice * m.total)
    cost = m.x[0] ** 2 + m.x[1] ** 2 + (m.x[2] - 1) ** 2
    linear, change = linearized(Nlp([m.once, m.again], cost, free=m.x.values(), fixed=[m.total, m.twice]))
    assert "once, again" in linear.faults()[0]
    assert linear.derivative(change[:, :1]).ravel() == pytest.approx([0.5, 0.5, 0])
    with pytest.raises(SensitivityError, match="pulls them apart"):
        linear.derivative(change[:, 1:])


def test_many_columns_at_once_match_the_closed_form(monkeypatch):
    monkeypatch.setattr("solvers.linalg.blocks._WORKSPACE", 1000)
    m = pyo.ConcreteModel()
    m.feed = pyo.Param(range(80), initialize=lambda _, i: 1.0 + i, mutable=True)
    m.flow = pyo.Var(range(80), initialize=1.0)
    m.mix = pyo.Constraint(range(80), rule=lambda m, i: m.flow[i] == m.feed[i] ** 2 + (m.flow[i - 1] if i else 0))
    linear, change = linearized(Nlp(m.mix.values(), free=m.flow.values(), fixed=m.feed.values()))
    assert linear.derivative(change) == pytest.approx(np.tri(80) * 2 * np.arange(1, 81))


@pytest.mark.parametrize("seed", range(3))
def test_many_columns_that_move_active_bounds_match_re_solves(seed, monkeypatch):
    monkeypatch.setattr("solvers.linalg.blocks._WORKSPACE", 1)
    monkeypatch.setattr("solvers.sensitivity._MANY", 1)
    monkeypatch.delattr(Linearization, "_slopes")  # The slow way.
    nlp, h = random_problem(seed, 90, scales=True), 1e-5
    linear, change = linearized(nlp)
    held = linear.solution.active.inequalities
    assert held.min() < nlp.n <= held.max()
    solver = Solver(nlp)
    up, down = ([solver.solve(step, start=linear.solution).x for step in sign * h * np.eye(4)] for sign in (1, -1))
    slopes = (np.array(up) - down) / (2 * h)
    assert linear.derivative(change).T / nlp.x == pytest.approx(slopes / nlp.x, rel=1e-5, abs=1e-6)


def test_a_weakly_active_bound_is_found_among_many_columns(monkeypatch):
    monkeypatch.setattr("solvers.linalg.blocks._WORKSPACE", 1)
    m = pyo.ConcreteModel()
    m.wanted = pyo.Param(range(80), initialize=lambda _, i: float(i), mutable=True)
    m.x = pyo.Var(range(80), initialize=1.0, bounds=(0, None))
    cost = sum((m.x[i] - m.wanted[i]) ** 2 for i in range(80))
    linear, change = linearized(Nlp([], cost, free=m.x.values(), fixed=m.wanted.values()))
    assert linear.derivative(change[:, 1:]) == pytest.approx(np.eye(80)[:, 1:])
    with pytest.raises(SensitivityError, match=r"x\[0\] is weakly active"):
        linear.derivative(change)
