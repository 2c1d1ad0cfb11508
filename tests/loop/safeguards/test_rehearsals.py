"""Simulated plants do what a control system does, and the loop meets it as it would on a real one."""

import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import rto
from tests.loop.toys import blender, bowl_case

TRUE = {"noise": 0, "scenario": {"k": 1.25}}


def steady(*faults, case=None, **stages):
    return rto.Loop(case or blender(), plant=rto.SteadyPlant(faults=faults), **stages)


def test_each_laboratory_sample_is_used_once_at_its_own_operating_point():
    limit = {"name": "move-limit", "limits": {"u": 1}}
    run = steady(rto.Laboratory("y", every=2, delay=5), analysis=limit).run(14, **TRUE)
    used = run.table[run.table.status == "implemented"]
    assert used.index.tolist() == [5, 7, 9, 11, 13]
    assert used["sampled at u"].tolist() == pytest.approx([2, 2, 2, 3, 4])
    assert used.u.tolist() == pytest.approx([3, 4, 5, 6, 7])
    assert used.k.tolist() == pytest.approx([1.25] * 5)
    assert run.readings.y.count() == 5


def test_samples_of_different_times_wait_for_each_other():
    labs = rto.Laboratory("y[1]", every=6, delay=1), rto.Laboratory("y[2]", every=6, delay=2, start=1)
    table = steady(*labs, case=bowl_case()).run(11, noise=0, scenario={"a[2]": 4}).table
    assert table.index[table.status == "implemented"].tolist() == [3, 9]
    assert table["u[2]"][3] == pytest.approx(5)


def test_a_sample_from_a_transient_is_left_out():
    plant = rto.LaggedPlant(period=100, lag=4, faults=[rto.Laboratory("y", start=50, every=155, delay=110)])
    table = rto.Loop(blender(), plant=plant, validation="steady-state").run(6, **TRUE).table
    # Samples at times 50, 205 (just after the move at 200) and 360.
    assert table.status.tolist() == ["held", "held", "implemented", "held", "held", "implemented"]
    assert table.k.dropna().tolist() == pytest.approx([1.25] * 2)


def test_operators_refusals_and_a_frozen_link():
    faults = [
        {"name": "manual", "setpoint": "w", "value": 4, "end": 2},
        rto.RefusedMoves(start=2, end=3),
        rto.FrozenLink(start=3, end=5),
    ]
    table = steady(*faults).run(6, **TRUE).table
    assert table.status.tolist() == ["implemented", "implemented", "failed", "held", "held", "implemented"]
    assert table["true w"].tolist() == pytest.approx([4] * 5 + [8])
    assert table["true u"].tolist() == pytest.approx([14.5 / 2.5625] + [16.5 / 2.5625] * 4 + [8])


def test_operators_limits_and_a_loop_that_is_switched_off():
    limits = rto.OperatorLimit("u", high=5, end=1), {"name": "limit", "of": "cap", "high": 7.5, "start": 1, "end": 2}
    table = steady(*limits, *(rto.ManualSetpoint(name, start=2, end=3) for name in "uw")).run(4, **TRUE).table
    assert table.status.tolist() == ["implemented", "implemented", "advice", "implemented"]
    assert table.u.tolist() == pytest.approx([5, 6, 8, 8]) and table["true u"].tolist() == pytest.approx([5, 6, 6, 8])


@pytest.mark.parametrize("update", ["fit", "kalman"])
def test_a_resumed_rehearsal_equals_an_unbroken_one(update, tmp_path):
    loop = steady(rto.Laboratory("y", every=3, delay=4), rto.ManualSetpoint("w", start=5, end=9), update=update)
    loop.run(6, out=tmp_path, scenario={"k": 1.25})
    resumed = loop.run(14, out=tmp_path, resume=True, scenario={"k": 1.25})
    assert_frame_equal(resumed.table, loop.run(14, scenario={"k": 1.25}).table)


def test_a_delay_that_is_not_rehearsed_is_reported():
    assert "delay-not-simulated" in [warning.kind for warning in rto.Loop(blender("4h")).run(1).warnings]


def test_a_key_reading_holds_the_plant_and_a_spare_one_does_not():
    m = pyo.ConcreteModel()
    m.u, m.k = pyo.Var(initialize=1, bounds=(0, 10)), pyo.Var(initialize=1)
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == m.k)
    flowsheet = rto.Flowsheet(m, setpoints=[m.u], parameters=[m.k], cost=(m.u - m.y) ** 2)
    case = rto.Case(flowsheet, sensors=[rto.Sensor("y", 0.01, tag="analyzer"), rto.Sensor("y", 0.5, tag="guess")])
    assert steady(rto.SensorFailure("guess"), case=case).run(3).counts["implemented"] == 3
    table = steady(rto.SensorFailure("analyzer", start=2), case=case).run(4).table
    assert table.status.tolist() == ["implemented"] * 2 + ["held"] * 2 and "Without analyzer" in table.reason[2]
    # A filter may go on for a while from what it knows.
    table = steady(rto.SensorFailure("analyzer", start=2), case=case, update="kalman").run(14).table
    assert table.status.tolist() == ["implemented"] * 12 + ["held"] * 2 and "Without analyzer" in table.reason[12]
