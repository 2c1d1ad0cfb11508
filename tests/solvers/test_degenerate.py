"""Derivatives where the optimum is flat, or its active set depends on the direction. The answers are by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

import rto


def model(**parameters):
    m = pyo.ConcreteModel()
    for name, value in parameters.items():
        setattr(m, name, pyo.Param(initialize=value, mutable=True))
    m.x, m.y, m.z = (pyo.Var(initialize=1.0, bounds=(0, 10)) for _ in range(3))
    return m


def optimum(m, cost, limits=(), setpoints=None):
    return rto.Optimization(rto.Flowsheet(m, setpoints=setpoints or [m.x, m.y, m.z], cost=cost, limits=limits)).solve()


def slopes(result, of, wrt, **options):
    return pytest.approx(result.sensitivity(of, wrt, **options).to_numpy().ravel().tolist(), abs=1e-7)


def test_a_flat_direction_blocks_only_what_moves_along_it():
    m = model(p=2.0)
    m.total = pyo.Expression(expr=m.y + m.z)
    best = optimum(m, (m.x - m.p) ** 2 + (m.y + m.z - 3 * m.x) ** 2 + m.p**2)
    assert [warning.kind for warning in best.warnings] == ["flat"]
    assert slopes(best, ["x", "total", "objective"], ["p"]) == [1, 3, 4]
    with pytest.raises(rto.SensitivityError, match=r"flat or degenerate along (y, z|z, y)\."):
        best.sensitivity(["y"], ["p"])
    predicted = best.predict({"p": 2.5})
    assert (predicted["x"], predicted["total"]) == pytest.approx((2.5, 7.5))
    assert [warning.kind for warning in predicted.warnings] == ["flat"]


def test_a_shut_units_temperature_does_not_block_the_rest():
    m = model(demand=4.0, price=1.0)
    m.met = pyo.Constraint(expr=m.x + m.y == m.demand)
    best = optimum(m, m.price * m.x**2 + m.y * (20 + (m.z - 3) ** 2), setpoints=[m.y, m.z])
    assert best.active == ["y.lb"]
    assert slopes(best, ["x", "y", "objective"], ["demand", "price"]) == [1, 0, 0, 0, 8, 16]
    with pytest.raises(rto.SensitivityError, match="along z"):
        best.sensitivity(["objective"], ["y.lb"])  # What opening it costs depends on the temperature.


def test_a_price_that_breaks_a_tie_blocks_only_what_is_tied_to_it():
    m = model(p=2.0, price=1.0)
    m.met = pyo.Constraint(expr=m.y + m.z >= 5)
    m.total = pyo.Expression(expr=m.y + m.z)
    best = optimum(m, (m.x - m.p) ** 2 + m.price * m.y + m.z, [m.met])
    assert slopes(best, ["x"], ["p", "price"]) == [1, 0]
    assert slopes(best, ["total", "objective"], ["met"]) == [1, 1]
    for quantity in ("total", "objective"):  # The cost rises by 0 with the price, and falls by 5.
        with pytest.raises(rto.SensitivityError, match="flat"):
            best.sensitivity([quantity], ["price"])
    with pytest.raises(rto.SensitivityError, match="would jump"):
        best.predict({"price": 1.1})


def test_a_derivative_that_differs_between_equally_good_optima_is_refused():
    m = model(p=0.0, q=2.0)
    best = optimum(m, (m.x - m.q - m.p * m.y) ** 2 + (m.z - 1) ** 2)
    assert slopes(best, ["x"], ["q"]) == [1]
    with pytest.raises(rto.SensitivityError, match="along y"):
        best.sensitivity(["x"], ["p"])


def test_a_weakly_active_bound_has_a_derivative_on_each_side():
    m = model(p=0.0)
    best = optimum(m, (m.x - m.p) ** 2 + (m.y - 1 - 2 * m.x) ** 2 + (m.z - 1 - m.p) ** 2)
    assert slopes(best, ["z", "objective"], ["p"]) == [1, 0]
    assert slopes(best, ["x", "y", "z"], ["p"], side="up") == [1, 2, 1]
    assert slopes(best, ["x", "y", "z"], ["p"], side="down") == [0, 0, 1]
    with pytest.raises(rto.SensitivityError, match=r'x is weakly active.*side="up"'):
        best.sensitivity(["y"], ["p"])
    with pytest.raises(rto.InputError, match="side must be"):
        best.sensitivity(["y"], ["p"], side="left")


def test_limits_that_meet_at_the_optimum_have_a_price_on_each_side():
    m = model()
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.line = pyo.Constraint(expr=m.x + m.y <= 2)
    best = optimum(m, (m.z - 1) ** 2 - m.x - m.y, [m.disc, m.line])
    for limit, share in (("line", 0.5), ("disc", 0.25)):
        assert slopes(best, ["objective"], [limit], side="down") == [-2 * share]
        assert slopes(best, ["objective"], [limit], side="up") == [0]
        with pytest.raises(rto.SensitivityError, match="two sides"):
            best.sensitivity(["objective"], [limit])
    assert slopes(best, ["x", "y"], ["disc"], side="down") == [0.25, 0.25]


def test_an_idle_line_has_the_derivative_of_the_side_that_is_feasible():
    m = model(feed=0.0)
    m.balance = pyo.ConstraintList(rule=[m.x == m.feed, m.y == 0.3 * m.x, m.z == m.x - m.y])
    state = rto.Simulation(rto.Flowsheet(m, disturbances=[m.feed])).solve()
    assert slopes(state, ["y", "z"], ["feed"]) == [0.3, 0.7]
    with pytest.raises(rto.SensitivityError, match="no feasible point"):
        state.sensitivity(["y"], ["feed"], side="down")


@pytest.mark.parametrize("seed", range(6))
def test_one_sided_derivatives_match_re_solves(seed):
    """At p = 0 the optimum is x = 1, where bounds and limits meet: some at no price, and too many."""
    rng, n = np.random.default_rng(seed), 5
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=0.0, mutable=True), pyo.Var(range(n), initialize=2.0)
    d, normals = np.array([x - 1 for x in m.x.values()]), rng.uniform(0.1, 1, (6, n))
    m.x[0].lb = m.x[1].lb = 1
    m.limit = pyo.Constraint(range(6), rule=lambda m, i: normals[i] @ d - 0.2 * d[i % n] ** 2 >= rng.normal() * m.p)
    prices = rng.uniform(1, 2, 6) * (rng.random(6) < 0.5)
    cost = d @ d + (prices @ normals + m.p * rng.normal(size=n)) @ d
    problem = rto.Optimization(rto.Flowsheet(m, setpoints=[m.x], cost=cost, limits=[m.limit]))
    best = problem.solve()
    for side, h in (("up", 1e-6), ("down", -1e-6)):
        moved = problem.solve({"p": h})
        expected = [*(moved.setpoints - 1) / h, moved.objective / h]
        found = best.sensitivity(["x", "objective"], ["p"], side=side)["p"].tolist()
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-3)
