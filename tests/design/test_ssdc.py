"""The design cost against closed forms, an independent implementation, finite differences and the simulated loop."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import rto
from flowsheets import williams_otto_mismatch
from rto.cli import main

Z_ONE_SIDED = 1.6448536


@pytest.fixture(scope="module")
def cost(reactor):
    return rto.Ssdc(reactor)


@pytest.mark.parametrize(
    ("method", "weighted"),
    [
        ("least-squares", [10.21, 9.63, 10.17, 25.06, 9.41, 20.20, 22.66, 20.54]),
        ("evm", [6.24, 7.09, 6.31, 15.44, 7.23, 16.57, 15.52, 16.78]),
    ],
)
def test_the_eight_reactor_systems(reactor, method, weighted):
    table = rto.rank_designs(reactor, method=method).table
    assert table["weighted"].sort_index().tolist() == pytest.approx(weighted, rel=5e-3)
    assert table["expected_loss"].tolist() == pytest.approx(sorted(np.array(weighted) / 2), rel=5e-3)


def test_the_reactors_hessian_and_criteria(cost):
    result = cost.solve()
    H, Q = result.hessian.to_numpy(), result.covariance.to_numpy()
    scaled = H * np.outer([1e5, 1e3], [1e5, 1e3]) / 1e5
    assert scaled[np.triu_indices(2)] == pytest.approx([0.146713, -0.455437, 3.39256], rel=5e-4)
    assert result.unweighted == pytest.approx(2 * np.linalg.eigvalsh(Q)[-1])
    assert result.criteria["weighted D"] == pytest.approx(np.linalg.det(H @ Q))
    assert (result.bias == 0).all()
    assert result.warnings == []


@pytest.mark.parametrize("method", ["evm", "least-squares", "weighted-least-squares", "back-substitution"])
def test_the_gain_matches_finite_differences_under_mismatch(method):
    case = williams_otto_mismatch.case()
    relative = [rto.Sensor(s.variable, relative=0.01) for s in case.sensors]
    case = case.with_design(rto.SensorSet(relative, {("X[A]", "X[B]"): -0.4}))
    result = rto.ssdc(case, method=method)
    state = rto.Simulation(case.plant).solve(result.setpoints).values[case.sensors.tags]
    estimation, optimization = rto.Estimation(case.model, case.sensors, method=method), rto.Optimization(case.model)

    def setpoints(readings):
        return optimization.solve(estimation.solve(readings).values[case.updates]).setpoints

    assert setpoints(state).tolist() == pytest.approx(result.setpoints.tolist(), rel=1e-6)
    for tag, value in state.items():
        step = 1e-4 * value * (state.index == tag)
        slope = (setpoints(state + step) - setpoints(state - step)) / 2e-4
        assert (result.gain[tag] * value).tolist() == pytest.approx(slope.tolist(), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("slope", [-0.6, 0.5, 0.95])
def test_a_mismatched_loop_has_its_closed_form(line, slope):
    result = rto.ssdc(line(slope))
    bias, variance = 1 - 1 / (1 - slope), 0.01 / (1 - slope**2)
    assert result.spectral_radius == pytest.approx(abs(slope))
    assert result.bias["u"] == pytest.approx(bias)
    assert result.covariance.loc["u", "u"] == pytest.approx(variance)
    assert result.expected_loss == pytest.approx(bias**2 + variance)
    assert result.weighted == pytest.approx(2 * result.expected_loss)
    assert result.criteria[["D", "T", "weighted T"]].tolist() == pytest.approx([variance, bias**2, 2 * bias**2])


def test_one_step_leaves_out_the_echo(line):
    result = rto.ssdc(line(0.5), closed_loop=False)
    assert (result.setpoints["u"], result.covariance.loc["u", "u"]) == pytest.approx((1.5, 0.01))


def test_implementation_error_echoes_round_the_loop(line):
    result = rto.ssdc(line(0.5, sigma_u=0.2), implementation_error=True, cycles=3000)
    assert result.variance_loss == pytest.approx((0.01 + 0.04) / (1 - 0.25))
    assert result.shares["loss"].to_dict() == pytest.approx({"u": 0.04 / 0.75, "y": 0.01 / 0.75})
    assert result.simulated.covariance.loc["u", "u"] == pytest.approx(result.variance_loss, rel=0.1)


@pytest.mark.parametrize("slope", [-1.5, 1.2])
def test_an_unstable_loop_says_so(line, slope):
    result = rto.ssdc(line(slope))
    assert (result.status, result.expected_loss) == ("unstable", math.inf)
    assert f"by {abs(slope)}" in result.reason


def test_an_unobservable_design_says_so_and_ranks_last(reactor):
    poor = reactor.sensors.select(["F_A", "F_B", "T_R", "X[A]"])
    ranking = rto.rank_designs(rto.Case(reactor.model, designs={"poor": poor, "full": reactor.sensors}), cycles=10)
    assert ranking.table["status"].to_dict() == {"full": "ok", "poor": "unobservable"}
    assert ranking.best == "full"
    assert ranking.designs["poor"].expected_loss == math.inf
    assert "cannot determine A[" in ranking.designs["poor"].reason


def test_back_off_has_its_closed_form(line):
    # The limit holds u at 0.5 - b = -0.5, where the cost falls by 3 for each unit that it is relaxed.
    result = rto.ssdc(line(1.0, limit=0.5))
    row = result.limits.loc["most", ["sigma", "exceeded", "back_off", "price"]]
    assert row.tolist() == pytest.approx([0.1, 0.5, 0.1 * Z_ONE_SIDED, 3.0])
    assert result.total_loss == result.back_off_loss == pytest.approx(0.3 * Z_ONE_SIDED)
    assert result.shares["loss"].sum() == pytest.approx(result.total_loss)
    assert "break the limit most in 50%" in result.warnings[0]


def test_a_bound_clips_implementation_error_and_needs_no_back_off(line):
    result = rto.ssdc(line(0.0, sigma_u=0.01, upper=0.5), implementation_error=True, cycles=1000)
    assert (result.expected_loss, result.back_off_loss) == pytest.approx((0.01 / math.sqrt(2 * math.pi), 0))
    assert abs(result.simulated.expected_loss - result.expected_loss) < 3 * result.simulated.standard_error


def test_back_off_under_mismatch_does_what_it_promises_at_that_price():
    case = williams_otto_mismatch.constrained_case().with_design("AG")
    result = rto.ssdc(case, noise=0.1)
    tightened = {"max_G": 0.08 - result.limits.loc["max_G", "back_off"]}
    loop = rto.Loop(case)
    plain, backed = (loop.run(1000, noise=0.1, overrides=o, warmup=10).table[10:] for o in ({}, tightened))
    assert (plain["true objective"] - backed["true objective"]).mean() == pytest.approx(result.back_off_loss, rel=0.02)
    plant = rto.Simulation(case.plant)
    waste = np.array([plant.solve(sent)["X[G]"] for sent in backed[["F_B", "T_R"]].to_dict("records")])
    assert (waste > 0.08).mean() == pytest.approx(0.05, abs=0.02)


def test_the_bias_is_the_plants_true_loss():
    # An independent implementation settles at (4.80519, 84.033), where the plant earns 181.35 of a possible 190.99.
    result = rto.ssdc(williams_otto_mismatch.case(), noise=0)
    assert result.setpoints.tolist() == pytest.approx([4.80519, 84.033], rel=1e-5)
    assert result.expected_loss == pytest.approx(190.99 - 181.35, abs=0.01)


def test_a_benchmark_design_has_no_bias_of_its_own():
    cost = rto.Ssdc(williams_otto_mismatch.case(), benchmark="ABEPG")
    own, other = cost.solve(design="ABEPG"), cost.solve(design="PG")
    assert own.bias_loss == pytest.approx(0, abs=1e-5)
    assert other.bias.tolist() == pytest.approx((own.setpoints - other.setpoints).tolist())


def test_scenarios_are_averaged_by_weight(cost):
    each = [cost.solve(scenario=name) for name in (None, "low-feed")]
    both = cost.solve(scenarios={"nominal": 3, "low-feed": 1})
    assert each[1].bias_loss > 1
    assert both.criteria.tolist() == pytest.approx((0.75 * each[0].criteria + 0.25 * each[1].criteria).tolist())
    assert both.expected_loss == pytest.approx(0.75 * each[0].expected_loss + 0.25 * each[1].expected_loss)


def test_overrides_reach_model_and_plant_and_leave_no_trace(cost):
    before = cost.solve()
    doubled = cost.solve({f"price[{i}]": 2 * p for i, p in zip("ABEP", (0.02, 0.03, 0.0068, 0.3), strict=True)})
    assert doubled.expected_loss == pytest.approx(2 * before.expected_loss)
    assert cost.solve({"F_A": 12_000}).bias_loss == 0
    assert cost.solve(noise=3).expected_loss == pytest.approx(9 * before.expected_loss)


def test_a_sensors_share_is_what_its_noise_adds(reactor):
    # Equation error ignores sigmas, so silencing one sensor changes nothing else.
    fixed = rto.Ssdc(reactor, method="least-squares")
    quiet = rto.SensorSet(
        [replace(s, sigma=0) if s.tag == "X[G]" else s for s in reactor.sensors], reactor.sensors.correlation
    )
    whole = fixed.solve()
    assert whole.shares.loc["X[G]", "loss"] == pytest.approx(
        whole.expected_loss - fixed.solve(design=quiet).expected_loss
    )
    assert whole.shares["share"].sum() == pytest.approx(1)


def test_a_sensors_units_change_nothing(reactor, cost):
    tonnes = replace(reactor.sensors["F_B"], sigma=reactor.sensors["F_B"].sigma * 0.45359237e-3, units="tonne/hour")
    sensors = rto.SensorSet([tonnes if s.tag == "F_B" else s for s in reactor.sensors], reactor.sensors.correlation)
    losses = [cost.solve(design=design, implementation_error=True).expected_loss for design in (None, sensors)]
    assert losses[1] == pytest.approx(losses[0])


def test_other_setpoints_lose_the_same_when_the_model_is_right(reactor, cost):
    # F_R = F_A + F_B whatever the estimates, so this is only a change of coordinates.
    result = cost.solve(design=rto.Design(reactor.sensors, setpoints=["F_R", "T_R"]))
    assert list(result.setpoints.index) == ["F_R", "T_R"]
    assert result.expected_loss == pytest.approx(cost.solve().expected_loss)


@pytest.mark.parametrize("name", ["williams-otto-reactor", "williams-otto-constrained", "splitter"])
def test_a_simulation_at_a_tenth_of_the_noise_agrees(name):
    result = rto.ssdc(rto.load_case(name), noise=0.1, cycles=1000)
    low, high = result.simulated.interval
    assert low < result.expected_loss < high
    assert not any("disagrees" in warning for warning in result.warnings)


def test_a_simulation_that_disagrees_brings_a_warning(reactor):
    result = rto.ssdc(reactor, overrides={"T_R.ub": 653.3, "F_B.ub": 38_020}, cycles=300)
    assert result.simulated.interval[1] < result.expected_loss
    assert "disagrees with 300 simulated cycles" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "9"}, "Unknown design"),
        ({"method": "evn"}, "Did you mean 'evm'"),
        ({"method": "box-draper"}, "Unknown method"),
        ({"design": 9}, "Unknown design"),
        ({"scenarios": 5}, "Unknown scenario"),
        ({"scenario": "lowfeed"}, "Did you mean 'low-feed'"),
        ({"scenarios": {"low-feed": -1}}, "weight of scenario"),
        ({"scenarios": []}, "at least one"),
        ({"scenario": "low-feed", "scenarios": ["nominal"]}, "not both"),
        ({"overrides": {"F_B": 30_000}}, "The loop moves F_B"),
        ({"overrides": {"F_A": math.nan}}, "finite"),
        ({"noise": -1}, "noise must be"),
        ({"alpha": 0.9}, "alpha is"),
        ({"cycles": 3}, "cycles must be"),
        ({"cycles": 100, "closed_loop": False}, "Only the closed loop"),
        ({"implementation_error": {"F_B": 1}}, "True or False"),
        ({"design": []}, "no sensors"),
    ],
)
def test_bad_input_is_explained(reactor, options, message):
    with pytest.raises(rto.InputError, match=message):
        rto.ssdc(reactor, **options)


def test_the_command_ranks_checks_and_reports(tmp_path):
    run = CliRunner().invoke(main, ["ssdc", "williams-otto-reactor", "--json", "--out", str(tmp_path)])
    document = json.loads(run.stdout)
    assert list(document["table"]) == list("13254768")
    assert [name for name, design in document["designs"].items() if design["simulated"]] == ["1"]
    assert (tmp_path / "report.html").read_text().count("<img") == 3
    assert {"ranking.csv", "shares.csv", "result.json"} < {path.name for path in tmp_path.iterdir()}


def test_reports_cover_limits_scenarios_and_unusable_designs(line, tmp_path):
    limited = rto.ssdc(line(1.0, limit=0.5, scenarios={"<b>": {"b": 2}}), scenarios=["nominal", "<b>"])
    limited.save(tmp_path)
    assert "most (&lt;b&gt;)" in (tmp_path / "report.html").read_text()
    rto.rank_designs(line(-1.5)).save(tmp_path)
    assert "The loop is unstable" in (tmp_path / "report.html").read_text()


def test_a_delay_that_the_cost_leaves_out_is_named_once(line):
    prompt = line(0.0)
    late = prompt.with_design([rto.Sensor("y", 0.1, delay="4h"), rto.Sensor("u", 0.0)])
    assert not rto.ssdc(prompt).warnings
    assert [warning.kind for warning in rto.ssdc(late, cycles=50).warnings] == ["delay-ignored"]
    assert "delay-ignored" in [warning.kind for warning in rto.select_parameters(late).warnings]
