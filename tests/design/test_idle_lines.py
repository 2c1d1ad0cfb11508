"""A line that is shut, in fits, in the loop and in the design studies."""

import numpy as np
import pyomo.environ as pyo
import pytest

import rto

METERED = ("steam[1]", "steam[2]", "steam[3]", "fuel[1]", "fuel[2]", "fuel[3]", "demand")
METERS = [rto.Sensor(name, relative=0.01) for name in METERED]


def boilers(rates=(1.0, 1.1, 1.2), start=20.0, count=3):
    """The first boiler holds the header. The third is shut if it needs more than about 2 units of fuel for one."""
    m, units = pyo.ConcreteModel(), range(1, count + 1)
    m.steam = pyo.Var(units, initialize=lambda _, i: start if i == 3 else 40, bounds=(0, 200))
    m.fuel = pyo.Var(units, initialize=lambda _, i: start if i == 3 else 40, bounds=(0, None))
    m.rate, m.demand = pyo.Var(units, initialize=lambda _, i: rates[i - 1]), pyo.Var(initialize=100)
    m.burn = pyo.Constraint(units, rule=lambda _, i: m.fuel[i] == m.rate[i] * (m.steam[i] + m.steam[i] ** 2 / 100))
    m.header = pyo.Constraint(expr=sum(m.steam.values()) == m.demand)
    setpoints = [m.steam[i] for i in units[1:]]
    return rto.Flowsheet(
        m, setpoints=setpoints, disturbances=[m.demand], parameters=[m.rate], cost=sum(m.fuel.values())
    )


def readings(idle):
    return dict(zip(METERED, (50, 50, idle, 75, 82.5, 3 * idle, 101), strict=True))


@pytest.mark.parametrize("idle", [0.0, 1e-12, -1e-12])
def test_an_idle_unit_changes_nothing_for_the_others_and_its_parameter_is_unknown(idle):
    two = rto.Estimation(boilers(count=2), [s for s in METERS if "3" not in s.tag])
    expected = two.solve({tag: reading for tag, reading in readings(0).items() if "3" not in tag})
    problem = rto.Estimation(boilers(), METERS)
    for _ in ("from the model's values", "from a state in which it ran"):
        e = problem.solve(readings(idle))
        assert e.parameters.tolist() == pytest.approx([*expected.parameters, np.nan], nan_ok=True)
        assert e.standard_errors.tolist()[:2] == pytest.approx(expected.standard_errors.tolist(), rel=1e-5)
        assert [warning.kind for warning in e.warnings] == ["undetermined", "unobservable"]
        running = problem.solve({**readings(0), "steam[3]": 10, "fuel[3]": 22, "demand": 110})
        assert running.parameters["rate[3]"] == pytest.approx(2)


def test_a_dead_meter_that_reads_next_to_zero_is_a_gross_error():
    r = rto.Reconciliation(boilers(), METERS).solve({**readings(1e-12), "fuel[3]": 13.2, "demand": 110})
    assert r.gross_errors == ["steam[3]"]
    assert r["steam[3]"] == pytest.approx(10)


@pytest.mark.parametrize("start", [20.0, 0.0, 1e-17])
def test_the_studies_price_a_plant_with_a_shut_unit_as_if_it_were_not_there(start):
    rates = (1.0, 1.1, 5.0)
    case = rto.Case(boilers(rates, start), sensors=METERS)
    without = rto.Case(boilers(rates, count=2), sensors=[s for s in METERS if "3" not in s.tag])
    loss = rto.ssdc(without).expected_loss
    assert rto.ssdc(case).expected_loss == pytest.approx(loss, rel=1e-4)
    ranges = {"rate[2]": (1.0, 1.2)}
    study, expected = (rto.assess_feasibility(each, ranges=ranges) for each in (case, without))
    assert (study.verdict, study.gain) == (expected.verdict, pytest.approx(expected.gain))

    lean = rto.Case(case.model, sensors=[s for s in METERS if s.tag != "steam[3]"])
    search = rto.SensorSearch(lean, [rto.Instrument("meter", METERS[2], 1)])
    assert search.loss(["meter"]) == pytest.approx(loss, rel=1e-4)
    assert search.loss() == pytest.approx(rto.ssdc(lean).total_loss, rel=1e-3)


def test_the_loop_goes_on_when_it_shuts_a_unit_and_remembers_why():
    case = rto.Case(boilers(), plant=boilers((1.0, 1.1, 5.0)), sensors=METERS)
    run = rto.Loop(case).run(cycles=8)
    assert run.counts["implemented"] == 8
    assert run.table["steam[3]"].tolist()[1:] == pytest.approx([0] * 7, abs=1e-9)


def test_noise_against_a_shut_let_down_valve_costs_the_mean_of_a_half_normal():
    m = pyo.ConcreteModel()
    m.turbine, m.let_down = pyo.Var(initialize=30, bounds=(0, 120)), pyo.Var(initialize=20, bounds=(0, None))
    m.demand = pyo.Var(initialize=50)
    m.header = pyo.Constraint(expr=m.turbine + m.let_down == m.demand)
    flowsheet = rto.Flowsheet(m, setpoints=[m.turbine], disturbances=[m.demand], profit=7 * m.turbine)
    case = rto.Case(flowsheet, sensors=[rto.Sensor(name, 0.5) for name in ("turbine", "let_down", "demand")])
    cost = rto.ssdc(case)
    assert cost.expected_loss == pytest.approx(7 * 0.5 * (2 / 3) ** 0.5 / (2 * np.pi) ** 0.5)
    assert [warning.kind for warning in cost.warnings] == ["noise-cut-off"]
    assert rto.assess_feasibility(case).loop_loss == pytest.approx(cost.expected_loss)
    selection = rto.select_parameters(case, candidates=["demand"])
    assert selection.table.loss.tolist() == pytest.approx([cost.expected_loss], rel=1e-3)


def heaters(count, third="setpoint"):
    """Parallel heaters. The third is dear and shut, which leaves its outlet temperature undetermined."""
    m, units = pyo.ConcreteModel(), range(1, count + 1)
    m.F = pyo.Var(units, initialize=lambda _, i: 0 if i == 3 and third != "setpoint" else 30, bounds=(0, None))
    m.T, m.Q = pyo.Var(units, initialize=380), pyo.Var(units, initialize=2400)
    m.h, m.feed = pyo.Var(units, initialize=lambda _, i: 100 - 10 * i), pyo.Var(initialize=90)
    m.split = pyo.Constraint(expr=sum(m.F.values()) == m.feed)
    m.duty = pyo.Constraint(units, rule=lambda _, i: m.Q[i] == m.h[i] * m.F[i] / (1 + m.F[i] / 100))
    m.heat = pyo.Constraint(units, rule=lambda _, i: m.Q[i] == m.F[i] * (m.T[i] - 300))
    roles, dear = {"setpoint": [m.F[2]], "disturbance": [m.feed]}, [m.F[i] for i in units[2:]]
    roles[third] += dear
    profit = sum(m.Q.values()) - 60 * sum(dear)
    flowsheet = rto.Flowsheet(
        m, setpoints=roles["setpoint"], disturbances=roles["disturbance"], parameters=[m.h], profit=profit
    )
    flows = [rto.Sensor(flow, relative=0.01) for flow in (m.feed, *m.F.values())]
    return rto.Case(flowsheet, sensors=[*flows, *(rto.Sensor(T, 0.5) for T in m.T.values())])


@pytest.mark.parametrize("third", ["setpoint", "disturbance"])
def test_the_undetermined_temperature_of_a_shut_line_changes_no_study(third):
    def figures(case):
        gain = rto.assess_feasibility(case, ranges={"h[2]": (70, 90)}).gain
        return [rto.ssdc(case).total_loss, rto.select_parameters(case).table.loss.min(), gain]

    assert figures(heaters(3, third)) == pytest.approx(figures(heaters(2)), rel=1e-4)
