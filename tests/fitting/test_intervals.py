import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import rto

DEMAND = pd.DataFrame({"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]})


def fitted(formula, data=DEMAND, sigma=1.0, **options):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=15), pyo.Var(initialize=0.5)
    m.t, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == formula(m.a, m.b, m.t))
    flowsheet = rto.Flowsheet(m, disturbances=[m.t], parameters=[m.a, m.b])
    return rto.Estimation(flowsheet, [rto.Sensor("t", 0), rto.Sensor("y", sigma)], **options).solve(data)


def line(a, b, t):
    return a + b * t


def demand(a, b, t):
    return a * (1 - pyo.exp(-b * t))


def is_distrusted(result):
    return any(warning.kind == "nonlinear" for warning in result.warnings)


@pytest.mark.parametrize("scaled", [False, True])
def test_all_three_intervals_agree_on_a_straight_line(scaled):
    e = fitted(line, scale_sigmas=scaled)
    linear = e.intervals(0.9)
    assert e.intervals(0.9, "profile").to_numpy() == pytest.approx(linear.to_numpy(), rel=1e-4)
    gaps = (e.intervals(0.9, "bootstrap", samples=2000) - linear).div(e.standard_errors, axis=0)
    assert gaps.abs().max(axis=None) < 0.2  # Three times the sampling error of Student's percentile.
    assert not is_distrusted(e)


def test_the_profile_limits_of_a_rate_are_where_the_least_squares_rise_by_students_quantile():
    e = fitted(demand, scale_sigmas=True)

    def least(b):
        shape = 1 - np.exp(-b * DEMAND.t)
        return ((DEMAND.y - shape * (shape @ DEMAND.y) / (shape @ shape)) ** 2).sum()

    rate = e.parameters["b"]
    level = least(rate) * (1 + stats.t.ppf(0.975, 4) ** 2 / 4)
    expected = [optimize.brentq(lambda b: least(b) - level, *ends) for ends in ((1e-3, rate), (rate, 10))]
    assert e.intervals(method="profile").loc["b"].tolist() == pytest.approx(expected, rel=1e-4)
    assert is_distrusted(e)
    assert not is_distrusted(fitted(demand, sigma=0.05))


def test_a_profile_that_never_rises_is_open_or_ends_on_the_bound():
    assert fitted(demand, scale_sigmas=True).intervals(0.99, "profile").loc["b", "upper"] == np.inf
    assert fitted(demand, scale_sigmas=True, bounds={"b": (0, 3)}).intervals(0.99, "profile").loc["b", "upper"] == 3


@pytest.mark.parametrize(("method", "tolerance"), [("profile", 1e-4), ("bootstrap", 0.06)])
def test_the_limits_of_a_logarithm_are_the_logarithms_of_the_limits(method, tolerance):
    straight = fitted(line, sigma=2).intervals()
    curved = fitted(lambda a, b, t: a + pyo.exp(b) * t, sigma=2).intervals(method=method)
    assert np.exp(curved.loc["b"]).tolist() == pytest.approx(straight.loc["b"].tolist(), abs=2 * tolerance)


def test_intervals_are_seeded_and_refuse_what_they_cannot_do():
    e = fitted(line, method="least-squares")
    first = e.intervals(method="bootstrap", samples=100)
    assert first.equals(e.intervals(method="bootstrap", samples=100))
    assert not first.equals(e.intervals(method="bootstrap", samples=100, seed=1))
    for options, words in [
        ({"method": "profile"}, "no likelihood"),
        ({"method": "profil"}, "Did you mean 'profile'"),
        ({"method": "bootstrap", "samples": 10}, "from 80"),
        ({"method": "bootstrap", "seed": -1}, "seed"),
    ]:
        with pytest.raises(rto.InputError, match=words):
            e.intervals(**options)
