"""A problem reads its block once. Its results hold their numbers, and can be pickled."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rto

SENSORS = [rto.Sensor("u", 0.01), rto.Sensor("y", 0.01)]


def plant():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=10, mutable=True)
    m.u = pyo.Var(bounds=(0, 10), initialize=1)
    m.y = pyo.Var(bounds=(0, 30), initialize=2)
    m.k = pyo.Var(bounds=(0, 10), initialize=2)
    m.rate = pyo.Expression(rule=lambda m: m.k * m.u)
    m.balance = pyo.Constraint(expr=m.y == m.rate)
    m.cap = pyo.Constraint(expr=m.y <= 8)
    m.sales = pyo.Expression(expr=m.price * m.y)
    m.profit = pyo.Expression(expr=m.sales - 2 * m.u**2)
    return rto.Flowsheet(m, setpoints=["u"], parameters=["k"], profit="profit", limits=["cap"])


def edit_values(m):
    m.price, m.k = 1, 7
    m.k.setub(2.5)
    m.y.fix(3)
    m.rate.expr, m.sales.expr = m.u**2, 1000 * m.y
    m.cap.set_value(m.y <= 1)
    m.balance.deactivate()


def edit_structure(m):
    for name in ("sales", "profit", "cap", "balance"):
        m.del_component(name)
    m.profit = pyo.Expression(expr=m.u)
    m.balance = pyo.Constraint(expr=m.y == 5 * m.u)


def use(flowsheet, edit):
    """Build every kind of problem, then edit the block, and only then ask for anything."""
    case = rto.Case(flowsheet, sensors=SENSORS)
    state, optimization = rto.Simulation(flowsheet).solve({"u": 5}), rto.Optimization(flowsheet)
    estimation, cost, loop = rto.Estimation(flowsheet, SENSORS), rto.Ssdc(case), rto.Loop(case, update="data-base")
    edit(flowsheet.block)
    optimum = optimization.solve()
    return [
        *state.values[["y", "sales", "profit"]],
        state["profit"],
        state.violations["cap"],
        *optimum.shadow_prices,
        optimum.sensitivity("sales", "cap").iloc[0, 0],
        estimation.solve(pd.DataFrame({"u": [1, 2], "y": [3, 6]})).parameters["k"],
        cost.solve().total_loss,
        *loop.run(4, scenario={"k": rto.Step(at=1, to=9)}).table.loss,
        rto.sweep(loop, {"cycles": [3]}).table.mean_loss[0],
        rto.sweep(cost, {"noise": [2]}).table.total_loss[0],
        pickle.loads(pickle.dumps(optimum)).predict({"cap": 9})["profit"],
    ]


@pytest.mark.parametrize("edit", [edit_values, edit_structure])
def test_later_edits_reach_no_problem_or_result(edit):
    untouched = use(plant(), lambda _: None)
    assert untouched[:8] == pytest.approx([10, 100, 50, 50, 2, 2, 10, 3])
    assert use(plant(), edit) == pytest.approx(untouched, rel=1e-6)


def test_the_block_keeps_its_edits_and_the_next_problem_reads_them():
    flowsheet = plant()
    m, before = flowsheet.block, rto.Optimization(flowsheet)
    m.price = 2
    m.cap.deactivate()
    assert pyo.value(before.model.price) == 10
    assert (m.price.value, m.cap.active) == (2, False)
    assert rto.Optimization(flowsheet).solve().setpoints["u"] == pytest.approx(1)
    assert list(before.solve().shadow_prices.index) == ["cap"]


def test_a_flowsheet_whose_limit_was_replaced_is_refused():
    flowsheet = plant()
    edit_structure(flowsheet.block)
    with pytest.raises(rto.InputError, match="cap, profit has been removed"):
        rto.Optimization(flowsheet)


def test_results_and_problems_can_be_pickled_and_copied(tmp_path):
    flowsheet = plant()
    case = rto.Case(flowsheet, sensors=SENSORS, designs={"a": SENSORS}, scenarios={"s": {"k": lambda t: 2}})
    optimum = rto.Optimization(flowsheet).solve()
    rows = pd.DataFrame({"u": [1, 2], "y": [3, 6.1]})
    results = [
        optimum,
        optimum.predict({"price": 9}),
        rto.Simulation(flowsheet, setpoints=["sales"]).solve({"sales": 30}),
        rto.Reconciliation(flowsheet, SENSORS).solve({"u": 1, "y": 2.01}),
        rto.Estimation(flowsheet, SENSORS, bounds={"k": (0, 2.9)}).solve(rows.iloc[0]),
        rto.Estimation(flowsheet, SENSORS).solve(rows),
        rto.Loop(case).run(3),
        rto.ssdc(case),
        rto.rank_designs(case),
        rto.SensorSearch(case, [rto.Instrument("second", [rto.Sensor("y", 0.001, tag="y2")], 1)]).solve(horizon=1),
        rto.select_parameters(case),
        rto.assess_feasibility(case, ranges={"k": (1.5, 2.5)}),
        rto.check(flowsheet),
        rto.sweep(rto.Optimization(flowsheet), {"price": [1, 2]}, out=tmp_path),
    ]
    for result in results:
        assert pickle.loads(pickle.dumps(result)).to_dict() == copy.deepcopy(result).to_dict() == result.to_dict()
    assert pickle.loads(pickle.dumps(rto.Loop(case))).run(3).mean_loss == pytest.approx(results[6].mean_loss)


def test_an_idaes_result_can_be_pickled():
    result = rto.Simulation(rto.load_case("heat-exchangers").model).solve()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(result)).values, result.values)


def test_an_option_cannot_be_assigned_too_late():
    class Tagged(rto.Optimization):
        def __init__(self, flowsheet):
            super().__init__(flowsheet)
            self.tag = "first"

    flowsheet = plant()
    case, own = rto.Case(flowsheet, sensors=SENSORS), Tagged(flowsheet)
    own.tag = "second"
    for built, option in [
        (flowsheet, "profit"),
        (case, "update"),
        (own, "flowsheet"),
        (rto.Estimation(flowsheet, SENSORS), "prior"),
        (rto.Ssdc(case), "alpha"),
        (rto.Loop(case), "plant"),
    ]:
        with pytest.raises(AttributeError, match="no effect"):
            setattr(built, option, None)


def test_what_is_assigned_to_a_case_is_checked():
    case = rto.Case(plant(), sensors=SENSORS)
    with pytest.raises(rto.InputError, match="only parameters and disturbances"):
        case.updates = ["y"]


def test_threads_that_share_a_problem_get_their_own_answers():
    flowsheet = plant()
    case = rto.Case(flowsheet, sensors=SENSORS)
    optimization, fit = rto.Optimization(flowsheet), rto.Estimation(flowsheet, SENSORS)
    cost, loop = rto.Ssdc(case), rto.Loop(case)

    def work(i):
        return [
            optimization.solve({"k": 1 + i / 9}).sensitivity("y", "price").iloc[0, 0],
            fit.solve({"u": 1, "y": 2 + i / 9}).standard_errors["k"],
            cost.solve(noise=1 + i, overrides={"price": 2 + i / 9}).expected_loss,
            loop.run(4, seed=i, overrides={"price": 2}).mean_loss,
        ]

    alone, usual = list(map(work, range(8))), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            together = list(pool.map(work, range(8)))
    finally:
        sys.setswitchinterval(usual)
    np.testing.assert_allclose(together, alone, rtol=1e-5, atol=1e-9)
