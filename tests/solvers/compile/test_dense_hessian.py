import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.large import least_squares
from solvers.compile.dense_hessian import DensePart
from solvers.compile.nlp import Nlp
from solvers.solver import Solver

FORMULAS = {
    "square of a total": lambda x, p: p * sum(x) ** 2,
    "curved sum": lambda x, p: pyo.log(sum(pyo.exp(p * v) for v in x)) * x[3],
    "two sums": lambda x, p: sum(v**2 for v in x[:30]) / sum(v * (i + p) for i, v in enumerate(x[10:])),
    "a sum in a sum": lambda x, p: pyo.sqrt(sum(v**3 for v in x[:20]) + sum(x[5:]) ** 2),
}


def problem(formula):
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=0.7, mutable=True), pyo.Var(range(50), initialize=1.0)
    x = list(m.x.values())
    m.row = pyo.Constraint(range(3), rule=lambda m, i: formula(x[:40] if i else x[:9:-1], m.p + i) <= 1)
    nlp = Nlp(m.row.values(), formula(x[5:45], m.p), free=x)
    return m, nlp, [isinstance(part, DensePart) for part in nlp.rows.hessian.parts]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_dense_hessian_equals_the_one_written_out(formula, monkeypatch):
    monkeypatch.setattr("solvers.compile.dense_hessian._WORTHWHILE", 100)
    _, nlp, is_dense = problem(FORMULAS[formula])
    assert any(is_dense)
    rng, symbols = np.random.default_rng(0), ca.SX.sym("x", nlp.n)
    x, weights = rng.uniform(0.5, 2, nlp.n), rng.normal(size=4)
    whole = ca.hessian(ca.dot(ca.SX(weights), nlp.rows.symbolic(symbols, ca.SX(nlp.p))), symbols)[0]
    expected = np.tril(ca.Function("whole", [symbols], [whole])(x).full())
    assert nlp.rows.hessian(x, nlp.p, weights).toarray() == pytest.approx(expected, rel=1e-10, abs=1e-14)


def test_a_variable_times_a_total_stays_sparse(monkeypatch):
    monkeypatch.setattr("solvers.compile.dense_hessian._WORTHWHILE", 100)
    _, nlp, is_dense = problem(lambda x, p: p * x[0] * sum(x[1:]))
    assert not any(is_dense)
    assert len(nlp.rows.hessian.rows) < 120


def test_the_corrector_works_with_a_dense_hessian():
    m = least_squares(70)
    m.pull = pyo.Param(initialize=0.0, mutable=True)
    nlp = Nlp([], m.cost.expr + m.pull * m.x[0])
    assert any(isinstance(part, DensePart) for part in nlp.rows.hessian.parts)
    solver = Solver(nlp)
    solver.solve(nlp.p)
    solver.expect(10_000)
    moved = solver.solve(np.array([-30.0]))
    assert moved.route == "corrector"
    assert moved.x == pytest.approx(Solver(nlp).solve(moved.p).x, abs=1e-9)
