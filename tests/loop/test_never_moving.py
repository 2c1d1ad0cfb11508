"""What a run would have lost with no optimizer, and how profit made off specification counts."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import rto
from tests.loop.toys import bowl_case


class Stay(rto.Stage):
    def step(self, cycle):
        cycle.hold("Never moving.")


def kinds(run):
    return {warning.kind for warning in run.warnings}


def test_the_fixed_loss_is_that_of_the_first_setpoints_as_the_plant_changes():
    run = rto.Loop(bowl_case()).run(10, scenario={"a[2]": rto.Step(at=4, to=3)}, start={"u[1]": 0.5}, warmup=2)
    assert list(run.table["fixed loss"]) == pytest.approx([0.25] * 4 + [1.25] * 6)
    assert run.fixed_loss == pytest.approx(1.0)
    assert "worse-than-fixed" not in kinds(run)


@pytest.mark.parametrize("plant", ["steady", {"name": "lagged", "period": 4, "lag": 2}])
def test_it_equals_the_loss_of_a_loop_that_holds(plant, tmp_path):
    case, scenario = bowl_case(limit=True), {"a[2]": rto.Wander(sigma=0.5, time_constant=3)}
    loop = rto.Loop(case, plant=plant)
    run = loop.run(12, scenario=scenario)
    held = rto.Loop(case, plant=plant, validation=Stay()).run(12, scenario=scenario).table
    assert list(run.table["fixed loss"]) == pytest.approx(list(held["loss"]))
    assert list(run.table["fixed off specification"]) == list(held["violation cap"] > 0)
    loop.run(5, scenario=scenario, out=tmp_path)
    assert_frame_equal(loop.run(12, scenario=scenario, out=tmp_path, resume=True).table, run.table)


def test_a_run_that_does_worse_than_never_moving_says_so():
    run = rto.Loop(bowl_case()).run(20)
    assert run.fixed_loss == pytest.approx(0, abs=1e-12)
    assert "worse-than-fixed" in kinds(run)
    assert "worse-than-fixed" not in kinds(rto.Loop(bowl_case()).run(20, noise=0))


def test_profit_made_off_specification_is_no_gain():
    run = rto.Loop(bowl_case(limit=True)).run(40)
    table = run.table
    beaten = table["true objective"] < table["optimal objective"] - 1e-6
    assert beaten.sum() > 5
    assert (table["loss"][beaten] == 0).all()
    assert np.allclose(table["loss"][~beaten], (table["true objective"] - table["optimal objective"])[~beaten])
    # The first setpoints break the limit throughout, so they are no rival.
    assert run.fixed_loss == 0
    assert "off specification in 40 of 40 cycles" in " ".join(str(run).split())
    assert "worse-than-fixed" not in kinds(run)
