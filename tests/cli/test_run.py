import json
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import rto
from rto.cli import main
from rto.loop.study_file import parse_choice, read_study

ROOT = Path(__file__).parents[2]
BOWL = f"{Path(__file__).parents[1] / 'loop' / 'toys.py'}:bowl_case"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, ["run", *map(str, arguments)])


@pytest.fixture
def undrawn(monkeypatch):
    """Lay the plots out, but skip the slow rendering."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def test_the_summary_and_the_files(run):
    result = run("williams-otto-reactor", "--cycles", 20)
    assert result.exit_code == 0
    assert all(words in result.stdout for words in ("lost profit", "±", "0 held, 0 failed"))
    folder = Path("rto-results/williams-otto-reactor/run")
    expected = rto.Loop(rto.load_case("williams-otto-reactor")).run(20).table
    assert pd.read_csv(folder / "cycles.csv").loss.tolist() == pytest.approx(expected.loss.tolist())
    assert (folder / "report.html").read_text().count("data:image/png") == 3


def test_flags_build_the_same_study_as_python(run, undrawn):
    flags = "--cycles 6 --noise 0 --json --out o --analysis move-limit:limits.u[1]=0.25 --disturb a[1]=step:at=1,to=2"
    result = run(BOWL, *flags.split(), "--fault", "bias:tag=y[2],size=1", "--set", "u[2].ub=4.5", "--start", "u[1]=1")
    assert json.loads(result.stdout)["setpoints"] == pytest.approx({"u[1]": 2, "u[2]": 4.5})
    assert [row["u[1]"] for row in json.loads(result.stdout)["table"]] == pytest.approx([1, 1, 1.25, 1.5, 1.75, 2])


def test_a_study_file_compares_strategies_and_keeps_text_as_text(run, tmp_path, undrawn):
    lines = [
        f"case = '{BOWL}'",
        "cycles = 50",
        '[strategies."=<b>../x"]',
        "[strategies.slow]",
        'analysis = "move-filter"',
    ]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    result = run("study.toml", "--cycles", 30, "--out", "o", "--json")
    assert json.loads(result.stdout)["table"]["slow"]["difference"] < 0
    assert sorted(path.name for path in Path("o").iterdir()) == ["b-x", "comparison.csv", "report.html", "slow"]
    assert rto.load_run("o/slow").cycles == 30
    assert "<b>" not in Path("o/report.html").read_text()
    assert "'=<b>" in Path("o/comparison.csv").read_text()


@pytest.mark.parametrize(
    "path", [*sorted(ROOT.glob("examples/*.toml")), ROOT / "tests/fixtures/study-1.toml"], ids=lambda p: p.stem
)
def test_the_examples_run(run, path, monkeypatch):
    for saver in ("LoopResult", "LoopComparison"):
        monkeypatch.setattr(getattr(rto, saver), "save", lambda _, folder: folder)
    result = run(path, "--cycles", 3, "--warmup", 0)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("case = ", "not valid TOML"),
        ("cycles = 3", "case is missing"),
        ('version = 3\ncase = "splitter"', "Upgrade"),
        ('case = "splitter"\ncylces = 3', "Did you mean 'cycles'"),
        ('case = "splitter"\n[strategies.a]\nseed = 3', "All strategies share seed"),
        (f"case = '{BOWL}'\ncycles = 'many'", "whole number"),
        (f"case = '{BOWL}'\nfull = 'no'", "true or false"),
        (f"case = '{BOWL}'\nscenario = 3", "scenario"),
        (f"case = '{BOWL}'\nmethod = 3", "Unknown method"),
        (f"case = '{BOWL}'\nplant = {{data = 'none.csv'}}", "none.csv"),
        (f"case = '{BOWL}'\nvalidation = {{name = 'steady-state', key_tags = 3}}", "key_tags"),
        (f"case = '{BOWL}'\nanalysis = {{name = 'significance', rule = ['a']}}", "rule"),
    ],
)
def test_a_bad_study_file_gets_a_clear_error(run, tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    result = run("study.toml")
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_study_file_in_another_encoding(tmp_path):
    path, text = tmp_path / "s.toml", 'case = "splitter"\r\ncycles = 3  # at 20 °C\r\n'
    path.write_bytes(text.encode("utf-16"))
    assert read_study(path)["cycles"] == 3
    path.write_bytes(text.encode("cp1252"))
    with pytest.raises(rto.InputError, match="line 2 is not UTF-8"):
        read_study(path)


def test_paths_are_relative_to_the_study_file(tmp_path):
    (tmp_path / "s.toml").write_text('case = "mine.py:build"\n[plant]\ndata = "log.csv"')
    study = read_study(tmp_path / "s.toml")
    assert study["case"] == f"{tmp_path / 'mine.py'}:build"
    assert study["plant"] == {"name": "replay", "data": tmp_path / "log.csv"}


def test_options_in_a_flag():
    choice = parse_choice("gate:key_tags=[T[1],F],limits.fs.x[1,2]=.5,rule=settle,average=false")
    assert choice == {
        "name": "gate",
        "key_tags": ["T[1]", "F"],
        "limits": {"fs.x[1,2]": 0.5},
        "rule": "settle",
        "average": False,
    }


def test_a_killed_run_resumes_to_the_same_table(run, tmp_path, undrawn):
    arguments = ["williams-otto-reactor", "--out", str(tmp_path), "--analysis", "move-filter"]
    command = [sys.executable, "-c", "from rto.cli import main; main()", "run", *arguments, "--cycles", "1000000"]
    with subprocess.Popen(command) as process:
        while not (tmp_path / "run.json").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    cycles = rto.load_run(tmp_path).cycles + 50
    assert run(*arguments).exit_code == 2
    assert run(*arguments, "--cycles", cycles, "--resume").exit_code == 0
    whole = rto.Loop(rto.load_case("williams-otto-reactor"), analysis="move-filter").run(cycles)
    assert_frame_equal(rto.load_run(tmp_path).table, whole.table, check_exact=True)


@pytest.mark.parametrize("period", ['"30min"', "1800"])
def test_a_live_study_is_replayed_at_its_own_period(run, undrawn, period):
    times = pd.date_range("2024-03-01", periods=60, freq="2min", name="time")
    pd.DataFrame(dict.fromkeys(rto.load_case(BOWL).sensors.tags, 1.0), times).to_csv("log.csv")
    live = f'[plant]\nurl = "opc.tcp://127.0.0.1:4840"\nperiod = {period}\n'
    Path("live.toml").write_text(f"version = 2\ncase = '{BOWL}'\n{live}")
    assert run("live.toml", "--replay", "log.csv", "--out", "out").exit_code == 0
    assert len(rto.load_run("out").table) == 4
