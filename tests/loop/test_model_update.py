"""The parameter filter and the steady-state data base."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import rto
from rto.loop.update.window_length import best_lengths, expected_error
from tests.loop.toys import bowl_case

SIGMA = 0.1


def line_case(parameters=("a", "b")):
    """y = a + b d. One record determines a alone; a and b need two loads."""
    m = pyo.ConcreteModel()
    m.u, m.d, m.a, m.b, m.y = (pyo.Var(initialize=value) for value in (0.0, 1.0, 1.0, 2.0, 3.0))
    m.b.fix()
    m.line = pyo.Constraint(expr=m.y == m.a + m.b * m.d)
    flowsheet = rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], parameters=parameters, cost=(m.u - m.y) ** 2)
    return rto.Case(flowsheet, sensors=[rto.Sensor("u", 0), rto.Sensor("d", 0), rto.Sensor("y", SIGMA)])


def data_base(case, faults=(), analysis=(), **options):
    update, plant = {"name": "data-base", **options}, rto.SteadyPlant(faults=faults)
    return rto.Loop(case, update=update, plant=plant, analysis=analysis)


class Covariances(rto.Stage):
    def step(self, cycle):
        cycle.record(("first variance", "covariance"), cycle.covariance[0, :2])


def test_the_best_windows_are_those_of_the_folded_normal():
    drifts = np.array([0.05, 0.1, 0.2, 0.5])
    assert list(best_lengths(np.arange(10)[:, None] * drifts, np.ones(4), 10)) == [9, 6, 4, 2]
    assert expected_error(np.array(6.0), 0.1) / 0.1 == pytest.approx(3.8497, abs=1e-4)
    records = np.random.default_rng(0).normal(size=(200_000, 6)) - 0.1 * np.arange(6)
    assert np.abs(records.mean(axis=1)).mean() == pytest.approx(0.38497, rel=0.005)


def test_a_first_order_filter_and_its_variance():
    run = rto.Loop(bowl_case(), update={"name": "filter", "gain": 0.25}, analysis=Covariances()).run(60)
    raw = run.readings["y[1]"]
    expected = list(raw.iloc[:4].expanding().mean())
    for reading in raw.iloc[4:]:
        expected.append(0.75 * expected[-1] + 0.25 * reading)
    assert list(run.table["a[1]"]) == pytest.approx(expected)
    assert run.table["first variance"].iloc[-1] == pytest.approx(SIGMA**2 * 0.25 / (2 - 0.25))


def test_the_filters_window_shortens_only_for_the_parameter_that_drifts():
    loop = rto.Loop(bowl_case(), update="filter", analysis=Covariances())
    last = loop.run(20, noise=0, scenario={"a[1]": lambda t: 1 + 0.2 * SIGMA * t}).table.iloc[-1]
    assert (last["window a[1]"], last["window a[2]"]) == (4, 10)
    assert last["a[1]"] == pytest.approx(1 + 0.2 * SIGMA * 16.5)  # Cycle 19 reads the plant as cycle 18 left it.
    assert last["first variance"] == pytest.approx(SIGMA**2 / 4)


def test_the_data_base_is_least_squares_on_its_last_records():
    scenario = {"d": lambda t: 1 + t % 7, "a": 1.5, "b": 2.5}
    run = data_base(line_case(), analysis=Covariances(), length=5, outliers=False).run(9, scenario=scenario)
    loads, outputs = run.readings[["d", "y"]].iloc[-5:].to_numpy().T
    (b, a), covariance = np.polyfit(loads, outputs, 1, w=np.full(5, 1 / SIGMA), cov="unscaled")
    last = run.table.iloc[-1]
    assert list(last[["a", "b", "d", "u"]]) == pytest.approx([a, b, loads[-1], a + b * loads[-1]])
    assert list(last[["first variance", "covariance"]]) == pytest.approx([covariance[1, 1], covariance[0, 1]])
    assert "cannot determine" in run.table["reason"].iloc[0]
    assert list(run.table["records"]) == [1, 2, 3, 4, 5, 5, 5, 5, 5]


def test_novelty_keeps_one_steady_state_from_filling_the_store():
    """After three loads the plant stays at one. Without the rule, the slope is forgotten."""
    case = line_case()
    case = case.with_design(case.sensors.select(["d", "y"]))
    scenario = {"d": lambda t: min(1 + t, 3), "b": 2.5}
    kept, lost = (data_base(case, length=4, novelty=n).run(12, noise=0, scenario=scenario).table for n in (True, False))
    assert list(kept["stored"]) == [1, 0, 1, 1] + [0] * 8
    assert list(kept[["a", "b"]].iloc[-1]) == pytest.approx([1, 2.5])
    assert "cannot determine" in lost["reason"].iloc[-1]


def test_noise_alone_is_seldom_novel():
    case = line_case(["a"])
    stored = data_base(case.with_design(case.sensors.select(["d", "y"]))).run(150).table["stored"]
    assert 1 <= stored.sum() <= 4


def test_an_outlier_is_left_out_but_a_lasting_change_is_taken():
    scenario = {"d": lambda t: 1 + t, "a": rto.Step(at=12, to=3.0)}
    spike = [rto.SensorBias("y", 2.0, start=6, end=7)]
    table = data_base(line_case(["a"]), spike, length=6).run(20, noise=0, scenario=scenario).table
    assert table["reason"][6].endswith("counting back from the newest: 1.")
    assert list(table["a"][:13]) == pytest.approx([1] * 13)
    assert list(table["a"][15:]) == pytest.approx([3] * 5)
    unguarded = data_base(line_case(["a"]), spike, length=6, outliers=False).run(7, noise=0, scenario=scenario).table
    assert unguarded["a"][6] > 1.3


def test_the_window_shortens_under_drift():
    scenario = {"d": lambda t: 1 + t, "a": lambda t: 1 + 0.2 * SIGMA * t}
    runs = (data_base(line_case(["a"]), adaptive=on).run(12, noise=0, scenario=scenario) for on in (True, False))
    assert [run.table["records"].iloc[-1] for run in runs] == [4, 10]


@pytest.mark.parametrize("update", ["filter", "data-base", "kalman"])
def test_memory_cuts_the_reactors_loss_and_survives_a_resume(update, tmp_path):
    case = rto.load_case("williams-otto-reactor")
    loop, options = rto.Loop(case, update=update), {"warmup": 10}
    whole = loop.run(40, **options)
    assert whole.mean_loss < 0.6 * rto.Loop(case).run(40, **options).mean_loss
    loop.run(20, out=tmp_path, **options)
    resumed = rto.Loop(case, update=update).run(40, out=tmp_path, resume=True, **options)
    assert_frame_equal(resumed.table, whole.table, check_exact=True)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ({"name": "filter", "gain": 0}, "never update"),
        ({"name": "filter", "gain": 2}, "gain must be"),
        ({"name": "data-base", "length": 0}, "length must be"),
        ({"name": "data-base", "novelty": "no"}, "novelty"),
    ],
)
def test_bad_options(update, message):
    with pytest.raises(rto.InputError, match=message):
        rto.Loop(bowl_case(), update=update)


def test_a_data_base_needs_a_method_that_weighs_the_readings():
    with pytest.raises(rto.InputError, match='method "evm"'):
        rto.Loop(bowl_case(), update="data-base", method="least-squares")
