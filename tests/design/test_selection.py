"""Parameter selection against Sandink et al. (2001), the design cost, the estimator and the nonlinear problems."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pytest import approx

import rto
from benchmarks.literature import sandink
from flowsheets import boiler_header, polyethylene
from flowsheets.polyethylene import SETS
from rto.cli import main


@pytest.fixture(scope="module")
def paper():
    return sandink.study()


def linear_case(gains, sigmas=None, cost=None):
    """y = gains(u) @ p, with every p at one, and a sensor on each y."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1.0)
    matrix = gains(m.u)
    m.p = pyo.Var(range(len(matrix[0])), initialize=1.0)
    m.y = pyo.Var(range(len(matrix)), initialize=1.0)
    m.outputs = pyo.Constraint(
        m.y.index_set(), rule=lambda m, i: m.y[i] == sum(g * m.p[j] for j, g in enumerate(matrix[i]))
    )
    roles = {"setpoints": [m.u], "cost": cost(m)} if cost else {"disturbances": [m.u]}
    sensors = [rto.Sensor(f"y[{i}]", sigma) for i, sigma in enumerate(sigmas or [0.01] * len(matrix))]
    return rto.Case(rto.Flowsheet(m, parameters=[m.p], **roles), sensors=[*sensors, rto.Sensor("u", 0)])


def test_sandinks_tables():
    rows = [row for table in sandink.tables(quick=True) for row in table.rows]
    assert not [row for row in rows if row.unexplained]
    assert sum(row.agrees for row in rows) == 37
    assert [row.quantity for row in rows if row.tolerance and not row.agrees] == [f"set {n}, F_M2" for n in "123"]


def test_the_measures_of_the_papers_sets(paper):
    np.testing.assert_allclose(np.diag(paper.rga(SETS["1"])), [1, 1.01037, 1.01037], atol=1e-4)
    np.testing.assert_allclose(paper.rdg(SETS["1"], "F_M2").loc["H2"], [3.9011, -2.6954, -0.2057], atol=0.002)
    dcn = paper.dcn(SETS["3"])[["F_cat", "F_M2", "kp2", "F_H2", "b"]]
    assert list(dcn) == approx([1.0013, 147.70, 139.24, 10.679, 5.5736], rel=0.002)
    assert paper.table.loc["g1, kd, kp2", ["rga", "rdg", "condition"]].tolist() == approx([1.0104, 3.9011, 11.41], 1e-3)


def test_an_output_that_a_disturbance_leaves_alone_has_no_rdg(paper):
    assert paper.rdg(SETS["1"], "F_H2").isna().all(axis=1).tolist() == [False, True, True]


def test_singular_sets_are_findings(paper):
    table = paper.table
    tangled = [{"kd", "a_cat"} <= (s := set(name.split(", "))) or {"g1", "kH"} <= s for name in table.index]
    assert tangled == [False] * 12 + [True] * 8 == list(table["status"] == "singular")
    assert table.loc["g1, kd, a_cat", "reason"] == "The sensors cannot tell kd, a_cat apart (rank 2 of 3)."
    assert paper.rga(["g1", "kd", "a_cat"]).isna().all(axis=None)
    order = [table.index.get_loc(name) for name in ("g1, kd, kp2", "kd, kp2, kH", "g1, kd, b_m")]
    assert order == sorted(order)


@pytest.mark.parametrize("name", ["williams-otto-reactor", "splitter", "boiler-header"])
def test_the_full_set_agrees_with_the_estimator_and_the_design_cost(name):
    loaded = rto.load_case(name)
    case = rto.Case(loaded.model, sensors=loaded.sensors, updates=loaded.updates)
    found = rto.select_parameters(case, points=["nominal"])
    row = found.table.loc[", ".join(case.model.parameters)]
    cost = rto.ssdc(case, closed_loop=False)
    assert [row["bias_loss"], row["noise_loss"]] == approx([0, cost.expected_loss], rel=1e-5)

    readings = rto.Optimization(case.model).solve().values[case.sensors.tags]
    scales = found.effects.loc[case.model.parameters, "scale"].to_numpy()
    covariance = rto.Estimation(case.model, case.sensors).solve(readings).covariance.to_numpy() / np.outer(
        scales, scales
    )
    expected = [np.sqrt(covariance.diagonal().max()), -np.log10(np.linalg.det(covariance)), np.linalg.cond(covariance)]
    assert row[["sigma", "fisher_log_det", "fisher_condition"]].tolist() == approx(expected, rel=1e-5)


def test_the_back_off_is_that_of_the_design_cost():
    loaded = rto.load_case("williams-otto-constrained")
    case = rto.Case(loaded.model, sensors=loaded.sensors)
    row = rto.select_parameters(case, points=["nominal"]).table.loc["A[1], A[2]"]
    assert row["back_off_loss"] == approx(rto.ssdc(case, closed_loop=False).back_off_loss, rel=1e-5)


def test_the_bias_of_a_small_set_is_what_the_nonlinear_problems_give(reactor):
    block, nominal = reactor.model.block, rto.Optimization(reactor.model).solve()
    scales = 0.002 * nominal.values[reactor.model.parameters]
    found = rto.select_parameters(reactor, scales=scales, points=["nominal"])
    model = rto.Flowsheet(block, setpoints=["F_B", "T_R"], disturbances=["F_A"], parameters=["A[1]"], profit="profit")
    fit, best, plant = rto.Estimation(model, reactor.sensors), rto.Optimization(model), rto.Simulation(model)
    total = 0.0
    for name in ("A[2]", "A[3]"):
        true = {name: nominal[name] + scales[name]}
        estimate = fit.solve(plant.solve({**true, **nominal.setpoints}).values[reactor.sensors.tags]).parameters
        total += best.solve(true).objective - plant.solve({**true, **best.solve(estimate).setpoints}).objective
        moves = best.solve(true).setpoints - nominal.setpoints
        assert found.moves.loc[name].tolist() == approx(moves.tolist(), rel=0.01)
    assert found.table.loc["A[1]", "bias_loss"] == approx(total, rel=0.02)


def test_a_parameter_that_moves_no_setpoint_is_left_out_unless_it_would_bias_another():
    def cost(m):
        return (m.u - m.p[0]) ** 2 + m.p[1]

    apart = rto.select_parameters(linear_case(lambda u: [[1, 0], [0, 1]], cost=cost))
    assert apart.best == ["p[0]"]
    assert apart.effects.loc["p[1]", "reason"] == "It moves no setpoint."
    assert [apart.table["loss"].iloc[0], apart.loss_without] == approx([0.01**2, 0.1**2])
    mixed = rto.select_parameters(linear_case(lambda u: [[1, 1], [0, 1]], cost=cost))
    assert mixed.best == ["p[0]", "p[1]"]
    assert "p[1] moves no setpoint" in mixed.warnings[0]


def test_noise_can_make_updating_worse_than_none():
    found = rto.select_parameters(linear_case(lambda u: [[1]], [0.5], lambda m: (m.u - m.p[0]) ** 2))
    assert "every set loses more than no updating" in found.warnings[0]


def test_operating_points_show_gains_that_vanish_or_change_sign():
    case = linear_case(lambda u: [[1, 1], [1, u]])

    def pair(*values):
        return rto.select_parameters(case, sizes=2, points={f"u{v}": {"u": v} for v in values}).table.iloc[0]

    assert pair(2, 3)["status"] == "ok"
    assert pair(2, 1.05)[["status", "rga"]].tolist() == ["interacting", approx(21)]
    assert "change sign between u2 and u0" in pair(2, 0)["reason"]
    assert pair(2, 1)["reason"].startswith("The sensors cannot tell p[0], p[1] apart at u1 (rank 1 of 2). Records")


def test_records_at_three_loads_together_determine_a_curve():
    case = rto.Case(boiler_header.model(), sensors=boiler_header.sensors(efficiency_sigma=0.001))
    points = {str(demand): {"L": demand} for demand in (75, 90, 110)}
    row = rto.select_parameters(case, candidates=["a[1]", "b[1]", "c[1]"], sizes=3, points=points).table.iloc[0]
    assert (row["status"], row["rank"]) == ("singular", 1)
    assert row["pooled_sigma"] < 1


def test_the_ranking_does_not_depend_on_units_or_on_exact_readings():
    case = linear_case(lambda u: [[1e-12, 1e9, 0], [0, 1e9, 0]], [0.0, 1.0])
    found = rto.select_parameters(case, scales={"p[0]": 1e16})
    assert found.best == ["p[0]", "p[1]"]
    assert found.table.loc["p[2]", "reason"] == "The sensors do not see p[2] (rank 0 of 1)."


def test_all_subsets_match_plain_linear_algebra():
    gains = np.random.default_rng(0).normal(size=(5, 7))
    table = rto.select_parameters(linear_case(lambda u: gains.tolist())).table
    scaled = gains * 0.1 / 0.01
    for chosen in (c for size in range(1, 6) for c in combinations(range(7), size)):
        k = scaled[:, chosen]
        inverse = np.linalg.pinv(k)
        expected = [np.abs(k * inverse.T).max(), np.linalg.cond(k), np.linalg.norm(scaled - k @ inverse @ scaled)]
        row = table.loc[", ".join(f"p[{j}]" for j in chosen)]
        assert row[["rga", "condition", "offset"]].tolist() == approx(expected, rel=1e-6, abs=1e-9)
        assert 1 - 1e-9 <= row["dcn"] <= row["condition"] * (1 + 1e-9)


def test_a_point_without_a_solution_is_left_out_with_a_warning():
    found = rto.select_parameters(boiler_header.case(), points={"usual": "nominal", "impossible": {"L": 200}})
    assert found.points == ["usual"]
    assert found.warnings[0].startswith("Point impossible is left out.")


def test_too_many_sets_are_refused():
    case = linear_case(lambda u: np.eye(20).tolist())
    with pytest.raises(rto.InputError, match="more than 100,000 sets"):
        rto.select_parameters(case)
    assert len(rto.select_parameters(case, sizes=[1, 19]).table) == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ["kp22"]}, "Did you mean 'kp2'"),
        ({"candidates": ["H2"]}, "is computed"),
        ({"candidates": []}, "no candidates"),
        ({"sizes": 7}, "from 1 to 6"),
        ({"scales": {"kd": 0}}, "above 0"),
        ({"scales": {"kdd": 1}}, "Did you mean 'kd'"),
        ({"points": ["bleed"]}, "bleed-step"),
        ({"points": []}, "empty"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rto.InputError, match=message):
        rto.select_parameters(polyethylene.case(), **options)


def test_a_case_without_sensors_or_a_scenario_of_the_plant_alone_is_refused():
    with pytest.raises(rto.InputError, match="No sensor"):
        rto.select_parameters(rto.Case(boiler_header.model()))
    with pytest.raises(rto.InputError, match="plant's own"):
        rto.select_parameters(boiler_header.case(), points=["fouled"])


def test_the_command(tmp_path):
    arguments = ["select", "williams-otto-reactor", "--scale", "A[3]=5e15", "--scenario", "nominal", "--size", "2"]
    arguments += ["--at", "F_A=12000;v=5000", "--set", "price[P]=0.31", "--out", str(tmp_path), "--json"]
    run = CliRunner().invoke(main, arguments)
    assert run.exit_code == 0, run.output
    document = json.loads(run.stdout)
    assert document["points"] == ["nominal", "F_A=12000;v=5000"]
    assert "A[3]" in document["best"]
    assert list(pd.read_csv(tmp_path / "ranking.csv")["parameters"]) == list(document["table"])
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 2
    refused = CliRunner().invoke(main, ["select", "polyethylene", "--scale", "kd", "--out", str(tmp_path)])
    assert refused.exit_code == 2
    assert "--scale takes NAME=VALUE" in refused.output
