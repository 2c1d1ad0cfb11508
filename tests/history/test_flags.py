"""`rto reconcile` and `rto estimate` offer what the library does, with the same answers."""

import inspect
import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import rto
from rto.cli import estimate, main, reconcile

CASE = """
import pyomo.environ as pyo, rto
def case():
    m = pyo.ConcreteModel()
    m.t, m.y, m.z = pyo.Var(initialize=1), pyo.Var(), pyo.Var()
    m.a, m.b = pyo.Var(initialize=15), pyo.Var(initialize=0.5)
    m.law = pyo.Constraint(expr=m.y == m.a * (1 - pyo.exp(-m.b * m.t)))
    m.pipe = pyo.Constraint(expr=m.y - m.z == 0)
    sensors = [rto.Sensor("t", 0), rto.Sensor("y", 1), rto.Sensor("z", 1)]
    return rto.Case(rto.Flowsheet(m, disturbances=[m.t], parameters=[m.a, m.b]), sensors=sensors)
"""
DATA = pd.DataFrame(
    {"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8], "z": [7.1, 12.4, 17.2, 17.5, 16.9, 18.1]}
)


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rto.HistoryResult, "save", lambda self, folder: folder)  # Drawing is slow.
    Path("law.py").write_text(CASE)
    DATA.to_csv("data.csv", index=False)
    return runpy.run_path("law.py")["case"]()


def run(command, flags, status=0):
    result = CliRunner().invoke(main, [command, "law.py", "data.csv", *flags.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in flags else result.output


@pytest.mark.parametrize(("command", "problem"), [(reconcile, rto.Reconciliation), (estimate, rto.Estimation)])
def test_every_option_of_the_library_has_a_flag(command, problem):
    functions = problem, rto.read_data, rto.screen, rto.fit_history
    options = {name for function in functions for name in inspect.signature(function).parameters}
    flags = {parameter.name for parameter in command.command.params}
    assert {name for name in options if not {name, name.removesuffix("s")} & flags} == {
        *("flowsheet", "problem", "source", "progress")
    }


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--scale-sigmas", {"scale_sigmas": True}),
        ("--method box-draper", {"method": "box-draper"}),
        ("--no-eliminate --bound b=0.7: --prior a=18:0.5", {"bounds": {"b": (0.7, None)}, "prior": {"a": (18, 0.5)}}),
        ("--scale-sigmas --equation law", {"scale_sigmas": True, "equations": ["law"]}),
    ],
)
def test_the_flags_of_an_estimation_give_the_library_s_answer(case, flags, options):
    expected = rto.Estimation(case.model, case.sensors, **options).solve(DATA)
    found = run("estimate", f"{flags} --intervals profile --level 0.9 --json")
    assert found["parameters"] == pytest.approx(expected.parameters.to_dict())
    assert found["intervals"]["a"] == pytest.approx(expected.intervals(0.9, "profile").loc["a"].to_dict(), rel=1e-4)


def test_an_earlier_estimate_is_the_prior_of_the_next(case):
    run("estimate", "--scale-sigmas --out first")
    Path("data.csv").write_text("t,y,z\n3,15,16\n")
    first = rto.Estimation(case.model, case.sensors, scale_sigmas=True).solve(DATA)
    expected = rto.Estimation(case.model, case.sensors, prior=first).solve({"t": 3, "y": 15, "z": 16})
    assert run("estimate", "--prior-from first --json")["parameters"] == pytest.approx(expected.parameters.to_dict())


def test_a_loss_takes_constants_and_a_period_can_be_diagnosed(case):
    Path("data.csv").write_text("t,y,z\n2,9.5,19.5\n")
    expected = rto.Reconciliation(case.model, case.sensors, robust=("huber", 3)).solve({"t": 2, "y": 9.5, "z": 19.5})
    found = run("reconcile", "--robust huber:3 --diagnose nodes --diagnose biases --json")
    assert found["chi_square"] == pytest.approx(expected.chi_square)
    assert found["biases"]["z"]["size"] == pytest.approx(19.5 - 15 * (1 - np.exp(-1)))
    assert "\nNodes\n" in run("reconcile", "--diagnose nodes")


def test_the_columns_of_a_long_table_can_be_named():
    Path("data.csv").write_text("Unit,Point,Raw,Mean,Status\nA,t,0,2,Bad\nA,y,0,9.5,Bad\nA,z,0,9.5,Bad\n")
    found = run("reconcile", "--tag Point --value Mean --no-quality --no-time --json")
    assert found["chi_square"] == pytest.approx(2 * (9.5 - 15 * (1 - np.exp(-1))) ** 2)


def test_screening_and_the_steady_state_test_take_their_options(case):
    noise = np.random.default_rng(0).normal(size=(2, 200))
    times = pd.date_range("2024-01-31", periods=200, freq="min", name="time")
    data = pd.DataFrame({"t": 2.0, "y": 9.5 + noise[0], "z": 9.5 + noise[1]}, times)
    data.loc[times[100:106], "z"] = 11.0
    data.to_csv("data.csv")
    options = {"frozen": {"z": 4}, "low_pass": {"y": "2min"}, "test": rto.BandTest(window=40, width=8)}
    read = rto.read_data("data.csv", storage="sampled")
    expected = rto.fit_history(rto.Reconciliation(case.model, case.sensors), read, **options)
    flags = "--frozen z=4 --low-pass y=2min --test band --window 40 --test-option width=8 --storage sampled --json"
    assert run("reconcile", flags)["readings"] == expected.to_dict()["readings"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--bound b=3", "NAME=LOW:HIGH"),
        ("--scale-sigmas --eliminate", "--eliminate and --robust"),
        ("--seed 3", "--intervals bootstrap"),
        ("--prior-from law.py", "is not one"),
        ("--test-option dead_bend=1", "dead_band"),
        ("--solver-option max_itr=3", "max_itr"),
        ("--robust hubber", "huber"),
    ],
)
def test_a_bad_flag_is_named(flags, words):
    assert words in run("estimate", flags, status=2)
