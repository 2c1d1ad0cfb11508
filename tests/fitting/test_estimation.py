import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import rto
from flowsheets import williams_otto_reactor as reactor
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of

METHODS = ["evm", "least-squares", "weighted-least-squares", "back-substitution"]
TAGS = reactor.sensors().tags
TABLE_B1 = pd.Series([14_500, 38_000, 52_500, 653.2, 0.0874, 0.3896, 0.0153, 0.2907, 0.1095, 0.1075], TAGS)
TRUE = np.array(list(reactor.FREQUENCY_FACTORS.values()))
DEMAND = pd.DataFrame({"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]})


def curve(formula, sigma=1.0, start=(15, 0.5), **options):
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Param(initialize=value, mutable=True) for value in start)
    m.t, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == formula(m.a, m.b, m.t))
    flowsheet = rto.Flowsheet(m, disturbances=[m.t], parameters=[m.a, m.b])
    return rto.Estimation(flowsheet, [rto.Sensor("t", sigma=0), rto.Sensor("y", sigma=sigma)], **options)


def saturation(a, b, t):
    return a * (1 - pyo.exp(-b * t))


def line(a, b, t):
    return a + b * t


@pytest.mark.parametrize(
    ("method", "species", "product_flow", "expected"),
    [
        ("back-substitution", "AEG", 52_500, 0.003727),
        ("back-substitution", "AEG", 57_500, 5.5802),
        ("least-squares", "ABCEPG", 52_500, 0.003659),
        ("least-squares", "ABCEPG", 57_500, 0.55819),
        ("least-squares", "ABCEPG", None, 0.003689),
    ],
)
def test_table_2_2_of_fraleigh(method, species, product_flow, expected):
    equations = [f"balance[{i}]" for i in species]
    problem = rto.Estimation(reactor.flowsheet(), reactor.sensors(), method=method, equations=equations)
    estimates = problem.solve({**TABLE_B1, "F_R": product_flow}).parameters
    assert (((estimates / TRUE - 1) * [10, 15, 20]) ** 2).sum() == pytest.approx(expected, rel=5e-3)


def test_back_substitution_says_why_it_cannot_do_without_a_reading():
    equations = [f"balance[{i}]" for i in "AEG"]
    problem = rto.Estimation(reactor.flowsheet(), reactor.sensors(), method="back-substitution", equations=equations)
    with pytest.raises(rto.InputError, match=r"as many equations as unknowns.*no reading of F_R"):
        problem.solve(TABLE_B1.drop("F_R"))
    assert problem.solve(TABLE_B1).parameters.tolist() == pytest.approx(TRUE, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_gain_and_covariance_match_finite_differences(method):
    flowsheet, stated = reactor.flowsheet(), reactor.sensors()
    sensors = rto.SensorSet([rto.Sensor("F_A", relative=0.02), *list(stated)[1:]], stated.correlation)
    problem = rto.Estimation(flowsheet, sensors, method=method)
    exact, fit = rto.Simulation(flowsheet).solve().values[TAGS], problem._program

    def differences(readings):
        steps = [readings * 1e-5 * (readings.index == tag) for tag in TAGS]
        ends = [problem.solve(readings + s).parameters - problem.solve(readings - s).parameters for s in steps]
        return np.column_stack(ends) / (2e-5 * readings.to_numpy())

    e, gain = problem.solve(exact), differences(exact)
    assert e.parameters.tolist() == pytest.approx(TRUE, rel=1e-7)
    assert e.covariance.to_numpy() == pytest.approx(
        gain @ noise_of(sensors).covariance(exact.to_numpy()) @ gain.T, rel=1e-4
    )
    assert e.standard_errors.tolist() == pytest.approx(np.diag(e.covariance) ** 0.5)
    assert (e.redundancy, [w for w in e.warnings if w.kind != "nonlinear"]) == (4, [])
    noisy, unit = exact * (1 + 0.01 * np.cos(np.arange(10))), exact.to_numpy() / TRUE[:, None]
    gain = fit.gain(fit.fit(noisy.to_numpy()), view_of(flowsheet).parameters)
    assert gain * unit == pytest.approx(differences(noisy) * unit, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_without_any_flow_meter_the_feed_is_held(method):
    readings = TABLE_B1.drop(["F_A", "F_B", "F_R"])
    e = rto.Estimation(reactor.flowsheet(), reactor.sensors(), method=method).solve(readings)
    assert (e.held, e["F_A"]) == (["F_A"], 14_500)
    assert e.parameters.tolist() == pytest.approx(TRUE, rel=0.01)


def test_weighted_least_squares_minimizes_the_weighted_residuals():
    data = pd.DataFrame({"t": [1.0, 2.1, 2.9, 4.2], "y": [2.9, 8.7, 19.1, 33.0]})
    flowsheet = curve(lambda a, b, t: a * t**b, start=(2, 2)).flowsheet
    sensors = [rto.Sensor("t", sigma=0.1), rto.Sensor("y", sigma=0.5)]
    e = rto.Estimation(flowsheet, sensors, method="weighted-least-squares").solve(data)

    def weighted(p):
        return (data.y - p[0] * data.t ** p[1]) / np.hypot(0.5, 0.1 * p[0] * p[1] * data.t ** (p[1] - 1))

    best = optimize.least_squares(weighted, [2, 2], xtol=1e-14, ftol=1e-14)
    assert [*e.parameters, e.chi_square] == pytest.approx([*best.x, 2 * best.cost], rel=1e-6)


@pytest.mark.parametrize("method", ["evm", "least-squares", "weighted-least-squares", "box-draper"])
def test_covariance_of_rooney_and_biegler(method):
    e = curve(saturation, method=method, scale_sigmas=True).solve(DEMAND)
    assert e.parameters.tolist() == pytest.approx([19.1426, 0.5311], abs=1e-4)
    assert e.covariance.to_numpy().ravel() == pytest.approx([6.2296, -0.43226, -0.43226, 0.04124], rel=2e-4)
    assert e.intervals().upper["a"] == pytest.approx(19.1426 + stats.t.ppf(0.975, 4) * 6.2296**0.5, rel=1e-4)
    assert e.correlation.loc["a", "b"] == pytest.approx(-0.8528, abs=1e-3)
    assert e.values.shape == e.sigmas.shape == (6, 4)
    assert json.loads(json.dumps(e.to_dict()))["parameters"]["b"] == e.parameters["b"]


def test_fit_checks_match_a_straight_line_regression():
    data = pd.DataFrame({"t": [1, 1, 2, 2, 3, 3, 4], "y": [1.0, 1.2, 4.1, 3.8, 9.2, 8.9, 16.0]})
    e, classic = curve(line, scale_sigmas=True).solve(data), stats.linregress(data.t, data.y)
    assert e.standard_errors.tolist() == pytest.approx([classic.intercept_stderr, classic.stderr])
    checks = e.fit_checks.loc["y"]
    assert (checks.r_squared, checks.f_statistic) == pytest.approx(
        (classic.rvalue**2, (classic.slope / classic.stderr) ** 2)
    )
    pure = (0.2**2 + 0.3**2 + 0.3**2) / 2
    assert e.lack_of_fit == pytest.approx(stats.f.sf((e.chi_square - pure) / 2 / (pure / 3), 2, 3))


@pytest.mark.parametrize("options", [{"eliminate": True}, {"robust": "biweight"}])
def test_an_outlying_steady_state_is_named_by_its_label(options):
    data = pd.DataFrame({"t": range(7), "y": [1, 3, 5, 17, 9, 11, 13]}, index=list("abcdefg"))
    e = curve(line, sigma=0.5, **options).solve(data)
    assert (e.gross_errors, e.outliers) == ([("d", "y")], ["d"])
    assert [*e.parameters, e["y"]["d"]] == pytest.approx([1, 2, 7], abs=1e-5)
    assert "y (row d)" in e.warnings[0]


def test_an_earlier_result_as_the_prior_equals_fitting_all_at_once():
    problem = curve(line)
    whole, rest = problem.solve(DEMAND), curve(line, prior=problem.solve(DEMAND[:3])).solve(DEMAND[3:])
    assert rest.parameters.tolist() == pytest.approx(whole.parameters.tolist())
    assert rest.covariance.to_numpy() == pytest.approx(whole.covariance.to_numpy())


def test_a_prior_is_centred_on_the_given_value_unless_it_has_a_mean():
    readings = {"t": 0, "y": 10}
    assert curve(line, prior={"a": (20, 1), "b": 1}).solve(readings).parameters.tolist() == pytest.approx([15, 0.5])
    assert curve(line, prior={"a": 1, "b": 1}).solve(readings, {"a": 12}).parameters["a"] == pytest.approx(11)


def test_bounds_and_overrides_hold_a_parameter():
    slope = (DEMAND.t * (DEMAND.y - 5)).sum() / (DEMAND.t**2).sum()
    bounded, problem = curve(line, bounds={"a": (None, 5)}).solve(DEMAND), curve(line)
    assert bounded.at_bounds == ["a"]
    assert "On a bound: a" in str(bounded)
    for e in (bounded, problem.solve(DEMAND, {"a.ub": 5}), fixed := problem.solve(DEMAND, {"a": 5})):
        assert e.parameters.tolist() == pytest.approx([5, slope])
    assert (fixed.standard_errors["a"], fixed.redundancy) == (0, 5)
    assert problem.solve(DEMAND).redundancy == 4


def test_a_combination_that_the_data_cannot_determine_is_named():
    e = curve(lambda a, b, t: (a + 2 * b) * t, scale_sigmas=True).solve(DEMAND)
    assert e.undetermined == [pytest.approx({"a": 1, "b": -0.5})]
    assert e.parameters.isna().all()
    assert e.covariance.isna().all(axis=None)
    assert e.condition_number == math.inf
    assert "cannot determine a, b apart" in e.warnings[0]
    assert e["y"].tolist() == pytest.approx((DEMAND.t * (DEMAND.t @ DEMAND.y) / (DEMAND.t @ DEMAND.t)).tolist())


def test_parameters_of_very_different_sizes():
    plain = curve(saturation).solve(DEMAND)
    e = curve(lambda a, b, t: saturation(a / 1e14, b * 1e4, t), start=(1e15, 1e-4)).solve(DEMAND)
    assert (e.parameters * [1e-14, 1e4]).tolist() == pytest.approx(plain.parameters.tolist())
    assert e.eigenvalues == pytest.approx(plain.eigenvalues)


def test_box_draper_minimizes_the_determinant():
    m = pyo.ConcreteModel()
    m.k, m.t = pyo.Var([1, 2], initialize={1: 0.4, 2: 0.1}), pyo.Var(initialize=1)
    m.A = pyo.Expression(expr=pyo.exp(-m.k[1] * m.t))
    m.B = pyo.Expression(expr=m.k[1] / (m.k[1] - m.k[2]) * (pyo.exp(-m.k[2] * m.t) - m.A))
    t = np.linspace(0.5, 8, 15)

    def responses(k):
        return np.column_stack([np.exp(-k[0] * t), k[0] / (k[0] - k[1]) * (np.exp(-k[1] * t) - np.exp(-k[0] * t))])

    y = responses([0.5, 0.2]) + np.random.default_rng(0).multivariate_normal([0, 0], [[1e-4, 2e-4], [2e-4, 9e-4]], 15)
    flowsheet = rto.Flowsheet(m, setpoints=[m.t], parameters=[m.k])
    problem = rto.Estimation(flowsheet, [rto.Sensor(name, sigma=1) for name in "tAB"], method="box-draper")
    data = pd.DataFrame({"t": t, "A": y[:, 0], "B": y[:, 1]})
    e = problem.solve(data)

    def criterion(k):
        return np.linalg.slogdet((y - responses(k)).T @ (y - responses(k)))[1]

    best = optimize.minimize(criterion, [0.5, 0.2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert e.parameters.tolist() == pytest.approx(best.x, rel=1e-5)
    data.loc[3, "B"] = None
    assert (abs(problem.solve(data).parameters - e.parameters) < e.standard_errors).all()
    with pytest.raises(rto.InputError, match="needs 4 readings of each response"):
        problem.solve(data[:3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "least_squares"}, "Did you mean 'least-squares'"),
        ({"robust": "hubert"}, "Did you mean 'huber'"),
        ({"robust": ("hampel", 3, 2, 1)}, "a <= b < c"),
        ({"prior": {"y": 1}}, "not a parameter"),
        ({"prior": {"a": -1}}, "must be positive"),
        ({"prior": {"a": 1}, "method": "least-squares"}, "no sigmas to weigh a prior"),
        ({"bounds": {"a": (2, 1)}}, "cross"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"eliminate": True, "scale_sigmas": True}, "stated sigmas"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(rto.InputError, match=message):
        curve(line, **options)


def test_a_bad_table_names_its_row_and_spoils_nothing():
    problem = curve(saturation)
    with pytest.raises(rto.InputError, match=r"'y' in row 2.*'I/O Timeout'"):
        problem.solve(DEMAND.assign(y=[8.3, 10.3, "I/O Timeout", 16.0, 15.6, 19.8]))
    with pytest.raises(rto.InputError, match=r"Unknown tag 'Y'. Did you mean 'y'"):
        problem.solve(DEMAND.rename(columns={"y": "Y"}))
    assert problem.solve(DEMAND).chi_square == pytest.approx(25.9903, abs=1e-4)


def test_a_pinned_parameter_does_not_drive_another_to_an_asymptote_where_it_seems_determined():
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(initialize=15), pyo.Var(initialize=0.5), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.a * (1 - pyo.exp(-3 * m.b)))
    problem = rto.Estimation(rto.Flowsheet(m, parameters=[m.a, m.b]), [rto.Sensor("y", 1)])
    for reading in (19, 10, 25):  # No value of b gives 19 while a is 15.
        assert problem.solve({"y": reading}).parameters.isna().all()
