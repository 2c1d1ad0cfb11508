import numpy as np
import pandas as pd
import pytest
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from scipy.optimize import brentq

import rto
from flowsheets import boiler_header as boilers

# The loads and efficiencies of Koninckx's Run 9, a row a boiler.
RUN_9_LOADS = np.array(
    [
        [19.174, 22.355, 25.556, 28.753, 31.955],
        [19.170, 22.356, 25.553, 28.750, 31.945],
        [19.174, 22.370, 25.566, 28.758, 31.953],
    ]
)
RUN_9_ETA = np.array(
    [[90.87, 90.86, 90.76, 90.63, 90.49], [91.37, 91.42, 91.42, 91.43, 91.23], [90.22, 90.15, 90.02, 89.88, 89.72]]
)
RUN_9_VARIANCES = (1.327e-4, 6.832e-4, 1.792e-4)
LOADS = ["l[1]", "l[2]", "l[3]"]
INPUTS = [*(f"{name}[{i}]" for i in (1, 2, 3) for name in "abc"), "L"]


def loads(result):
    return result.values.filter(regex=r"^l\[").to_numpy()


def input_covariance():
    covariance = np.diag([0.0] * 9 + [0.3])
    for k, (load, variance) in enumerate(zip(RUN_9_LOADS, RUN_9_VARIANCES, strict=True)):
        X = np.vander(load, 3, increasing=True)
        covariance[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] = variance * np.linalg.inv(X.T @ X)
    return covariance


def marginal_gain(optimum, name):
    """The gain from optimizing again after a change in an input, over its square, against fixed load fractions."""
    setpoints = optimum.setpoints
    move = optimum.sensitivity(list(setpoints.index), [name])[name] - (setpoints / optimum["L"] if name == "L" else 0)
    return -move @ optimum.reduced_hessian @ move / 2


@pytest.fixture(scope="module")
def optimization():
    return rto.Optimization(boilers.model())


@pytest.mark.parametrize("build", [boilers.model, boilers.plant, boilers.cho])
def test_units_are_consistent(build):
    assert_units_consistent(build().block)


def test_nominal_optimum_and_its_sensitivities(optimization):
    optimum = optimization.solve()
    assert loads(optimum) == approx([27.3019, 30.0463, 22.6519], abs=0.002)
    assert loads(optimum) == approx([27.19, 30.04, 22.81], abs=0.16)
    assert optimum.objective == approx(90.77902, abs=1e-4)
    slopes = optimum.sensitivity([*LOADS, "objective"], INPUTS)
    assert slopes.loc[LOADS, "L"].tolist() == approx([0.27303, 0.18986, 0.53712], rel=1e-3)
    assert slopes.loc[LOADS, "a[1]"].tolist() == approx([2.2681, -0.59234, -1.6758], rel=1e-3)
    assert slopes.loc["objective", "L"] == approx(-0.011953, rel=5e-3)
    variances = np.diag(slopes.to_numpy() @ input_covariance() @ slopes.to_numpy().T)
    assert variances == approx([0.05492, 0.14621, 0.17487, 9.342e-5], rel=5e-3)


def test_demands_at_which_limits_start_to_bind(optimization):
    def margin(L):
        found = loads(optimization.solve({"L": L, "min_load[3]": 10, **{f"max_load[{i}]": 50 for i in (1, 2, 3)}}))
        return min(found.min() - 17, 43 - found.max())

    assert [brentq(margin, 68, 80), brentq(margin, 100, 128)] == approx([70.754, 125.10], abs=0.01)


def test_low_demand_holds_the_worst_boiler_at_its_minimum(optimization):
    optimum = optimization.solve({"L": 60})
    assert loads(optimum) == approx([17.7353, 25.2647, 17], abs=0.002)
    assert optimum.active == ["min_load[3]"]
    assert optimum.shadow_prices["min_load[3]"] == approx(-0.01944, rel=5e-3)


def test_the_thesis_example_needs_the_curves_of_run_9(optimization):
    assert loads(optimization.solve({"L": 72.81})) == approx([25.531, 28.854, 18.425], abs=0.002)
    optimum = rto.Optimization(boilers.model(curves=boilers.RUN_9_CURVES)).solve({"L": 72.81})
    assert loads(optimum) == approx([25.2813, 30.5287, 17], abs=0.002)
    assert optimum.objective == approx(90.88280, abs=1e-4)
    slopes = optimum.sensitivity(LOADS, INPUTS).to_numpy()
    assert slopes[0, :6] == approx([2.1905, 110.76, 4200.1, -2.1905, -133.74, -6124.5], rel=1e-3)
    assert slopes[:, -1] == approx([0.64556, 0.35444, 0], rel=1e-3, abs=1e-9)
    covariance = slopes @ input_covariance() @ slopes.T
    assert covariance == approx(np.array([[0.3841, -0.1904, 0], [-0.1904, 0.2968, 0], [0, 0, 0]]), abs=1e-3)


def test_marginal_optimization_gains(optimization):
    optimum = optimization.solve()
    gains = [marginal_gain(optimum, name) for name in ("L", "a[1]", "b[1]", "c[1]")]
    assert gains == approx([1.7437e-4, 1.4176e-2, 42.27, 70_885], rel=5e-3)
    assert marginal_gain(rto.Optimization(boilers.model(2)).solve({"L": 55}), "L") == approx(1.1141e-4, rel=5e-3)


def test_chos_boilers_at_least_cost():
    optimum = rto.Optimization(boilers.cho()).solve()
    equal = rto.Simulation(boilers.cho()).solve({f"l[{i}]": 62_500 for i in (2, 3, 4)})
    assert loads(optimum) == approx([51_852, 21_387, 75_674, 101_087], abs=10)
    assert [optimum.objective, equal.objective] == approx([575.6018, 579.9833], abs=1e-3)


def test_chos_boilers_at_best_efficiency():
    optimum = rto.Optimization(boilers.cho("efficiency")).solve()
    assert loads(optimum) == approx([51_905, 21_951, 75_413, 100_731], abs=10)
    assert optimum.objective == approx(86.87342, abs=1e-4)
    assert marginal_gain(optimum, "L") == approx(6.232e-11, rel=5e-3)
    assert marginal_gain(optimum, "L") * 25_000**2 == approx(0.0389, rel=0.01)


def test_plant_follows_the_records_of_run_9():
    simulation = rto.Simulation(boilers.plant())
    for load, eta in zip(RUN_9_LOADS.T, RUN_9_ETA.T, strict=True):
        state = simulation.solve({"L": load.sum(), "l[2]": load[1], "l[3]": load[2]})
        assert [state[f"eta[{i}]"] for i in (1, 2, 3)] == approx(eta, abs=0.06)


def test_records_of_run_9_give_its_curves_and_newer_records_spoil_the_low_end():
    exact_loads = [rto.Sensor(name, sigma=0) for name in LOADS]
    efficiencies = [rto.Sensor(f"eta[{i}]", sigma=0.02) for i in (1, 2, 3)]
    estimation = rto.Estimation(boilers.model(updated="abc"), exact_loads + efficiencies)
    records = pd.DataFrame(np.vstack([RUN_9_LOADS, RUN_9_ETA]).T, columns=[*LOADS, "eta[1]", "eta[2]", "eta[3]"])
    fits = [estimation.solve(records).parameters]
    assert fits[0][INPUTS[:9]].tolist() == approx(np.ravel(boilers.RUN_9_CURVES), rel=1e-4)
    for oldest, newer in enumerate([(32.478, 91.21), (32.680, 91.20)]):
        records.loc[oldest, ["l[2]", "eta[2]"]] = newer
        fits.append(estimation.solve(records).parameters)
    low_end = [np.polyval(fit[["c[2]", "b[2]", "a[2]"]], 19.17) for fit in fits]
    assert low_end == approx([91.358, 91.268, 90.908], abs=0.002)


def test_noisy_loop_from_a_cold_start_beats_equal_loads():
    case = boilers.case()
    table = rto.Loop(case).run(200, scenario="fouled").table
    fouled = case.scenarios["fouled"]
    idle_loss = (
        rto.Optimization(case.plant).solve(fouled).objective - rto.Simulation(case.plant).solve(fouled).objective
    )
    assert set(table["status"]) == {"implemented"}
    assert 0 < table["loss"].mean() < idle_loss


def test_swing_boiler_takes_a_change_in_demand_even_past_its_limit():
    state = rto.Simulation(boilers.plant()).solve({"L": 100, "l[2]": 27, "l[3]": 27})
    assert state["l[1]"] == approx(46)
    assert state.violations["max_load[1]"] == approx(3)


def test_thirty_boilers_share_the_load_as_three_do(optimization):
    many = rto.Optimization(boilers.case(30).model).solve()
    assert loads(many) == approx(np.tile(loads(optimization.solve()), 10), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: boilers.case(1), "number of boilers"),
        (lambda: boilers.plant(2.5), "number of boilers"),
        (lambda: boilers.model(updated="ad"), "a, b and c"),
        (lambda: boilers.model(curves=[(90, 0.1)]), r"one \(a, b, c\)"),
        (lambda: boilers.cho("profit"), "objective"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(rto.InputError, match=message):
        build()
