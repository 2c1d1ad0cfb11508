from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import rto
from rto.loop.noise import colour
from rto.loop.statistics import standard_error
from tests.loop.toys import bowl, bowl_case, bowl_sensors


@pytest.fixture(scope="module")
def reactor():
    return rto.Loop(rto.load_case("williams-otto-reactor"))


@pytest.fixture(scope="module")
def loop():
    return rto.Loop(bowl_case())


@pytest.mark.parametrize(("method", "loss", "weighted"), [("evm", 3.09, 6.13), ("least-squares", 4.97, 9.99)])
def test_the_reactor_gives_the_reference_statistics(reactor, method, loss, weighted):
    run = rto.Loop(reactor.case, method=method).run(2000)
    best = rto.Optimization(reactor.case.model).solve()
    errors = (run.table[["F_B", "T_R"]] - best.setpoints).to_numpy()
    # The references come from 1500 cycles, so they have a sampling error of 4 % themselves.
    assert run.mean_loss == pytest.approx(loss, rel=0.12)
    assert -np.mean(np.sum(errors @ best.reduced_hessian.to_numpy() * errors, axis=1)) == pytest.approx(
        weighted, rel=0.12
    )
    assert run.counts["failed"] == 0
    assert (run.counts["held"] > 0) == (method != "evm")
    assert "on a bound" in run.warnings[0]


def test_the_loss_is_that_of_the_rows_own_setpoints(reactor):
    row = reactor.run(5, scenario={"A[1]": rto.Step(at=4, to=5e9)}).table.iloc[-1]
    plant = reactor.case.plant
    earned = rto.Simulation(plant).solve({"F_B": row.F_B, "T_R": row.T_R, "A[1]": 5e9}).objective
    assert row.loss == pytest.approx(rto.Optimization(plant).solve({"A[1]": 5e9}).objective - earned, rel=1e-7)


def test_a_run_does_not_depend_on_earlier_runs(reactor):
    first = reactor.run(60, seed=3).table
    reactor.run(40, seed=4, noise=3, scenario="more-waste", overrides={"F_B.ub": 35_000}, implementation_error=True)
    assert_frame_equal(reactor.run(60, seed=3).table, first, check_exact=True)
    assert_frame_equal(reactor.run(20, seed=3).table, first.iloc[:20], check_exact=True)


def test_designs_share_the_noise_of_the_sensors_that_they_share(reactor):
    runs = [reactor.run(8, seed=1), rto.Loop(reactor.case.with_design("8")).run(8, seed=1)]
    errors = [run.readings["T_R"].to_numpy()[1:] - run.table["T_R"].to_numpy()[:-1] for run in runs]
    assert errors[0] == pytest.approx(errors[1], abs=1e-9)


def test_the_mean_loss_is_the_trace_of_the_setpoints_covariance(loop):
    run = loop.run(4000)
    assert abs(run.mean_loss - (0.1**2 + 0.1**2 + 0.2**2)) < 3 * run.standard_error < 0.005


def test_a_step_costs_one_cycle_and_the_warm_up_leaves_it_out(loop):
    options = {"noise": 0, "scenario": {"a[2]": rto.Step(at=2, to=4)}}
    assert loop.run(5, **options).table.loss.tolist() == pytest.approx([0, 0, 4, 0, 0], abs=1e-9)
    assert loop.run(5, warmup=3, **options).mean_loss == pytest.approx(0, abs=1e-9)


def test_overrides_reach_the_model_and_the_plant_at_once(loop):
    table = loop.run(4, noise=0, overrides={"cap": rto.Step(at=2, to=2.5), "u[2].ub": 2.0}).table
    assert table["u[1]"].tolist() == pytest.approx([1, 1, 0.5, 0.5])
    assert table["u[2]"].tolist() == pytest.approx([2] * 4)
    assert table.loss.abs().max() < 1e-8


def test_only_the_cases_updates_reach_the_optimizer():
    run = rto.Loop(rto.Case(bowl(), sensors=bowl_sensors(), updates=["a[1]"])).run(3, noise=0, scenario={"a[2]": 5})
    assert run.table["a[2]"].iloc[-1] == pytest.approx(5)
    assert run.setpoints["u[2]"] == pytest.approx(3)
    assert "keeps that estimate from the optimizer" in run.warnings[0]


@dataclass
class Meddler(rto.Stage):
    def step(self, cycle):
        cycle.record("seen", len(cycle.past(10)[1]))
        if cycle.number == 1:
            raise rto.SolveError("No luck.")
        if cycle.number == 2:
            cycle.hold("Not now.")
        if cycle.number in (3, 4):
            cycle.setpoints = np.array([np.nan if cycle.number == 3 else 99.0, 0.0])


def test_nothing_doubtful_is_sent():
    run = rto.Loop(bowl_case(), analysis=Meddler()).run(5)
    table = run.table
    assert table.status.tolist() == ["implemented", "failed", "held", "failed", "implemented"]
    assert table.stage.tolist()[:3] == ["", "Meddler", "Meddler"]
    assert table.reason.tolist()[1:3] == ["No luck.", "Not now."]
    assert table["u[1]"].tolist() == [table["u[1]"][0]] * 4 + [10]
    assert table.seen.tolist() == [0, 1, 2, 3, 4]
    assert "2 of 5 cycles failed" in run.warnings[0]


def test_an_infeasible_optimization_holds_and_the_loop_recovers(loop):
    cap = [rto.Step(at=1, to=-50), rto.Step(at=2, to=100)]
    run = loop.run(3, noise=0, overrides={"cap": cap})
    assert run.table.status.tolist() == ["implemented", "failed", "implemented"]
    assert any("loss is unknown in 1 of 3" in warning for warning in run.warnings)


def test_a_missing_reading_that_hides_a_parameter_holds():
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("y[2]", start=2, end=3)])
    table = rto.Loop(bowl_case(), plant=plant).run(4, noise=0, scenario={"a[2]": 5}).table
    assert table.status[2] == "held"
    assert "cannot determine a[2]" in table.reason[2]
    assert table["u[2]"].tolist() == pytest.approx([6] * 4)


def test_an_unmeasured_disturbance_keeps_its_override():
    model = bowl()
    m = model.block
    model = rto.Flowsheet(m, setpoints=[m.u], parameters=[m.a[1]], disturbances=[m.a[2]], cost=m.cost, limits=[m.cap])
    run = rto.Loop(rto.Case(model, sensors=bowl_sensors()[:3])).run(2, noise=0, overrides={"a[2]": 4})
    assert run.setpoints["u[2]"] == pytest.approx(5)
    assert "cannot determine a[2]" in run.warnings[0]


def test_the_standard_error_allows_for_autocorrelation():
    series = colour(np.random.default_rng(0).standard_normal((2000, 100)), 0.8)
    estimates = [standard_error(column) for column in series.T]
    assert np.mean(estimates) == pytest.approx(np.sqrt((1 + 0.8) / (1 - 0.8) / 2000), rel=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycles": 0}, "cycles must be a whole number"),
        ({"cycles": 10**9}, "10,000,000"),
        ({"cycles": 5, "warmup": 5}, "warmup"),
        ({"noise": float("nan")}, "noise"),
        ({"seed": -1}, "seed"),
        ({"scenario": "storm"}, "Unknown scenario"),
        ({"scenario": {"u[1]": 2}}, "start="),
        ({"scenario": {"y[1]": 2}}, "computed"),
        ({"scenario": {"a[1]": [1, 2]}}, "rto.Step"),
        ({"scenario": {"a[1]": {"name": "stpe"}}}, "Did you mean 'step'"),
        ({"overrides": {"prize": 2}}, "Did you mean 'price'"),
        ({"overrides": {"price": float("inf")}}, "finite"),
        ({"start": {"a[1]": 2}}, "Unknown setpoint"),
        ({"start": {"u[1]": 11}}, "outside its bounds"),
        ({"resume": True}, "out="),
    ],
)
def test_bad_conditions_are_refused_and_spoil_nothing(loop, options, message):
    before = loop.run(3).table
    with pytest.raises(rto.InputError, match=message):
        loop.run(**options)
    assert_frame_equal(loop.run(3).table, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adaptation": "modifer"}, "Did you mean 'modifier'"),
        ({"analysis": {"name": "significance", "alfa": 0.1}}, "Did you mean 'alpha'"),
        ({"analysis": {"name": "significance", "alpha": 2}}, "between 0 and 1"),
        ({"analysis": {"name": "move-limit", "limits": {"u": 1}}}, r"u\[\d\]"),
        ({"analysis": {"name": "move-filter", "gain": 0}}, "above 0"),
        ({"validation": 3}, "Stage object"),
        ({"update": []}, "needs a stage"),
        ({"plant": {"name": "lagged", "period": 2.5}}, "whole number of intervals"),
        ({"plant": rto.SteadyPlant(faults=[rto.SensorBias("y3", 1)])}, "Unknown tag"),
    ],
)
def test_bad_stages_are_refused(options, message):
    with pytest.raises(rto.InputError, match=message):
        rto.Loop(bowl_case(), **options)


def test_a_result_cannot_be_changed_through_its_table(loop):
    run = loop.run(3)
    table = run.table
    table["loss"] = 0.0
    assert isinstance(run.table, pd.DataFrame)
    assert run.table.loss.min() > 0
