"""The adaptation "auto", against each plant's own optimum and against never moving."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import rto
from benchmarks import published_reactor
from tests.loop.toys import blender, bowl_case

FREE, CONSTRAINED, DYNAMIC = "williams-otto-mismatch", "williams-otto-constrained", "williams-otto-dynamic"
case = cache(rto.load_case)


def auto(subject, **options):
    return rto.Loop(case(subject) if isinstance(subject, str) else subject, adaptation="auto", **options)


def test_with_a_right_model_the_first_move_goes_nearly_all_the_way():
    table = auto(bowl_case()).run(1, noise=0, start={"u[1]": -0.5, "u[2]": 6}).table
    assert table.loss[0] < 0.01 * table["fixed loss"][0]


def test_a_plant_at_its_optimum_is_mostly_left_alone_and_every_cycle_says_why():
    run = auto("williams-otto-reactor").run(40)
    assert run.mean_loss < rto.Loop(case("williams-otto-reactor")).run(40).mean_loss / 4
    assert run.counts["held"] > 25
    assert run.table.reason.str.len().min() > 0


def test_it_finds_the_optimum_that_refitting_misses():
    table = auto(FREE).run(30, noise=0, scenario="high-feed").table
    assert table.loss[-10:].median() < 1.0  # Two-step settles at 10.9.


def test_the_published_benchmark():
    run = auto(published_reactor.case()).run(19, start=published_reactor.START)
    assert run.fixed_loss == pytest.approx(141.5, abs=0.1)
    assert run.fixed_loss + run.table.loss.sum() < 300
    assert run.table.filter(like="violation").to_numpy().max() < 0.005


def test_a_broken_limit_is_left_at_once_and_then_kept():
    table = auto(CONSTRAINED).run(20, scenario="high-feed").table
    assert table["fixed off specification"].all()
    assert table.status[0] == "implemented"
    assert not table.filter(like="violation")[2:].to_numpy().any()


def test_the_back_off_shrinks_with_what_is_learned():
    table = auto(bowl_case(limit=True)).run(40).table
    # The limit's meter has a sigma of 0.2. No filter can do better than the mean of all 40 readings.
    assert 2.33 * 0.2 / 40**0.5 < table["margin cap"].iloc[-1] < 2.33 * 0.2 / 2 < table["margin cap"][0]


@pytest.mark.parametrize("fault", [{"value": 0.0}, {}])
def test_without_its_analyzer_the_plant_stays_on_specification(fault):
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("X[G]", start=12, **fault)])
    table = auto(CONSTRAINED, plant=plant).run(22).table[12:]
    assert table["violation max_G"].max() < 0.001
    assert table.reason.str.contains("X[G]", regex=False).all()


@pytest.mark.parametrize(("code", "start"), [(1e12, 4), (-3.4e38, 0)])
def test_a_huge_error_code_leaves_no_trace(code, start):
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("y", value=code, start=start, end=6)])
    table = auto(blender(), plant=plant).run(10).table
    assert table.dropped[start:6].eq("y").all() and table.dropped[6:].eq("").all()
    assert table.u.iloc[-1] == pytest.approx(5, abs=0.02)


def test_a_sudden_change_is_named_and_followed():
    table = auto(blender()).run(16, scenario={"k": rto.Step(at=9, to=2.5)}).table
    assert "A sudden change in k" in table.reason[10]
    assert table.u.iloc[-1] == pytest.approx(4, abs=0.02)


def test_no_move_is_made_for_less_than_it_costs():
    loop = rto.Loop(bowl_case(), adaptation={"name": "auto", "move_cost": 2.0, "probe": 0})
    assert loop.run(5, noise=0, start={"u[1]": 2}).counts["held"] == 5
    assert loop.run(1, noise=0, start={"u[1]": 4}).counts["held"] == 0


@pytest.mark.parametrize("stages", [{"adaptation": "auto"}, {"update": "kalman"}])
def test_transient_readings_are_used_long_before_a_steady_state(stages):
    plant, scenario = rto.DynamicPlant(period=120, interval=30), {"F_A": rto.Step(at=480, to=2.2)}
    best = rto.Optimization(case(DYNAMIC).plant).solve({"F_A": 2.2})

    def loss(**chosen):
        run = rto.Loop(case(DYNAMIC), plant=plant, **chosen).run(8, scenario=scenario, start="optimum")
        return best.objective - rto.Simulation(case(DYNAMIC).plant).solve({"F_A": 2.2, **run.setpoints})["profit"]

    assert loss(**stages) < loss(validation="steady-state") / 4


@pytest.mark.parametrize(("name", "plant"), [(CONSTRAINED, "steady"), (DYNAMIC, {"name": "dynamic", "period": 120})])
def test_a_resumed_run_equals_an_unbroken_one(name, plant, tmp_path):
    first, second = (auto(name, plant=plant) for _ in range(2))
    first.run(5, out=tmp_path)
    assert_frame_equal(second.run(9, out=tmp_path, resume=True).table, first.run(9).table, rtol=1e-5, atol=1e-7)


class Rig(rto.Plant):
    """A plant that the loop knows only by its readings."""

    def start(self, conditions):
        self._simulation, self._noise = rto.Simulation(case(CONSTRAINED).plant), np.random.default_rng(0)
        self.setpoints = {"F_B": 5.0, "T_R": 82.0}
        return self.setpoints

    def read(self):
        state = self._simulation.solve(self.setpoints)
        return {
            sensor.tag: state[sensor.tag] + self._noise.normal(0, sensor.sigma) for sensor in case(CONSTRAINED).sensors
        }

    def send(self, setpoints):
        self.setpoints = setpoints


def test_on_a_real_plant_across_a_restart(tmp_path):
    auto(CONSTRAINED, plant=Rig()).run(8, out=tmp_path)
    run = auto(CONSTRAINED, plant=Rig()).run(16, out=tmp_path, resume=True)
    state = rto.Simulation(case(CONSTRAINED).plant).solve(dict(run.setpoints))
    assert state["profit"] > 72.5  # The optimum is 75.82, and two-step settles at 70.42.
    assert state["X[A]"] < 0.121 and state["X[G]"] < 0.081


@pytest.mark.parametrize("adaptation", ["auto", "modifier", "isope"])
def test_switches_are_refused_by_name(adaptation):
    m = pyo.ConcreteModel()
    m.on, m.y = pyo.Var(initialize=1, within=pyo.Binary), pyo.Var(initialize=2)
    m.output = pyo.Constraint(expr=m.y == 2 * m.on)
    switched = rto.Case(rto.Flowsheet(m, setpoints=[m.on], profit=m.y), sensors=[rto.Sensor("y", 0.1)])
    with pytest.raises(rto.InputError, match=r'on can only jump\. Use adaptation="two-step"'):
        rto.Loop(switched, adaptation=adaptation)


def test_it_takes_no_other_update():
    with pytest.raises(rto.InputError, match="updates the model by itself"):
        auto(bowl_case(), update="kalman")


def test_a_limit_that_an_upset_breaks_is_left_in_one_move():
    def heater(gain):
        m = pyo.ConcreteModel()
        m.u, m.d, m.T = pyo.Var(initialize=4, bounds=(1, 10)), pyo.Var(initialize=10), pyo.Var(initialize=60)
        m.heat = pyo.Constraint(expr=m.T - m.d == 40 + gain * m.u)
        m.hot = pyo.Constraint(expr=m.T <= 67)
        return rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], profit=m.u, limits=[m.hot])

    wrong = rto.Case(heater(3.0), plant=heater(3.6), sensors=[rto.Sensor("T", 0.2), rto.Sensor("d", 0.1)])
    excess = auto(wrong).run(14, scenario={"d": rto.Step(at=10, to=18)}).table["violation hot"]
    assert excess[10] > 5
    assert not excess[11:].any()


def test_a_late_result_after_a_move_is_news_and_no_gross_error():
    def heater(bend):
        m = pyo.ConcreteModel()
        m.u, m.k = pyo.Var(initialize=3, bounds=(1, 10)), pyo.Var(initialize=1)
        m.q, m.T = pyo.Var(initialize=3), pyo.Var(initialize=60)
        m.made = pyo.Constraint(expr=m.q == m.k * m.u)
        m.heat = pyo.Constraint(expr=m.T - 3 * m.u == 50 + bend * (m.u - 3) ** 2)
        m.hot = pyo.Constraint(expr=m.T <= 67)
        return rto.Flowsheet(m, setpoints=[m.u], parameters=[m.k], profit=m.q, limits=[m.hot])

    wrong = rto.Case(heater(0), plant=heater(0.5), sensors=[rto.Sensor("q", 0.05), rto.Sensor("T", 0.2)])
    run = auto(wrong, plant=rto.SteadyPlant(faults=[rto.Laboratory("T", every=5, delay=3)])).run(12)
    assert run.table["violation hot"][0] > 2
    assert not run.dropped.any()
    assert run.table["violation hot"][8:].max() < 0.5  # The first sample after the move is reported in cycle 8.
    assert "balances-open" in [warning.kind for warning in run.warnings]
