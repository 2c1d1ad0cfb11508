import inspect

import pytest

import rto
from rto.sweeps.cases import CostStudy, LoopStudy


@pytest.mark.parametrize(("made", "study"), [(rto.Loop, LoopStudy), (rto.Ssdc, CostStudy)])
def test_no_argument_is_lost_when_a_study_is_built_again(reactor, made, study):
    # All that `full` does is to choose stages, and those are kept.
    assert set(study(made(reactor), {}).build) == set(inspect.signature(made).parameters) - {"case", "full"}


def test_each_row_is_the_loop_run_alone(reactor):
    points = rto.grid({"design": [1, 8], "seed": [0, 1], "noise": 0.5, "scenario": "low-feed", "price[P]": 0.32})
    points["plant A[1]"] = 6.5e9
    table = rto.sweep(rto.Loop(reactor), points, options={"cycles": 8, "warmup": 2}).table
    assert table.mean_loss.nunique() == 4
    alone = rto.Loop(reactor.with_design("8")).run(
        8, seed=1, noise=0.5, warmup=2, scenario={"F_A": 12_000, "A[1]": 6.5e9}, overrides={"price[P]": 0.32}
    )
    assert table.mean_loss[3] == pytest.approx(alone.mean_loss, rel=1e-7)
    assert table["last F_B"][3] == pytest.approx(alone.setpoints["F_B"], rel=1e-7)


def test_a_full_loop_stays_full(reactor):
    loop = rto.Loop(reactor, full=True)
    assert rto.sweep(loop, {"cycles": [8]}).table.mean_loss[0] == pytest.approx(loop.run(8).mean_loss, rel=1e-7)


def test_a_loop_keeps_its_stages(reactor):
    class Hold(rto.Stage):
        def __init__(self, feed):
            self.feed = feed

        def prepare(self, problems):
            self._problems = problems

        def step(self, cycle):
            cycle.setpoints = cycle.setpoints * [0, 1] + [self.feed, 0]

    table = rto.sweep(rto.Loop(reactor, analysis=Hold(35_000)), {"cycles": [2, 3]}).table
    assert list(table["last F_B"]) == [35_000, 35_000]
    assert list(table["implemented cycles"]) == [2, 3]


def test_each_row_is_the_ssdc_alone(reactor):
    points = rto.grid({"design": ["installed", "8"], "noise": [1, 2], "price[P]": 0.32})
    table = rto.sweep(rto.Ssdc(reactor), points).table
    alone = rto.ssdc(reactor, design="8", overrides={"price[P]": 0.32})
    assert table.expected_loss[2] == pytest.approx(alone.expected_loss, rel=1e-6)
    assert table.expected_loss[1] == pytest.approx(4 * table.expected_loss[0])


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ({"design": ["1", "9"]}, {}, "Unknown design '9'"),
        ({"scenario": ["low-fed"]}, {}, "Did you mean 'low-feed'"),
        ({"noise": [1, -1]}, {}, "noise must be"),
        ({"seed": [1]}, {}, "a column can be"),
        ({"plant Q": [1]}, {}, "Unknown quantity"),
        ({"noise": [1]}, {"noise": 2}, "both a column"),
        ({"noise": [1]}, {"cycles": 2}, "Unknown option"),
    ],
)
def test_bad_columns_are_refused_before_any_point_runs(reactor, points, options, message):
    done = []
    with pytest.raises(rto.InputError, match=message):
        rto.sweep(rto.Ssdc(reactor), points, options=options, progress=done.append)
    assert not done


def test_a_function_may_fail_or_leave_out_figures():
    def root(point, power):
        if point["x"] < 0:
            raise rto.SolveError("No real root.")
        return {"root": point["x"] ** power} | ({"note": "large"} if point["x"] > 5 else {})

    table = rto.sweep(root, {"x": [-1, 4, 9]}, options={"power": 0.5}).table
    assert list(table.reason) == ["No real root.", "", ""]
    assert list(table.root.fillna(0)) == [0, 2, 3]
    assert list(table.note.fillna("")) == ["", "", "large"]


def test_a_function_may_return_a_result(parabola):
    table = rto.sweep(lambda point: rto.Optimization(parabola()).solve(point), {"a": [2, 6]}).table
    assert list(table.objective) == pytest.approx([4, 32])
    assert list(table.active) == ["", "cap"]


def test_a_programming_error_stops_the_sweep_at_once():
    seen = []
    with pytest.raises(ZeroDivisionError):
        rto.sweep(lambda point: seen.append(point) or {"y": 1 / point["x"]}, {"x": [1, 0, 2, 3]})
    assert len(seen) == 2


@pytest.mark.parametrize("returned", [3, {"y": [1, 2]}, {"x": 2}, {"status": 1}])
def test_what_no_table_can_hold_is_an_error(returned):
    with pytest.raises(TypeError, match="return"):
        rto.sweep(lambda _: returned, {"x": [1]})


def test_what_is_not_a_study_is_refused(reactor):
    for given in (reactor, rto.ssdc, rto.Loop):
        with pytest.raises(rto.InputError, match=r"rto.Ssdc\(case\)"):
            rto.sweep(given, {"noise": [1]})
