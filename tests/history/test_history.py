import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import rto
from flowsheets import williams_otto_reactor as reactor
from rto.cli import main
from rto.history.patterns import beyond_chance, trend
from rto.model.sensors import noise_of

EXAMPLES = Path(__file__).parents[2] / "examples"
EXPORT, SENSORS = EXAMPLES / "reactor-export.csv", EXAMPLES / "reactor-sensors.csv"
REACTOR = "williams-otto-reactor"
CASE = """
import pyomo.environ as pyo, rto
def case():
    m = pyo.ConcreteModel()
    m.t, m.y, m.a, m.b = pyo.Var(initialize=1), pyo.Var(), pyo.Var(initialize=15), pyo.Var(initialize=0.5)
    m.law = pyo.Constraint(expr=m.y == m.a * (1 - pyo.exp(-m.b * m.t)))
    m.t.setub(10)
    sensors = [rto.Sensor("t", 0), rto.Sensor("y", 1)]
    return rto.Case(rto.Flowsheet(m, disturbances=[m.t], parameters=[m.a, m.b]), sensors=sensors)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("law.py").write_text(CASE)


@pytest.fixture
def unsaved(monkeypatch):
    """Drawing takes most of a command's time."""
    monkeypatch.setattr(rto.HistoryResult, "save", lambda self, folder: folder)


def run(*arguments, data=None, status=0):
    if data is not None:
        Path("data.csv").write_text(data)
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output


def states(flowsheet, sensors, count, noise=1.0, **overrides):
    values = rto.Simulation(flowsheet).solve(overrides).values
    truth = np.array([values[sensor.variable] for sensor in sensors])
    errors = (
        np.random.default_rng(0).normal(size=(count, len(truth)))
        @ np.linalg.cholesky(noise_of(sensors).correlation.toarray()).T
    )
    return pd.DataFrame(truth + noise * errors * noise_of(sensors).sigmas(truth), columns=sensors.tags)


def fine():
    return rto.SensorSet(rto.Sensor(sensor.variable, sensor.sigma / 10) for sensor in reactor.sensors())


def test_the_example_is_what_its_script_writes(monkeypatch):
    monkeypatch.setattr("sys.argv", ["", "again.csv"])
    runpy.run_path(str(EXAMPLES / "make_reactor_export.py"), run_name="__main__")
    assert Path("again.csv").read_text() == EXPORT.read_text()


def test_estimate_finds_the_biased_meter_and_the_drifting_parameter_of_the_example():
    found = run("estimate", REACTOR, EXPORT, "--sensors", SENSORS, "--json", "--out", "out")
    assert (found["gross_errors"], found["drifting"]) == (["FI-103"], ["A[2]"])
    suspect, fresh = found["suspects"]["FI-103"], reactor.FREQUENCY_FACTORS
    assert (suspect["bias"], suspect["verdict"]) == (pytest.approx(2500, rel=0.05), "meter")
    assert suspect["first"].startswith("2024-03-14")
    assert found["trends"]["A[2]"]["slope"] == pytest.approx(-0.25 / 4 * fresh[2], rel=0.1)
    assert found["parameters"]["A[1]"] == pytest.approx(fresh[1], rel=0.01)
    assert not any("mismatch" in warning for warning in found["warnings"])
    assert json.loads(Path("out/result.json").read_text()) == found
    assert pd.read_csv("out/adjustments.csv").query("status == 'gross error'").tag.unique().tolist() == ["FI-103"]


def test_reconcile_lays_the_drift_of_the_example_to_the_model(unsaved):
    found = run("reconcile", REACTOR, EXPORT, "--sensors", SENSORS, "--json")
    assert [tag for tag, row in found["suspects"].items() if row["verdict"] == "meter"] == ["FI-103"]
    assert "Model mismatch" in found["warnings"][0]
    assert "--prior" in found["warnings"][0]
    found = run("reconcile", REACTOR, EXPORT, "--sensors", SENSORS, "--prior", "A[2]=1e15", "--json")
    assert found["gross_errors"] == ["FI-103"]
    assert not any("mismatch" in warning for warning in found["warnings"])


def test_neither_noise_nor_a_biased_meter_is_laid_to_the_model():
    flowsheet, sensors = reactor.flowsheet(), fine()
    problem, data = rto.Estimation(flowsheet, sensors, eliminate=True), states(flowsheet, sensors, 60)
    history = rto.fit_history(problem, data)
    assert "chance" in set(history.suspects.verdict)
    assert history.drifting == []
    assert not any("mismatch" in warning for warning in history.warnings)
    history = rto.fit_history(rto.Reconciliation(flowsheet, sensors), data[:20].assign(F_R=data.F_R + 1000))
    assert history.warnings == ["Suspect meters: F_R (20 of 20 periods)."]


def test_false_alarms_across_periods_stay_within_their_level():
    random, named, drifts = np.random.default_rng(0), 0, 0
    for _ in range(400):
        statistics = pd.DataFrame(np.abs(random.normal(size=(100, 10))))
        named += beyond_chance(statistics.gt(2.8).sum(), statistics, 0.05).any()  # 2.8 is the limit for ten meters.
        drifts += trend(np.arange(20.0), random.normal(size=20), np.ones(20))[2] < 0.05
    assert 0 < named / 400 < 0.05 + 0.022  # Two standard errors.
    assert 0 < drifts / 400 < 0.05 + 0.022


def test_a_model_of_the_wrong_structure_is_blamed_before_the_meters():
    case = rto.load_case("williams-otto-mismatch")
    sensors = rto.SensorSet(rto.Sensor(sensor.variable, relative=0.001) for sensor in case.sensors)
    history = rto.fit_history(rto.Estimation(case.model, sensors, eliminate=True), states(case.plant, sensors, 6))
    assert history.warnings[0].startswith("Model mismatch, rather than a meter")
    assert set(history.table.cause) == {"model"}
    assert "meter" not in set(history.suspects.verdict)


def test_rows_without_times_are_pooled_as_rooney_and_biegler_do_and_a_failed_one_is_recorded():
    data = "t,y\n1,8.3\n2,10.3\n3,19\n50,7\n4,16\n5,15.6\n7,19.8\n"
    found = run("estimate", "law.py", "data.csv", "--json", data=data)
    assert found["parameters"] == pytest.approx({"a": 19.1426, "b": 0.5311}, abs=1e-4)
    assert [row["status"] for row in found["table"].values()] == ["ok"] * 3 + ["failed"] + ["ok"] * 3
    assert "1 of 7 periods failed" in found["warnings"][0]
    assert "All 2 periods failed" in run("reconcile", "law.py", "data.csv", data="t,y\n50,1\n60,1\n", status=1)


def test_one_row_gives_that_one_result(unsaved):
    found = run("reconcile", "law.py", "data.csv", "--set", "a=20", "--json", data="t,y\n2,13\n")
    expected = 20 * (1 - np.exp(-1))
    assert (found["values"]["y"], found["chi_square"]) == pytest.approx((expected, (13 - expected) ** 2))
    found = run("estimate", "law.py", "data.csv", "--set", "b=0.5", "--json", data="Time,t,y\n2024-01-31 08:00,2,13\n")
    assert found["parameters"]["a"] == pytest.approx(13 / (1 - np.exp(-1)))


@pytest.mark.parametrize(
    ("data", "flags"),
    [
        ("t;y\n2;9,481\n", ["--decimal", ","]),
        ("Time,t,y\n01/02/2024 08:00,2,9.481\n", ["--date-order", "dmy"]),
        ("t,y,Quality\n2,9.481,7\n", ["--good-quality", "7"]),
        ("Time,t,y\n2024-01-31,2,9.481\n2024-02-01,2,9.481\n", ["--each-row"]),
        ("Start,End,t,y\n2024-01-31 08:00,2024-01-31 09:00,2,9.481\n", ["--time", "End"]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(unsaved, data, flags):
    assert flags[0] in run("reconcile", "law.py", "data.csv", data=data, status=2)
    found = run("reconcile", "law.py", "data.csv", *flags, "--json")
    assert found.get("latest", found)["chi_square"] == pytest.approx((9.481 - 15 * (1 - np.exp(-1))) ** 2, rel=1e-3)


def test_an_ambiguous_sensor_table_names_its_own_flag(unsaved):
    Path("sensors.csv").write_text("variable;sigma\nt;0\ny;1,500\n")
    arguments = "reconcile", "law.py", "data.csv", "--sensors", "sensors.csv"
    assert "--sensors-decimal ','" in run(*arguments, data="t,y\n2,9.5\n", status=2)
    assert "chi-square" in run(*arguments, "--sensors-decimal", ",")


def test_tags_stay_text_in_the_report_and_the_tables():
    Path("sensors.csv").write_text("variable,tag,sigma\nt,<b>,0.01\ny,=1+1,0.1\ny,$x^$,0.1\n")
    run(
        "reconcile",
        "law.py",
        "data.csv",
        "--sensors",
        "sensors.csv",
        "--out",
        "out",
        data="<b>,=1+1,$x^$\n" + "2,20,9.5\n" * 3,
    )
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert pd.read_csv("out/suspects.csv").tag.tolist() == ["'=1+1"]
    assert set(pd.read_csv("out/periods.csv").gross_errors) == {"'=1+1"}


@pytest.mark.parametrize("name", list(rto.list_cases()))
def test_every_registered_case_reconciles_and_estimates(unsaved, monkeypatch, name):
    case = rto.load_case(name)
    monkeypatch.setattr("rto.cli.common.load_case", lambda _: case)
    states(case.model, case.sensors, 2, noise=0.1).to_csv("data.csv", index=False)
    for command in ["reconcile", "estimate"]:
        found = run(command, name, "data.csv", "--json")
        assert [(row["status"], row["gross_errors"]) for row in found["table"].values()] == [("ok", "")] * 2
        assert max(row["chi_square"] for row in found["table"].values()) < 0.03 * len(case.sensors)
    given = rto.Simulation(case.model).solve().values
    for parameter, estimate in found["parameters"].items():
        assert abs(estimate - given[parameter]) < found["standard_errors"][parameter]
