import json

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import null_space

import rto
from benchmarks import gross_errors as steam
from flowsheets import williams_otto_reactor as reactor
from rto.model.sensors import noise_of

BYPASS = "1=2+3 2=4 3=5 4+5=6"
FLOWS = [100.0, 64, 36, 64, 36, 100]
READ = [101.91, 64.45, 34.65, 64.20, 36.44, 98.88]
MATRIX = np.array([[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]])


def bypass(readings, balances=BYPASS, **options):
    return steam.network(balances, np.ones(6), **options).solve(dict(zip(steam.TAGS, readings, strict=False)))


def near(values, tolerance=1e-3):
    return pytest.approx(values, abs=tolerance)


def mixer():
    """Two brines meet in a drum, and pass a heater."""
    m = pyo.ConcreteModel()
    m.F = pyo.Var(range(4), initialize=dict(enumerate([60, 40, 100, 100])))
    m.x = pyo.Var(range(4), initialize=dict(enumerate([0.1, 0.6, 0.3, 0.3])))
    m.drum, m.heater = pyo.Block(), pyo.Block()
    m.drum.mass = pyo.Constraint(expr=m.F[0] + m.F[1] == m.F[2])
    m.drum.salt = pyo.Constraint(expr=m.F[0] * m.x[0] + m.F[1] * m.x[1] == m.F[2] * m.x[2])
    m.heater.mass = pyo.Constraint(expr=m.F[2] == m.F[3])
    m.heater.salt = pyo.Constraint(expr=m.F[2] * m.x[2] == m.F[3] * m.x[3])
    sensors = [*(rto.Sensor(f, 0.3) for f in m.F.values()), *(rto.Sensor(x, 0.001) for x in m.x.values())]
    return m, rto.Reconciliation(rto.Flowsheet(m), sensors), {s.tag: s.variable.value for s in sensors}


def test_nodal_test_of_the_exchanger_sees_eliminated_readings_too():
    readings = np.add(READ, [0, 4, 0, 0, 0, 0])
    result = bypass(readings)
    table = result.nodal_test()
    assert result.gross_errors == ["F[2]"]
    assert table.imbalance.tolist() == near(MATRIX @ readings)
    assert table.sigma.tolist() == near(np.sqrt([3, 2, 2, 3]))
    assert table.critical_value.tolist() == near([2.491] * 4)
    assert table.loc[table.failed, "tags"].to_dict() == {"node[2]": ["F[2]", "F[4]"]}


def test_nodes_are_merged_across_unmeasured_flows_and_repeats_do_no_harm():
    table = bypass([101.91, 64.45, None, None, 36.44, 98.88]).nodal_test()
    assert table.equations.tolist() in (
        [["node[1]", "node[3]"], ["node[2]", "node[4]"]],
        [["node[2]", "node[4]"], ["node[1]", "node[3]"]],
    )
    assert table.imbalance.sort_index().tolist() == near([101.91 - 64.45 - 36.44, 64.45 + 36.44 - 98.88])
    assert bypass(READ, BYPASS + " 1=6").nodal_test().imbalance["node[5]"] == near(101.91 - 98.88)
    assert bypass([101.91, 64.45]).nodal_test().empty


def test_nodal_statistics_are_standard_normal_on_a_nonlinear_model_with_correlated_sensors():
    flowsheet, stated = reactor.flowsheet(), reactor.sensors()
    sensors = rto.SensorSet([rto.Sensor(s.variable, s.sigma / 50) for s in stated], stated.correlation)
    sensors = sensors.select(tag for tag in sensors.tags if tag != "X[G]")
    truth = rto.Simulation(flowsheet).solve().values[sensors.tags].to_numpy()
    problem = rto.Reconciliation(flowsheet, sensors, eliminate=False)
    draws = np.random.default_rng(0).multivariate_normal(truth, noise_of(sensors).covariance(truth).toarray(), 200)
    results = [problem.solve(dict(zip(sensors.tags, draw, strict=True))) for draw in draws]
    squares = np.array([result.nodal_test().statistic ** 2 for result in results])
    assert squares.shape[1] == results[0].redundancy
    assert squares.mean(axis=0) == near(1, 0.3)  # Three standard errors.


def test_glr_of_one_bias_is_the_measurement_test_of_the_public_case():
    assert bypass(READ).glr_test().table.empty
    found = bypass(np.add(READ, [0, 4, 0, 0, 0, 0])).glr_test()
    assert found.biases == near({"F[2]": 68.45 - 64.525})
    assert found.table.loc["F[2]", ["statistic", "sigma"]].tolist() == near([16.674 - 6.404, 1 / 0.8165])
    assert (found.chi_square, found.redundancy) == near((6.404, 3))
    assert json.loads(json.dumps(found.to_dict()))["suspect_groups"] == [["F[2]"]]


def test_glr_estimates_a_leak_and_biases_jointly_as_least_squares_does():
    problem = steam.network(steam.BALANCES, steam.SIGMAS)
    _, readings, _ = steam.scenarios(1)["none"][0]
    matrix = steam.incidence(steam.BALANCES)
    readings[[9, 12]] += [15, -30]
    readings[26] += 25  # Flow 27 comes from outside, so the same as a leak at its node.
    found = problem.solve(dict(zip(steam.TAGS, readings, strict=True))).glr_test(leaks=True)
    assert sorted(found.biases) == ["F[10]", "F[13]", "F[27]"]
    assert ["F[27]", "node[10]"] in found.suspect_groups
    assert "cannot tell" in str(found)
    signatures = matrix[:, [steam.TAGS.index(tag) for tag in found.biases]]
    weights = np.linalg.inv((matrix * steam.SIGMAS**2) @ matrix.T)
    covariance = np.linalg.inv(signatures.T @ weights @ signatures)
    assert found.table["size"].tolist() == near(covariance @ signatures.T @ weights @ matrix @ readings, 1e-6)
    assert found.table.sigma.tolist() == near(np.sqrt(covariance.diagonal()), 1e-6)


def test_a_leak_is_told_from_the_meters_that_elimination_blames():
    result = bypass([100, 64, 36, 52, 36, 88])
    assert len(result.gross_errors) > 1
    assert "can mislead serial elimination" in str(result)
    found = result.glr_test(leaks="node")
    assert (found.leaks, found.biases, found.warnings) == (near({"node[2]": 12}), {}, [])


def test_a_leak_that_cannot_be_seen_or_that_another_balance_forbids_is_named():
    result = bypass([100, 64, 36, 52, 36, 88], BYPASS + " 1=6")
    assert "node[2]" in result.glr_test(leaks=["node[2]"]).untestable
    assert "No leak at node[2]" in str(result.glr_test(leaks=["node[2]"]))
    assert result.glr_test({"tubes": {"node[2]": 1, "node[5]": 1}}).leaks == near({"tubes": 12})
    assert bypass([None, *FLOWS[1:]]).glr_test(True).untestable == ["F[1]", "node[1]"]


def test_a_leak_that_carries_salt_on_a_nonlinear_flowsheet():
    m, problem, readings = mixer()
    places = {unit.name: {unit.mass: 1, unit.salt: m.x[2]} for unit in (m.drum, m.heater)}
    found = problem.solve(readings | {"F[2]": 95, "F[3]": 95}).glr_test(places)
    assert (found.leaks, found.biases) == (near({"drum": 5}, 0.05), {})


def test_subsystems_have_the_chi_square_of_their_own_balances():
    readings = np.add(READ, [0, 0, 0, 0, 0, 9])
    table = bypass(readings).subsystem_test({"inlet": ["node[1]", "node[2]"], "outlet": ["node[3]", "node[4]"]})
    kernels = [null_space(rows) for rows in (MATRIX[:2], MATRIX[2:])]
    assert table.chi_square.tolist() == near([np.sum((readings - k @ k.T @ readings) ** 2) for k in kernels])
    assert (table.redundancy.tolist(), table.failed.tolist()) == ([2, 2], [False, True])
    assert table.suspect_groups.tolist() == [[], [["F[4]", "F[6]"]]]


def test_blocks_are_the_default_subsystems():
    _, problem, readings = mixer()
    table = problem.solve(readings | {"x[3]": 0.32}).subsystem_test()
    assert table.failed.to_dict() == {"drum": False, "heater": True}
    assert sorted(table.suspect_groups["heater"][0]) == ["x[2]", "x[3]"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.subsystem_test(), "as a dict"),
        (lambda r: r.subsystem_test({"a": ["nod[1]"]}), "Did you mean"),
        (lambda r: r.glr_test(["F[1]"]), "constraint is needed"),
        (lambda r: r.glr_test({"a": 1}), "dict of shares"),
        (lambda r: r.glr_test({"a": {"node[1]": None}}), "finite number"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises(rto.InputError, match=words):
        call(bypass(READ))


def test_published_power_on_the_exchanger_and_the_steam_network():
    hits, _, global_power = steam.power(BYPASS, np.array(FLOWS), np.ones(6), 0.021, 10_000)
    assert (hits, global_power) == (near((0.754 + 0.778) / 2, 0.025), near(0.82, 0.025))
    hits, alarms, global_power = steam.power(steam.BALANCES, steam.NOMINAL, steam.SIGMAS, 0.0054, 10_000)
    assert hits == near(steam.PUBLISHED, 0.025)
    assert (hits.mean(), alarms, global_power) == near((0.369, 0.104, 0.462), 0.01)
