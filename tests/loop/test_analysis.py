import numpy as np
import pyomo.environ as pyo
import pytest

import rto
from rto.loop.analysis.significance import distance
from tests.loop.toys import bowl, bowl_case, bowl_sensors


def test_confidence_matches_the_closed_form():
    stage = {"name": "confidence", "inputs": {"price": 0.15}}
    run = rto.Loop(bowl_case(prices=True), analysis=stage).run(2, noise=0)
    row = run.table.iloc[-1]
    assert row[["sigma u[1]", "sigma u[2]", "sigma objective"]].tolist() == pytest.approx([0.1, 0.05**0.5, 0.5])
    assert run.shares.loc[["y[1]", "y[2]", "price"], "u[2]"].tolist() == pytest.approx([0.2, 0.8, 0])
    assert run.shares.loc[["y[1]", "y[2]", "price"], "objective"].tolist() == pytest.approx([0, 0.64, 0.36], abs=1e-9)


@pytest.mark.parametrize("method", ["evm", "least-squares"])
def test_confidence_matches_the_scatter_of_the_reactors_setpoints(method):
    case = rto.load_case("williams-otto-reactor")
    stated = rto.Loop(case, method=method, analysis="confidence").run(2, noise=0).table.iloc[-1]
    scatter = rto.Loop(case, method=method).run(1500, noise=0.1).table[["F_B", "T_R"]].std() / 0.1
    assert scatter.tolist() == pytest.approx(stated[["sigma F_B", "sigma T_R"]].tolist(), rel=0.06)


def test_the_statistic_on_the_boilers_covariance():
    covariance, size = 2 * np.array([[0.3493, -0.1533], [-0.1533, 0.2573]]), np.ones(2)
    assert distance(np.array([1, 1]), covariance, size) == (pytest.approx(6.879, rel=1e-3), 2)
    assert distance(np.array([1.5, -1.5]), covariance, size) == (pytest.approx(5.085, rel=1e-3), 2)


def test_a_move_that_no_error_could_cause_is_certain():
    along, size = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]]), np.ones(3)
    assert distance(np.array([2.0, -2, 0]), along, size) == (pytest.approx(4), 1)
    assert distance(np.array([0.5, 0.5, 0]), along, size)[0] == np.inf
    assert distance(np.array([0, 0, 0.01]), along, size)[0] == np.inf


class Known(rto.Stage):
    """The bowl's uncertainty never changes, so compute it once."""

    _uncertainty = None

    def step(self, cycle):
        cycle.uncertainty = self._uncertainty = self._uncertainty or cycle.uncertainty


@pytest.mark.parametrize("rule", ["average", "settle"])
def test_significance_fires_at_its_level_and_follows_a_step(rule):
    loop = rto.Loop(bowl_case(), analysis=[Known(), {"name": "significance", "rule": rule}])
    fired = loop.run(3000).table.significant.dropna()
    assert abs(fired.mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / len(fired))
    table = loop.run(12, noise=0, scenario={"a[1]": rto.Step(at=5, to=2)}).table
    assert table.significant.fillna(0).tolist() == [0] * 6 + [1] + [0] * 5
    assert table["u[1]"].tolist() == pytest.approx([1] * 6 + [2] * 6)
    assert table.status[7:].eq("held").all()


def test_averaging_sends_the_mean_and_settling_waits():
    average = rto.Loop(bowl_case(), analysis={"name": "significance", "alpha": 1e-9}).run(8)
    assert average.table["u[1]"].tolist() == pytest.approx(average.readings["y[1]"].expanding().mean().tolist())
    settle = rto.Loop(bowl_case(), analysis={"name": "significance", "alpha": 1e-9, "rule": "settle"})
    table = settle.run(10, scenario={"a[1]": rto.Step(at=1, to=5)}).table
    assert table.index[table.status == "implemented"].tolist() == [0, 2, 6]


def test_a_limited_move_is_completed_though_nothing_more_is_significant():
    stages = [{"name": "significance", "rule": "settle"}, {"name": "move-limit", "limits": {"u[1]": 0.25}}]
    table = rto.Loop(bowl_case(), analysis=stages).run(6, noise=0, start={"u[1]": 0, "u[2]": 1}).table
    assert table["u[1]"].tolist() == pytest.approx([0.25, 0.5, 0.75, 1, 1, 1])
    assert table["u[2]"].tolist() == pytest.approx([1.5, 2, 2.5, 3, 3, 3])


def test_the_move_filter_shrinks_the_variance_as_it_should():
    run = rto.Loop(bowl_case(), analysis={"name": "move-filter", "gain": 0.25}).run(4000)
    assert abs(run.mean_loss - 0.06 * 0.25 / (2 - 0.25)) < 3 * run.standard_error


def test_the_objective_gate_holds_on_a_limit_and_on_a_jump():
    gate = rto.Loop(bowl_case(prices=True), analysis={"name": "objective-gate", "limit": 0.7}).run(1).table
    assert gate.reason[0] == "The objective is known only to ±0.784, above 0.7; mostly from y[2]."
    loop = rto.Loop(bowl_case(prices=True), analysis="objective-gate")
    table = loop.run(12, overrides={"price": rto.Step(at=4, to=20)}).table
    assert table.index[table.status == "held"].tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(("action", "expected"), [("hold", [0, 0]), ("freeze", [1, 0]), ("fix", [0.5, 0])])
def test_the_setpoint_gate(action, expected):
    model = bowl()
    m = model.block
    m.cost.set_value(m.cost.expr + (m.u[1] - m.u[2] + 2) ** 2 / 5)
    case = rto.Case(model, sensors=bowl_sensors())
    gate = {"name": "setpoint-gate", "limits": {"u[2]": 0.3}, "action": action}
    run = rto.Loop(case, analysis=gate).run(1, noise=0, start={"u[1]": 0, "u[2]": 0})
    assert run.setpoints.tolist() == pytest.approx(expected)
    assert "u[2] (±" in run.table.reason[0]


def test_back_off_breaks_a_limit_as_often_as_stated():
    case = bowl_case(limit=True)
    assert (rto.Loop(case).run(400).table["violation cap"] > 0).mean() == pytest.approx(0.5, abs=0.08)
    table = rto.Loop(case, analysis={"name": "back-off", "alpha": 0.1}).run(225).table
    assert table["margin cap"].to_numpy() == pytest.approx(1.28155 * 0.2, rel=1e-5)
    assert (table["violation cap"] > 0).mean() == pytest.approx(0.1, abs=3 * 0.02)


def test_back_off_by_a_given_margin_or_for_implementation_error():
    fixed = rto.Loop(bowl_case(limit=True), analysis={"name": "back-off", "margins": {"cap": 0.2}})
    assert fixed.run(2, noise=0).setpoints["u[1]"] == pytest.approx(0.3)
    case = rto.Case(bowl(limit=True), sensors=bowl_sensors(0.15))
    table = rto.Loop(case, analysis={"name": "back-off", "implementation_error": True}).run(1, noise=0).table
    assert table["margin cap"][0] == pytest.approx(1.64485 * 0.25, rel=1e-5)


def thin_margin():
    """Each unit of feed earns 1 - u, and u must be at least `need`, which is read worse as the feed falls."""
    m = pyo.ConcreteModel()
    m.feed, m.u = pyo.Var(initialize=10, bounds=(0, 10)), pyo.Var(initialize=0.95, bounds=(0, 10))
    m.need, m.y = pyo.Var(initialize=0.9), pyo.Var(initialize=9)
    m.read = pyo.Constraint(expr=m.y == m.feed * m.need)
    m.enough = pyo.Constraint(expr=m.u - m.need >= 0)
    flowsheet = rto.Flowsheet(
        m, setpoints=[m.feed, m.u], parameters=[m.need], profit=m.feed * (1 - m.u), limits=[m.enough]
    )
    return rto.Case(flowsheet, sensors=[rto.Sensor("feed", 0), rto.Sensor("u", 0), rto.Sensor("y", 1.0)])


def test_a_margin_that_eats_the_profit_does_not_shut_the_plant_down():
    table = rto.Loop(thin_margin(), analysis="back-off").run(6, noise=0).table
    assert table.feed.tolist() == pytest.approx([7.5] * 6)
    assert table.u.iloc[-1] == pytest.approx(0.9 + 1.645 / 7.5, abs=1e-3)
    assert "may cut feed no further" in table.reason.iloc[-1]
