import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.environ import units as u
from pyomo.network import Arc, Port

from solvers.compile import expressions
from solvers.compile.nlp import Nlp
from solvers.errors import InputError
from solvers.solver import Solver

FUNCTIONS = [pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.cos, pyo.tan, pyo.asin, pyo.acos, pyo.atan, abs]


@pytest.fixture(params=[0, 10**9], ids=["by shape", "fused"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(expressions, "_FUSE_BELOW", request.param)


def test_values_and_derivatives_match_pyomos(either_form):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(5), initialize=lambda _, i: 0.3 + 0.1 * i)
    m.p = pyo.Param(initialize=0.8, mutable=True)
    x[4].fix()
    m.shared = pyo.Expression(range(4), rule=lambda m, i: x[i] * x[i + 1] / (1 + m.p))
    m.rows = pyo.ConstraintList()
    for function in FUNCTIONS:
        for i in range(4):
            m.rows.add((i + 2) * function(m.shared[i]) - x[i] ** x[3] + m.shared[i] ** 2 <= i)
    nlp = Nlp(m.rows.values(), free=[x[i] for i in range(4)], fixed=[x[4], m.p])
    bodies, rows = [row.body for row in m.rows.values()], nlp.rows
    slopes = np.array([differentiate(body, wrt_list=[*x.values(), m.p]) for body in bodies])
    assert rows.values.vector(nlp.x, nlp.p)[:-1] == pytest.approx([pyo.value(body) for body in bodies])
    assert rows.jacobian(nlp.x, nlp.p).toarray()[:-1] == pytest.approx(slopes[:, :4])
    assert rows.parameter_jacobian(nlp.x, nlp.p).toarray()[:-1] == pytest.approx(slopes[:, 4:])

    xs, ps = nlp.x * [[1], [0.9], [0.8]], nlp.p * [[1], [1.1], [1.2]]
    assert rows.values_many(xs, ps) == pytest.approx(np.array(list(map(rows.values.vector, xs, ps))))

    weights, h = np.random.default_rng(0).normal(size=nlp.m + 1), 1e-6
    half = rows.hessian(nlp.x, nlp.p, weights).toarray()
    ups, downs = ([rows.gradient.vector(nlp.x + s * e, nlp.p, weights) for e in np.eye(4)] for s in (h, -h))
    assert half + half.T - np.diag(half.diagonal()) == pytest.approx((np.array(ups) - downs) / (2 * h), rel=1e-6)


def test_units_blocks_arcs_ranges_and_parameters_in_bounds(either_form):
    m = pyo.ConcreteModel()
    m.most = pyo.Param(initialize=36.0, mutable=True, units=u.tonne / u.hour)

    @m.Block([1, 2])
    def unit(b, _):
        b.feed, b.product = (pyo.Var(initialize=1.0, units=u.kg / u.s) for _ in range(2))
        b.loss = pyo.Constraint(expr=b.product == 0.5 * b.feed)
        b.inlet, b.outlet = Port(initialize={"flow": b.feed}), Port(initialize={"flow": b.product})

    m.pipe = Arc(source=m.unit[1].outlet, destination=m.unit[2].inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.range = pyo.Constraint(expr=(0, u.convert(m.unit[1].feed, u.tonne / u.hour), m.most))
    m.output = pyo.Objective(expr=m.unit[2].product, sense=pyo.maximize)
    solver = Solver(Nlp.from_block(m))
    assert [solver.solve(np.array([most])).objective for most in (36.0, 72.0)] == pytest.approx([2.5, 5.0])


def test_scaling_suffixes_are_honoured():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.root = pyo.Constraint(expr=m.x**2 == 4e6)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 1e-3), (m.root, 1e-7)])
    solution = Solver(Nlp.from_block(m)).solve(np.zeros(0))
    assert solution.x == pytest.approx([2000])
    assert solution.active.bounds.scaling.items == pytest.approx([1e3, 1e7])


@pytest.mark.parametrize("function", [pyo.floor, pyo.ceil, "external"])
def test_an_unsupported_function_is_refused_by_constraint(function):
    m = pyo.ConcreteModel()
    m.x, m.steam = pyo.Var(initialize=1.0), pyo.ExternalFunction(library="absent.so", function="h")
    m.odd = pyo.Constraint(expr=(m.steam if function == "external" else function)(m.x) == 1)
    with pytest.raises(InputError, match="Constraint odd"):
        Nlp.from_block(m)


def test_an_integer_variable_is_refused_unless_fixed():
    m = pyo.ConcreteModel()
    m.count, m.x = pyo.Var(domain=pyo.Integers, initialize=2), pyo.Var(initialize=1.0)
    m.link = pyo.Constraint(expr=m.x == m.count)
    with pytest.raises(InputError, match=r"Integer variables .* count"):
        Nlp.from_block(m)
    m.count.fix()
    nlp = Nlp.from_block(m)
    assert Solver(nlp).solve(nlp.p).x == pytest.approx([2])
