"""The splitter against Koninckx (1988) and an independent implementation."""

from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rto
from flowsheets import splitter

# df1/de at R = 17.2 and at the optimum, and dR*/de.
SLOPES = {
    "c1": (2.05545e9, 2.06467e9, -8.7449e5),
    "c2": (2.05545e9, 2.06467e9, -8.7449e5),
    "N": (-91.704, -90.261, -0.13505),
    "U": (43_437, 43_451, -1.3250),
    "W": (14_692, 14_423, 25.175),
    "lam": (47.433, 47.646, -0.020180),
    "alpha": (-133_354, -130_665, -251.02),
    "xD": (124_164, 122_905, 117.52),
    "xF": (-14_022, -13_555, -43.584),
    "F": (3.4672e-3, 3.4668e-3, 0),
}
BALANCED = ["F", "D", "B", "xF", "xD", "xB"]


@pytest.fixture(scope="module")
def model():
    return rto.Simulation(splitter.model())


@pytest.fixture(scope="module")
def plant():
    return rto.Simulation(splitter.plant())


@pytest.fixture(scope="module")
def optimization():
    return rto.Optimization(splitter.model())


@pytest.fixture(scope="module")
def records(plant):
    """Run 6: sweeps of xF at three reflux ratios, three points ten times each, and sweeps of R at three feeds."""
    feeds, refluxes = (0.65, 0.70, 0.75), (20, 17.5, 15)
    points = [*product(np.linspace(0.65, 0.75, 10), refluxes), *product(feeds, np.linspace(15, 20, 10))]
    points += 10 * list(zip(feeds, refluxes, strict=True))
    rows = [(1.2e6, xF, 0.95, R, plant.solve({"xF": xF, "R": R})["xB"]) for xF, R in points]
    return pd.DataFrame(rows, columns=["F", "xF", "xD", "R", "xB"])


@pytest.fixture(scope="module")
def reconciliation():
    """Without a reading of R, only the two balances are tested."""
    return rto.Reconciliation(splitter.model(), splitter.sensors().select(BALANCED), eliminate=False)


def test_nominal_point(model):
    state = model.solve()
    expected = {"Rm": 11.3379, "xB": 0.044353, "D": 868_745, "B": 331_255, "f1": 4160.60}
    assert {name: state[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_model_optimum(optimization):
    best = optimization.solve()
    assert best["R"] == pytest.approx(17.2757, abs=0.002)
    assert best.objective == pytest.approx(4160.195, abs=0.01)
    assert best.active == ["purity"]


@pytest.mark.parametrize(
    ("R", "cost"), [(16.93, 4169.1), (16.05, 4294.0), (15.67, 4411.0), (14.12, 5679.0), (17.76, 4175.2)]
)
def test_cost_away_from_the_optimum(model, R, cost):
    assert model.solve({"R": R}).objective == pytest.approx(cost, abs=0.1)


def test_plant_at_the_nominal_point(plant):
    state = plant.solve()
    assert [state["xf"], state["xB"]] == pytest.approx([0.632591, 0.047542], abs=1e-5)


def test_the_stages_agree_with_underwoods_equations(plant):
    state = plant.solve({"R": 19, "xF": 0.67})

    def section(a, x_end, right_side):
        """Underwood's two roots, and the ratio of his sums at the feed stage."""
        high, low = sorted(np.roots([right_side, a * x_end + 1 - x_end - right_side * (a + 1), a * (right_side - 1)]))[
            ::-1
        ]
        first, second = (a * state["xf"] / (a - root) + (1 - state["xf"]) / (1 - root) for root in (high, low))
        return low / high, first / second

    roots, sums = section(1.10, state["xD"], state["R"] + 1)
    assert roots**52 == pytest.approx(sums)
    roots, sums = section(1.11, state["xB"], -(state["V"] + state["F"]) / state["B"])
    assert roots**44 == pytest.approx(1 / sums)


@pytest.mark.parametrize(("saturated_feed", "R", "cost"), [(False, 16.8594, 4260.92), (True, 17.3486, 4416.98)])
def test_plant_optimum(saturated_feed, R, cost):
    best = rto.Optimization(splitter.plant(saturated_feed=saturated_feed)).solve()
    assert best["R"] == pytest.approx(R, abs=0.002)
    assert best.objective == pytest.approx(cost, abs=0.02)


def test_two_step_fixed_point(plant):
    last = rto.Loop(splitter.case()).run(cycles=10, noise=0).table.iloc[-1]
    assert last["R"] == pytest.approx(17.4575, abs=0.002)
    assert last["N"] == pytest.approx(92.680, abs=0.01)
    assert plant.solve({"R": last["R"]}).objective == pytest.approx(4282.29, abs=0.1)


def test_sensitivities(model, optimization):
    nominal, optimal, reflux = np.transpose(list(SLOPES.values()))
    assert model.solve().sensitivity(["f1"], list(SLOPES)).to_numpy()[0] == pytest.approx(nominal, rel=1e-3)
    slopes = optimization.solve().sensitivity(["f1", "R"], ["purity" if e == "xD" else e for e in SLOPES]).to_numpy()
    assert slopes[0] == pytest.approx(optimal, rel=1e-3)
    assert slopes[1] == pytest.approx(reflux, rel=5e-3, abs=1e-12)


@pytest.mark.parametrize(
    ("expected", "r_squared", "R"),
    [
        ({"N": (93.537, 0.01)}, 0.99761, 17.339),
        ({"alpha": (1.104836, 1e-5)}, 0.99775, 17.317),
        ({"alpha": (1.109916, 2e-5), "N": (86.288, 0.05)}, 0.99348, 17.179),
    ],
)
def test_fits_to_the_bottoms_analyzer(model, optimization, records, expected, r_squared, R):
    sensors = [rto.Sensor(name, sigma=0.0022 if name == "xB" else 0) for name in records]
    fitted = rto.Estimation(splitter.model(parameters=list(expected)), sensors).solve(records).parameters
    for name, (value, tolerance) in expected.items():
        assert fitted[name] == pytest.approx(value, abs=tolerance)
    predicted = [model.solve({"xF": row.xF, "R": row.R, **fitted})["xB"] for row in records.itertuples()]
    assert np.corrcoef(predicted, records["xB"])[0, 1] ** 2 == pytest.approx(r_squared, abs=1e-5)
    assert optimization.solve(fitted)["R"] == pytest.approx(R, abs=0.002)


def test_equation_error_fit_in_the_inverse_of_the_stages(optimization, records):
    flowsheet = splitter.model(parameters=["alpha", "N"])
    m = flowsheet.block
    for equation in (m.total, m.propylene, m.abscissa, m.gilliland):
        equation.deactivate()
    Y = 0.75 * (1 - ((m.R - m.Rm) / (m.R + 1)) ** 0.5668)
    m.inverse = pyo.Constraint(expr=(1 - Y) / (m.Nm + Y) == 1 / m.N)
    equation = rto.Flowsheet(m, setpoints=["R", "xD"], disturbances=["xF"], parameters=["alpha", "N"])
    sensors = splitter.sensors().select(["xF", "xD", "R", "xB"])
    fitted = rto.Estimation(equation, sensors, method="least-squares").solve(records[sensors.tags]).parameters
    assert fitted["alpha"] == pytest.approx(1.111924, abs=2e-5)
    assert fitted["N"] == pytest.approx(83.750, abs=0.05)
    assert optimization.solve(fitted)["R"] == pytest.approx(17.099, abs=0.002)


def test_reconciled_record(reconciliation):
    result = reconciliation.solve(dict(zip(BALANCED, (1.26e6, 0.85e6, 0.34e6, 0.71, 0.951, 0.045), strict=True)))
    expected = [1_222_100, 884_965, 337_137, 0.701208, 0.951177, 0.045052, 1.4256]
    assert [*result.values[BALANCED], result.chi_square] == pytest.approx(expected, rel=1e-4)


def test_a_bad_feed_meter_stands_out_and_the_analyzers_cannot_be_told_apart(model, reconciliation):
    result = reconciliation.solve({**model.solve().values[BALANCED], "F": 1.44e6})
    assert list(result.statistics[BALANCED]) == pytest.approx([3.201, 2.444, 1.759, *3 * [0.497]], abs=0.01)


@pytest.mark.parametrize(("error", "low", "high"), [(0, 0.01, 0.05), (0.2, 0.70, 0.78)])
def test_share_of_records_flagged(model, reconciliation, error, low, high):
    random = np.random.default_rng(0)
    draws = random.normal(model.solve().values[BALANCED], [splitter.SIGMAS[tag] for tag in BALANCED], (1000, 6))
    draws[:, 0] += error * 1.2e6 * random.choice([-1, 1], len(draws))
    worst = [reconciliation.solve(dict(zip(BALANCED, row, strict=True))).statistics.abs().max() for row in draws]
    assert low < np.mean(np.greater(worst, 2.6310)) < high


def test_variance_of_the_cost_from_prices_and_feed(model):
    variances = pd.Series({"c1": 2.5e-15, "lam": 2, "xF": 1e-4, "F": 150e6})
    terms = model.solve().sensitivity(["f1"], list(variances.index)).iloc[0] ** 2 * variances
    assert list(terms) == pytest.approx([10.6e3, 4.5e3, 19.6e3, 1.8e3], rel=0.01)


@pytest.mark.parametrize(("feeds", "expected"), [([1.2e6], 4494.9), ([1.0e6, 1.4e6], 5910.9)])
def test_range_of_the_optimal_cost(optimization, feeds, expected):
    corners = product((0.65, 0.75), (2.7e-6, 3.3e-6), (110, 150), feeds)
    costs = [optimization.solve(dict(zip(("xF", "c1", "lam", "F"), c, strict=True))).objective for c in corners]
    assert np.ptp(costs) == pytest.approx(expected, rel=1e-4)
