import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rto
from rto.loop.noise import Noise
from tests.loop.toys import bowl, bowl_case, bowl_sensors


def test_noise_has_the_stated_correlations():
    sensors = rto.SensorSet([rto.Sensor(tag, sigma=1) for tag in "abc"], correlation={("a", "b"): -0.5})
    noise = Noise(sensors, seed=0, scale=2, autocorrelation=0.6)
    draws = np.array([noise[k] for k in range(20_000)])
    assert np.cov(draws.T) == pytest.approx(4 * np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 1]]), abs=0.2)
    assert np.corrcoef(draws[1:, 2], draws[:-1, 2])[0, 1] == pytest.approx(0.6, abs=0.02)
    assert Noise(sensors, 0, 2, 0.6)[1500].tolist() == noise[1500].tolist() == draws[1500].tolist()


def test_signals_combine_in_order():
    loop = rto.Loop(bowl_case())
    scenario = {"a[1]": [0.5, rto.Ramp(start=1, end=3, to=1.5), rto.Step(at=4, to=0)], "a[2]": lambda t: t**2 / 10}
    table = loop.run(5, noise=0, scenario=scenario).table
    assert table["true a[1]"].tolist() == [0.5, 0.5, 1, 1.5, 0]
    assert table["true a[2]"].tolist() == [0, 0.1, 0.4, 0.9, 1.6]
    wander = loop.run(2000, noise=0, scenario={"a[1]": rto.Wander(sigma=0.3, time_constant=2)}).table["true a[1]"]
    assert [wander.mean(), wander.std(), wander.autocorr()] == pytest.approx([1, 0.3, np.exp(-0.5)], abs=0.04)


def test_faults_last_as_long_as_stated():
    faults = [
        rto.SensorBias("y[1]", 0.5, start=1, end=3),
        rto.SensorFailure("y[2]", start=1, end=2),
        rto.SensorFailure("y[2]", value=0, start=2, end=3),
        rto.SensorFailure("y[2]", frozen=True, start=4),
    ]
    loop = rto.Loop(bowl_case(), plant=rto.SteadyPlant(faults=faults))
    readings = loop.run(6, noise=0, scenario={"a[2]": rto.Step(at=3, to=4)}).readings
    assert readings["y[1]"].tolist() == pytest.approx([1, 1.5, 1.5, 1, 1, 1])
    assert readings["y[2]"].tolist() == pytest.approx([2, np.nan, 0, 2, 2, 2], nan_ok=True)
    flaky = rto.SteadyPlant(faults=[rto.SensorFailure("y[1]", probability=0.2)])
    run = rto.Loop(bowl_case(), update="none", plant=flaky).run(2000)
    assert run.readings["y[1]"].isna().mean() == pytest.approx(0.2, abs=0.03)


def test_controllers_hold_the_readings_at_the_setpoints():
    loop = rto.Loop(rto.Case(bowl(), sensors=bowl_sensors(0.3)), update="none")
    run = loop.run(2000, implementation_error=True)
    assert run.readings["u[1]"][1:].to_numpy() == pytest.approx(1)
    assert abs(run.mean_loss - 2 * 0.3**2) < 3 * run.standard_error


def valve(most):
    """The cost is least at a flow of 5, and the flow is the root of the opening."""
    m = pyo.ConcreteModel()
    m.opening = pyo.Var(initialize=9, bounds=(1, most))
    m.flow = pyo.Var(initialize=3)
    m.opening.fix()
    m.law = pyo.Constraint(expr=m.flow**2 == m.opening)
    return rto.Flowsheet(m, setpoints=[m.opening], cost=(m.flow - 5) ** 2)


@pytest.mark.parametrize("setpoint", ["flow", "opening"])
def test_the_plant_goes_to_the_nearest_point_that_it_can_reach(setpoint):
    design = rto.Design([rto.Sensor("flow", sigma=0.1)], setpoints=[setpoint])
    run = rto.Loop(rto.Case(valve(100), plant=valve(16), sensors=design)).run(3, noise=0)
    assert run.readings.flow.tolist() == pytest.approx([3, 4, 4])
    assert run.table.unreached.all()
    assert run.table.reason[0] == f"Not reached: {'flow is 4 for 5' if setpoint == 'flow' else 'opening is 16 for 25'}."


def test_a_window_keeps_the_plant_near_the_optimizers_value():
    plant = valve(100)
    plant.block.law.set_value(plant.block.flow**2 == plant.block.opening / 2)
    design = rto.Design([rto.Sensor("flow", sigma=0.1)], setpoints=["flow"], windows={"opening": 0.28})
    table = rto.Loop(rto.Case(valve(100), plant=plant, sensors=design)).run(2, noise=0).table
    assert table["true flow"].tolist() == pytest.approx([4, 4])


def test_lags_follow_the_exponential():
    plant = rto.LaggedPlant(period=10, interval=0.5, lag=4, delay=2)
    table = rto.Loop(bowl_case(), plant=plant).run(2, noise=0, start={"u[1]": 3}).table
    assert table["true u[1]"].tolist() == pytest.approx(1 + 2 * np.exp(-np.array([8, 18]) / 4))
    times = 0.5 * np.arange(1, 21)
    assert table.loss[0] == pytest.approx(np.mean((2 * np.exp(-np.maximum(times - 2, 0) / 4)) ** 2))


def test_a_longer_period_loses_more_to_a_moving_disturbance():
    def loss(period):
        loop = rto.Loop(bowl_case(), plant=rto.LaggedPlant(period=period, lag=0))
        return loop.run(240 // period, noise=0, scenario={"a[2]": rto.Ramp(end=240, to=4.4)}, warmup=1).mean_loss

    # The setpoints are 1 to `period` samples old, on a slope of 0.01.
    assert [loss(4), loss(12)] == pytest.approx([np.mean(np.arange(1, n + 1) ** 2) * 1e-4 for n in (4, 12)], rel=1e-4)


def test_the_swing_boiler_takes_a_step_in_demand_until_the_header_is_steady():
    case = rto.load_case("boiler-header").with_design("precise-efficiency")
    plant = rto.LaggedPlant(period=20, lag=5, sensor_lag=5)
    run = rto.Loop(case, plant=plant, validation="steady-state").run(12, scenario={"L": rto.Step(at=50, to=100)})
    table = run.table
    assert table.status[3:6].tolist() == ["held"] * 3
    assert "Not steady" in table.reason[3]
    assert table["violation max_load[1]"][3] == pytest.approx(100 - table["l[2]"][3] - table["l[3]"][3] - 43, abs=0.05)
    assert table["violation max_load[1]"].iloc[-1] == 0


@pytest.fixture
def history():
    rng = np.random.default_rng(0)
    a = np.interp(np.arange(400), [180, 220], [1, 3])
    columns = {"u[1]": 0.0, "u[2]": 0.0, "y[1]": rng.normal(a, 0.1), "y[2]": rng.normal(2, 0.2, 400)}
    return pd.DataFrame(columns, pd.date_range("2024-03-01", periods=400, freq="min", tz="Europe/Berlin"))


def test_a_replay_advises_at_steady_states(history, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    history.tz_localize(None).rename_axis("time").to_csv(tmp_path / "history.csv")
    for data in (history, tmp_path / "history.csv"):
        run = rto.Loop(bowl_case(), plant=rto.ReplayPlant(data, every=50), validation="steady-state").run()
        table = run.table
        assert table.status.tolist() == ["held", "advice", "advice", "held", "held", "advice", "advice", "advice"]
        assert table["u[1]"][[2, 7]].tolist() == pytest.approx([history["y[1]"][i - 60 : i].mean() for i in (150, 400)])
        assert str(table.time[0]).startswith("2024-03-01 00:49:00")
        assert np.isnan(run.mean_loss)
    assert "Lost profit" not in run.save(tmp_path).read_text()


def test_advice_is_limited_from_where_the_plant_really_is(history):
    loop = rto.Loop(
        bowl_case(), plant=rto.ReplayPlant(history, every=100), analysis={"name": "move-limit", "limits": {"u[2]": 1}}
    )
    assert loop.run().table["u[2]"].tolist() == pytest.approx([1] * 4)
    with pytest.raises(rto.InputError, match="simulated plant"):
        loop.run(scenario={"a[1]": 2})
    with pytest.raises(rto.InputError, match="from 1 to 4"):
        loop.run(5)


class Rig(rto.Plant):
    def start(self, conditions):
        self.calls, self.sent = 0, []
        return {"u[1]": 0, "u[2]": 0}

    def read(self):
        self.calls += 1
        if self.calls == 2:
            raise TimeoutError("The historian did not answer.")
        return {"u[1]": 0, "u[2]": 0, "y[1]": "Bad" if self.calls == 3 else self.calls, "y[2]": 1}

    def send(self, setpoints):
        self.sent.append(setpoints)
        return "The valve is wide open." if self.calls == 4 else None


def test_a_users_plant():
    loop = rto.Loop(bowl_case(), plant=Rig())
    table = loop.run(4).table
    assert table.status.tolist() == ["implemented", "failed", "held", "implemented"]
    assert loop.plant.sent == [pytest.approx({"u[1]": 1, "u[2]": 2}), pytest.approx({"u[1]": 4, "u[2]": 5})]
    assert (table.stage[1], table.reason[3], table.unreached[3]) == ("plant", "The valve is wide open.", True)


def test_a_first_move_is_limited_from_the_readings_or_not_made():
    class Mute(Rig):
        def start(self, conditions):
            super().start(conditions)

    limit = {"name": "move-limit", "limits": {"u[2]": 0.5}}
    assert rto.Loop(bowl_case(), plant=Mute(), analysis=limit).run(1).setpoints["u[2]"] == pytest.approx(0.5)
    unmetered = rto.Case(bowl(), sensors=bowl_sensors()[2:])
    assert "no present value of u[2]" in rto.Loop(unmetered, plant=Mute(), analysis=limit).run(1).table.reason[0]
