import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rto
from solvers.solver import Solver


def test_optima_match_the_closed_form_in_the_order_given(parabola):
    points = rto.sample({"a": (-1, 6), "b": (0.5, 9)}, 300).set_axis([f"p{i}" for i in range(300)])
    table = rto.sweep(rto.Optimization(parabola()), points).table
    room = 5 - np.sqrt(points.b)
    u = points.a.clip(0, room)
    assert list(table) == ["a", "b", "status", "reason", "active", "objective", "u", "y", "profit"]
    assert table[["a", "b"]].equals(points)
    assert np.allclose(table.u, u, atol=1e-8)
    assert np.allclose(table.objective, 2 * points.a * u - u**2, atol=1e-8)
    assert list(table.active) == list(np.select([points.a < 0, points.a > room], ["u.lb", "cap"], ""))
    assert set(table.status) == {"ok"}
    assert set(table.reason) == {""}


@pytest.mark.parametrize(
    "axes", [{"F_A": [13e3, 16e3], "price[P]": [0.27, 0.33]}, {"F_B.ub": [3e4, 6e4], "T_R": [640.0, 660.0]}]
)
def test_rows_match_single_solves(reactor, axes):
    points, alone = rto.grid(axes), rto.Optimization(reactor.model)
    result = rto.sweep(rto.Optimization(reactor.model), points)
    for point, (_, row) in zip(points.to_dict("records"), result.table.iterrows(), strict=True):
        optimum = alone.solve(point)
        assert row.active == ", ".join(optimum.active)
        expected = pd.Series({**optimum.values, "objective": optimum.objective})[result.outputs]
        assert np.allclose(row[result.outputs].astype(float), expected, rtol=1e-7)


def test_a_limit_can_be_swept(parabola):
    table = rto.sweep(rto.Optimization(parabola()), rto.grid({"a": 3, "cap": [2, 3, 9]})).table
    assert np.allclose(table.u, [1, 2, 3])
    assert list(table.active) == ["cap", "cap", ""]


def test_a_simulation_names_the_limits_that_it_reaches(parabola):
    table = rto.sweep(rto.Simulation(parabola()), {"u": [1, 4, 6, 1], "b": [1, 1, 1, -1]}).table
    assert np.allclose(table.y, [2, 5, 7, np.nan], equal_nan=True)
    assert list(table.status) == ["ok", "ok", "ok", "failed"]
    assert list(table.active) == ["", "cap", "cap", ""]
    assert list(table.reason[:3]) == ["", "", "Limits broken: cap."]


def test_a_failed_point_is_marked_and_spoils_no_neighbour(parabola):
    points = pd.DataFrame({"a": np.linspace(0.5, 1.5, 40), "b": np.where(np.arange(40) % 13 == 0, 36.0, 1.0)})
    result = rto.sweep(rto.Optimization(parabola()), points)
    table, infeasible = result.table, points.b == 36
    assert result.counts == {"ok": 36, "failed": 4}
    assert table.reason[infeasible].str.contains("infeasible").all()
    assert table.loc[infeasible, result.outputs].isna().all(axis=None)
    assert np.allclose(table.u[~infeasible], points.a[~infeasible])
    assert "4 of 40 points failed" in repr(result)


def test_the_model_need_not_be_solvable_at_its_own_values(parabola):
    flowsheet = parabola()
    flowsheet.block.b = 36
    assert np.allclose(rto.sweep(rto.Optimization(flowsheet), {"b": [1, 4]}).table.y, [2, 3])


def test_a_sweep_and_earlier_solves_do_not_steer_each_other():
    m = pyo.ConcreteModel()
    m.tilt = pyo.Param(initialize=0.0, mutable=True)
    m.u = pyo.Var(initialize=1.0)
    two_wells = rto.Optimization(rto.Flowsheet(m, setpoints=[m.u], cost=(m.u**2 - 1) ** 2 + m.tilt * m.u))
    two_wells.solve({"u": -1})
    assert two_wells.solve()["u"] == pytest.approx(-1)
    assert (rto.sweep(two_wells, {"tilt": [-0.1, 0, 0.1]}).table.u > 0).all()
    assert two_wells.solve()["u"] == pytest.approx(-1)


def test_outputs_can_be_chosen(reactor):
    m = reactor.model.block
    result = rto.sweep(rto.Optimization(reactor.model), {"F_A": [14e3]}, outputs=[m.r, "X[P]"])
    assert result.outputs == ["objective", "F_B", "T_R", "r[1]", "r[2]", "r[3]", "X[P]"]


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ({"aa": [1]}, {}, "Did you mean 'a'"),
        ({"y": [1]}, {}, "y is computed"),
        ({"a": [1, np.nan]}, {}, "a in row 1 .* finite"),
        ({"a": [1, "2"]}, {}, "a in row 1 .* got '2'"),
        ({"u": [1], "u.ub": [2]}, {}, "set the same thing"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "two columns a"),
        ({"a": []}, {}, "no points"),
        ({"a": [1, 2], "b": [1]}, {}, "rto.grid"),
        ("points.csv", {}, "DataFrame"),
        ({"a": [1]}, {"workers": 0}, "workers must be"),
        ({"a": [1]}, {"workers": "many"}, "workers must be"),
        ({"a": [1]}, {"outputs": ["z"]}, "Unknown quantity"),
        ({"a": [1]}, {"options": {"cycles": 1}}, "takes no options"),
    ],
)
def test_bad_input_is_refused(parabola, points, options, message):
    with pytest.raises(rto.InputError, match=message):
        rto.sweep(rto.Optimization(parabola()), points, **options)


def test_a_flat_optimum_is_remarked_on():
    m = pyo.ConcreteModel()
    m.u, m.weight = pyo.Var(initialize=1.0), pyo.Param(initialize=1.0, mutable=True)
    problem = rto.Optimization(rto.Flowsheet(m, setpoints=[m.u], cost=m.weight * (m.u - 2) ** 2))
    assert list(rto.sweep(problem, rto.grid({"weight": [0, 1]})).table.reason) == [
        "The solution may not be unique.",
        "",
    ]


def chain():
    """150 variables that are quadratic in a and b, until u = a meets its bound at 2. There is no solution for b < 0."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(initialize=1.0, mutable=True), pyo.Param(initialize=1.0, mutable=True)
    m.u, m.slack = pyo.Var(initialize=1.0, bounds=(0, 2)), pyo.Var(initialize=1.0, bounds=(0, None))
    m.x = pyo.Var(range(150), initialize=1.0)
    m.step = pyo.Constraint(range(150), rule=lambda m, i: m.x[i] == m.u * m.b + (m.x[i - 1] if i else 0))
    m.sign = pyo.Constraint(expr=m.slack == m.b)
    return rto.Optimization(rto.Flowsheet(m, setpoints=[m.u], cost=(m.u - m.a) ** 2))


def test_guesses_from_earlier_points_save_steps(monkeypatch):
    steps, solve = [], Solver.solve

    def counting(*given, **options):
        steps.append((solution := solve(*given, **options)).iterations)
        return solution

    monkeypatch.setattr(Solver, "solve", counting)
    points = pd.DataFrame(np.random.default_rng(0).uniform(0.5, 1.5, (800, 2)), columns=["a", "b"])
    rto.sweep(chain(), points, outputs=[])
    guessed = sum(steps)
    monkeypatch.setattr("rto.sweeps.problems._WORTH_GUESSING", 1000)
    rto.sweep(chain(), points, outputs=[])
    assert guessed < 0.75 * (sum(steps) - guessed)


def test_guesses_survive_kinks_failures_and_repeated_points():
    points = rto.grid({"a": [*np.linspace(1, 3, 40), 3, 3], "b": [1, 1.1, 1.2, 1.4]})
    points.loc[[7, 90], "b"] = -0.01
    table = rto.sweep(chain(), points, outputs=["x[149]"]).table
    assert list(table.index[table.status != "ok"]) == [7, 90]
    table = table.drop([7, 90])
    assert table["x[149]"].to_numpy() == pytest.approx(150 * np.minimum(table.a, 2) * table.b)


def test_a_sweep_in_machine_code_equals_single_solves_across_changes_of_active_set():
    problem = rto.Optimization(rto.load_case("williams-otto-reactor").model)
    nominal = problem.solve().values[["A[1]", "A[2]", "F_A"]]
    points = pd.DataFrame(np.random.default_rng(0).uniform(0.2, 2.5, (300, 3)), columns=nominal.index) * nominal
    table = rto.sweep(problem, points).table
    singly = [problem.solve(point) for point in points.to_dict("records")]
    assert table.active.nunique() > 1
    assert list(table.active) == [", ".join(result.active) for result in singly]
    assert np.allclose(table[list(problem.flowsheet.setpoints)], [result.setpoints for result in singly], rtol=1e-8)
