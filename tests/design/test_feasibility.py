"""Feasibility studies against Koninckx (1988), closed forms and the nonlinear problems."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pytest import approx

import rto
from benchmarks.literature import koninckx
from flowsheets import boiler_header, splitter
from rto.cli import main


def tracking(sigma=0.05, most=None, **options):
    """The cost is (u - d)^2 + 10 d, so the MOG is one and the loop loses sigma^2. With `most`, u + d <= most."""
    m = pyo.ConcreteModel()
    m.u, m.d, m.y = (pyo.Var(initialize=1.0) for _ in range(3))
    m.price = pyo.Param(initialize=10.0, mutable=True)
    m.output = pyo.Constraint(expr=m.y == m.u + m.d)
    if most is not None:
        m.most = pyo.Constraint(expr=m.y <= most)
    cost = (m.u - m.d) ** 2 + m.price * m.d
    model = rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], cost=cost, limits=["most"] * (most is not None))
    return rto.Case(model, sensors=[rto.Sensor("y", sigma), rto.Sensor("u", 0)], **options)


def test_koninckxs_tables():
    rows = [row for table in koninckx.tables(quick=True) for row in table.rows]
    assert not [row for row in rows if row.unexplained]
    assert sum(row.agrees for row in rows) == 43
    differing = [row.quantity for row in rows if row.tolerance is not None and not row.agrees]
    assert [name.endswith("from our slopes") for name in differing] == [True] * 3
    ours = {row.quantity: row.ours for row in rows}
    gains = [ours[f"three boilers, {name}"] for name in ("L", "a[1]", "b[1]", "c[1]")]
    assert [*gains, ours["Cho's boilers, L"]] == approx([1.7437e-4, 1.4176e-2, 42.27, 70_885, 6.232e-11], rel=5e-3)


def test_closed_forms():
    study = rto.assess_feasibility(tracking(), ranges={"d": (0, 3)}, sigmas={"price": 0.2}, noises=[0, 2])
    row = study.gains.loc["d"]
    assert row[["mog", "slope", "gain", "gain_at_low", "gain_at_high"]].tolist() == approx([1, 10, 1, 1, 4])
    assert [study.gain, study.loop_loss, *study.objective_range] == approx([1, 0.05**2, 0, 30], abs=1e-9)
    assert study.accuracy["variance"].to_dict() == approx({"y": 0.25, "price": 0.04, "u": 0})
    assert study.accuracy_ratio == approx(2 * 1.96 * math.sqrt(0.29) / 30, rel=1e-4)
    assert study.by_noise["linear_loss"].tolist() == approx([0, 0.01])
    assert (study.verdict, study.warnings) == ("favourable", [])


def test_a_ratio_that_follows_the_input_leaves_nothing_to_gain():
    study = rto.assess_feasibility(
        tracking(), ranges={"d": (0.5, 2)}, ratios={"u": "d"}, cycles=10, noises=1, periods=1
    )
    assert [study.gain, study.gains.loc["d", "gain_at_high"], study.fixed_loss] == approx([0, 0, 0], abs=1e-9)
    assert study.verdict == "unfavourable"


@pytest.mark.parametrize(("sigma", "verdict"), [(0.05, "favourable"), (0.3, "doubtful"), (0.6, "unfavourable")])
def test_the_verdict_follows_the_noise(sigma, verdict):
    assert rto.assess_feasibility(tracking(sigma), ranges={"d": (0, 2)}).verdict == verdict


@pytest.mark.parametrize(("updates", "delay"), [(None, 0.0), ([], 1.0)])
def test_the_simulation_agrees_with_the_linear_curves(updates, delay):
    """A disturbance that the loop does not estimate is told to the optimizer, and grows as stale."""
    options = {"time_constant": 5, "delay": delay, "periods": [2, 500], "noises": [2], "cycles": 1000}
    study = rto.assess_feasibility(tracking(updates=updates), ranges={"d": (0, 2)}, **options)
    for table in (study.by_period, study.by_noise):
        assert ((table["simulated_loss"] - table["linear_loss"]).abs() <= 3 * table["standard_error"] + 1e-12).all()
        assert (table["standard_error"] <= 0.07 * table["linear_loss"] + 1e-12).all()
    assert study.by_period.loc[500, "linear_loss"] == approx(2 / 3, rel=0.02)
    assert study.fixed_loss == approx(1 / 3, rel=0.1)
    assert "up to a period of 2, but not at 500" in study.findings[-1]


def test_the_significance_test_lowers_the_loss_to_noise():
    options = {"ranges": {"d": (0, 2)}, "periods": 1, "noises": 1, "cycles": 200}
    plain, gated = (rto.assess_feasibility(tracking(), analysis=a, **options).by_noise for a in (None, "significance"))
    assert gated.loc[1, "simulated_loss"] < 0.7 * plain.loc[1, "simulated_loss"]


def test_an_active_limit_gives_a_first_order_term_and_a_back_off():
    """With u = 1.5 - d, the cost is (1.5 - 2 d)^2 + 10 d, and the bound's price at d = 1 is -1."""
    study = rto.assess_feasibility(tracking(most=1.5), ranges={"d": (0.9, 1.1)})
    assert study.gains.loc["d", ["mog", "first_order"]].tolist() == approx([0, -1])
    assert study.back_off == approx(1.645 * 0.2 / math.sqrt(12), rel=1e-3)
    assert study.limits.loc["most"].tolist() == [True, approx(-1), 1.5, 0, approx(0.015), 1]
    assert "At 1.1 the fixed policy breaks most." in study.gains.loc["d", "reason"]
    eased = rto.assess_feasibility(tracking(most=1.5), ranges={"d": (0.9, 1.1)}, overrides={"most": 5})
    assert (eased.gain, eased.limits.loc["most", "slack"], eased.warnings) == (approx(0.2**2 / 12), approx(3), [])


def test_the_matrix_predicts_joint_changes(reactor):
    best, plant = rto.Optimization(reactor.model), rto.Simulation(reactor.model)
    nominal = best.solve()
    change = nominal.values[["F_A", "A[2]", "price[P]"]] * [0.002, -0.005, 0.003]
    moved = nominal.values[change.index] + change
    study = rto.assess_feasibility(reactor, ranges={name: (0.9 * v, 1.1 * v) for name, v in moved.items()})
    gained = best.solve(moved).objective - plant.solve({**moved, **nominal.setpoints}).objective
    assert change @ study.mog @ change == approx(gained, rel=0.02)


def test_the_accuracy_is_the_scatter_of_the_optimal_objective():
    case = rto.Case(splitter.model(), sensors=splitter.sensors())
    nominal = rto.Optimization(case.model).solve().values[case.sensors.tags]
    fit, best = rto.Estimation(case.model, case.sensors), rto.Optimization(case.model)
    errors = np.random.default_rng(0).normal(0, [0.1 * s.sigma for s in case.sensors], (400, len(nominal)))
    costs = [best.solve(fit.solve(nominal + error).values[case.updates]).objective for error in errors]
    assert rto.assess_feasibility(case).half_width == approx(1.96 * 10 * np.std(costs), rel=0.1)


def test_limits_are_ranked_and_those_that_bind_elsewhere_are_shown():
    study = rto.assess_feasibility(rto.Case(boiler_header.model()), ranges={"L": (55, 200)}, overrides={"L": 60})
    limits = study.limits
    assert list(limits.index[:2]) == ["min_load[3]", "min_load[1]"]
    assert limits["shadow_price"].tolist() == approx([-0.01944, 0, 0, 0, 0, 0], rel=5e-3)
    assert limits["binds"].tolist()[:3] == [1, 0.5, 0]
    assert "At 200 there is no optimum." in study.gains.loc["L", "reason"]
    assert study.verdict == "doubtful"
    assert math.isnan(study.half_width)


def test_ranges_default_to_the_scenarios_and_then_to_a_tenth():
    spans = rto.assess_feasibility(splitter.case()).gains[["low", "high"]]
    assert spans.T.to_dict("list") == {"xF": [0.65, 0.75], "F": [1.0e6, 1.4e6]}
    assert "assumed to vary by 10 %" in rto.assess_feasibility(tracking()).warnings[0]


def test_what_the_plant_lacks_is_not_simulated():
    study = rto.assess_feasibility(splitter.case(), ranges={"N": (90, 98)}, cycles=10, noises=1)
    assert "The plant has no input like N, so the simulation leaves that out." in study.warnings
    assert list(study.by_period) == ["linear_loss"]


def test_a_long_delay_casts_doubt():
    prompt, late = (rto.assess_feasibility(tracking(), ranges={"d": (0, 2)}, delay=delay) for delay in (0, 5))
    assert (prompt.verdict, late.verdict) == ("favourable", "doubtful")
    assert "too stale" in " ".join(late.findings)


def test_a_disturbance_that_no_sensor_sees_casts_doubt():
    study = rto.assess_feasibility(tracking().with_design([rto.Sensor("u", 0.01)]), ranges={"d": (0, 2)})
    assert study.verdict != "favourable"
    assert "cannot determine d" in " ".join(study.findings)


def test_an_unobservable_design_is_a_finding(reactor, tmp_path):
    study = rto.assess_feasibility(reactor.with_design(reactor.sensors.select(["F_A", "F_B", "T_R"])), cycles=10)
    assert study.verdict == "unfavourable"
    assert "unobservable" in study.findings[0]
    study.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["loop_loss"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {"d": (2, 1)}}, "high end of d"),
        ({"ranges": {"d": 2}}, r"as \(low, high\)"),
        ({"ranges": {"u": (0, 1)}}, "is a setpoint"),
        ({"ranges": {"y": (0, 1)}}, "is computed"),
        ({"ranges": {}}, "Nothing varies"),
        ({"ratios": {"y": "d"}}, "Unknown setpoint"),
        ({"ratios": {"u": "d"}, "overrides": {"d": 0}, "ranges": {"d": (0, 1)}}, "which is zero"),
        ({"sigmas": {"price": -1}}, "sigma of price"),
        ({"overrides": {"u": 1}}, "cannot be set"),
        ({"periods": [0]}, "period must be"),
        ({"noises": []}, "values of the noise"),
        ({"analysis": "significance"}, "Give cycles"),
        ({"analysis": "significant", "cycles": 10}, "Did you mean"),
        ({"cycles": 3}, "cycles must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rto.InputError, match=message):
        rto.assess_feasibility(tracking(), **options)


def test_the_command(tmp_path):
    arguments = ["feasibility", "splitter", "--range", "xF=0.65:0.75", "--sigma", "c1=5e-8", "--set", "purity=0.96"]
    arguments += ["--period", "1", "--noise", "1", "--cycles", "10", "--out", str(tmp_path), "--json"]
    run = CliRunner().invoke(main, arguments)
    assert run.exit_code == 0, run.output
    document = json.loads(run.stdout)
    assert document["limits"]["purity"]["bound"] == 0.96
    assert document["accuracy"]["c1"]["sigma"] == 5e-8
    assert document["by_period"]["1.0"]["simulated_loss"] > 0
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 5
    refused = CliRunner().invoke(main, ["feasibility", "splitter", "--range", "xF=0.7", "--out", str(tmp_path)])
    assert refused.exit_code == 2
    assert "--range takes NAME=LOW:HIGH" in refused.output
