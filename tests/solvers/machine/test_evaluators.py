"""Machine code and the interpreter give the same solutions, and a result says which of them ran."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import rto
from benchmarks.problems import random_problem
from solvers.compile import expressions
from solvers.compile.nlp import Nlp
from solvers.machine import llvm
from solvers.machine.record import entry
from solvers.solver import Solver

POINTS = 0.05 * np.random.default_rng(0).normal(size=(14, 4))


def solutions(n, expected=0):
    expressions._place_of.cache_clear()  # An equal problem would share what an earlier one has compiled.
    solver = Solver(nlp := random_problem(1, n))
    solver.solve(nlp.p)
    solver.expect(expected)
    found = [solver.solve(p) for p in POINTS]
    assert {solution.route for solution in found} == {"corrector"}
    assert len({solution.active.side.tobytes() for solution in found}) > 1
    return np.array([solution.y for solution in found]), found[-1].evaluator


@pytest.mark.parametrize("n", [15, 90])
def test_kernels_and_corrector_give_the_same_bits_in_machine_code_as_in_python(n, monkeypatch):
    compiled, evaluator = solutions(n, expected=10**6)
    assert evaluator == "machine code"
    monkeypatch.setattr("solvers.compile.matrix.Part.compile", lambda _: None)
    monkeypatch.setattr(entry, "__get__", lambda self, record, _: self.__wrapped__.__get__(record))
    with np.errstate(all="ignore"):
        interpreted, evaluator = solutions(n)
    assert evaluator == "interpreter"
    np.testing.assert_array_equal(compiled, interpreted)


@pytest.mark.parametrize("obstacle", ["forbidden", "not installed", "no executable memory"])
def test_solves_go_on_where_machine_code_cannot_run(obstacle, monkeypatch, request):
    def refuse():
        raise PermissionError

    compiled, _ = solutions(90, expected=10**6)
    request.addfinalizer(llvm._binding.cache_clear)
    llvm._binding.cache_clear()
    if obstacle == "forbidden":
        monkeypatch.setenv("RTO_MACHINE_CODE", "0")
    elif obstacle == "not installed":
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    else:
        monkeypatch.setattr("llvmlite.binding.check_jit_execution", refuse)
    interpreted, evaluator = solutions(90, expected=10**6)
    assert evaluator == "interpreter"
    np.testing.assert_allclose(interpreted, compiled, rtol=1e-8, atol=1e-10)


def test_a_callback_is_interpreted_beside_machine_code():
    m = pyo.ConcreteModel()
    m.a, m.x, m.y = pyo.Var(initialize=2.0), pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.a.fix()
    m.cube = pyo.ExternalFunction(fgh=lambda x, *_: (x[0] ** 3, [3 * x[0] ** 2], [6 * x[0]]))
    m.first, m.second = pyo.Constraint(expr=m.cube(m.x) == m.a), pyo.Constraint(expr=m.y == pyo.exp(m.x))
    problem = rto.Simulation(rto.Flowsheet(m, disturbances=[m.a]))
    results = [problem.solve({"a": a}) for a in np.linspace(2, 3, 200)]
    assert results[-1]["y"] == pytest.approx(np.exp(3 ** (1 / 3)), rel=1e-12)
    assert results[-1].solver.evaluator == "mixed"
    assert "mixed" in str(results[-1].solver)


def test_small_problems_of_one_form_share_their_kernels_and_keep_their_own_data():
    def solver(target, power):
        m = pyo.ConcreteModel()
        m.a, m.x = pyo.Param(initialize=target, mutable=True), pyo.Var(initialize=1.0, bounds=(0, None))
        m.root = pyo.Constraint(expr=power * pyo.log(m.x) - pyo.log(m.a) == 0)
        return Solver(Nlp([m.root]))

    first, second, other = solver(4.0, 2.0), solver(9.0, 2.0), solver(8.0, 3.0)
    assert first.nlp.rows is second.nlp.rows is not other.nlp.rows
    for factor in (1.0, 1.1, 1.2):
        found = [each.solve(factor * each.nlp.p).x[0] for each in (first, second, other)]
        assert found == pytest.approx([2 * factor**0.5, 3 * factor**0.5, 2 * factor ** (1 / 3)], rel=1e-12)
