"""What the adaptation "auto" makes of its own doubt: in its moves, its margins and its bands."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import rto
from rto.loop.adaptation.auto import belief
from tests.loop.test_auto import CONSTRAINED, auto
from tests.loop.toys import blender


def evaporator():
    """Newell and Lee's, with one unknown. Its cost and its purity curve far more than their Lagrangian does."""
    m = pyo.ConcreteModel()
    m.F1, m.F3 = pyo.Var(initialize=8.6, bounds=(0, 20)), pyo.Var(initialize=24, bounds=(0, 100))
    m.F200, m.F2 = pyo.Var(initialize=208, bounds=(0, 400)), pyo.Var(initialize=1.2, bounds=(0, None))
    m.X1, m.X2, m.P2, m.duty = (pyo.Var(initialize=value) for value in (5, 36, 50, 300))
    boiling, vapour = 0.5616 * m.P2 + 0.3126 * m.X2 + 48.43, m.F1 - m.F2
    m.solute = pyo.Constraint(expr=m.F1 * m.X1 == m.F2 * m.X2)
    m.energy = pyo.Constraint(expr=38.5 * vapour == m.duty - 0.07 * m.F1 * (boiling - 40))
    m.heater = pyo.Constraint(expr=m.duty == 0.16 * (m.F1 + m.F3) * (151.5 - boiling))
    m.condenser = pyo.Constraint(expr=38.5 * vapour == 6.3 * (0.507 * m.P2 + 30) / (1 + 45 / m.F200))
    m.purity = pyo.Constraint(expr=m.X2 >= 35.5)
    cost = 16.4 * m.duty + 0.6 * m.F200 + 1.009 * (m.F2 + m.F3) + 0.2 * m.F1 - 4800 * m.F2
    return rto.Flowsheet(m, setpoints=[m.F1, m.F3, m.F200], disturbances=[m.X1], cost=cost, limits=[m.purity])


def test_with_a_trusted_model_the_bands_are_those_of_the_optimum_s_sensitivities(monkeypatch):
    monkeypatch.setattr(belief, "PRIOR", np.append(1.0, np.full(8, 1e-9)))  # Sure that the model is right.
    sensors = [rto.Sensor("X1", 0.01), rto.Sensor("X2", 0.3), rto.Sensor("F2", 0.02), rto.Sensor("P2", 1.0)]
    loop = rto.Loop(rto.Case(evaporator(), sensors=sensors), adaptation={"name": "auto", "back_off": 0})
    last = loop.run(10, noise=0, start="optimum").table.iloc[-1]
    assert last["mismatch"] == 0
    best = rto.Optimization(evaporator()).solve({"X1": last["X1"]})
    slopes = best.sensitivity(["F1", "F3", "F200"], ["X1"])["X1"]
    for name, slope in slopes.items():
        assert last[f"computed {name}"] == pytest.approx(best[name], rel=1e-4)
        assert last[f"sigma {name}"] == pytest.approx(abs(slope) * last["sigma X1"], rel=0.2)


def stripper(steam):
    """The purer the product, the more steam it takes. The best impurity is the root of `steam` / 100."""
    m = pyo.ConcreteModel()
    m.x, m.S = pyo.Var(initialize=1, bounds=(0.5, 2)), pyo.Var(initialize=100)
    m.stripping = pyo.Constraint(expr=m.S * m.x == steam)
    m.t = pyo.Var(range(8), initialize=350)
    m.boiling = pyo.Constraint(range(8), rule=lambda m, i: m.t[i] == 350 + 5 * i - 30 * pyo.log(m.x))
    return rto.Flowsheet(m, setpoints=[m.x], cost=m.S + 100 * m.x)


@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_misses_a_reading_by_far_is_not_trusted_with_its_slope(seed):
    sensors = [rto.Sensor("S", 3.0), *(rto.Sensor(f"t[{i}]", 0.5) for i in range(8))]
    wrong = rto.Case(stripper(140), plant=stripper(100), sensors=sensors)
    # The plant is at its optimum. The model's, at the root of 1.4, would lose 2.8.
    assert auto(wrong).run(1, seed=seed).table.loss[0] < 0.28


def test_no_limit_is_broken_to_widen_the_margin_of_another():
    m = pyo.ConcreteModel()
    m.u, m.k, m.t = pyo.Var(initialize=2, bounds=(0, 10)), pyo.Var(initialize=1), pyo.Var(initialize=2)
    m.heat = pyo.Constraint(expr=m.t == m.k * m.u)
    m.least = pyo.Constraint(expr=m.u >= 2)
    m.hot = pyo.Constraint([1, 2, 3], rule=lambda m, i: m.t <= 2.1 + i / 100)
    furnace = rto.Flowsheet(m, setpoints=[m.u], parameters=[m.k], profit=m.u, limits=[m.least, m.hot])
    table = auto(rto.Case(furnace, sensors=[rto.Sensor("t", 0.3)])).run(8, noise=0).table
    assert not table.filter(like="violation").to_numpy().any()
    assert "too near the limit hot" in table.reason.iloc[-1]


def test_a_new_price_is_followed_at_once():
    table = auto(blender()).run(18, noise=0, overrides={"target": rto.Step(at=15, to=12)}).table
    assert table.u[14] == pytest.approx(5, abs=0.01)
    assert table.u[16] == pytest.approx(6, abs=0.02)


def test_filters_that_are_set_aside_change_nothing_and_are_recalled(monkeypatch, tmp_path):
    every = auto(CONSTRAINED).run(12).table
    monkeypatch.setattr(belief, "_LARGE", 0)
    loop = auto(CONSTRAINED)
    few = loop.run(8, out=tmp_path).table
    assert len(loop.stages[-1].tracker.belief.hypotheses) < 9
    assert_frame_equal(few[["F_B", "T_R"]], every[["F_B", "T_R"]][:8], rtol=1e-3)
    resumed = auto(CONSTRAINED).run(12, out=tmp_path, resume=True).table
    assert_frame_equal(resumed, loop.run(12).table, rtol=1e-5, atol=1e-7)


def test_a_model_that_was_right_for_long_can_still_be_found_wrong(monkeypatch):
    def heater(bend):
        m = pyo.ConcreteModel()
        m.u, m.d, m.t = pyo.Var(initialize=4, bounds=(1, 10)), pyo.Var(initialize=10), pyo.Var(initialize=60)
        m.bend = pyo.Param(initialize=bend, mutable=True)
        m.heat = pyo.Constraint(expr=m.t == m.d + 10 * m.u + m.bend * m.u**2)
        m.hot = pyo.Constraint(expr=m.t <= 67)
        return rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], profit=m.u, limits=[m.hot])

    monkeypatch.setattr(belief, "_LARGE", 0)
    case = rto.Case(heater(0.0), plant=heater(0.0), sensors=[rto.Sensor("t", 0.02), rto.Sensor("d", 0.01)])
    table = auto(case).run(40, scenario={"bend": rto.Step(at=25, to=0.2)}).table
    assert table["violation hot"].gt(0.1).sum() == 2  # One reading could be a spike, so it waits for a second.
    assert table.u[39] == pytest.approx(np.roots([0.2, 10, -57]).max(), abs=0.02)


def kiln(scorching):
    """Hotter is faster, but scorches the product. `scorching` gives the share that is lost."""
    m = pyo.ConcreteModel()
    m.t, m.k = pyo.Var(initialize=1, bounds=(0.5, 4)), pyo.Var(initialize=1, bounds=(0.1, 10))
    m.made, m.lost = pyo.Var(initialize=1), pyo.Var(initialize=0.05)
    m.rate = pyo.Constraint(expr=m.made == m.k * m.t)
    m.scorch = pyo.Constraint(expr=m.lost == scorching(m.t))
    return rto.Flowsheet(m, setpoints=[m.t], parameters=[m.k], profit=m.made * (1 - m.lost) - 0.6 * m.t)


def kiln_case(scorching):
    sensors = [rto.Sensor("made", relative=0.005), rto.Sensor("lost", relative=0.01)]
    return rto.Case(kiln(lambda t: 0.05 * t**2), plant=kiln(scorching), sensors=sensors)


def test_a_meter_that_departs_with_a_long_move_shows_a_wrong_equation():
    run = auto(kiln_case(lambda t: 0.05 * t**3)).run(30)
    assert "second reading of lost" in run.table.reason[1]
    assert "meter-believed" in [warning.kind for warning in run.warnings]
    assert run.table.dropped[3:].eq("").all()
    assert run.setpoints["t"] == pytest.approx(2 ** (1 / 3), abs=0.05)  # The model's optimum is at 1.63.


@pytest.mark.parametrize("fault", [{"value": 0.0}, {"value": 0.2, "end": 2}])
def test_a_dead_meter_or_a_spike_after_a_long_move_is_not_believed(fault):
    plant = rto.SteadyPlant(faults=[rto.SensorFailure("lost", start=1, **fault)])
    run = auto(kiln_case(lambda t: 0.05 * t**2), plant=plant).run(8)
    assert run.table.dropped[1] == "lost"
    assert not run.table.reason.str.contains("believed").any()
    assert run.setpoints["t"] == pytest.approx((8 / 3) ** 0.5, abs=0.05)


def test_an_input_that_the_readings_hardly_show_does_not_widen_the_margins():
    def heater(gain):
        m = pyo.ConcreteModel()
        m.u, m.d, m.t = pyo.Var(initialize=4, bounds=(1, 10)), pyo.Var(initialize=10), pyo.Var(initialize=60)
        m.heat = pyo.Constraint(expr=m.t == 1e-4 * m.d + gain * m.u**1.5)
        m.hot = pyo.Constraint(expr=m.t <= 67)
        return rto.Flowsheet(m, setpoints=[m.u], disturbances=[m.d], profit=m.u, limits=[m.hot])

    table = auto(rto.Case(heater(6), plant=heater(7.5), sensors=[rto.Sensor("t", 0.5)])).run(60).table
    assert table["margin hot"][40:].median() < 2.33 * 0.5 / 2  # One reading alone would need twice that.
