"""A wrong model must not get sound meters accused, and must not hide a bad one."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import rto
from rto.fitting.rivals import is_balance
from rto.model.sensors import noise_of


def read(case, count):
    values = rto.Simulation(case.plant).solve().values
    truth = values[[case.aliases.get(sensor.variable, sensor.variable) for sensor in case.sensors]].to_numpy()
    covariance = noise_of(case.sensors).covariance(truth).toarray()
    return pd.DataFrame(
        np.random.default_rng(0).multivariate_normal(truth, covariance, count), columns=case.sensors.tags
    )


def accused(history):
    return list(history.suspects.query("verdict == 'meter'").index)


def test_a_column_with_too_few_trays_accuses_no_analyzer_but_still_finds_a_bad_thermometer():
    case = rto.load_case("deisobutanizer")
    problem, data = rto.Reconciliation(case.model, case.sensors), read(case, 2)
    history = rto.fit_history(problem, data)
    assert history.gross_errors
    assert accused(history) == []
    assert history.warnings[0].startswith("Model mismatch")
    assert accused(rto.fit_history(problem, data.assign(T18=data.T18 + 5))) == ["T18"]


def test_elimination_passes_over_a_meter_whose_loss_only_helps_beyond_a_bound():
    """Were the feed's temperature free to leave its range, the steam meter would be as good a culprit."""
    case = rto.load_case("deisobutanizer")
    e = rto.Estimation(case.model, case.sensors, eliminate=True).solve(read(case, 2).iloc[1])
    assert (len(e.gross_errors), e.at_bounds) == (1, [])
    assert e.p_value > 0.05


def pump(droop):
    m = pyo.ConcreteModel()
    m.flow, m.left, m.right, m.head = (pyo.Var(initialize=value) for value in (100, 60, 40, 50))
    m.curve = pyo.Constraint(expr=m.head == 70 - droop * m.flow**2)
    m.split = pyo.Constraint(expr=m.flow == m.left + m.right)
    return rto.Flowsheet(m, disturbances=[m.left, m.right])


def test_a_worn_pump_is_named_beside_its_gauge_and_a_meter_that_breaks_a_balance_is_accused():
    sensors = [rto.Sensor(name, 0.5) for name in ("flow", "left", "right", "head")]
    problem = rto.Reconciliation(pump(0.002), sensors)
    worn = rto.fit_history(problem, read(rto.Case(pump(0.0026), sensors=sensors), 8))
    assert worn.suspects.verdict["head"] == "meter or model"
    assert accused(worn) == []
    assert "an error in the equation curve would look like a bias in head" in worn.warnings[0]

    data = read(rto.Case(pump(0.002), sensors=sensors), 8)
    biased = rto.fit_history(problem, data.assign(flow=data.flow + 8))
    assert [str(warning) for warning in biased.warnings if "mismatch" in warning] == []
    assert accused(biased) == ["flow"]


def test_one_wild_reading_convicts_a_meter_only_if_the_model_fits():
    sensors = [rto.Sensor(name, 0.5) for name in ("flow", "left", "right", "head")]
    for droop, verdict in ((0.002, "meter"), (0.0026, "meter or model")):
        data = read(rto.Case(pump(droop), sensors=sensors), 8).assign(again=lambda table: table.left[::-1].to_numpy())
        data.loc[3, "left"] += 20
        problem = rto.Reconciliation(pump(0.002), [*sensors, rto.Sensor("left", 0.5, tag="again")])
        assert rto.fit_history(problem, data).suspects.verdict["left"] == verdict


def test_a_balance_is_linear_in_each_variable():
    m = pyo.ConcreteModel()
    m.F, m.x, m.T, m.k = pyo.Var(), pyo.Var(), pyo.Var(), pyo.Param(initialize=2, mutable=True)
    m.heat = pyo.Expression(expr=m.F * pyo.exp(m.k) * (m.T - 298))
    variables = {id(m.F), id(m.x), id(m.T)}
    assert all(is_balance(e, variables) for e in (m.F, m.F * m.x - 2 * m.T, -m.heat * m.x, m.F / m.k**2))
    assert not any(is_balance(e, variables) for e in (m.x**2, m.heat * m.T, m.F / m.T, 1 + m.F * pyo.log(m.x)))
