from functools import cache

import pyomo.environ as pyo
import pytest
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import rto
from flowsheets import deisobutanizer

# The published cost; then ours, with R, D, Q_B, x_D[nC4], x_B[iC4], the highest flood, and T5 and T25 in Celsius.
OPTIMA = {
    "base": (4251, 4392.27, 41.620, 4.3615, 790.95, 0.018714, 0.030107, 0.7145, 38.805, 50.895),
    "case-1": (2948, 3151.06, 30.249, 4.0674, 582.15, 0.014323, 0.017750, 0.5337, 38.350, 51.545),
    "case-2": (4514, 4806.10, 46.218, 2.9026, 854.75, 0.028960, 0.021424, 0.7693, 39.334, 52.021),
    "case-3": (3982, 4089.17, 38.734, 4.4885, 739.78, 0.016820, 0.029703, 0.6694, 38.329, 50.772),
    "case-4": (3761, 3886.75, 36.904, 4.4241, 706.03, 0.016240, 0.026993, 0.6406, 38.318, 50.867),
}
# Lost $/d by design, from an independent implementation: noise-free on each feed, then noisy on the base feed.
OFFSETS = {
    "1": ((168.4, 108.7, 184.9, 155.9, 146.4), 168),
    "2": ((165.8, 105.4, 181.7, 153.8, 144.3), 167),
    "3": ((68.9, 72.9, 75.3, 67.2, 69.5), 69),
    "4": ((43.0, 50.6, 33.8, 42.0, 45.2), 45),
}
CASE = deisobutanizer.case()


@cache
def plant_optimization():
    return rto.Optimization(CASE.plant)


def pick(result, *names):
    return [result[name] for name in names]


def celsius(result, *stages):
    return [result[f"T[{j}]"] - 273.15 for j in stages]


def test_units_are_consistent():
    m = deisobutanizer.plant(3).block
    assert_units_consistent(m)
    assert pyo.value(pyo.units.convert(m.F_st, pyo.units.tonne / pyo.units.day)) == approx(m.Q_B.value / 2.1)


def test_column_has_274_variables_and_271_equations():
    m = CASE.plant.block
    equations = [c for c in m.component_data_objects(pyo.Constraint) if c.equality and c is not m.feed_sum]
    assert len(equations) == 271
    assert sum(not v.fixed for v in m.component_data_objects(pyo.Var)) + len(CASE.plant.setpoints) == 274


@pytest.mark.parametrize("feed", OPTIMA)
def test_plant_optimum(feed):
    published, cost, *flows, flood, T5, T25 = OPTIMA[feed]
    optimum = plant_optimization().solve(CASE.scenarios[feed])
    assert optimum.objective == approx(cost, rel=1e-3)
    assert optimum.objective == approx(published, rel=0.08)
    assert pick(optimum, "R", "D", "Q_B", "x_D[nC4]", "x_B[iC4]") == approx(flows, rel=5e-3)
    assert optimum.values.filter(regex=r"^flood").max() == approx(flood, rel=5e-3)
    assert celsius(optimum, 5, 25) == approx([T5, T25], abs=0.02)
    assert optimum.active == ["min_pressure"]
    assert optimum.warnings == []


def test_base_optimum_in_detail_and_its_overall_balances():
    at = plant_optimization().solve()
    assert pick(at, "B", "Q_D", "F_st", "x_D[C3]", "x_B[iC5]", "P[33]") == approx(
        [2.06249, 845.55, 376.64, 0.056412, 0.130505, 553.19], rel=5e-3
    )
    assert celsius(at, 0, 33) == approx([34.946, 57.082], abs=0.02)
    for i in deisobutanizer.COMPONENTS:
        assert at["F"] * at[f"z[{i}]"] == approx(at["D"] * at[f"x_D[{i}]"] + at["B"] * at[f"x_B[{i}]"])
    h_F = sum(at[f"z[{i}]"] * pure.h_L(at["T_F"]) for i, pure in deisobutanizer.COMPONENTS.items())
    assert at["F"] * h_F + at["Q_B"] == approx(at["D"] * at["h_L[0]"] + at["B"] * at["h_L[33]"] + at["Q_D"])


def test_plant_at_given_setpoints():
    state = plant_optimization().solve({"P_ov": 500, "R": 40, "D": 4.36})
    assert state.objective == approx(4398.14, rel=1e-3)
    assert pick(state, "Q_B", "x_D[nC4]", "x_B[iC4]") == approx([761.13, 0.019231, 0.031893], rel=5e-3)


def test_feed_that_does_not_sum_to_one_is_scaled_and_reported():
    scaled = plant_optimization().solve({name: 0.96 * z for name, z in CASE.scenarios["base"].items()})
    assert scaled.objective == approx(4392.27, rel=1e-3)
    assert scaled.warnings == ["The inputs break feed_sum by 0.04."]


def test_model_optimum():
    optimum = rto.Optimization(CASE.model).solve()
    assert optimum.objective == approx(5097.52, rel=1e-3)
    assert pick(optimum, "x_D[nC4]", "x_B[iC4]") == approx([0.023205, 0.039758], rel=5e-3)


def test_designs_and_thermometers_are_the_papers():
    assert CASE.aliases == {"T[2]": "T[2]", "T[4]": "T[5]", "T[16]": "T[18]", "T[23]": "T[25]", "T[28]": "T[31]"}
    assert [len(design.sensors) for design in CASE.designs.values()] == [19, 15, 17, 13, 17, 13, 15, 11]
    controlled = [("x_D[nC4]", "x_B[iC4]"), ("x_D[nC4]", "T[23]"), ("T[4]", "x_B[iC4]"), ("T[4]", "T[23]")]
    assert [design.setpoints for design in CASE.designs.values()] == [("P_ov", *c) for c in controlled for _ in "12"]


@pytest.mark.parametrize("design", OFFSETS)
def test_cost_offsets_in_closed_loop(design):
    loop, (noise_free, noisy) = rto.Loop(CASE.with_design(design)), OFFSETS[design]
    runs = [loop.run(6, noise=0, scenario=feed, start="optimum") for feed in OPTIMA]
    assert [run.table["loss"].iloc[-1] for run in runs] == approx(noise_free, abs=2)
    table = loop.run(100, seed=0).table
    assert table["loss"].mean() == approx(noisy, abs=6)
    assert set(table["status"]) == {"implemented"}


def test_temperature_control_stays_on_its_branch_and_reports_unreached_setpoints():
    table = rto.Loop(CASE.with_design("8")).run(6, noise=0, scenario="case-3").table
    assert table["loss"].iloc[-1] == approx(307, abs=2)
    assert table["loss"].max() < 1000
    assert "Not reached" in table["reason"].iloc[-1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: deisobutanizer.plant(0), "number of trays"),
        (lambda: deisobutanizer.model(29.5), "number of trays"),
        (lambda: deisobutanizer.model(10, feed_tray=11), "feed on one of them"),
        (lambda: deisobutanizer.case(5, 4), "share a tray"),
        (lambda: deisobutanizer.design(("side",)), "top, bottom, feed"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(rto.InputError, match=message):
        build()
