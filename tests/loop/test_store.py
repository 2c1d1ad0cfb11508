import json
import shutil
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import rto
from rto.loop import run as running
from rto.loop.store import Store
from tests.loop.toys import bowl, bowl_case, bowl_sensors

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run-1"
FAULTS = [
    rto.SensorFailure("X[G]", probability=0.3),
    rto.SensorFailure("F_A", frozen=True, start=6),
    rto.SensorBias("F_R", 9e3, start=9),
]
LOOPS = {
    "full": {"full": True, "plant": rto.SteadyPlant(faults=FAULTS, autocorrelation=0.5)},
    "lagged": {"plant": rto.LaggedPlant(period=4, lag=2, sensor_lag=1, delay=1), "analysis": "move-filter"},
    "modifier": {"adaptation": "modifier"},
    "filter": {"update": "filter"},
}


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(running, "_CHECKPOINT", 0.0)
    monkeypatch.setattr(running, "_BATCH", 0.0)


def interrupted(loop, after, **options):
    def stop(done):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loop.run(**options, progress=stop)


@pytest.mark.parametrize("name", LOOPS)
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    case = rto.load_case("williams-otto-reactor")
    options = {
        "cycles": 25,
        "scenario": {"A[1]": rto.Wander(sigma=1e8, time_constant=5)},
        "overrides": {"price[P]": rto.Step(at=8, to=0.32)},
        "implementation_error": True,
    }
    loop = rto.Loop(case, **LOOPS[name])
    whole = loop.run(**options)
    interrupted(loop, 11, **options, out=tmp_path)
    with (tmp_path / "cycles.jsonl").open("a") as file:
        file.write('{"columns": ["half a li')
    assert "stopped after 11 of 25" in " ".join(rto.load_run(tmp_path).warnings)
    resumed = rto.Loop(case, **LOOPS[name]).run(**options, out=tmp_path, resume=True)
    for run in (resumed, rto.load_run(tmp_path)):
        assert_frame_equal(run.table, whole.table, check_exact=True)
        assert_frame_equal(run.readings, whole.readings, check_exact=True)
        assert_frame_equal(run.shares, whole.shares)
        assert (run.settings, run.warnings) == (whole.settings, whole.warnings)


def test_a_finished_run_can_be_lengthened(tmp_path):
    loop = rto.Loop(bowl_case())
    loop.run(5, out=tmp_path)
    assert_frame_equal(loop.run(9, out=tmp_path, resume=True).table, loop.run(9).table)


def test_work_is_never_mixed_or_lost_by_accident(tmp_path):
    loop = rto.Loop(bowl_case())
    interrupted(loop, 3, cycles=9, out=tmp_path)
    changed = bowl()
    changed.block.read[1].set_value(changed.block.y[1] == 1.01 * changed.block.a[1])
    other = rto.Loop(rto.Case(bowl(), plant=changed, sensors=bowl_sensors(), description="Bowl"))
    for runner, options, message in [
        (loop, {}, "unfinished run, 3 of 9"),
        (loop, {"resume": True, "seed": 1}, "seed was 0"),
        (loop, {"resume": True, "cycles": 2}, "already holds 3"),
        (other, {"resume": True}, "the case has changed"),
    ]:
        with pytest.raises(rto.InputError, match=message):
            runner.run(**{"cycles": 9, **options}, out=tmp_path)
    with Store(tmp_path).claimed(), pytest.raises(rto.InputError, match="Another run"):
        loop.run(9, out=tmp_path, resume=False)
    assert rto.load_run(tmp_path).cycles == 3
    loop.run(2, seed=1, out=tmp_path, resume=False)
    assert rto.load_run(tmp_path).settings["seed"] == 1


def test_a_memory_that_cannot_be_stored_is_reported_at_once(tmp_path):
    class Hoarder(rto.Stage):
        def step(self, cycle):
            self.kept = cycle

    with pytest.raises(rto.InputError, match="remembers a Cycle"):
        rto.Loop(bowl_case(), analysis=Hoarder()).run(5, out=tmp_path)


def test_version_1_still_loads():
    run = rto.load_run(FIXTURE)
    assert run.table.loss.tolist() == pytest.approx([0, 4, 0], abs=1e-9)
    assert run.settings["scenario"] == {"a[2]": {"name": "step", "at": 1, "to": 4}}


def test_a_newer_or_damaged_run_is_refused(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    (folder / "cycles.jsonl").write_text("")
    with pytest.raises(rto.InputError, match="damaged"):
        rto.load_run(folder)
    head = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(head | {"version": 2}))
    with pytest.raises(rto.InputError, match="Upgrade"):
        rto.load_run(folder)
    with pytest.raises(rto.InputError, match="no stored run"):
        rto.load_run(tmp_path)


def test_a_comparison_pairs_the_cycles():
    runs = {"plain": rto.Loop(bowl_case()).run(300), "again": rto.Loop(bowl_case()).run(300, noise=1.1)}
    row = rto.compare_runs(runs).table.loc["again"]
    assert row.difference == pytest.approx(0.21 * runs["plain"].mean_loss)
    assert row.difference_error == pytest.approx(0.21 * runs["plain"].standard_error)
