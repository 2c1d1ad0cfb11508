"""Modifier adaptation and ISOPE, against each plant's own optimum."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import rto
from flowsheets import williams_otto_mismatch as reactor

FREE, CONSTRAINED = "williams-otto-mismatch", "williams-otto-constrained"


@cache
def case(name):
    return rto.load_case(name)


@cache
def loop(name, adaptation="modifier"):
    return rto.Loop(case(name), adaptation=adaptation)


def assert_settled(run, last=5):
    """Within 0.1 % of the true optimal objective, with every limit met."""
    table = run.table.iloc[-last:]
    assert (table["loss"].abs() < 1e-3 * table["optimal objective"].abs()).all()
    assert not table.filter(like="violation").to_numpy().any()


@pytest.mark.parametrize(
    ("name", "scenario", "fixed_point", "tolerance"),
    [
        (FREE, None, [4.80519, 84.033], 0.002),
        (CONSTRAINED, None, [4.62993, 81.058], 0.002),
        ("splitter", None, [17.4575, 0.95], 0.002),
        ("heat-exchangers", "cold-kerosene", [0.43477], 5e-4),
        ("heat-exchangers", "hot-kerosene", [0.54555], 5e-4),
        ("heat-exchangers", "uneven-kerosene", [0.61110], 5e-4),
        ("heat-exchangers", "fouled", [0.53842], 5e-4),
    ],
)
def test_refitting_stops_short_of_the_optimum_that_modifiers_reach(name, scenario, fixed_point, tolerance):
    two_step = loop(name, "two-step").run(60, noise=0, scenario=scenario)
    assert list(two_step.setpoints) == pytest.approx(fixed_point, abs=tolerance)
    modified = loop(name).run(60, noise=0, scenario=scenario)
    assert_settled(modified, last=30)
    assert modified.table["loss"].iloc[-1] < 1e-3 * two_step.table["loss"].iloc[-1]


@pytest.mark.parametrize("name", [FREE, CONSTRAINED, "splitter"])
def test_isope_reaches_the_optimum_with_refitted_parameters(name):
    run = loop(name, "isope").run(25, noise=0)
    assert_settled(run)
    fit = rto.Estimation(case(name).model, case(name).sensors).solve(run.readings.iloc[-1]).parameters
    assert list(run.table[fit.index].iloc[-1]) == pytest.approx(list(fit))


@pytest.mark.parametrize("name", [FREE, CONSTRAINED])
def test_with_noise_four_fifths_of_the_loss_is_recovered_from_the_first_cycle_on(name):
    run = loop(name).run(200)
    assert run.counts["probe"] > 0
    assert run.mean_loss == pytest.approx(run.table["loss"].mean())
    assert 0 < run.mean_loss < 0.2 * loop(name, "two-step").run(200).mean_loss


def test_the_modifiers_are_the_plants_gradients_less_the_models():
    last = loop(FREE).run(25, noise=0).table.iloc[-1]
    setpoints = last[["F_B", "T_R"]].to_dict()
    plant, model = (rto.Simulation(f).solve(setpoints) for f in (case(FREE).plant, case(FREE).model))
    assert last["measured objective"] == pytest.approx(plant.objective)
    assert last["modifier objective"] == pytest.approx(plant.objective - model.objective)
    gradient = (plant.sensitivity("objective", setpoints) - model.sensitivity("objective", setpoints)).iloc[0]
    assert [last[f"modifier d objective / d {name}"] for name in setpoints] == pytest.approx(list(gradient), rel=0.01)


def test_only_the_readings_are_used():
    other = reactor.plant()
    other.block.price["P"] = 2000
    blind = rto.Loop(rto.Case(reactor.model(), plant=other, sensors=reactor.sensors()), adaptation="modifier")
    sent = [run.table[["F_B", "T_R"]] for run in (blind.run(12), loop(FREE).run(12))]
    assert_frame_equal(*sent, rtol=1e-6)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_model_whose_own_optimum_is_on_a_bound(constrained):
    poor = reactor.model(constrained=constrained, kinetics="II")
    far = rto.Case(poor, plant=reactor.plant(constrained=constrained), sensors=reactor.sensors())
    assert_settled(rto.Loop(far, adaptation="modifier").run(35, noise=0, start={"F_B": 4.9, "T_R": 100}))


def test_past_points_alone():
    run = rto.Loop(case(FREE), adaptation={"name": "modifier", "gradients": "past"}).run(25, noise=0)
    assert_settled(run)
    assert "probe" not in set(run.table["status"].iloc[4:])


@pytest.mark.parametrize("name", [FREE, CONSTRAINED])
def test_perturbations_alone(name):
    stage = {"name": "modifier", "gradients": "perturbations", "probe": 0.02}
    table = rto.Loop(case(name), adaptation=stage).run(60, noise=0).table
    assert list(table["status"]) == (["probe"] * 4 + ["implemented"]) * 12
    assert abs(table["loss"].iloc[-1]) < 1e-3 * table["optimal objective"].iloc[-1]


@pytest.mark.parametrize("name", [FREE, CONSTRAINED])
def test_a_change_in_the_plant_is_noticed_and_followed(name):
    run = loop(name).run(50, noise=0, scenario={"A[3]": rto.Step(at=20, to=3.5e12)})
    assert run.table["reason"].iloc[20:24].str.contains("has changed").any()
    assert_settled(run)


def test_a_drifting_plant_is_followed():
    scenario = {"A[3]": lambda t: 2.6745e12 * (1 + 0.004 * t)}
    losses = [
        loop(FREE, kind).run(80, noise=0, scenario=scenario, warmup=30).mean_loss for kind in ("modifier", "two-step")
    ]
    assert losses[0] < 0.1 * losses[1]


def test_a_measured_disturbance_and_a_new_limit_are_followed():
    run = loop(CONSTRAINED).run(
        45, noise=0, scenario={"F_A": rto.Step(at=15, to=2.0)}, overrides={"max_G": rto.Step(at=25, to=0.085)}
    )
    assert run.table["F_A"].iloc[-1] == pytest.approx(2.0)
    assert_settled(run)


def test_an_outlier_and_a_missing_reading_move_nothing():
    faults = [rto.SensorBias(tag="X[P]", size=0.02, start=15, end=16), rto.SensorFailure(tag="X[E]", start=20, end=22)]
    run = rto.Loop(case(FREE), adaptation="modifier", plant=rto.SteadyPlant(faults=faults)).run(25, noise=0)
    reasons = run.table["reason"]
    assert "outlier" in reasons[16]
    assert "cannot give the profit" in reasons[20]
    assert_settled(run, last=11)


@pytest.mark.parametrize("adaptation", ["modifier", "isope"])
def test_a_failed_analyzer_holds_the_plant_until_it_is_mended(adaptation):
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("X[G]", value=0.0, start=15, end=25)])
    table = rto.Loop(case(CONSTRAINED), adaptation=adaptation, plant=plant).run(30).table
    assert table["violation max_G"][15:].max() < 0.002
    assert table.dropped[16:].tolist() == ["X[G]"] * 9 + [""] * 5


def test_probing_dies_down_where_noise_hides_what_it_teaches():
    table = loop("williams-otto-reactor").run(100).table
    assert (table.status[20:] == "probe").mean() <= 0.25


def test_probes_keep_to_the_move_limits():
    limit = {"name": "move-limit", "limits": {"F_B": 0.2, "T_R": 1}}
    run = rto.Loop(case(FREE), adaptation="modifier", analysis=limit).run(40, noise=0)
    assert run.counts["probe"] > 0
    assert (run.table[["F_B", "T_R"]].diff().abs().max() <= [0.2 + 1e-9, 1 + 1e-9]).all()
    assert_settled(run)


def test_the_full_cycle_blames_no_meter_for_the_mismatch():
    run = rto.Loop(case(FREE), adaptation="modifier", full=True).run(25, noise=0)
    assert_settled(run)
    assert not run.readings.isna().any(axis=None)


@pytest.mark.parametrize("adaptation", ["modifier", "isope", {"name": "modifier", "gradients": "perturbations"}])
def test_a_resumed_run_equals_an_unbroken_one(adaptation, tmp_path):
    first, second = (rto.Loop(case(CONSTRAINED), adaptation=adaptation) for _ in range(2))
    first.run(7, out=tmp_path)
    assert_frame_equal(second.run(14, out=tmp_path, resume=True).table, first.run(14).table, check_exact=True)


def explicit(true):
    """Nothing but named expressions: no equations, no parameters, and the wrong curvature."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], initialize=1.0, bounds=(-5, 5))
    a, b = m.u.values()
    m.cost = pyo.Expression(expr=8 * (a - 3) ** 2 + 3 * (b + 2) ** 2 + a * b + 10 if true else a**2 + b**2 + 10)
    m.duty = pyo.Expression(expr=a**2 + b**2 if true else 2 * a - b)
    m.cap = pyo.Constraint(expr=m.duty <= 9)
    return rto.Flowsheet(m, setpoints=[m.u], cost=m.cost, limits=[m.cap])


def dosing(true):
    """A linear model of a plant that saturates, with a waste flow that nothing reveals."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=300.0, bounds=(0, 1000), units=pyo.units.kg)
    m.k = pyo.Param(["y", "waste"], initialize=0.01, mutable=True)
    m.y, m.waste = pyo.Var(initialize=3, units=pyo.units.kg), pyo.Var(initialize=3)
    m.gain = pyo.Constraint(expr=m.y == (10 * (1 - pyo.exp(-m.u / 400)) if true else m.k["y"] * m.u))
    m.loses = pyo.Constraint(expr=m.waste == m.k["waste"] * m.u)
    m.max_waste = pyo.Constraint(expr=m.waste <= 20)
    return rto.Flowsheet(m, setpoints=[m.u], parameters=[m.k], profit=100 * m.y - m.u / 2, limits=[m.max_waste])


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_model_of_expressions_alone(sigma):
    sensors = [rto.Sensor(name, sigma=sigma) for name in ("cost", "duty")]
    run = rto.Loop(rto.Case(explicit(False), plant=explicit(True), sensors=sensors), adaptation="modifier")
    assert_settled(run.run(35, noise=0))


def test_a_linear_model_a_sensor_in_other_units_and_a_limit_that_no_sensor_gives():
    sensors = [rto.Sensor("y", sigma=10, units="g")]
    run = rto.Loop(rto.Case(dosing(False), plant=dosing(True), sensors=sensors), adaptation="modifier").run(20, noise=0)
    assert run.setpoints["u"] == pytest.approx(400 * np.log(5), rel=1e-3)
    assert "cannot give the limit max_waste: none reads waste" in run.warnings[0]


def test_sensors_that_cannot_give_the_cost_are_refused():
    with pytest.raises(rto.InputError, match=r"cannot give the profit.*Add a sensor on it, or on y"):
        rto.Loop(rto.Case(dosing(False), sensors=[rto.Sensor("waste", sigma=1)]), adaptation="modifier")
    with pytest.raises(rto.InputError, match="No reading bears on the cost"):
        rto.Loop(rto.Case(explicit(False), sensors=[rto.Sensor("u[1]", sigma=1)]), adaptation="modifier")


def test_a_cost_that_rests_on_the_doubtful_equations_is_a_warning():
    run = rto.Loop(case(FREE).with_design("AG"), adaptation="modifier").run(2)
    assert "the profit must be inferred through equations with fitted parameters" in run.warnings[0]
    assert not loop(FREE).run(10).warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradients": "perturbation"}, "Did you mean 'perturbations'"),
        ({"radius": 0}, "radius must be"),
        ({"probe": -1}, "probe must be"),
        ({"scales": {"TR": 5}}, "Did you mean 'T_R'"),
        ({"scales": {"T_R": -5}}, "scale of T_R"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rto.InputError, match=message):
        rto.Loop(case(FREE), adaptation={"name": "modifier", **options})


@pytest.mark.parametrize("adaptation", ["modifier", "auto"])
def test_readings_at_which_the_cost_is_undefined_fail_only_their_cycle(adaptation):
    def trickle(leak):
        m = pyo.ConcreteModel()
        m.u, m.y = pyo.Var(initialize=1, bounds=(0.5, 2)), pyo.Var(initialize=0.01)
        m.flow = pyo.Constraint(expr=m.y == leak * m.u**2)
        return rto.Flowsheet(m, setpoints=[m.u], cost=(m.u - 1) ** 2 + 0.1 * pyo.sqrt(m.y))

    noisy = rto.Case(trickle(0.01), plant=trickle(0.002), sensors=[rto.Sensor("y", 0.01)])
    run = rto.Loop(noisy, adaptation=adaptation).run(20)
    failed = run.table.reason[run.table.status == "failed"]
    assert 0 < len(failed) < 20
    assert failed.str.contains("undefined|could not be worked out").all()
    assert run.table.u.between(0.5, 2).all()
