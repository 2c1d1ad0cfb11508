"""The polyethylene reactor against Sandink et al. (2001) and an independent implementation."""

from itertools import combinations

import numpy as np
import pytest
from pyomo.util.check_units import assert_units_consistent

import rto
from flowsheets import polyethylene
from flowsheets.polyethylene import CANDIDATES, INPUTS, OUTPUTS, SCALES, SETS
from rto.loop.dynamics import Dynamics
from rto.model.flowsheet import view_of

STEPS = {
    "butene-step": ((0.040001, 23.6085, 0.092516), (0.040028, 23.6254, 0.094752)),
    "catalyst-step": ((0.039942, 24.8185, 0.083317), (0.039270, 24.9740, 0.080871)),
    "bleed-step": ((0.039630, 23.4940, 0.085641), (0.037420, 23.4931, 0.085520)),
}


@pytest.fixture(scope="module")
def case():
    return rto.load_case("polyethylene")


@pytest.fixture(scope="module")
def gains(case):
    return rto.Simulation(case.model).solve().sensitivity(list(OUTPUTS), [*CANDIDATES, *INPUTS])


def scaled(gains, production_scale=23.5):
    columns = [SCALES.get(name, 1.0) for name in gains.columns]
    return (gains * columns).div([0.040, production_scale, 0.086], axis=0)


def rga(gains, parameters):
    k = gains[list(parameters)].to_numpy()
    return k * np.linalg.inv(k).T


def rdg(gains, disturbance):
    k, shift = gains[list(SETS["1"])].to_numpy(), gains[disturbance].to_numpy()
    return np.linalg.solve(k, shift) * k / shift[:, None]


def dcn(gains, parameters, disturbance):
    k, shift = gains[list(parameters)].to_numpy(), gains[disturbance].to_numpy()
    return np.linalg.norm(k, 2) * np.linalg.norm(np.linalg.solve(k, shift)) / np.linalg.norm(shift)


def test_units_are_consistent(case):
    assert_units_consistent(case.model.block)


def test_nominal_steady_state(case):
    values = rto.Simulation(case.plant).solve().values
    assert list(values[["H2", "P_R", "M2", "Y"]]) == pytest.approx([0.040, 23.5, 0.086, 9.862123], rel=1e-6)


def test_scaled_gains(gains):
    expected = [
        [-0.068957, -0.036112, 0.078571, -0.027471, 0.000113, -0.189801],
        [-0.000295, 0, -0.265148, 0, 0.000851, 0.640511],
        [-0.005617, 0, 0.268030, 0, -0.083796, -0.647474],
    ]
    np.testing.assert_allclose(scaled(gains)[["b_m", "g1", "kd", "kH", "kp2", "a_cat"]], expected, atol=2e-5)


def test_relative_gain_arrays(gains):
    equation_13 = [[1, 0, 0], [0, 1.01037, -0.01037], [0, -0.01037, 1.01037]]
    np.testing.assert_allclose(rga(gains, SETS["1"]), equation_13, atol=1e-4)
    np.testing.assert_allclose(rga(gains, SETS["2"]), equation_13, atol=1e-4)
    np.testing.assert_allclose(np.diag(rga(gains, SETS["3"])), [1, 0.94959, 0.94959], atol=1e-4)


def test_relative_disturbance_gains(gains):
    np.testing.assert_allclose(rdg(gains, "kp2"), [[0, 0, 1]] * 3, atol=1e-6)
    np.testing.assert_allclose(rdg(gains, "a_cat"), [[0, 1, 0]] * 3, atol=1e-6)
    equation_26 = [[3.9011, -2.6954, -0.2057], [0, 1.2057, -0.2057], [0, -0.0640, 1.0640]]
    np.testing.assert_allclose(rdg(gains, "F_M2"), equation_26, atol=0.002)


def test_eight_of_the_twenty_sets_are_singular(gains):
    ratios = {chosen: 1 / np.linalg.cond(scaled(gains)[list(chosen)]) for chosen in combinations(CANDIDATES, 3)}
    singular = {chosen for chosen in ratios if {"kd", "a_cat"} <= set(chosen) or {"g1", "kH"} <= set(chosen)}
    assert len(singular) == 8
    assert all(ratio < 1e-12 if chosen in singular else ratio > 1e-3 for chosen, ratio in ratios.items())
    assert np.linalg.matrix_rank(scaled(gains)[["g1", "kd", "a_cat"]], tol=1e-10) == 2


@pytest.mark.parametrize(
    ("chosen", "production_scale", "expected"),
    [
        ("1", 23.5, (1.0121, 4.9517, 4.6511, 10.793, 10.783, 11.410)),
        ("1", 1, (1.0000, 49.955, 72.400, 172.72, 171.70, 172.74)),
        ("2", 23.5, (1.0120, 4.9576, 4.6508, 14.188, 14.170, 14.904)),
        ("2", 1, (1.0000, 50.018, 72.400, 227.05, 225.64, 227.07)),
        ("3", 23.5, (1.0013, 147.70, 139.24, 10.679, 5.5736, 198.24)),
        ("3", 1, (1.0000, 1506.1, 2190.8, 172.72, 89.703, 2282.2)),
    ],
)
def test_disturbance_condition_numbers(gains, chosen, production_scale, expected):
    k = scaled(gains, production_scale)
    found = [dcn(k, SETS[chosen], name) for name in ("F_cat", "F_M2", "kp2", "F_H2", "b")]
    assert [*found, np.linalg.cond(k[list(SETS[chosen])])] == pytest.approx(expected, rel=0.002)
    assert dcn(k, SETS[chosen], "a_cat") == pytest.approx(found[0])


def test_time_constants(case):
    dynamics = Dynamics(case.plant)
    matrix = dynamics.slopes(dynamics.solve(), view_of(case.plant).rates, np.arange(3))
    hours = np.sort(-1 / np.linalg.eigvals(matrix).real / 3600)
    assert hours == pytest.approx([0.92703, 1.5076, 13.817], rel=1e-4)


@pytest.mark.parametrize("scenario", STEPS)
def test_step_responses(case, scenario):
    after_two_hours, final = STEPS[scenario]
    dynamics = Dynamics(case.plant)
    p, _ = dynamics.apply(case.scenarios[scenario])
    instant = dynamics.at(p, dynamics.advance(p, p[:3], 7200))
    outputs = dynamics.quantities([case.plant.block.component(name) for name in OUTPUTS]).values(instant)
    assert outputs == pytest.approx(after_two_hours, rel=1e-4)
    steady = rto.Simulation(case.plant).solve(case.scenarios[scenario])
    assert [steady[name] for name in OUTPUTS] == pytest.approx(final, rel=1e-4)


def test_an_unknown_parameter_is_refused():
    with pytest.raises(rto.InputError, match="kp2"):
        polyethylene.flowsheet(["g1", "kp22"])
