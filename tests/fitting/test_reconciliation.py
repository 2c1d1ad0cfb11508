import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u
from scipy.linalg import null_space

import rto
from benchmarks.network import network
from flowsheets import williams_otto_reactor as reactor

BYPASS = ["1=2+3", "2=4", "3=5", "4+5=6"]
READ = dict(zip((f"F[{i}]" for i in range(1, 7)), [101.91, 64.45, 34.65, 64.20, 36.44, 98.88], strict=True))


def balances(equations, bounds=None):
    sides = [[[int(i) for i in side.split("+")] for side in equation.split("=")] for equation in equations]
    m = pyo.ConcreteModel()
    m.F = pyo.Var(sorted({i for pair in sides for side in pair for i in side}), bounds=bounds)
    m.balance = pyo.ConstraintList()
    for left, right in sides:
        m.balance.add(sum(m.F[i] for i in left) == sum(m.F[i] for i in right))
    return m


def bypass(equations=BYPASS, bounds=None, **options):
    sensors = [rto.Sensor(tag, sigma=1) for tag in READ]
    return rto.Reconciliation(rto.Flowsheet(balances(equations, bounds)), sensors, **options)


def only(*streams):
    return {f"F[{i}]": READ[f"F[{i}]"] for i in streams}


def near(values, tolerance=1e-3):
    return pytest.approx(values, abs=tolerance, nan_ok=True)


@pytest.mark.parametrize("equations", [BYPASS, [*BYPASS, "1=6"]], ids=["independent", "with overall balance"])
def test_heat_exchanger_of_narasimhan_and_jordache(equations):
    r = bypass(equations).solve(READ)
    assert r.values.tolist() == near([100.22, 64.50, 35.72, 64.50, 35.72, 100.22], 0.006)
    assert r.sigmas.tolist() == near([0.57735] * 6, 1e-5)
    assert r.statistics.tolist() == near([2.070, 0.061, 1.310, 0.367, 0.882, 1.641])
    assert (r.chi_square, r.redundancy) == near((6.4075, 4))
    assert r.gross_errors == r.warnings == r.indistinguishable == []


def test_a_biased_meter_is_dropped_or_only_named():
    readings = {**READ, "F[2]": 68.45}
    kept, dropped = bypass(eliminate=False).solve(readings), bypass().solve(readings)
    assert [*kept.values[:3], kept.chi_square] == near([100.887, 65.833, 35.053, 16.674])
    assert [*dropped.values[:3], dropped.chi_square, dropped.redundancy] == near([100.2325, 64.525, 35.7075, 6.404, 3])
    for r in kept, dropped:
        assert (r.gross_errors, r.suspect_groups) == (["F[2]"], [["F[2]"]])
        assert r.statistics["F[2]"] == near(3.205)
        assert r.table.loc["F[2]", ["reading", "status"]].tolist() == [68.45, "gross error"]
    assert "global test fails" in str(kept)
    assert json.loads(json.dumps(dropped.to_dict()))["gross_errors"] == ["F[2]"]


def test_missing_readings_change_the_rank_but_not_the_compiled_problem():
    problem = bypass()
    compiled = problem._program.nlp
    r = problem.solve({**READ, "F[3]": None, "F[4]": math.nan})
    assert [*r.values[:3], r.chi_square, r.redundancy] == near([100.494, 64.252, 36.242, 4.688, 2])
    r = problem.solve(pd.Series(only(1, 2)))
    assert [*r.values[:3], r.sigmas["F[3]"], r.redundancy] == near([101.91, 64.45, 37.46, 2**0.5, 0])
    assert r.statistics.isna().all()
    assert r.table.status.tolist()[:3] == ["unchecked", "unchecked", "missing"]
    r = problem.solve(only(1, 6))
    assert r.values.tolist() == near([100.395, *[math.nan] * 4, 100.395])
    assert r.sigmas.tolist() == near([0.5**0.5, *[math.nan] * 4, 0.5**0.5])
    assert r.unobservable == ["F[2]", "F[3]", "F[4]", "F[5]"]
    assert math.isnan(r["F[2]"])
    assert problem.solve(READ).chi_square == near(6.4075)
    assert problem._program.nlp is compiled


def test_a_sum_of_unobservable_flows_is_observable():
    m = balances(BYPASS)
    m.both = pyo.Expression(expr=m.F[2] + m.F[5])
    m.difference = pyo.Expression(expr=m.F[2] - m.F[5])
    r = rto.Reconciliation(rto.Flowsheet(m), [rto.Sensor(tag, sigma=1) for tag in READ]).solve(only(1, 6))
    assert (r["both"], r.sigmas["both"], r["difference"]) == near((100.395, 0.5**0.5, math.nan))


def test_bounds_on_unobservable_flows_matter_only_when_they_must():
    problem = bypass(bounds=lambda _, i: (0, 200 if i in (1, 6) else 60), eliminate=False)
    for flow, expected in [(100, 100), (10, 10), (119, 119), (130, 120), (50, 50)]:
        assert problem.solve({"F[1]": flow + 1, "F[6]": flow - 1})["F[1]"] == near(expected, 1e-5)


def test_meters_that_cannot_be_told_apart_are_grouped():
    problem = bypass()
    assert problem.solve(only(1, 2, 3, 6)).indistinguishable == [["F[2]", "F[3]"]]
    r = problem.solve({**only(1, 2, 3, 6), "F[3]": 50})
    assert [sorted(group) for group in r.suspect_groups] == [["F[2]", "F[3]"]]
    assert len(r.gross_errors) == 1
    assert "cannot tell" in str(r)


def test_steam_network_of_serth_and_heenan():
    equations = (
        "1+2+4=3 7+8=5+6+9 5=1+10 10+11=12 3+13=11+14+15+16+17 6=2+13 14+18=7+19+20+21 15+22=18+23+24 12+16=22+25 "
        "19+23+27=26 20+26+28=8"
    )
    nominal, measured, reconciled, detectability = (
        np.array(text.split(), dtype=float)
        for text in (
            ".86 1 111.82 109.96 53.27 112.27 2.32 164.05 .83 52.41 14.86 67.27 111.27 91.86 60 23.64 32.73 16.23 7.85 "
            "10.5 87.32 5.45 2.59 46.63 85.46 81.32 70.79 72.23",
            ".875 .989 108.426 107.799 50.149 110.327 2.201 165.779 .821 51.779 14.757 67.183 107.734 89.855 58.554 "
            "23.258 31.879 15.843 7.92 10.13 91.047 5.555 2.471 44.687 81.656 82.839 70.685 72.913",
            ".8748 .9892 109.1902 107.3262 52.0087 112.031 2.1971 162.6638 .8213 51.1339 14.7609 65.8948 111.0418 "
            "92.5916 57.9152 23.1089 31.8553 15.9753 7.8989 10.0624 88.4085 5.5576 2.4721 45.0255 83.4461 81.0698 "
            "70.6988 71.5316",
            ".015 .01 .831 .825 .829 .886 .027 .946 .008 .823 .242 .887 .884 .792 .791 .295 .255 .241 .103 .121 .768 "
            ".092 .044 .639 .905 .816 .747 .647",
        )
    )
    sensors = [rto.Sensor(f"F[{i}]", sigma=0.025 * flow) for i, flow in enumerate(nominal, 1)]
    readings = {sensor.tag: reading for sensor, reading in zip(sensors, measured, strict=True)}
    r = rto.Reconciliation(rto.Flowsheet(balances(equations.split())), sensors).solve(readings)
    assert r.values.tolist() == near(reconciled, 1.5e-3)
    assert np.sqrt(1 - (r.sigmas / (0.025 * nominal)) ** 2).tolist() == near(detectability)
    assert (r.chi_square, r.redundancy, r.statistics.max()) == near((10.69, 11, 2.51), 0.01)
    assert (r.statistics.idxmax(), r.gross_errors) == ("F[7]", [])


def test_nonlinear_problem_of_pai_and_fisher():
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(1, 6), bounds=(0, None))
    v = m.u = pyo.Var(range(1, 4), bounds=(0, None), initialize={1: 8, 2: 0.7, 3: 1.8})
    m.c = pyo.ConstraintList()
    m.c.add(0.5 * x[1] ** 2 - 0.7 * x[2] + x[3] * v[1] + x[2] ** 2 * v[1] * v[2] + 2 * x[3] * v[3] ** 2 == 255.8)
    m.c.add(x[1] - 2 * x[2] + 3 * x[1] * x[3] - 2 * x[2] * v[1] - x[2] * v[2] * v[3] == -111.2)
    m.c.add(x[3] * v[1] - x[1] + 3 * x[2] + x[1] * v[2] - x[3] * pyo.sqrt(v[3]) == 33.57)
    m.c.add(x[4] - x[1] - x[3] ** 2 + v[2] + 3 * v[3] == 0)
    m.c.add(x[5] - 2 * x[3] * v[2] * v[3] == 0)
    m.c.add(2 * x[1] + x[2] * x[3] * v[1] + v[2] - v[3] == 126.6)
    readings = {f"x[{i}]": reading for i, reading in enumerate([4.4, 5.5, 1.7, 1.6, 5.0], 1)}
    sensors = [rto.Sensor(tag, sigma=0.1) for tag in readings]
    r = rto.Reconciliation(rto.Flowsheet(m), sensors, eliminate=False).solve(readings)
    assert r.values.tolist() == near([4.5124, 5.5819, 1.9260, 1.4560, 4.8545, 11.070, 0.61467, 2.0504])
    assert (r.chi_square, r.redundancy) == near((11.2297, 3))
    assert r.sigmas.tolist() == pytest.approx([0.0826, 0.0555, 0.0110, 0.0749, 0.0660, 0.157, 0.00144, 0.0269], 5e-3)


def test_correlated_exact_and_relative_errors_match_the_closed_form():
    sigmas = np.array([0.02 * READ["F[1]"], 1, 0, 2, 1, 0.5])
    sensors = [rto.Sensor("F[1]", relative=0.02), *map(rto.Sensor, list(READ)[1:], sigmas[1:])]
    correlation = {("F[1]", "F[2]"): 0.6, ("F[2]", "F[6]"): -0.4}
    problem = rto.Reconciliation(rto.Flowsheet(balances(BYPASS)), rto.SensorSet(sensors, correlation), eliminate=False)
    S = np.eye(6)
    S[0, 1] = S[1, 0] = 0.6
    S[1, 5] = S[5, 1] = -0.4
    S, y = S * np.outer(sigmas, sigmas), np.array(list(READ.values()))
    A = np.array([[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]])
    for readings, rows in [(READ, A), ({**READ, "F[2]": None}, np.array([A[0] + A[1], A[2], A[3]]))]:
        r, P = problem.solve(readings), rows.T @ np.linalg.solve(rows @ S @ rows.T, rows)
        kept = [0, 2, 3, 4, 5]
        assert r.values.iloc[kept].tolist() == near((y - S @ P @ y)[kept], 1e-7)
        assert (r.sigmas**2).iloc[kept].tolist() == near(np.diag(S - S @ P @ S)[kept], 1e-7)
        assert r.statistics.iloc[[0, 5]].tolist() == near(abs(P @ y)[[0, 5]] / np.diag(P)[[0, 5]] ** 0.5, 1e-7)
        assert r.chi_square == near(y @ P @ y, 1e-7)
    assert problem.solve({**READ, "F[3]": None}).sigmas["F[3]"] > 0.1


def test_a_reading_beyond_a_bound_is_clipped_or_dropped():
    readings = {"F[1]": 50, "F[3]": -5}
    r = bypass(bounds=(0, None), eliminate=False).solve(readings)
    assert (r["F[3]"], r.statistics["F[3]"]) == near((0, 5))
    assert set(r.at_bounds) & {"F[3]", "F[5]"}
    assert bypass(bounds=(0, None)).solve(readings).gross_errors == ["F[3]"]


def test_sensors_read_in_their_own_units():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(units=u.kg / u.s), pyo.Var(units=u.kg / u.s)
    m.balance = pyo.Constraint(expr=m.a == m.b)
    sensors = [rto.Sensor("a", sigma=0.36, units="t/h", tag="FI-1"), rto.Sensor("b", sigma=0.1)]
    r = rto.Reconciliation(rto.Flowsheet(m), sensors).solve({"FI-1": 36.0, "b": 10.2})
    assert (r["a"], r.sigmas["a"], r.table.estimate["FI-1"]) == near((10.1, 0.1 / 2**0.5, 36.36))


def test_a_disturbance_that_nothing_determines_keeps_its_value():
    m = balances(["1+2=3", "4=5"])
    m.F[1].fix(10), m.F[2].fix(5), m.F[4].fix(7)
    flowsheet = rto.Flowsheet(m, setpoints=["F[1]"], disturbances=["F[2]", "F[4]"])
    problem = rto.Reconciliation(flowsheet, [rto.Sensor(f"F[{i}]", sigma=1) for i in (1, 3)])
    r = problem.solve({"F[1]": 11, "F[3]": 19})
    assert (r.values.tolist(), r.held) == (near([11, 8, 19, 7, 7]), ["F[4]"])
    assert math.isnan(r.sigmas["F[4]"])
    assert "cannot determine F[4]" in str(r)
    assert problem.solve({"F[1]": 11}).held == ["F[2]", "F[4]"]
    r = problem.solve({"F[1]": 11}, {"F[2]": 6})
    assert (r["F[3]"], r.held) == (near(17), ["F[4]"])


def test_a_prior_keeps_a_parameter_change_from_being_blamed_on_sensors():
    flowsheet, sensors = reactor.flowsheet(), reactor.sensors()
    readings = rto.Simulation(flowsheet).solve({"A[1]": 3e9}).values[sensors.tags]
    assert rto.Reconciliation(flowsheet, sensors).solve(readings).gross_errors
    r = rto.Reconciliation(flowsheet, sensors, prior={"A[1]": 3e9}).solve(readings)
    assert r.gross_errors == []
    assert r["A[1]"] == pytest.approx(3e9, rel=0.01)


def test_the_sparse_route_matches_dense_algebra_on_a_partly_measured_network():
    flowsheet, flows = network(400, reach=8)
    random = np.random.default_rng(0)
    meters = np.flatnonzero(random.random(len(flows)) < 0.7)
    sigmas = 0.02 * flows[meters]
    y = flows[meters] + sigmas * random.normal(size=len(meters))
    for variable in flowsheet.block.F.values():
        variable.setlb(None)
    sensors = [rto.Sensor(f"F[{i}]", sigma=sigma) for i, sigma in zip(meters, sigmas, strict=True)]
    problem = rto.Reconciliation(flowsheet, sensors, eliminate=False)
    r = problem.solve({sensor.tag: reading for sensor, reading in zip(sensors, y, strict=True)})

    nlp = problem._program.nlp
    order = np.argsort([variable.index() for variable in nlp.variables])
    Z = null_space(nlp.rows.jacobian(nlp.x, nlp.p).toarray()[:-1, order])
    X = Z[meters] / sigmas[:, None]
    gain = Z @ np.linalg.pinv(X, rcond=1e-10)
    hidden = np.abs(Z @ null_space(X, rcond=1e-10)).max(axis=1) > 1e-8
    P = np.eye(len(y)) - gain[meters] / sigmas[:, None]
    assert 0 < hidden.sum() < len(flows) - len(meters)
    assert r.values.tolist() == near(np.where(hidden, np.nan, gain @ (y / sigmas)), 1e-6)
    assert r.sigmas.tolist() == near(np.where(hidden, np.nan, np.linalg.norm(gain, axis=1)), 1e-6)
    assert r.statistics.tolist() == near(abs(P @ (y / sigmas)) / np.where(np.diag(P) > 1e-9, np.diag(P), np.nan) ** 0.5)
    assert r.redundancy == round(np.trace(P))


def test_many_gross_errors_in_a_large_network_are_all_found():
    flowsheet, flows = network(500)
    sensors = [rto.Sensor(f"F[{i}]", sigma=0.02 * flow) for i, flow in enumerate(flows)]
    readings = pd.Series(flows, [sensor.tag for sensor in sensors], copy=True)
    biased = list(readings.nlargest(200).index[::40])
    readings[biased] *= 1.4
    r = rto.Reconciliation(flowsheet, sensors).solve(readings)
    assert sorted(r.gross_errors) == sorted(biased)
    assert r.values.tolist() == near(flows, 1e-6)


def test_a_long_pipe_is_followed_from_its_own_steady_state():
    m = balances([f"{i}={i + 1}" for i in range(1200)])
    m.F.set_values(dict.fromkeys(m.F, 10.0))
    readings = {f"F[{i}]": 12 + math.sin(i) for i in range(0, 1200, 3)}
    r = rto.Reconciliation(rto.Flowsheet(m), [rto.Sensor(tag, sigma=1) for tag in readings]).solve(readings)
    assert r.values.tolist() == near([np.mean(list(readings.values()))] * 1201, 1e-8)
    assert r.sigmas.tolist() == near([0.05] * 1201, 1e-8)
    assert (r.redundancy, r.solver.route) == (399, "corrector")


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ({"F[11]": 1.0}, r"Unknown tag 'F\[11\]'. Did you mean 'F\[1\]'"),
        ({"F[1]": math.inf}, r"'F\[1\]' must be a finite number"),
        ({"F[1]": "Bad Input"}, "got 'Bad Input'"),
        ({"F[1]": None}, "no readings"),
        ([1.0] * 6, "dict or Series"),
        (pd.DataFrame([READ]), "dict or Series"),
        (pd.Series([1.0, 2.0], ["F[1]", "F[1]"]), "twice"),
    ],
)
def test_bad_readings_are_refused_and_spoil_nothing(readings, message):
    problem = bypass()
    with pytest.raises(rto.InputError, match=message):
        problem.solve(readings)
    assert problem.solve(READ).chi_square == near(6.4075)


def test_exact_readings_that_disagree_are_named():
    sensors = [rto.Sensor(tag, sigma=0) for tag in ("F[1]", "F[2]")]
    problem = rto.Reconciliation(rto.Flowsheet(balances(["1=2"])), sensors)
    with pytest.raises(rto.SolveError, match=r"exact_reading|balance"):
        problem.solve({"F[1]": 1, "F[2]": 2})
    assert problem.solve({"F[1]": 2, "F[2]": 2}).redundancy == 0


def test_wrong_degrees_of_freedom_are_refused():
    m = balances(["1=2", "2=3"])
    m.F[1].fix(1), m.F[3].fix(2)
    sensors = [rto.Sensor("F[2]", sigma=1)]
    with pytest.raises(rto.InputError, match="1 too many equations"):
        rto.Reconciliation(rto.Flowsheet(m), sensors).solve({"F[2]": 1})
    m.F[2].fix(1)
    with pytest.raises(rto.InputError, match="every variable is fixed"):
        rto.Reconciliation(rto.Flowsheet(m), sensors)


def test_the_pyomo_model_states_the_latest_problem():
    problem = bypass()
    r = problem.solve(only(1, 2, 5, 6))
    model = problem.model
    for flow in model.F.values():
        flow.value = 1
    pyo.SolverFactory("rto").solve(model)
    assert [flow.value for flow in model.F.values()] == near(r.values.tolist(), 1e-6)


@pytest.mark.parametrize(("coefficient", "warns"), [(0.999999, True), (-0.9999, True), (0.95, False)])
def test_a_correlation_near_one_is_pointed_out_while_both_readings_are_in_use(coefficient, warns):
    m = pyo.ConcreteModel()
    m.F = pyo.Var([1, 2, 3], initialize=50)
    m.split = pyo.Constraint(expr=m.F[1] == m.F[2] + m.F[3])
    sensors = rto.SensorSet([rto.Sensor(f"F[{i}]", 1) for i in m.F], {("F[1]", "F[2]"): coefficient})
    problem, readings = rto.Reconciliation(rto.Flowsheet(m), sensors), {"F[1]": 100, "F[2]": 60, "F[3]": 39}
    assert [warning.kind for warning in problem.solve(readings).warnings] == ["correlated-errors"] * warns
    assert [warning.kind for warning in problem.solve({**readings, "F[2]": None}).warnings] == ["no-redundancy"]
