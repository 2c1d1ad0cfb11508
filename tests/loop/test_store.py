import json
import shutil
from pathlib import Path

import pyomo.environ as pyo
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
    (folder / "run.json").write_text(json.dumps(head | {"version": 3}))
    with pytest.raises(rto.InputError, match="Upgrade"):
        rto.load_run(folder)
    with pytest.raises(rto.InputError, match="no stored run"):
        rto.load_run(tmp_path)


def test_a_comparison_pairs_the_cycles():
    runs = {"plain": rto.Loop(bowl_case()).run(300), "again": rto.Loop(bowl_case()).run(300, noise=1.1)}
    row = rto.compare_runs(runs).table.loc["again"]
    assert row.difference == pytest.approx(0.21 * runs["plain"].mean_loss)
    assert row.difference_error == pytest.approx(0.21 * runs["plain"].standard_error)


def test_a_finished_run_stays_until_the_next_is_finished(tmp_path):
    loop = rto.Loop(bowl_case())
    first = loop.run(5, out=tmp_path)
    interrupted(loop, 3, cycles=9, seed=1, out=tmp_path)
    kept = rto.load_run(tmp_path)
    assert_frame_equal(kept.table, first.table)
    assert "being-replaced" in [warning.kind for warning in kept.warnings]
    with pytest.raises(rto.InputError, match="unfinished run, 3 of 9"):
        loop.run(9, out=tmp_path)
    loop.run(9, seed=1, out=tmp_path, resume=True)
    assert_frame_equal(rto.load_run(tmp_path).table, loop.run(9, seed=1).table)
    assert not (tmp_path / "next").exists()


def test_a_kill_while_one_run_replaces_another_leaves_the_new_one(tmp_path):
    loop, old, new = rto.Loop(bowl_case()), tmp_path / "old", tmp_path / "old" / "next"
    loop.run(5, out=old)
    second = loop.run(7, seed=1, out=new)
    (new / "cycles.jsonl").replace(old / "cycles.jsonl")
    assert_frame_equal(rto.load_run(old).table, second.table)
    assert loop.run(8, seed=1, out=old, resume=True).cycles == 8


def test_a_resumed_run_notices_units_sense_stages_signals_and_files(tmp_path):
    class Scale(rto.Stage):
        def __init__(self, factor):
            self._factor = factor

        def step(self, cycle):
            steps.append(cycle.number)
            cycle.setpoints = cycle.setpoints * self._factor * float(file.read_text())

    def run(cycles, units="kg", sense="cost", factor=1.0, price=2.0):
        m = pyo.ConcreteModel()
        m.u, m.k = pyo.Var(bounds=(1, 9), initialize=1), pyo.Var(initialize=2)
        m.y, m.price = pyo.Var(initialize=2, units=pyo.units.kg), pyo.Param(initialize=1, mutable=True)
        m.balance = pyo.Constraint(expr=m.y == m.k * m.u)
        flowsheet = rto.Flowsheet(m, setpoints="u", parameters="k", **{sense: m.u**2 - m.price * m.y})
        case = rto.Case(flowsheet, sensors=[rto.Sensor("u", 0.01), rto.Sensor("y", 0.01, units=units)])
        loop = rto.Loop(case, analysis=Scale(factor))
        return loop.run(cycles, overrides={"price": lambda _: price}, out=tmp_path, resume=True)

    steps, file = [], tmp_path / "factor.txt"
    file.write_text("1")
    run(2)
    for change, named in [("units", "sensors"), ("sense", "model"), ("factor", "stages"), ("price", "overrides")]:
        with pytest.raises(rto.InputError, match=f"own code: {named}"):
            run(4, **{change: {"units": "lb", "sense": "profit"}.get(change, 1.5)})
    assert "unverified-resume" not in [warning.kind for warning in run(4).warnings]
    assert steps == [0, 1, 2, 3]
    file.write_text("2")
    with pytest.raises(rto.InputError, match=r"the file .*factor.txt"):
        run(6)


def named_t2(most=70):
    m = pyo.ConcreteModel()
    m.T2, m.k, m.y = pyo.Var(initialize=60, bounds=(20, 120)), pyo.Var(initialize=1), pyo.Var(initialize=60)
    m.most = pyo.Var()
    m.most.fix(most)
    m.law, m.cap = pyo.Constraint(expr=m.y == m.k * m.T2), pyo.Constraint(expr=m.y <= m.most)
    flowsheet = rto.Flowsheet(m, setpoints=[m.T2], parameters=[m.k], profit=160 * m.y - m.T2**2, limits=[m.cap])
    case = rto.Case(flowsheet, sensors=[rto.Sensor("T2", sigma=0.1), rto.Sensor("y", sigma=0.1)])
    return rto.Loop(case, analysis="significance")


def test_a_setpoint_keeps_its_column_even_in_a_version_1_run(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("run-1-t2"), tmp_path / "run")
    old = rto.load_run(folder).table
    resumed = named_t2().run(6, out=folder, resume=True)
    assert list(resumed.table["T2"]) == pytest.approx([70] * 6, abs=1)
    assert list(resumed.table["recorded T2"][:3]) == pytest.approx(list(old["T2"]), nan_ok=True)
    assert_frame_equal(rto.load_run(folder).table, resumed.table)


def test_where_a_version_1_hash_differs_the_stored_cycles_decide(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("run-1-t2"), tmp_path / "run")
    with pytest.raises(rto.InputError, match="would differ"):
        named_t2(most=75).run(6, out=folder, resume=True)
    assert "unverified-resume" not in [warning.kind for warning in named_t2().run(6, out=folder, resume=True).warnings]


def test_other_words_for_the_same_case_change_nothing(tmp_path):
    def loop(words):
        flowsheet = bowl()
        flowsheet.block.u.doc = words
        return rto.Loop(rto.Case(flowsheet, sensors=bowl_sensors(), description=words))

    loop("first").run(2, out=tmp_path)
    assert loop("second").run(3, out=tmp_path, resume=True).settings["case"] == "second"


def test_an_option_that_is_set_after_the_loop_is_built_is_remarked_on():
    loop = rto.Loop(bowl_case(), analysis="move-filter")
    loop.stages[-1].gain = 0.1
    assert "option-set-late" in [warning.kind for warning in loop.run(1).warnings]


def test_so_is_an_edit_of_the_list_of_stages():
    loop = rto.Loop(bowl_case(), analysis="move-filter")
    assert "option-set-late" not in [warning.kind for warning in loop.run(1).warnings]
    loop.stages.pop()
    assert "stages was set after" in " ".join(loop.run(1).warnings)


def test_version_2_loads_and_resumes(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("run-2"), tmp_path / "run")
    assert rto.load_run(folder).cycles == 3
    assert_frame_equal(named_t2().run(6, out=folder, resume=True).table, named_t2().run(6).table)
