import pyomo.environ as pyo
import pytest

import rto
from tests.loop.toys import bowl_case


@pytest.fixture(scope="module")
def reactor():
    return rto.load_case("williams-otto-reactor")


def test_screening_drops_wild_and_frozen_readings():
    faults = [rto.SensorFailure("y[1]", value=99, start=1, end=2), rto.SensorFailure("y[2]", frozen=True, start=4)]
    loop = rto.Loop(bowl_case(), validation={"name": "screen", "frozen": 3}, plant=rto.SteadyPlant(faults=faults))
    table = loop.run(8).table
    assert table.dropped.tolist() == ["", "y[1]", "", "", "", "", "y[2]", "y[2]"]
    assert table.status[[1, 6]].eq("held").all()
    assert not rto.Loop(bowl_case(), validation="screen").run(30, noise=0).dropped.any()


@pytest.mark.parametrize("noise", [{"relative": 0.01}, {"sigma": 0.1}])
def test_screening_keeps_the_readings_of_a_shut_line(noise):
    m = pyo.ConcreteModel()
    m.bypass, m.feed, m.rest = pyo.Var(initialize=5, bounds=(0, 10)), pyo.Var(initialize=20), pyo.Var(initialize=15)
    m.split = pyo.Constraint(expr=m.feed == m.bypass + m.rest)
    flowsheet = rto.Flowsheet(m, setpoints=[m.bypass], disturbances=[m.feed], profit=m.rest)
    sensors = [rto.Sensor("feed", 0.1), rto.Sensor("bypass", range=(0, 10), **noise)]
    run = rto.Loop(rto.Case(model=flowsheet, plant=flowsheet, sensors=sensors), validation="screen").run(15)
    assert run.table.bypass.eq(0).all() and run.readings.bypass.min() <= 0
    assert not run.dropped.any()


def test_the_second_check_catches_an_upset_during_the_computing():
    plant = rto.LaggedPlant(period=100, delay=10, lag=0)
    options = {"noise": 0, "scenario": {"a[1]": rto.Step(at=104, to=2)}}
    table = (
        rto.Loop(bowl_case(), plant=plant, validation="steady-state", analysis="still-steady").run(3, **options).table
    )
    assert table.status.tolist() == ["implemented", "held", "implemented"]
    assert table.reason[1] == "No longer at the same steady state: y[1] moved."


def test_a_biased_meter_is_named_and_does_no_harm(reactor):
    plant = rto.SteadyPlant(faults=[rto.SensorBias("F_B", 8000, start=50)])
    run = rto.Loop(reactor, validation="gross-errors", plant=plant).run(150, warmup=50)
    assert run.dropped["F_B"] >= 98
    assert run.dropped.drop("F_B").sum() <= 5
    assert run.mean_loss < 0.7 * rto.Loop(reactor, plant=plant).run(150, warmup=50).mean_loss


def test_fouling_is_tracked_and_blamed_on_no_meter():
    loop = rto.Loop(rto.load_case("heat-exchangers"), validation="gross-errors")
    clean = loop.run(40).table["phi[2]"].mean()
    run = loop.run(120, scenario={"d[2]": [rto.Ramp(start=10, end=50, to=0.7), rto.Step(at=70, to=0.6)]})
    assert (run.table.dropped != "").sum() <= 5  # 1.2 are expected by chance.
    # Less crude goes to the fouled exchanger, which lowers its film coefficient too.
    assert 0.68 < run.table["phi[2]"][80:].mean() / clean < 0.6 / 0.8052


def test_a_prior_finds_a_bias_that_the_parameters_could_absorb_but_not_for_ever():
    stage = {"name": "gross-errors", "prior": {"a": 0.05}, "patience": 3}
    table = rto.Loop(bowl_case(), validation=stage).run(10, noise=0, scenario={"a[1]": rto.Step(at=2, to=3)}).table
    assert table.dropped.tolist() == [""] * 3 + ["y[1]"] * 3 + [""] * 4
    assert table["u[1]"].tolist() == pytest.approx([1] * 6 + [3] * 4)


def test_too_many_gross_errors_hold(reactor):
    faults = [rto.SensorBias("F_R", 20_000, start=5), rto.SensorBias("X[A]", 0.2, start=5)]
    loop = rto.Loop(reactor, validation={"name": "gross-errors", "most": 1}, plant=rto.SteadyPlant(faults=faults))
    assert loop.run(30).table.status[5:].eq("held").all()


def test_a_wrong_model_is_not_blamed_on_meters():
    case = rto.load_case("williams-otto-mismatch")
    run = rto.Loop(case, full=True).run(12, noise=0)
    assert not run.dropped.any()
    assert run.mean_loss == pytest.approx(rto.Loop(case).run(12, noise=0).mean_loss, rel=0.02)
    assert "contradicted the model" in run.warnings[0]


@pytest.mark.parametrize(
    "fault",
    [
        rto.SensorFailure("X[G]", value=0.0, start=10, end=18),
        rto.SensorBias("X[G]", -0.015, start=10, end=18),
        rto.SensorBias("X[B]", 0.03, start=10, end=18),
    ],
)
def test_a_wrong_model_hides_no_failing_meter(fault):
    case = rto.load_case("williams-otto-constrained")
    table = rto.Loop(case, plant=rto.SteadyPlant(faults=[fault]), full=True).run(22).table
    assert [fault.tag in dropped for dropped in table.dropped] == [False] * 10 + [True] * 8 + [False] * 4
    assert table["violation max_G"][10:].max() < 0.005


def test_changes_in_the_plant_are_not_blamed_on_meters_under_a_wrong_model():
    scenario = {"F_A": rto.Step(at=8, to=2.2), "A[1]": rto.Step(at=14, to=1.1e6), "A[3]": rto.Step(at=20, to=4e12)}
    run = rto.Loop(rto.load_case("williams-otto-mismatch"), validation="gross-errors").run(30, scenario=scenario)
    assert not run.dropped.any()


def heater(curvature):
    """The balance of T has no parameter, and ties three meters. Only the plant's is curved."""
    m = pyo.ConcreteModel()
    m.u, m.d, m.k = pyo.Var(initialize=3, bounds=(1, 10)), pyo.Var(initialize=10), pyo.Var(initialize=1)
    m.q, m.T = pyo.Var(initialize=30), pyo.Var(initialize=60)
    m.duty = pyo.Constraint(expr=m.q == 40 * m.k / m.u + m.u + m.d)
    m.heat = pyo.Constraint(expr=40 + m.d + 2 * m.u + curvature * m.u**2 == m.T)
    m.hot = pyo.Constraint(expr=m.T <= 62)
    return rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], parameters=[m.k], limits=[m.hot], cost=m.q)


def heater_case(curvature=0.2):
    sensors = [rto.Sensor("d", 0.1), rto.Sensor("q", 0.1), rto.Sensor("T", 0.2), rto.Sensor("u", 0.02)]
    return rto.Case(heater(0), plant=heater(curvature), sensors=sensors)


@pytest.mark.parametrize(("tag", "bias"), [("T", -3), ("d", 3), ("u", 1.5)])
def test_tied_meters_are_blamed_for_a_later_fault_and_not_for_a_wrong_model(tag, bias):
    plant = rto.SteadyPlant(faults=[rto.SensorBias(tag, bias, start=8, end=11)])
    run = rto.Loop(heater_case(), plant=plant, full=True).run(14)
    assert [tag in dropped for dropped in run.table.dropped] == [False] * 8 + [True] * 3 + [False] * 3
    assert run.table.status[[0, 13]].eq("implemented").all()
    assert "misfit" in [warning.kind for warning in run.warnings]


def test_one_meter_that_is_biased_from_the_start_is_still_named(reactor):
    plant = rto.SteadyPlant(faults=[rto.SensorBias("F_B", 12_000)])
    assert rto.Loop(reactor, validation="gross-errors", plant=plant).run(8).dropped["F_B"] == 8


def test_auto_drops_a_frozen_meter_unasked_but_not_one_without_noise():
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("T", frozen=True, start=5, end=15)])
    loop = rto.Loop(heater_case(), adaptation="auto", plant=plant)
    table = loop.run(17).table
    assert table.dropped.tolist() == [""] * 5 + ["T"] * 10 + [""] * 2
    assert table["violation hot"][5:].max() == 0
    assert not loop.run(5, noise=0).dropped.any()


def test_auto_takes_no_exact_sensor_or_shut_line_for_frozen():
    m = pyo.ConcreteModel()
    m.bypass, m.feed, m.rest = pyo.Var(initialize=0, bounds=(0, 10)), pyo.Var(initialize=20), pyo.Var(initialize=20)
    m.split = pyo.Constraint(expr=m.feed == m.bypass + m.rest)
    flowsheet = rto.Flowsheet(m, setpoints=[m.bypass], disturbances=[m.feed], profit=m.rest)
    sensors = [rto.Sensor("feed", 0), rto.Sensor("bypass", relative=0.01), rto.Sensor("rest", 0.1)]
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("rest", start=9)])
    run = rto.Loop(rto.Case(flowsheet, sensors=sensors), adaptation="auto", plant=plant).run(5)
    assert run.readings.bypass.eq(0).all() and not run.dropped.any()
