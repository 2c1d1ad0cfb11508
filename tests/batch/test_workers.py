"""These start real processes: local workers, and `dask scheduler` and `dask worker` on loopback."""

import json
import os
import pickle
import runpy
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager

import pandas as pd
import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client

import rto
from rto.batch.digest import digest
from rto.model import pickling
from rto.model.snapshot import snapshot_of

posix = pytest.mark.skipif(os.name != "posix", reason="Sends signals.")

# No __main__ guard, and a model that needs a module beside the script.
SCRIPT = """
import sys
import rto
from plant import flowsheet

print("started", flush=True)
points = rto.sample({"a": (1, 2)}, 48)

def pause(done):
    if done == 8:
        print("stored", flush=True)
        sys.stdin.read()

rto.sweep(rto.Optimization(flowsheet()), points, workers=2, out="store", progress=pause)
"""
PLANT = """
import pyomo.environ as pyo
import rto

def flowsheet():
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=1, mutable=True)
    m.u = pyo.Var(initialize=0)
    m.cost = pyo.Expression(rule=lambda m: (m.u - m.a) ** 2)
    return rto.Flowsheet(m, setpoints=[m.u], cost=m.cost)

def double(point):
    return {"y": 2 * point["x"]}
"""


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def running(*arguments, **options):
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def dying_once(folder):
    """A study that logs its points, and kills its process the first time that it meets x = 3."""

    def study(point):
        (folder / f"{point['x']} in {os.getpid()}").touch()
        if point["x"] == 3 and len(list(folder.glob("3 in *"))) == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return {"y": point["x"] ** 2}

    return study


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    file = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {"cwd": folder, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        stack.enter_context(
            running("-m", "dask", "scheduler", *local, "--port", 0, "--scheduler-file", file, **options)
        )
        until(lambda: file.exists() and file.read_text().strip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            worker = ["worker", address, *local, "--nthreads", 2, "--no-nanny", "--local-directory", folder]
            stack.enter_context(running("-m", "dask", *worker, **options))
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


def test_results_do_not_depend_on_the_workers(reactor, scheduler):
    points = rto.sample({"F_A": (12e3, 17e3), "price[P]": (0.2, 0.5)}, 200)
    points.loc[17, "F_A"] = -5e4
    problem = rto.Optimization(reactor.model)
    here = rto.sweep(problem, points).table
    assert list(here.index[here.status == "failed"]) == [17]
    pd.testing.assert_frame_equal(rto.sweep(problem, points, workers=scheduler).table, here, rtol=1e-7)


def test_loops_draw_the_same_noise_on_a_cluster_and_the_client_stays_open(reactor, scheduler):
    arguments = {"study": rto.Loop(reactor), "points": {"seed": range(4)}, "options": {"cycles": 5}}
    with Client(scheduler, set_as_default=False) as client:
        there = rto.sweep(**arguments, workers=client).table
        assert client.submit(abs, -1).result() == 1
    pd.testing.assert_frame_equal(there, rto.sweep(**arguments).table, rtol=1e-6)


def test_a_worker_unpacks_the_study_once(scheduler):
    calls = []

    def study(_):
        calls.append(None)
        return {"process": os.getpid(), "call": len(calls)}

    for _, rows in rto.sweep(study, {"x": range(12)}, workers=scheduler).table.groupby("process"):
        assert sorted(rows.call) == list(range(1, len(rows) + 1))


def test_a_module_that_only_the_client_has_travels_to_the_cluster(scheduler, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(PLANT)
    monkeypatch.syspath_prepend(tmp_path)
    assert rto.sweep(__import__("only_here").double, {"x": [4]}, workers=scheduler).table.y[0] == 8


def test_workers_solve_the_problem_as_it_was_built(parabola, scheduler):
    flowsheet = parabola()
    problem = rto.Optimization(flowsheet)
    flowsheet.block.b = 4
    assert rto.sweep(problem, {"a": [2]}, workers=scheduler).table.y[0] == pytest.approx(3)
    flowsheet.block.balance.set_value(flowsheet.block.y == 2 * flowsheet.block.u)
    assert rto.sweep(problem, {"a": [2]}, workers=scheduler).table.y[0] == pytest.approx(3)


def test_a_programming_error_on_a_worker_stops_the_sweep_with_work_under_way(scheduler):
    for workers, pause in ((2, 3600), (scheduler, 0.01)):
        counts = []
        with pytest.raises(ZeroDivisionError):
            rto.sweep(
                lambda point, pause=pause: {"y": 1 / point["x"], "slept": time.sleep(pause)},
                {"x": range(5000)},
                workers=workers,
                progress=counts.append,
            )
        assert counts[-1] < 2500


@posix
def test_a_killed_local_worker_is_replaced(tmp_path):
    table = rto.sweep(dying_once(tmp_path), {"x": range(6)}, workers=2).table
    assert list(table.y) == [0, 1, 4, 9, 16, 25]
    assert sorted(file.name[0] for file in tmp_path.iterdir()) == list("0123345")


@posix
def test_a_killed_dask_worker_loses_nothing(scheduler, tmp_path):
    table = rto.sweep(dying_once(tmp_path), {"x": range(6)}, workers=scheduler).table
    assert list(table.y) == [0, 1, 4, 9, 16, 25]
    assert len(list(tmp_path.glob("3 in *"))) == 2


@posix
def test_a_killed_script_takes_its_workers_along_and_resumes(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"cwd": tmp_path, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with running("script.py", **pipes) as client:
        assert [client.stdout.readline(), client.stdout.readline()] == ["started\n", "stored\n"]
        workers = [child for child in psutil.Process(client.pid).children() if "--process-name" in child.cmdline()]
    assert len(workers) == 2

    def has_ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(has_ended, workers)))
    problem = rto.Optimization(runpy.run_path(str(tmp_path / "plant.py"))["flowsheet"]())
    result = rto.sweep(problem, rto.sample({"a": (1, 2)}, 48), out=tmp_path / "store")
    assert result.resumed == 8
    assert list(result.table.u) == pytest.approx(list(result.table.a))


def test_what_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(rto.InputError, match="cannot be sent to workers"):
        rto.sweep(lambda _: {"locked": lock.locked()}, {"x": [1]}, workers=2)


def test_a_modellers_own_units_travel(scheduler):
    pyo.units.load_definitions_from_strings(["doubloon = [treasure]", "chest = 400 * doubloon"])
    unit = pyo.units.chest / pyo.units.hour

    def study(_):
        return {"rate": pyo.units.convert_value(1, unit, pyo.units.doubloon / pyo.units.minute)}

    assert rto.sweep(study, {"x": [1]}, workers=scheduler).table.rate[0] == pytest.approx(400 / 60)


@pytest.mark.parametrize("name", ["heat-exchangers", "williams-otto-plant"])
def test_idaes_blocks_and_expanded_arcs_travel_unchanged(name):
    model = snapshot_of(rto.load_case(name).model).flowsheet
    assert digest(pickle.loads(pickling.dumps(model))) == digest(model)
