import json

import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import rto
from rto.cli import main

matplotlib.use("agg")


@pytest.fixture
def command(tmp_path):
    def run(line):
        return CliRunner().invoke(main, ["sweep", "williams-otto-reactor", "--out", str(tmp_path), *line.split()])

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these sweeps."""
    monkeypatch.setattr("rto.report.drawing.png", lambda *_: b"")


@pytest.mark.usefixtures("no_report")
def test_saved_tables_keep_order_labels_and_text_over_several_blocks(tmp_path):
    points = pd.DataFrame({"x.1": np.arange(70.0)[::-1], "tag": "=<b>"}, pd.Index(range(100, 170), name="run"))
    result = rto.sweep(lambda p: {"y": p["x.1"] / 3, "reason": p["tag"]}, points, out=tmp_path)
    result.save(tmp_path, format="parquet")
    result.save(tmp_path)
    assert list(result.table.y) == list(points["x.1"] / 3)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), result.table)
    text = pd.read_csv(tmp_path / "table.csv", index_col="run")
    pd.testing.assert_series_equal(text.y, result.table.y, rtol=1e-14)
    assert set(text.tag) == {"'=<b>"}
    assert "=&lt;b&gt;" in (tmp_path / "report.html").read_text()


def test_a_line_plot_has_a_line_for_each_setting_and_averages_seeds():
    points = rto.grid({"x": [3, 1, 2], "design": ["a", "b"], "seed": [0, 2]})
    result = rto.sweep(lambda p: {"y": p["x"] * (1 + (p["design"] == "b")) + p["seed"]}, points)
    lines = {line.get_label(): line.get_xydata().tolist() for line in result.plot().axes[0].lines}
    assert lines == {"design = a": [[1, 2], [2, 3], [3, 4]], "design = b": [[1, 3], [2, 5], [3, 7]]}
    with pytest.raises(rto.InputError, match="amounts"):
        result.plot(x="x", y="design")


@pytest.mark.parametrize(
    "points",
    [
        rto.grid({"a": np.linspace(1, 6, 21), "b": np.linspace(1, 9, 17)}),
        rto.sample({"a": (1, 6), "b": (1, 9)}, 512, method="sobol"),
    ],
)
def test_a_contour_plot_outlines_where_a_limit_becomes_active(parabola, points):
    axes = rto.sweep(rto.Optimization(parabola()), points).plot("u").axes[0]
    a, b = axes.collections[-1].get_paths()[0].vertices.T
    assert len(a) > 10
    assert np.median(np.abs(a - (5 - np.sqrt(b)))) < 0.1
    assert axes.get_legend().get_texts()[0].get_text() == "cap becomes active"


def test_the_command_sweeps_resumes_refuses_and_restarts(command, tmp_path, reactor):
    line = "--vary F_A=12000:16000:3 --set price[P]=0.31 --json"
    rows = json.loads(command(line).stdout)["table"]
    optimum = rto.Optimization(reactor.model).solve({"F_A": 14_000, "price[P]": 0.31})
    assert rows[1]["objective"] == pytest.approx(optimum.objective)
    assert pd.read_csv(tmp_path / "table.csv").F_B[1] == pytest.approx(optimum["F_B"])
    assert "data:image/png" in (tmp_path / "report.html").read_text()
    refused = command("--vary F_A=1,2")
    assert (refused.exit_code, "--restart" in refused.stderr) == (2, True)
    assert json.loads(command(line).stdout)["resumed"] == 3
    failed = command("--vary F_A=-50000 --restart")
    assert (failed.exit_code, "Every point failed" in failed.stderr) == (1, True)


@pytest.mark.usefixtures("no_report")
def test_the_command_crosses_a_file_with_samples(command, tmp_path):
    (tmp_path / "points.csv").write_text("design;noise\n1;0.5\n8;1\n")
    done = command(f"--study ssdc --points {tmp_path}/points.csv --vary price[P]=0.29:0.31 --samples 2 --json")
    table = pd.DataFrame(json.loads(done.stdout)["table"])
    assert list(table.design) == ["1", "1", "8", "8"]
    assert list(table["price[P]"]) == 2 * list(rto.sample({"p": (0.29, 0.31)}, 2).p)


@pytest.mark.usefixtures("no_report")
def test_the_command_runs_loops_over_seeds(command, reactor):
    rows = json.loads(command("--study run --design 8 --vary seed=4:5 --cycles 3 --json").stdout)["table"]
    assert rows[1]["mean_loss"] == pytest.approx(rto.Loop(reactor.with_design("8")).run(3, seed=5).mean_loss)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Say what to sweep"),
        ("--vary F_A=1:2", "LOW:HIGH:COUNT"),
        ("--vary F_A=1,nan", "LOW:HIGH:COUNT"),
        ("--vary F_A=1:2:99999999999", "more than"),
        ("--vary F_A=1,2 --set F_A=3", "given twice"),
        ("--vary F_A=1,2 --cycles 3", "does not apply"),
        ("--vary F_A=1,2 --seed 3", "nothing to act on"),
        ("--points nowhere.csv", "nowhere.csv: Cannot open it"),
    ],
)
def test_the_command_refuses_bad_input(command, line, message):
    done = command(line)
    assert done.exit_code == 2
    assert message in done.stderr


POINTS = pd.DataFrame({"F_A": [14000.0, 15000.5], "price[P]": [0.3, 0.31]})
SAVED = {
    "UTF-16 with tabs": lambda path: POINTS.to_csv(path, sep="\t", encoding="utf-16", index=False),
    "decimal commas": lambda path: POINTS.to_csv(path, sep=";", decimal=",", index=False),
    "a title and gaps": lambda path: path.write_text("My points,,\n\nF_A,price[P],\n14000,0.3,\n,,\n15000.5,0.31,\n"),
    "remarks": lambda path: POINTS.assign(Notes=["low", ""]).to_csv(path, index=False),
    "Excel": lambda path: POINTS.to_excel(path, index=False),
    "Parquet": POINTS.to_parquet,
}


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("form", SAVED)
def test_points_are_read_however_they_were_saved(command, tmp_path, form):
    SAVED[form](path := tmp_path / ("points.xlsx" if form == "Excel" else "points"))
    table = pd.DataFrame(json.loads(command(f"--points {path} --json").stdout)["table"])
    assert table[list(POINTS)].to_numpy().tolist() == POINTS.to_numpy().tolist()


@pytest.mark.usefixtures("no_report")
def test_an_unclear_mark_in_the_points_is_asked_for(command, tmp_path):
    (path := tmp_path / "points.csv").write_text("F_A;seed\n14,500;3\n")
    assert "--points-decimal" in command(f"--study run --points {path}").stderr
    (row,) = json.loads(command(f"--study run --cycles 2 --points {path} --points-decimal . --json").stdout)["table"]
    assert (row["F_A"], row["seed"], row["status"]) == (14_500, 3, "ok")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("F_A,V\n1,2\n3,oops\n", "Row 3: V must be a finite number; got 'oops'"),
        ("F_A,design\n1,\n", "Row 2: design must be a name"),
        ("F_A,F_A\n1,2\n", "Column 2 needs a name of its own"),
        (",F_A\n0,2\n", "Column 1 needs a name of its own"),
        ("seed\n1\n2.5\n", "Row 3: seed must be a whole number"),
        ("F_A\n", "no points"),
    ],
)
def test_a_bad_table_of_points_is_refused(command, tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text)
    done = command(f"--points {path}")
    assert (done.exit_code, message in done.stderr) == (2, True)
