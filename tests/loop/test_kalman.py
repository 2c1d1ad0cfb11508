"""The extended Kalman filter and the plant that integrates a flowsheet's dynamics."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import rto
from flowsheets import polyethylene
from rto.cli import main
from tests.loop.toys import bowl_case

PARAMETERS = ["g1", "kd", "kp2"]


@pytest.fixture(scope="module")
def case():
    return rto.load_case("polyethylene")


def tracker(case, period=360, **options):
    plant = rto.DynamicPlant(period=period)
    return rto.Loop(case, update=rto.KalmanFilter(**options), adaptation="none", plant=plant)


def tank(gain=1.0):
    """2 dx/dt = k u - x. The profit is greatest at u = k."""
    m = pyo.ConcreteModel()
    m.u, m.k, m.x, m.rate = (pyo.Var(initialize=value) for value in (1.0, gain, gain, 0.0))
    m.balance = pyo.Constraint(expr=2 * m.rate == m.k * m.u - m.x)
    return rto.Flowsheet(m, setpoints=[m.u], parameters=[m.k], profit=m.x - m.u**2 / 2, dynamics={"x": "rate"})


def tank_case():
    return rto.Case(tank(), sensors=[rto.Sensor("u", sigma=0), rto.Sensor("x", sigma=0.01)])


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("butene-step", (0.33526, 9.8068e-5, 9.4288)),
        ("catalyst-step", (0.36300, 8.1900e-5, 10.6800)),
        ("bleed-step", (1.05730, 1.00107e-4, 10.7562)),
    ],
)
def test_the_filter_settles_where_the_model_explains_the_step(case, scenario, expected):
    run = tracker(case, period=1800).run(130, noise=0, scenario=scenario)
    assert list(run.table[PARAMETERS].iloc[-1]) == pytest.approx(expected, rel=1e-4)
    assert not run.warnings
    assert "kp2" in repr(run)


def test_the_plant_follows_the_reactors_step_response(case):
    readings = tracker(case).run(21, noise=0, scenario="butene-step").readings
    assert list(readings.iloc[0]) == pytest.approx([0.040, 23.5, 0.086], rel=1e-6)
    assert list(readings.iloc[20]) == pytest.approx([0.040001, 23.6085, 0.092516], rel=1e-4)


def test_the_running_filter_reaches_the_steady_covariance_and_its_innovations_are_as_stated(case):
    table = tracker(case).run(250, seed=1).table.iloc[100:]
    steady = rto.KalmanFilter(period=360).steady_gain(case)
    running = [table[f"sigma {name}"].iloc[-1] for name in steady.sigmas.index]
    assert running == pytest.approx(list(steady.sigmas), rel=0.03)
    assert table["innovation chi-square"].mean() == pytest.approx(3, abs=3 * np.sqrt(6 / len(table)))


def test_the_steady_gain_of_a_random_walk_has_a_closed_form():
    drift, sigma = 0.05, 0.1
    steady = rto.KalmanFilter(parameters=["a[1]"], drift={"a[1]": drift}).steady_gain(bowl_case())
    before = (drift**2 + np.sqrt(drift**4 + 4 * drift**2 * sigma**2)) / 2
    gain = before / (before + sigma**2)
    assert steady.gain.loc["a[1]"].to_dict() == pytest.approx({"u[1]": 0, "u[2]": 0, "y[1]": gain, "y[2]": 0})
    assert steady.covariance.loc["a[1]", "a[1]"] == pytest.approx(before * (1 - gain))
    assert steady.time_constant == pytest.approx(-1 / np.log(1 - gain))


def test_other_parameters_can_be_chosen(case):
    chosen = polyethylene.SETS["2"]
    run = tracker(case, period=3600, parameters=chosen).run(80, noise=0, scenario="bleed-step")
    steady = rto.Simulation(case.plant).solve(case.scenarios["bleed-step"]).values[case.sensors.tags]
    fit = rto.Estimation(polyethylene.flowsheet(chosen), case.sensors).solve(steady).parameters
    assert list(run.table[["estimated kH", "kd", "kp2"]].iloc[-1]) == pytest.approx(list(fit), rel=1e-4)
    assert (run.table["g1"] == 0.363).all()


def test_the_ill_conditioned_set_is_slower_to_settle(case):
    filters = (rto.KalmanFilter(parameters=polyethylene.SETS[name], period=360) for name in "13")
    good, poor = (kalman.steady_gain(case).time_constant for kalman in filters)
    assert poor > good


def test_measured_disturbances_are_not_blamed_on_the_parameters(case):
    last = tracker(case.with_design("outputs-and-inputs")).run(40, noise=0, scenario="butene-step").table.iloc[-1]
    assert last["F_M2"] == pytest.approx(1.1 * 10.776731, rel=1e-4)
    assert last["kp2"] == pytest.approx(10.68, rel=1e-3)


def test_the_optimizer_need_not_wait_for_a_steady_state():
    """Cycles come four times faster than the plant's time constant, so a steady-state fit is misled."""
    plant, options = rto.DynamicPlant(period=0.5, interval=0.25), {"noise": 0, "scenario": {"k": 2.0}}
    filtered, fitted = (rto.Loop(tank_case(), update=u, plant=plant).run(8, **options) for u in ("kalman", "fit"))
    assert filtered.readings["x"].iloc[1] == pytest.approx(2 - np.exp(-0.25), rel=1e-6)
    assert abs(filtered.setpoints["u"] - 2) < 0.2 * abs(fitted.setpoints["u"] - 2)
    assert rto.Loop(tank_case(), update="kalman", plant=plant).run(80, **options).setpoints["u"] == pytest.approx(
        2, 1e-4
    )


def test_missing_readings_and_held_cycles_only_widen_the_covariance():
    class Pause(rto.Stage):
        def step(self, cycle):
            if cycle.number in range(10, 15):
                cycle.hold("Paused.")

    failure = rto.SensorFailure("x", start=9, end=14)  # A cycle reads the last sample of the period before it.
    runs = [
        rto.Loop(tank_case(), update="kalman", adaptation="none", **options).run(16, scenario={"k": 1.2})
        for options in (
            {"plant": rto.DynamicPlant(period=1, faults=[failure])},
            {"plant": rto.DynamicPlant(period=1), "validation": Pause()},
        )
    ]
    assert runs[0].table["sigma k"].iloc[14] > runs[0].table["sigma k"].iloc[9]
    ends = [list(run.table[["k", "estimated x", "sigma k"]].iloc[-1]) for run in runs]
    assert ends[0] == pytest.approx(ends[1], rel=1e-3)


def test_a_resumed_run_equals_an_unbroken_one(case, tmp_path):
    loop, options = tracker(case), {"scenario": {"b": rto.Step(at=1000, to=600)}}
    loop.run(6, out=tmp_path, **options)
    resumed = tracker(case).run(12, out=tmp_path, resume=True, **options)
    assert_frame_equal(resumed.table, loop.run(12, **options).table, check_exact=True)


def test_from_a_study_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    (tmp_path / "study.toml").write_text("""
        case = "polyethylene"
        adaptation = "none"
        update = { name = "kalman", drift = { kd = 1e-6 } }
    """)
    flags = "--plant-type dynamic:period=1800 --scenario catalyst-step --noise 0 --cycles 30 --out results --json"
    result = CliRunner().invoke(main, ["run", "study.toml", *flags.split()], catch_exceptions=False)
    assert json.loads(result.stdout)["counts"]["failed"] == 0
    assert rto.load_run("results").table["kd"].iloc[-1] == pytest.approx(8.19e-5, rel=0.01)


def test_parameters_that_act_alike_are_named(case):
    alike = rto.KalmanFilter(parameters=["g1", "kd", "a_cat"], period=360)
    with pytest.raises(rto.SensitivityError, match="cannot tell kd, a_cat apart"):
        alike.steady_gain(case)
    assert "cannot tell kd, a_cat apart" in rto.Loop(case, update=alike, adaptation="none").run(2).warnings[0]


def test_bad_input(case):
    for build, message in [
        (lambda: rto.Loop(case), "nothing to optimize"),
        (lambda: rto.Loop(case, update="kalman", adaptation="none").run(2), "needs period="),
        (lambda: tracker(case, parameters=["H2"]), "H2 cannot be tracked"),
        (lambda: tracker(case, parameters=["Vg"]), "No reading responds to Vg"),
        (lambda: tracker(case, drift={"kH": 1}), "Unknown state or tracked input 'kH'"),
        (lambda: tracker(case, drift={"kd": -1}), "drift of kd"),
        (lambda: tracker(case, period=0), "period must be"),
        (lambda: rto.Loop(case, adaptation="none", plant="dynamic"), "needs period"),
        (lambda: rto.Loop(bowl_case(), plant=rto.DynamicPlant(period=1)), "no dynamics"),
    ]:
        with pytest.raises(rto.InputError, match=message):
            build()


def test_a_derivative_in_no_equation_is_named():
    m = tank().block
    m.other = pyo.Var(initialize=0.0)
    flowsheet = rto.Flowsheet(m, setpoints=[m.u], parameters=[m.k], profit=m.x, dynamics={"x": "other"})
    m.rate.fix()
    with pytest.raises(rto.InputError, match="determine other"):
        rto.KalmanFilter(period=1).steady_gain(rto.Case(flowsheet, sensors=[rto.Sensor("x", sigma=1)]))
