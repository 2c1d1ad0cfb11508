import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import rto
from rto.fitting.gross_errors import critical_value
from rto.fitting.robust_losses import LOSSES


def hampel(t, a=1.35, b=2.7, c=5.4):
    tail = a * b - a**2 / 2 + a / 2 * (c - b) * (1 - ((c - np.minimum(t, c)) / (c - b)) ** 2)
    return np.select([t <= a, t <= b], [t**2 / 2, a * t - a**2 / 2], tail)


# The loss of |e|, and its efficiency on normal errors.
PUBLISHED = {
    "fair": (lambda t: t / 1.3998 - np.log1p(t / 1.3998), 0.950),
    "logistic": (lambda t: 2 * np.log1p(np.exp(t / 0.602)) - t / 0.602, 0.950),
    "cauchy": (lambda t: np.log1p((t / 2.3849) ** 2), 0.950),
    "lorentzian": (lambda t: -1 / (1 + t**2 / (2 * 2.6**2)), 0.946),
    "contaminated-normal": (lambda t: -np.log(0.765 * np.exp(-(t**2) / 2) + 0.0235 * np.exp(-(t**2) / 200)), 0.955),
    "huber": (lambda t: np.where(t < 1.345, t**2 / 2, 1.345 * t - 1.345**2 / 2), 0.950),
    "biweight": (lambda t: 1 - np.maximum(1 - (t / 4.685) ** 2, 0) ** 3, 0.950),
    "welsch": (lambda t: 1 - np.exp(-((t / 2.9846) ** 2)), 0.950),
    "hampel": (hampel, 0.946),
}


@pytest.mark.parametrize("name", LOSSES)
def test_efficiency_on_normal_errors(name):
    e = np.linspace(-9, 9, 18_001)
    psi, density = e * LOSSES[name].weight(e), stats.norm.pdf(e) * 1e-3
    assert (density @ (e * psi)) ** 2 / (density @ psi**2) == pytest.approx(PUBLISHED[name][1], abs=1e-3)


@pytest.mark.parametrize("name", LOSSES)
def test_reconciliation_minimizes_the_loss(name):
    m = pyo.ConcreteModel()
    m.F = pyo.Var()
    readings = {"a": 10.3, "b": 9.1, "c": 11.6, "d": 9.9, "e": 7.2, "biased": 18.0}
    sensors = [rto.Sensor("F", sigma=1, tag=tag) for tag in readings]
    r = rto.Reconciliation(rto.Flowsheet(m), sensors, robust=name, alpha=0.01).solve(readings)
    y, rho = np.array(list(readings.values())), PUBLISHED[name][0]
    best = optimize.minimize_scalar(lambda F: rho(abs(y - F)).sum(), bounds=(9, 12), options={"xatol": 1e-9})
    assert r["F"] == pytest.approx(best.x, abs=1e-5)
    assert r.gross_errors == ["biased"]


@pytest.mark.parametrize("code", [2**31 - 1, -1e12])
def test_a_huge_error_code_has_no_pull(code):
    m = pyo.ConcreteModel()
    m.F = pyo.Var()
    readings = {"a": 10.3, "b": 9.5, "c": 10.2, "failed": code}
    sensors = [rto.Sensor("F", sigma=1, tag=tag) for tag in readings]
    r = rto.Reconciliation(rto.Flowsheet(m), sensors, robust="hampel").solve(readings)
    assert r["F"] == pytest.approx(10.0, abs=1e-3) and r.gross_errors == ["failed"]


def test_the_critical_value_allows_for_the_number_of_meters():
    assert (critical_value(0.05, 1), critical_value(0.05, 43)) == pytest.approx((1.96, 3.24), abs=5e-3)
