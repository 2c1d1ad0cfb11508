import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize

import rto

T = np.arange(0.0, 41, 2)
WIGGLE = 0.01 * np.cos(1.2 * T)


def estimation(formula, start, y=1, **options):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    m.t, m.y = pyo.Var(initialize=1), pyo.Var(initialize=y)
    m.law = pyo.Constraint(expr=m.y == formula(pyo.exp, m.t, *m.b.values()))
    flowsheet = rto.Flowsheet(m, disturbances=[m.t], parameters=[m.b])
    return rto.Estimation(flowsheet, [rto.Sensor("t", 0), rto.Sensor("y", 1)], scale_sigmas=True, **options)


def table(formula, truth):
    return pd.DataFrame({"t": T, "y": formula(np.exp, T, *truth) + WIGGLE})


def best(formula, truth):
    """SciPy's fit, started at the true values."""
    data = table(formula, truth)
    return optimize.curve_fit(lambda t, *b: formula(np.exp, t, *b), data.t, data.y, truth)[0]


def peak(exp, t, height, centre, width):
    return height * exp(-(((t - centre) / width) ** 2))


def ageing(exp, t, fresh, loss, rate):
    return fresh - loss * exp(rate * (100 + 2.5 * t))


def rise(exp, t, top, rate):
    return top * (1 - exp(-rate * (t + 1)))


def kinds(result):
    return {warning.kind for warning in result.warnings}


@pytest.mark.parametrize(
    ("formula", "truth", "start", "method"),
    [
        (ageing, (10, 1e-4, 0.05), (9, 1e-4, 0.03), "evm"),
        (peak, (5, 15, 3), (1, 30, 5), "least-squares"),
        (peak, (5, 15, 3), (1, 150, 5), "evm"),
        (rise, (200, 0.2), (1, 60), "evm"),
        (rise, (200, 0.2), (0, 1), "weighted-least-squares"),
    ],
)
def test_a_far_start_or_one_on_a_plateau_reaches_the_best_fit(formula, truth, start, method):
    e = estimation(formula, start, method=method).solve(table(formula, truth))
    assert e.parameters.abs().tolist() == pytest.approx(best(formula, truth), rel=1e-4)
    assert (e.standard_errors > 0).all()
    assert not kinds(e) & {"undetermined", "unobservable", "plateau"}


@pytest.mark.parametrize("method", ["evm", "least-squares"])
def test_a_local_minimum_that_explains_nothing_is_left(method):
    e = estimation(peak, (1, 30, 5), y=0.01, method=method).solve(table(peak, (5, 15, 3)))
    assert e.parameters.abs().tolist() == pytest.approx(best(peak, (5, 15, 3)), rel=1e-4)


def test_the_boxbod_data_give_their_certified_values():
    """Box, Hunter and Hunter (1978), from NIST's first start."""
    data = pd.DataFrame({"t": [1, 2, 3, 5, 7, 10], "y": [109, 149, 149, 191, 213, 224]})
    e = estimation(lambda exp, t, a, b: a * (1 - exp(-b * t)), (1, 1)).solve(data)
    assert e.parameters.tolist() == pytest.approx([213.80940889, 0.54723748542], rel=1e-7)
    assert e.standard_errors.tolist() == pytest.approx([12.354515176, 0.10455993237], rel=1e-6)


def test_a_best_fit_on_a_plateau_is_called_that_and_does_not_trap_the_next_fit():
    problem = estimation(rise, (150, 0.3))
    falling = pd.DataFrame({"t": T, "y": 200 + np.exp(-T) + WIGGLE})  # No finite rate fits as well as an infinite one.
    e = problem.solve(falling)
    assert e.parameters["b[0]"] == pytest.approx(falling.y.mean())
    assert "plateau" in kinds(e)
    assert not kinds(e) & {"undetermined", "unobservable"}
    again = problem.solve(table(rise, (200, 0.2)))
    assert again.parameters.tolist() == pytest.approx(best(rise, (200, 0.2)), rel=1e-5)


def test_a_start_too_far_out_to_leave_is_not_blamed_on_the_sensors():
    e = estimation(peak, (1, 1e6, 5)).solve(table(peak, (5, 15, 3)))
    assert e.parameters.isna().all()
    assert "starting values" in e.warnings[0]
    assert not any("Add a sensor" in warning for warning in e.warnings)


def test_parameters_that_only_act_together_are_still_blamed_on_the_data():
    def product(exp, t, a, b):
        return a * b * t

    e = estimation(product, (1, 1)).solve(table(product, (2, 3)))
    assert "undetermined" in kinds(e)
    assert "plateau" not in kinds(e)
    assert e.values["y"].tolist() == pytest.approx(6 * T, abs=0.01)
