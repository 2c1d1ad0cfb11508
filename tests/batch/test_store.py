import json
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rto
from rto.batch import recheck

POINTS = rto.grid({"a": np.arange(1, 9) / 2, "b": [1.0, 2.25, 4.0]})
FIXTURE = Path(__file__).parents[1] / "fixtures" / "sweep-1"


def stop_after(count):
    def progress(done):
        if done >= count:
            raise KeyboardInterrupt

    return progress


def test_an_interrupted_sweep_resumes_without_redoing_points(parabola, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        rto.sweep(rto.Optimization(parabola()), POINTS, out=tmp_path, progress=stop_after(16))
    assert len(pd.read_parquet(tmp_path / "chunks")) == 16
    counts = []
    result = rto.sweep(rto.Optimization(parabola()), POINTS, out=tmp_path, progress=counts.append)
    assert (result.resumed, counts) == (16, [16, 24])
    pd.testing.assert_frame_equal(result.table, rto.sweep(rto.Optimization(parabola()), POINTS).table)


def test_an_interrupt_that_a_solver_swallows_is_not_stored_as_a_failure(tmp_path):
    def swallowing(_):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        raise rto.SolveError("The solver stopped.")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rto.sweep(swallowing, {"x": [1]}, out=tmp_path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not list(tmp_path.rglob("*.parquet"))


def test_a_damaged_or_foreign_chunk_is_done_again(parabola, tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    whole = rto.sweep(rto.Optimization(parabola()), POINTS, out=ours).table
    rto.sweep(rto.Optimization(parabola(2)), POINTS, out=theirs)
    first, second, _ = sorted((ours / "chunks").iterdir())
    first.write_bytes(first.read_bytes()[:-20])
    shutil.copy(theirs / "chunks" / second.name, second)
    result = rto.sweep(rto.Optimization(parabola()), POINTS, out=ours)
    assert result.resumed == 8
    pd.testing.assert_frame_equal(result.table, whole)


def test_changed_settings_are_refused(parabola, tmp_path):
    rto.sweep(rto.Optimization(parabola()), POINTS[["a"]], out=tmp_path)
    value, bound, limit = parabola(), parabola(), parabola()
    value.block.b = 1 + 1e-12
    bound.block.u.setub(9)
    limit.block.cap.set_value(limit.block.y <= 4)
    changes = [
        *((rto.Optimization(fs), POINTS[["a"]], {}, "model") for fs in (parabola(2), value, bound, limit)),
        (rto.Optimization(parabola()), POINTS[["a"]] + 1e-12, {}, "points"),
        (rto.Optimization(parabola()), POINTS[["a"]], {"outputs": ["y"]}, "outputs"),
        (rto.Simulation(parabola()), POINTS[["a"]], {}, "study"),
    ]
    for problem, points, options, changed in changes:
        with pytest.raises(rto.InputError, match=f"Changed: {changed}"):
            rto.sweep(problem, points, out=tmp_path, **options)


def test_a_changed_loop_is_refused_and_the_same_one_resumes(reactor, tmp_path):
    def run(loop, cycles=2):
        return rto.sweep(loop, {"seed": [0]}, options={"cycles": cycles}, out=tmp_path)

    run(loop := rto.Loop(reactor))
    loop.run(3)
    assert run(loop).resumed == run(rto.Loop(rto.load_case("williams-otto-reactor"))).resumed == 1
    with pytest.raises(rto.InputError, match="Changed: cycles"):
        run(loop, 3)
    with pytest.raises(rto.InputError, match="Changed: case, update"):
        run(rto.Loop(reactor.with_design("8"), update="none"))


def test_a_changed_function_is_refused(tmp_path):
    def scaling(factor):
        return lambda point: {"y": factor * point["x"]}

    rto.sweep(scaling(2), {"x": [1]}, out=tmp_path)
    assert rto.sweep(scaling(2), {"x": [1]}, out=tmp_path).resumed == 1
    for changed in (scaling(3), lambda point: {"y": 2 + point["x"]}):
        with pytest.raises(rto.InputError, match="Changed: function"):
            rto.sweep(changed, {"x": [1]}, out=tmp_path)


def test_a_sweep_that_finished_nothing_can_be_mended(tmp_path):
    with pytest.raises(KeyError):
        rto.sweep(lambda point: {"y": point["X"]}, {"x": [1]}, out=tmp_path)
    assert rto.sweep(lambda point: {"y": point["x"]}, {"x": [1]}, out=tmp_path).table.y[0] == 1


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_resumes(parabola, tmp_path, version):
    shutil.copytree(FIXTURE.with_name(f"sweep-{version}"), tmp_path, dirs_exist_ok=True)
    result = rto.sweep(rto.Optimization(parabola()), POINTS, out=tmp_path)
    assert result.resumed == 16
    assert np.allclose(result.table.u, np.minimum(POINTS.a, 5 - np.sqrt(POINTS.b)), atol=1e-6)


def test_where_a_version_1_digest_differs_the_stored_rows_decide(parabola, tmp_path, monkeypatch):
    def resume(flowsheet, name):
        return rto.sweep(rto.Optimization(flowsheet), POINTS, out=shutil.copytree(FIXTURE, tmp_path / name))

    started, limited = parabola(), parabola()
    started.block.y = 2 + 1e-13  # As another version's solver might leave it.
    limited.block.cap.set_value(limited.block.y <= 4.9)
    result = resume(started, "same")
    assert (result.resumed, result.warnings) == (16, [])
    with pytest.raises(rto.InputError, match=r"Changed: model \(so that .*would differ"):
        resume(limited, "other")
    monkeypatch.setattr(recheck, "SECONDS", 0)
    assert "at 8 of the stored points" in resume(started, "hurried").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps({"format": "rto-sweep", "version": 3}), "Upgrade"), ("{", "damaged"), ("[]", "damaged")],
)
def test_a_newer_or_damaged_store_is_refused(parabola, tmp_path, text, message):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(rto.InputError, match=message):
        rto.sweep(rto.Optimization(parabola()), POINTS, out=tmp_path)
    assert (tmp_path / "sweep.json").read_text() == text
