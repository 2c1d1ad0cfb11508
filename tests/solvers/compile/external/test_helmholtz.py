"""Helmholtz fluids against the IAPWS-95 release, CoolProp's recorded figures, and finite differences."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import rto
from solvers.compile.external.helmholtz.functions import helmholtz_function
from solvers.compile.external.taylor import pairs

RECORDED = pd.read_csv(Path(__file__).parents[3] / "fixtures" / "water-by-coolprop.csv")
CRITICAL_T, CRITICAL_RHO = 647.096, 322.0


def function(name):
    with rto.as_ipopt():
        return pyo.ExternalFunction(library=None, function=name)


def value(name, *arguments, fluid="h2o"):
    return function(name).evaluate([fluid, *arguments])


def test_every_function_of_idaes_is_known():
    from idaes.models.properties.general_helmholtz.helmholtz_functions_map import external_function_map

    assert [entry["fname"] for entry in external_function_map.values() if not helmholtz_function(entry["fname"])] == []


def test_helmholtz_energy_matches_table_6_of_the_release():
    published = {"phi0": 2.04797733, "phi0_tt": -1.93249185, "phir": -3.42693206, "phir_dt": -1.12176915}
    found = {name: value(name, 838.025 / CRITICAL_RHO, CRITICAL_T / 500) for name in published}
    assert found == approx(published, rel=1e-8)


@pytest.mark.parametrize(
    ("t", "rho", "published"),
    [
        (300, 996.556, (99.2418352, 4.13018112, 1501.51914, 0.393062643)),
        (500, 0.435, (99.9679423, 1.50817541, 548.314253, 7.94488271)),
        (647, 358.0, (22038.4756, 6.18315728, 252.145078, 4.32092307)),
        (900, 870.769, (700000.006, 2.66422350, 2019.33608, 4.17223802)),
    ],
)
def test_single_phases_match_table_7_of_the_release(t, rho, published):
    assert [value(name, rho / CRITICAL_RHO, CRITICAL_T / t) for name in ("p", "cv", "w", "s")] == approx(
        published, 1e-7
    )


@pytest.mark.parametrize(
    ("t", "p", "rho_vapour", "h_liquid", "h_vapour"),
    [
        (275, 0.698451167, 0.00550664919, 7.75972202, 2504.28995),
        (450, 932.203564, 4.81200360, 749.161585, 2774.41078),
        (625, 16908.2693, 118.290280, 1686.26976, 2550.71625),
    ],
)
def test_saturation_matches_table_8_of_the_release(t, p, rho_vapour, h_liquid, h_vapour):
    found = value("p_sat_t", t), 1 / value("v_vap_sat_t", t), value("h_liq_sat_t", t), value("h_vap_sat_p", p)
    assert found == approx((p, rho_vapour, h_liquid, h_vapour), rel=1e-8)
    wet = 0.7 * h_liquid + 0.3 * h_vapour
    assert (value("T_hp", wet, p), value("vf_hp", wet, p)) == approx((t, 0.3), rel=1e-8)
    assert (value("h_liq_hp", wet, p), value("h_vap_hp", wet, p)) == approx((h_liquid, h_vapour), rel=1e-7)


@pytest.mark.parametrize(("kind", "names"), [("h", ["T", "v", "s", "cp", "w"]), ("s", ["T", "h"]), ("u", ["T", "h"])])
def test_a_map_of_states_matches_coolprop(kind, names):
    for name in names:
        of = function(f"{name}_{kind}p")
        found = [of.evaluate(["h2o", amount, p]) for amount, p in zip(RECORDED[kind], RECORDED["p"], strict=True)]
        assert found == approx(list(RECORDED[name]), rel=1e-7), name


def test_the_stable_phase_at_a_temperature_matches_coolprop():
    for state in RECORDED.itertuples():
        phase = "liq" if state.p > value("p_sat_t", state.T) else "vap"
        assert value(f"h_{phase}_tp", state.T, state.p) == approx(state.h, rel=1e-7)


@pytest.mark.parametrize("name", ["mu", "lambda"])
def test_transport_matches_coolprop_away_from_the_critical_point(name):
    far = RECORDED[(RECORDED["T"] - CRITICAL_T).abs() > 100]
    found = [value(f"{name}_hp", h, p) for h, p in zip(far["h"], far["p"], strict=True)]
    assert found == approx(list(far[name]), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("T_hp", [(400, 5000), (1500, 800), (3200, 4000), (2050, 22_500)]),
        ("cp_hp", [(400, 5000), (1500, 800), (3200, 4000), (2050, 23_000)]),
        ("h_sp", [(1.5, 20_000), (7.0, 10), (6.5, 3000)]),
        ("lambda_hp", [(1500, 20_000), (3000, 15_000)]),
        ("h_vap_tp", [(600, 1000), (700, 30_000), (400, 1000)]),
        ("h_liq_tp", [(400, 1000), (500, 100)]),
        ("h_vap_sat_p", [(5,), (21_500,)]),
        ("p_sat_t", [(300,), (646,)]),
    ],
)
def test_derivatives_match_finite_differences(name, states):
    def derivatives(x):
        f, g, h = function(name).evaluate_fgh(["h2o", *x])
        hessian = np.zeros((len(x) + 1, len(x) + 1))
        for (i, j), entry in zip(pairs(len(x) + 1), h, strict=True):
            hessian[i, j] = hessian[j, i] = entry
        return f, np.array(g[1:]), hessian[1:, 1:]

    for state in map(np.array, states):
        f, gradient, hessian = derivatives(state * 1.0)
        for i, step in enumerate(1e-6 * np.diag(state)):
            above, below = derivatives(state + step), derivatives(state - step)
            assert (above[0] - below[0]) / 2e-6 == approx(gradient[i] * state[i], rel=1e-5, abs=1e-7 * abs(f))
            assert (above[1] - below[1]) * state / 2e-6 == approx(hessian[i] * state * state[i], 1e-4, 1e-6 * abs(f))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("T_hp", (9000, 100)),
        ("T_hp", (-500, 100)),
        ("T_hp", (2000, -1)),
        ("T_hp", (2000, 5e6)),
        ("h_sp", (30, 100)),
        ("h_vap_tp", (1400, 100)),
        ("h_liq_tp", (200, 100)),
        ("p_sat_t", (100,)),
        ("p_sat_t", (-5,)),
    ],
)
def test_a_state_out_of_range_is_a_failed_evaluation(name, arguments):
    with pytest.raises(rto.InputError, match=rf"{name}\('h2o', .*out of range"):
        value(name, *arguments)


@pytest.mark.parametrize(("phase", "inwards"), [("liq", 1), ("vap", -1)])
def test_round_off_does_not_choose_the_slopes_at_saturation(phase, inwards):
    saturated = value(f"h_{phase}_sat_p", 500.0)
    slopes = [function("T_hp").evaluate_fgh(["h2o", saturated + step, 500.0])[1][1] for step in (-1e-9, 0, 1e-9)]
    assert slopes == approx([1 / value(f"cp_{phase}_sat_p", 500.0)] * 3)
    assert function("T_hp").evaluate_fgh(["h2o", saturated + 1e-3 * inwards, 500.0])[1][1] == approx(0, abs=1e-12)


def test_no_solve_ends_out_of_range():
    m = pyo.ConcreteModel()
    m.temperature, m.h = function("T_hp"), pyo.Var(initialize=3000)
    m.too_hot = pyo.Constraint(expr=m.temperature("h2o", m.h, 100) == 1500)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("rto").solve(m, options={"max_iter": 30}))


def test_above_the_critical_point_there_is_one_fluid():
    assert value("vf_hp", 3000, 25_000) == 0
    assert value("T_sat", 25_000) == approx(CRITICAL_T)
    assert value("h_liq_tp", 700, 25_000) == value("h_vap_tp", 700, 25_000)


def test_another_fluid_matches_its_reference_state():
    # The refrigeration convention: saturated liquid at 0 degC has 200 kJ/kg. Tillner-Roth and Baehr (1994) give p.
    assert value("h_liq_sat_t", 273.15, fluid="R134a") == approx(200, abs=0.01)
    assert value("T_hp", 300, 292.80, fluid="R134a") == approx(273.15, abs=1e-3)


def test_an_unknown_fluid_is_named():
    with pytest.raises(rto.InputError, match="no Helmholtz fluid 'custard'"):
        value("T_hp", 100, 100, fluid="custard")
