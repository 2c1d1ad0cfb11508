"""Setpoints that are on or off, or small whole numbers."""

from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import rto

LEAST, MOST = 10.0, 40.0


def fuel_curves(count):
    """Fuel is a on + b load + c load^2."""
    return np.random.default_rng(1).uniform([2, 1.0, 0.005], [6, 1.2, 0.009], (count, 3))


def boiler_house(count, demand, firing=1.0, **options):
    curves, m = fuel_curves(count), pyo.ConcreteModel()
    units = range(count)
    m.demand = pyo.Var(initialize=demand)
    m.firing = pyo.Param(initialize=firing, mutable=True)
    m.on = pyo.Var(units, within=pyo.Binary, initialize=1)
    m.steam = pyo.Var(units, initialize=demand / count)
    m.balance = pyo.Constraint(expr=sum(m.steam.values()) == m.demand)
    m.least = pyo.Constraint(units, rule=lambda m, i: m.steam[i] >= LEAST * m.on[i])
    m.most = pyo.Constraint(units, rule=lambda m, i: m.steam[i] <= MOST * m.on[i])
    burnt = (a * m.on[i] + b * m.steam[i] + c * m.steam[i] ** 2 for i, (a, b, c) in enumerate(curves.tolist()))
    m.fuel = pyo.Expression(expr=m.firing * sum(burnt))
    setpoints = [m.on, *(m.steam[i] for i in units[1:])]
    return rto.Flowsheet(
        m, setpoints=setpoints, disturbances=[m.demand], cost=m.fuel, limits=[m.least, m.most], **options
    )


def brute_force(count, demand):
    """Each feasible choice's least fuel, by equal incremental costs."""
    fuels, curves = {}, fuel_curves(count)
    for choice in product([0, 1], repeat=count):
        a, b, c = curves[np.array(choice, dtype=bool)].T
        if LEAST * len(a) < demand < MOST * len(a):
            price = brentq(lambda p, b=b, c=c: np.clip((p - b) / (2 * c), LEAST, MOST).sum() - demand, 0, 9, xtol=1e-14)
            load = np.clip((price - b) / (2 * c), LEAST, MOST)
            fuels[choice] = (a + b * load + c * load**2).sum()
    return fuels


def choice_of(result, count):
    return tuple(result[f"on[{i}]"] for i in range(count))


def test_a_few_boilers_are_enumerated_and_proved_as_demand_moves():
    problem = rto.Optimization(boiler_house(3, 60))
    for demand in (60, 25, 75, 105, 35, 61):
        fuels, result = brute_force(3, demand), problem.solve({"demand": demand})
        assert (choice_of(result, 3), result.proved) == (min(fuels, key=fuels.get), True)
        assert sorted(result.choices.objective.dropna()) == pytest.approx(sorted(fuels.values()))
        assert result.warnings == []


@pytest.mark.parametrize("demand", [75, 310])
def test_twelve_boilers_equal_brute_force_and_are_not_called_proved(demand):
    fuels, result = brute_force(12, demand), rto.Optimization(boiler_house(12, demand)).solve()
    assert choice_of(result, 12) == min(fuels, key=fuels.get)
    assert result.objective == pytest.approx(min(fuels.values()))
    assert (result.proved, [warning.kind for warning in result.warnings]) == (False, ["choice-not-proved"])


def test_a_choice_that_only_a_nonlinear_limit_rules_out_comes_back():
    flowsheet = boiler_house(2, 30)
    m = flowsheet.block
    m.cap = pyo.Param(initialize=700, mutable=True)
    m.smoke = pyo.Constraint(expr=sum(steam**2 for steam in m.steam.values()) <= m.cap)
    roles = {"setpoints": flowsheet.setpoints, "disturbances": ["demand"], "limits": ["least", "most", "smoke"]}
    problem = rto.Optimization(rto.Flowsheet(m, cost=m.fuel, **roles))
    results = [problem.solve({"cap": cap}) for cap in (700, 800, 899, 901, 700)]
    assert [list(result.choices.status).count("ok") for result in results] == [1, 1, 1, 3, 1]


def test_sensitivities_hold_the_choice_fixed():
    result = rto.Optimization(boiler_house(3, 55)).solve()
    choice = choice_of(result, 3)
    slopes = result.sensitivity(["objective", "on"], ["demand"])["demand"]
    assert slopes["objective"] == pytest.approx((brute_force(3, 55.01)[choice] - brute_force(3, 54.99)[choice]) / 0.02)
    assert list(slopes.iloc[1:]) == [0, 0, 0]


def test_a_switch_must_gain_more_than_it_costs():
    fuels = brute_force(3, 55)
    gain = fuels[1, 1, 1] - min(fuels.values())
    for cost, running in ((1.01 * gain, 3), (0.99 * gain, 2)):
        problem = rto.Optimization(boiler_house(3, 55, switching_costs={"on": cost}))
        assert sum(choice_of(problem.solve(), 3)) == running
    second = sorted(fuels, key=fuels.get)[1]
    kept = rto.Optimization(boiler_house(3, 55, switching_costs={"on": 99})).solve(
        current={f"on[{i}]": on for i, on in enumerate(second)}
    )
    assert (choice_of(kept, 3), kept.objective) == (second, pytest.approx(fuels[second]))


def test_overrides_hold_a_unit_and_refuse_a_fraction():
    problem = rto.Optimization(boiler_house(3, 55))
    fuels = {choice: fuel for choice, fuel in brute_force(3, 55).items() if choice[1] == 0}
    assert problem.solve({"on[1]": 0}).objective == pytest.approx(min(fuels.values()))
    with pytest.raises(rto.InputError, match=r"on\[1\] takes whole numbers"):
        problem.solve({"on[1]": 0.5})
    with pytest.raises(rto.SolveError, match="None of the 8 choices"):
        problem.solve({"demand": 121})


@pytest.mark.parametrize("kind", ["Var", "Param"])
def test_a_count_of_pumps(kind):
    m = pyo.ConcreteModel()
    if kind == "Var":
        m.pumps = pyo.Var(within=pyo.Integers, bounds=(1, 6), initialize=1)
    else:
        m.pumps = pyo.Param(within=pyo.RangeSet(1, 6), initialize=1, mutable=True)
    m.each = pyo.Var(initialize=10)
    m.share = pyo.Constraint(expr=m.each * m.pumps == 10)
    result = rto.Optimization(rto.Flowsheet(m, setpoints=[m.pumps], cost=m.pumps * (3 + 0.1 * m.each**3))).solve()
    assert result["pumps"] == min(range(1, 7), key=lambda n: 3 * n + 100 / n**2)


def test_a_sweep_chooses_at_each_point():
    demands = [25, 45, 65, 85, 130]
    table = rto.sweep(rto.Optimization(boiler_house(3, 60)), rto.grid({"demand": demands})).table
    assert list(table.objective[:4]) == pytest.approx([min(brute_force(3, demand).values()) for demand in demands[:4]])
    assert list(table.status) == [*["ok"] * 4, "failed"]


def tie():
    """The demand at which a third boiler starts to pay."""

    def advantage(demand):
        fuels = brute_force(3, demand)
        return min(fuel for choice, fuel in fuels.items() if sum(choice) == 2) - fuels[1, 1, 1]

    return brentq(advantage, 41, 79)


@pytest.mark.parametrize("read", [[], [rto.Sensor(f"on[{i}]", 0) for i in range(3)]], ids=["unread", "read"])
def test_a_switching_cost_stops_chatter_in_the_loop(read):
    def switches(**options):
        sensors = [
            rto.Sensor("demand", 0.5),
            rto.Sensor("fuel", 0.5),
            *(rto.Sensor(f"steam[{i}]", 0.5) for i in (1, 2)),
        ]
        run = rto.Loop(rto.Case(boiler_house(3, tie(), **options), sensors=sensors + read)).run(20, seed=0)
        states = run.table[["on[0]", "on[1]", "on[2]"]]
        assert states.isin([0, 1]).all(axis=None)
        assert run.counts["failed"] == 0
        return states.diff().abs().sum().sum()

    assert switches() > 5
    assert switches(switching_costs={"on": 0.5}) == 0


@pytest.mark.parametrize("stage", ["move-filter", {"name": "move-limit", "limits": {"steam[1]": 5}}], ids=str)
def test_tempered_moves_keep_whole_numbers_and_limits(stage):
    sensors = [rto.Sensor("demand", 0.1), *(rto.Sensor(f"steam[{i}]", 0.1) for i in (1, 2))]
    run = rto.Loop(rto.Case(boiler_house(3, 45), sensors=sensors), analysis=stage).run(8, noise=0)
    assert run.table[["on[0]", "on[1]", "on[2]"]].isin([0, 1]).all(axis=None)
    assert not run.table.filter(like="violation").to_numpy().any()
    assert run.table.loss.iloc[-1] < 0.1 * run.fixed_loss


@pytest.mark.parametrize(
    "stages",
    [
        {"update": "data-base"},
        {"update": {"name": "kalman", "drift": {"firing": 1.0}}},
        {"validation": {"name": "gross-errors", "prior": {"firing": 0.001}}},
    ],
    ids=str,
)
def test_every_fit_in_the_loop_knows_which_units_were_on(stages):
    sensors = [rto.Sensor(name, 0.05) for name in ("demand", "fuel", "steam[1]", "steam[2]")]
    model, plant = (boiler_house(3, 45, firing, parameters=["firing"]) for firing in (1.0, 1.1))
    run = rto.Loop(rto.Case(model, plant=plant, sensors=sensors), **stages).run(4, noise=0)
    assert run.table[["on[0]", "on[1]", "on[2]"]].iloc[-1].sum() == 2
    assert list(run.table.firing[1:]) == pytest.approx([1.1] * 3, abs=1e-3)
    assert "readings-dropped" not in [warning.kind for warning in run.warnings]


def test_a_fit_of_many_rows_takes_unread_units_as_given():
    model = boiler_house(3, 45, parameters=["firing"])
    sensors = [rto.Sensor(name, 0.05) for name in ("demand", "fuel", "steam[1]", "steam[2]")]
    shut, simulation = {"on[2]": 0}, rto.Simulation(model)
    states = [simulation.solve({"demand": demand, "firing": 1.1, "steam[2]": 0, **shut}) for demand in (40, 50)]
    rows = pd.DataFrame([{sensor.tag: state[sensor.tag] for sensor in sensors} for state in states])
    assert rto.Estimation(model, sensors).solve(rows, shut).parameters["firing"] == pytest.approx(1.1)
