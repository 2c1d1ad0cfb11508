"""The recycle plant against Fraleigh (1999), the classic design benchmark, and independent implementations."""

import numpy as np
import pyomo.environ as pyo
import pytest

import rto
from flowsheets import williams_otto_design, williams_otto_plant

PARAMETERS = ["A1", "A2", "U_rc", "alpha"]


@pytest.fixture(scope="module")
def case():
    return rto.load_case("williams-otto-plant")


@pytest.fixture(scope="module")
def published_point():
    simulation = rto.Simulation(williams_otto_plant.plant(coil=True), setpoints=["F_B", "F_L", "T_R", "F_P", "w_P"])
    return simulation.solve({"F_B": 29_461.1, "F_L": 63_357.7, "T_R": 635.759, "F_P": 4763, "w_P": 0.95})


@pytest.fixture(scope="module")
def updates(case, published_point):
    """By design: one noise-free estimate at the published point, and the optimum that follows."""
    optimization, found = rto.Optimization(case.model), {}
    for name, design in case.designs.items():
        readings = {tag: published_point[case.aliases.get(tag, tag)] for tag in design.sensors.tags}
        estimate = rto.Estimation(case.model, design.sensors).solve(readings)
        found[name] = estimate, optimization.solve(estimate.parameters)
    return found


def test_classic_design():
    optimization = rto.Optimization(williams_otto_design.flowsheet())
    best = optimization.solve()
    assert best.objective == pytest.approx(121.1088, abs=0.001)
    assert best["T"] == pytest.approx(674.3525, abs=0.01)
    assert best["eta"] == pytest.approx(0.100173, abs=1e-5)
    expected = {"F_A": 13_501.6, "F_B": 30_770.9, "V": 30.823, "F_R": 370_324, "F_G": 3211.9, "F_P": 4763}
    assert {name: best[name] for name in expected} == pytest.approx(expected, rel=2e-4)
    unrounded = optimization.solve({"worth[F_P]": 2207.52, "worth[F_D]": 50.03712})
    assert unrounded.objective == pytest.approx(121.5229, abs=0.001)


@pytest.mark.parametrize(
    ("expected", "tolerance"),
    [
        ({"F_R": 107_318.8, "F_S": 99_081.3, "F_D": 35_723.6, "F_G": 3474.55}, {"rel": 1e-4}),
        ({"X[A]": 0.14511, "X[B]": 0.34691, "X[E]": 0.36630, "X[G]": 0.03238, "X[P]": 0.07925}, {"abs": 2e-5}),
        ({"Q_R": -0.35}, {"abs": 50}),
        ({"F_XW": 168_944}, {"rel": 5e-4}),
        ({"R": 14.940, "x_W": 7.578e-4, "F_DW": 523_676, "F_DS": 898_215}, {"rel": 2e-3}),
        ({"ROI": 56.664}, {"abs": 0.01}),
    ],
)
def test_simulation_at_the_published_optimum(published_point, expected, tolerance):
    assert {name: published_point[name] for name in expected} == pytest.approx(expected, **tolerance)


@pytest.mark.parametrize("coil", [False, True])
def test_plant_optimum(coil):
    best = rto.Optimization(williams_otto_plant.plant(coil=coil)).solve()
    assert best["F_B"] == pytest.approx(29_405.1, abs=5)
    assert best["T_R"] == pytest.approx(635.732, abs=0.02)
    assert best["F_L"] == pytest.approx(63_419.7, abs=10)
    assert best.objective == pytest.approx(56.7125, abs=0.01)
    assert best.active == ["capacity", "purity", *["cooling_only"] * coil]
    assert best.warnings == []


@pytest.mark.parametrize(
    ("design", "F_B", "T_R"), [("all", 27_965.7, 627.92), ("1", 27_893.6, 627.82), ("2", 27_362.8, 627.65)]
)
def test_one_update_and_optimization(updates, design, F_B, T_R):
    _, best = updates[design]
    assert best["F_B"] == pytest.approx(F_B, abs=15)
    assert best["T_R"] == pytest.approx(T_R, abs=0.05)


def test_estimates(updates):
    estimate, _ = updates["all"]
    assert list(estimate.parameters[PARAMETERS]) == pytest.approx([7.306e11, 1.147e17, 0.019446, 2.366], rel=3e-3)


def test_model_hessian_along_the_active_limits(case, updates):
    estimate, best = updates["all"]
    held = ["F_B", "T_R", "F_P", "w_P"]
    state = rto.Simulation(case.model, setpoints=held).solve({**estimate.parameters, **best.values[held]})
    moves = state.sensitivity(case.model.setpoints, ["F_B", "T_R"])
    hessian = (moves.T @ best.reduced_hessian @ moves).to_numpy()
    assert hessian[np.triu_indices(2)] == pytest.approx([-3.58e-5, -2.53e-3, -0.343], rel=0.05)


@pytest.mark.parametrize(("design", "expected"), [("1", [1.82e5, 125, 0.205]), ("2", [2.22e5, 116, 0.131])])
def test_linearized_setpoint_covariance(updates, design, expected):
    estimate, best = updates[design]
    slopes = best.sensitivity(["F_B", "T_R"], PARAMETERS)
    covariance = (slopes @ estimate.covariance.loc[PARAMETERS, PARAMETERS] @ slopes.T).to_numpy()
    assert covariance[np.triu_indices(2)] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("settled", "covariance", "unweighted", "weighted"),
    [
        ((27_782, 629.93), (2.5002e6, 1761.5, 4.4527), 5.0083e6, 161.48),
        ((27_576, 628.94), (1.9215e6, 1367.4, 1.8657), 3.9300e6, 128.10),
    ],
)
def test_design_cost_of_the_published_matrices(settled, covariance, unweighted, weighted):
    """On a stand-in with the published curvature, whose optimizer sends the plant to two noisy readings."""

    def stand_in(optimum=None):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], initialize=dict(enumerate(settled)))
        m.reading = pyo.Var([0, 1], initialize=dict(enumerate(settled)))
        B, T = (m.x[i] - (optimum or m.reading)[i] for i in m.x)
        cost = (5.8560e-5 * B**2 + 2 * 3.7680e-3 * B * T + 0.36080 * T**2) / 2
        return rto.Flowsheet(m, setpoints=[m.x], parameters=[m.reading], cost=cost)

    BB, BT, TT = covariance
    sensors = rto.SensorSet(
        [
            rto.Sensor("reading[0]", BB**0.5),
            rto.Sensor("reading[1]", TT**0.5),
            rto.Sensor("x[0]", 0),
            rto.Sensor("x[1]", 0),
        ],
        correlation={("reading[0]", "reading[1]"): BT / (BB * TT) ** 0.5},
    )
    cost = rto.ssdc(rto.Case(stand_in(), plant=stand_in((27_871, 628.709)), sensors=sensors))
    assert [cost.unweighted, cost.weighted] == pytest.approx([unweighted, weighted], rel=5e-4)


def test_the_plant_takes_the_reflux_ratio_and_lets_production_float(case, updates):
    _, best = updates["all"]
    state = rto.Simulation(case.plant).solve(best.setpoints)
    assert [best["R"], state["F_P"], state.objective] == pytest.approx([16.259, 4542.4, 53.851], rel=1e-3)


def test_the_optimum_sits_beside_a_cliff(case):
    at_capacity = rto.Simulation(case.plant, setpoints=["F_B", "T_R", "F_P", "w_P"])
    assert at_capacity.solve({"F_B": 29_200, "T_R": 635.73, "F_P": 4763})["R"] == pytest.approx(21, abs=0.5)
    assert rto.Simulation(case.plant).solve({"F_B": 29_100, "T_R": 635.73, "R": 100})["F_P"] < 4763


def test_the_plant_conserves_mass_far_from_its_optimum(case):
    state = rto.Simulation(case.plant).solve({"F_B": 38_000, "T_R": 620, "w_P": 0.92, "R": 9})
    assert state["F_A"] + state["F_B"] == pytest.approx(state["F_P"] + state["F_G"] + state["F_D"])
    for name, species in {"X": "ABCEPG", "XL": "ABCEP", "XP": "ABCEP"}.items():
        assert sum(state[f"{name}[{i}]"] for i in species) == pytest.approx(1)
