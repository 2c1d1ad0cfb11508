import json
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

from rto.cli import COMMANDS, main

REACTOR = "williams-otto-reactor"
CASE = """\
import pyomo.environ as pyo
import rto

def case():
    print("building")
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(initialize=1, bounds=(0, 9)), pyo.Var(initialize=1, bounds=(0, None))
    m.k = pyo.Param(initialize=2, mutable=True)
    m.gain = pyo.Constraint(expr=m.x == m.k * m.u)
    return rto.Case(rto.Flowsheet(m, setpoints=["u"], cost=(m.x - 6) ** 2))
"""


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "my plant.py").write_text(CASE)
    return path


def test_help_loads_no_numerics():
    code = "import sys, rto.cli; rto.cli.main(['--help'], standalone_mode=False); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert set(COMMANDS) <= set(printed)
    assert not {"casadi", "pandas", "scipy", "pyomo.environ", "idaes"} & set(printed)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command):
    assert "Usage:" in run(command, "--help").stdout


def test_every_bundled_case_is_listed():
    cases = json.loads(run("list", "--json").stdout)
    assert {REACTOR, "deisobutanizer", "splitter", "boiler-header", "heat-exchangers", "polyethylene"} <= set(cases)
    assert not [summary for summary in cases.values() if summary.startswith("Cannot")]


def test_optimize_prints_and_writes_the_optimum(tmp_path):
    assert "397.76" in run("optimize", REACTOR, "--out", tmp_path).stdout
    assert json.loads((tmp_path / "result.json").read_text())["setpoints"]["F_B"] == pytest.approx(37_987.9, abs=0.1)
    assert pd.read_csv(tmp_path / "values.csv", index_col=0)["value"]["F_A"] == 14_500


def test_json_is_alone_on_standard_output(file):
    result = run("optimize", file, "--set", "k=3", "--json")
    assert json.loads(result.stdout)["setpoints"] == {"u": pytest.approx(2)}
    assert "building" in result.stderr


def test_a_failed_solve_exits_with_1(file):
    result = run("simulate", file, "--set", "k=-1")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "gain" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["optimise", REACTOR], "Did you mean 'optimize'"),
        (["optimize", "william-otto-reactor"], f"Did you mean '{REACTOR}'"),
        (["optimize", "absent.py"], "no file absent.py"),
        (["optimize", REACTOR, "--set", "F_a=1"], "Did you mean 'F_A'"),
        (["optimize", REACTOR, "--set", "F_A=14,500"], "plain number"),
        (["optimize", REACTOR, "--set", "F_A=nan"], "plain number"),
        (["optimize", REACTOR, "--set", "F_A=1", "--set", "F_A=2"], "two values"),
        (["optimize", REACTOR, "--out", __file__], "a file is in the way"),
    ],
)
def test_bad_input_exits_with_2(words, message):
    result = run(*words)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("m.k * m.u", "m.K * m.u", "line 9: AttributeError"),
        ("def case():", "def case()", "line 4: SyntaxError"),
        ('["u"]', '["v"]', "line 10: Unknown variable 'v'"),
    ],
)
def test_a_mistake_in_a_case_is_shown_at_its_line(file, right, wrong, message):
    file.write_text(CASE.replace(right, wrong))
    result = run("simulate", file)
    assert result.exit_code == 2
    assert f"my plant.py, {message}" in result.stderr
    assert not isinstance(run("--traceback", "simulate", file).exception, SystemExit)
