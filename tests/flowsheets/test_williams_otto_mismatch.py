"""The mismatched reactor against the published optima and an independent implementation."""

import pytest

import rto
from flowsheets.williams_otto_mismatch import model, plant


def assert_point(setpoints, F_B, T_R):
    assert setpoints["F_B"] == pytest.approx(F_B, abs=0.002)
    assert setpoints["T_R"] == pytest.approx(T_R, abs=0.02)


@pytest.mark.parametrize(
    ("constrained", "F_B", "T_R", "profit", "active"),
    [(False, 4.78747, 89.703, 190.99, []), (True, 4.38936, 80.495, 75.820, ["max_A", "max_G"])],
)
def test_plant_optimum(constrained, F_B, T_R, profit, active):
    optimum = rto.Optimization(plant(constrained=constrained)).solve()
    assert_point(optimum.setpoints, F_B, T_R)
    assert optimum.objective == pytest.approx(profit, abs=0.02)
    assert optimum.active == active


@pytest.mark.parametrize(
    ("kinetics", "constrained", "F_B", "T_R", "promised", "earned", "violated"),
    [
        ("I", False, 4.76784, 78.204, 186.64, 150.40, {}),
        ("I", True, 4.63409, 76.220, 81.80, 40.74, {"max_A": 0.1272 - 0.12}),
        ("II", False, 4.92521, 100, 448.57, 170.97, {}),
        ("II", True, 4.56837, 100, 319.56, 59.45, {"max_G": 0.1615 - 0.08}),
    ],
)
def test_model_optimum_and_what_the_plant_earns_there(kinetics, constrained, F_B, T_R, promised, earned, violated):
    optimum = rto.Optimization(model(constrained=constrained, kinetics=kinetics)).solve()
    assert_point(optimum.setpoints, F_B, T_R)
    state = rto.Simulation(plant(constrained=constrained)).solve(optimum.setpoints)
    assert [optimum.objective, state.objective] == pytest.approx([promised, earned], abs=0.02)
    assert state.violations[state.violations > 0].to_dict() == pytest.approx(violated, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "F_B", "T_R", "profit"),
    [("williams-otto-mismatch", 4.80519, 84.033, 181.35), ("williams-otto-constrained", 4.62993, 81.058, 70.42)],
)
def test_two_step_fixed_point(name, F_B, T_R, profit):
    case = rto.load_case(name)
    last = rto.Loop(case).run(cycles=20, noise=0).table.iloc[-1]
    assert_point(last, F_B, T_R)
    assert rto.Simulation(case.plant).solve(last[["F_B", "T_R"]]).objective == pytest.approx(profit, abs=0.02)


def test_unknown_kinetics_are_refused():
    with pytest.raises(rto.InputError, match='"I" or "II"'):
        model(kinetics="III")
