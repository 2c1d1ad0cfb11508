"""The heat-exchanger network, against Koninckx (1988) and an independent closed form."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import rto
from flowsheets import heat_exchangers

# By scenario: duty at s = 0.5; the plant's best s and duty; the s and duty at which the two-step loop settles.
SCENARIOS = {
    "cold-kerosene": (8_376_605, 0.45635, 8_405_596, 0.43477, 8_398_484),
    "hot-kerosene": (11_866_857, 0.53059, 11_887_203, 0.54555, 11_882_324),
    "uneven-kerosene": (9_980_409, 0.56450, 10_057_039, 0.61110, 10_014_691),
    "fouled": (9_378_780, 0.50520, 9_379_261, 0.53842, 9_359_611),
}


@pytest.fixture(scope="module")
def case():
    return rto.load_case("heat-exchangers")


@pytest.fixture(scope="module")
def plant(case):
    return rto.Simulation(case.plant)


@pytest.fixture(scope="module")
def loop(case):
    return rto.Loop(case)


def effectiveness_duty(phi, crude, kerosene, difference):
    low, high = sorted([0.49 * crude, 0.605 * kerosene])
    if low == approx(high):
        return phi / (1 + phi / low) * difference
    decay = np.exp(-phi / low * (1 - low / high))
    return (1 - decay) / (1 - low / high * decay) * low * difference


def test_nominal_point(plant):
    state = plant.solve()
    assert [state["Tc_out[1]"], state["Tk_out[1]"]] == approx([169.317, 199.017], abs=0.01)
    assert [state["Tc_out[1]"], state["Tk_out[1]"]] == approx([170, 200], abs=1)
    found = [state[f"{name}[2]"] for name in ("ReS", "ReT", "U", "phi", "Q")]
    assert found == approx([25_256, 8198.8, 62.541, 33_336.9, 5_060_866], rel=1e-4)


# In the last, both streams carry the same heat per degree, and the plain log mean is 0/0.
@pytest.mark.parametrize(("s", "kerosene"), [(0.5, 43_800), (0.8, 30_000), (0.2, 53_800), (0.2, 59_600 * 0.49 / 0.605)])
def test_model_matches_the_effectiveness_formula(case, s, kerosene):
    state = rto.Simulation(case.model).solve({"s": s, "Fk[1]": kerosene, "phi[1]": 30_000})
    assert state["Q[1]"] == approx(effectiveness_duty(30_000, s * 298_000, kerosene, 290), rel=1e-7)
    assert state["T_mix"] == approx(100 + state["Q_total"] / 0.49 / 298_000)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_loop_settles_off_the_optimum(case, plant, loop, scenario):
    even, best_s, best, settled_s, settled = SCENARIOS[scenario]
    inputs = case.scenarios[scenario]
    assert plant.solve(inputs).objective == approx(even, rel=1e-5)
    optimum = rto.Optimization(case.plant).solve(inputs)
    assert optimum["s"] == approx(best_s, abs=5e-4)
    assert optimum.objective == approx(best, rel=1e-5)
    s = loop.run(cycles=25, noise=0, scenario=scenario).table["s"].iloc[-1]
    assert s == approx(settled_s, abs=5e-4)
    assert plant.solve({**inputs, "s": s}).objective == approx(settled, rel=1e-5)


@pytest.mark.parametrize(
    ("swept", "low", "high", "expected", "published", "tolerance"),
    [
        ("Fk[1]", 33_800, 53_800, (0.2125, 0.622e11, 1134), (0.2110, 0.614e11, 1158), (0.012, 0.07, 0.10)),
        ("Tk_in[1]", 290, 490, (0.9903, 0.159e11, 128_800), (0.9915, 0.162e11, 120_000), (0.017, 0.10, 0.10)),
    ],
)
def test_constant_phi_explains_temperature_but_not_flow(plant, swept, low, high, expected, published, tolerance):
    """Table 5.5.1: phi fitted to the kerosene's duty at 2,000 points with 1 % noise. The mean of 50 such fits."""
    names, nominal = ["Fk[1]", "Tk_in[1]", "Tk_out[1]", "Tc_in", "Tc_out[1]"], np.array([43_800, 390, 200, 100, 170])
    states = (plant.solve({swept: value}) for value in np.linspace(low, high, 2000))
    true = np.array([[state[name] for name in names] for state in states])
    noisy = true + 0.01 * nominal * np.random.default_rng(0).normal(size=(50, *true.shape))
    flow, hot_in, hot_out, cold_in, cold_out = noisy.T
    duty, ends = 0.605 * flow * (hot_in - hot_out), (hot_in - cold_out, hot_out - cold_in)
    lmtd = (ends[0] - ends[1]) / np.log(ends[0] / ends[1])
    fitted = lmtd * (duty * lmtd).sum(axis=0) / (lmtd**2).sum(axis=0)
    explained, total = (((y - duty.mean(axis=0)) ** 2).sum(axis=0) for y in (fitted, duty))
    mean_square = ((duty - fitted) ** 2).sum(axis=0) / 1999
    for r_squared, square, f in (expected, published):
        assert (explained / total).mean() == approx(r_squared, abs=tolerance[0])
        assert mean_square.mean() == approx(square, rel=tolerance[1])
        assert (explained / mean_square).mean() == approx(f, rel=tolerance[2])


def balances(parts):
    """The thesis's six mass and four energy balances, or those of some of the four units."""
    m = pyo.ConcreteModel()
    m.F, m.T = pyo.Var(range(1, 11), initialize=1e5), pyo.Var(range(1, 11), initialize=200)
    m.balances = pyo.ConstraintList()
    for paths in parts:
        heat = 0
        for inlets, outlets in paths:
            signs = dict.fromkeys(inlets, 1) | dict.fromkeys(outlets, -1)
            m.balances.add(sum(sign * m.F[i] for i, sign in signs.items()) == 0)
            heat += sum(sign * (0.49 if i < 7 else 0.605) * m.F[i] * m.T[i] for i, sign in signs.items())
        m.balances.add(heat == 0)
    return rto.Flowsheet(m)


def test_false_alarms_of_the_whole_network_and_of_its_parts(plant):
    units = [[([1], [2, 4])], [([3, 5], [6])], [([2], [3]), ([7], [8])], [([4], [5]), ([9], [10])]]
    state, meters = plant.solve(), heat_exchangers.sensors(noise=0.02)
    true, sigmas = np.array([(state[sensor.variable], sensor.sigma) for sensor in meters]).T
    draws = true + sigmas * np.random.default_rng(0).normal(size=(600, 20))

    def alarms(parts):
        streams = {str(i) for paths in parts for path in paths for end in path for i in end}
        sensors = [rto.Sensor(f"{s.tag[0]}[{s.tag[1:]}]", s.sigma, tag=s.tag) for s in meters if s.tag[1:] in streams]
        problem = rto.Reconciliation(balances(parts), sensors, eliminate=False, alpha=0.01)
        rows = (dict(zip(meters.tags, draw, strict=True)) for draw in draws)
        return np.array([bool(problem.solve({s.tag: row[s.tag] for s in sensors}).gross_errors) for row in rows])

    whole, in_parts = alarms(units).mean(), np.any([alarms([unit]) for unit in units], axis=0).mean()
    assert whole <= 0.015
    assert whole < in_parts <= 0.05


def test_every_design_finds_the_split_and_both_coefficients(case):
    state = rto.Simulation(case.model).solve({"s": 0.45, "phi[1]": 30_000, "Tk_in[2]": 420})
    for name, design in case.designs.items():
        result = rto.Estimation(case.model, design.sensors).solve({s.tag: state[s.variable] for s in design.sensors})
        assert [result["s"], *result.parameters] == approx([0.45, 30_000, 33_336.9], rel=1e-6), name


def test_noisy_cycles_do_not_fail(loop):
    assert set(loop.run(cycles=200, seed=0, scenario="cold-kerosene").table["status"]) == {"implemented"}


def test_listing_the_case_does_not_import_idaes():
    script = "import sys, flowsheets.heat_exchangers; sys.exit('idaes' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
