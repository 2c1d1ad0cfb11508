"""Each of a case's scenarios is used by feasibility and selection, or named."""

import pyomo.environ as pyo
import pytest

import rto

SENSORS = [rto.Sensor(name, relative=0.01) for name in ("S", "F", "x")]


def extractor(K, leaks=False):
    m = pyo.ConcreteModel()
    m.S, m.F = pyo.Var(initialize=80, bounds=(10, 400)), pyo.Var(initialize=100)
    m.K, m.x = pyo.Var(initialize=K, bounds=(0.5, 20)), pyo.Var(initialize=0.02, bounds=(0, 1))
    m.lost, m.leak = pyo.Var(initialize=0), pyo.Param(initialize=0.01, mutable=True)
    m.balance = pyo.Constraint(expr=m.F * m.x + m.S * m.K * m.x + (m.lost if leaks else 0) == 0.1 * m.F)
    if leaks:
        m.leaking = pyo.Constraint(expr=m.lost == m.leak * m.F * m.x)
    profit = (50 * m.K * m.x - 0.8) * m.S
    return rto.Flowsheet(m, setpoints=[m.S], disturbances=[m.F], parameters=[m.K], profit=profit)


def left_out(result):
    return [warning for warning in result.warnings if warning.kind == "scenario-left-out"]


def test_a_scenario_counts_although_the_models_parameter_is_out_of_date():
    case = rto.Case(extractor(4), plant=extractor(3.9), sensors=SENSORS, scenarios={"fouled": {"K": 1.5}})
    study = rto.assess_feasibility(case)
    assert study.gain == pytest.approx(rto.assess_feasibility(case, ranges={"K": (1.5, 4)}).gain)
    selection = rto.select_parameters(case)
    assert selection.table.equals(rto.select_parameters(case, points={"nominal": {}, "fouled": {"K": 1.5}}).table)
    assert left_out(study) == left_out(selection) == []


def test_a_scenario_that_the_model_cannot_express_is_named_with_the_reason():
    scenarios = {"fouled": {"K": 1.5, "F": 110}, "drifting": {"F": lambda time: 100 + time}}
    case = rto.Case(extractor(4), plant=extractor(3.9, leaks=True), sensors=SENSORS, scenarios=scenarios)
    study = rto.assess_feasibility(case)
    assert study.gains[["low", "high"]].to_dict("index") == {"F": {"low": 100, "high": 110}}
    for fouled, drifting in (left_out(study), left_out(rto.select_parameters(case))):
        assert "'fouled'" in fouled
        assert "another structure" in fouled
        assert "F changes with time" in drifting
