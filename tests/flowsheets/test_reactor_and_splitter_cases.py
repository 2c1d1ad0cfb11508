"""What every Williams-Otto case and the splitter must do from a cold start."""

import numpy as np
import pytest
from pyomo.util.check_units import assert_units_consistent

import rto
from flowsheets import (
    splitter,
    williams_otto_design,
    williams_otto_mismatch,
    williams_otto_plant,
    williams_otto_reactor,
)

CASES = [
    "williams-otto-reactor",
    "williams-otto-mismatch",
    "williams-otto-constrained",
    "williams-otto-plant",
    "splitter",
]

# Ranges in which every point has a steady state.
REACTOR = {"F_A": (1.2, 2.5), "F_B": (3, 6), "T_R": (70, 100)}
RECYCLE = {"F_A": (12_000, 17_000), "F_B": (24_000, 40_000), "T_R": (615, 650), "w_P": (0.9, 0.98), "R": (10, 40)}
COLUMN = {"F": (0.8e6, 1.6e6), "xF": (0.65, 0.8), "xD": (0.93, 0.96), "R": (15, 30)}
DESIGN = {"F_A": (8000, 20_000), "F_B": (15_000, 40_000), "V": (30, 100), "T": (580, 680), "eta": (0.05, 0.9)}
RANGES = {
    williams_otto_reactor.flowsheet: {"F_A": (8000, 22_000), "F_B": (10_000, 80_000), "T_R": (580, 720)},
    williams_otto_mismatch.plant: REACTOR,
    williams_otto_mismatch.model: REACTOR,
    williams_otto_plant.plant: RECYCLE,
    williams_otto_plant.model: RECYCLE,
    williams_otto_design.flowsheet: DESIGN,
    splitter.plant: COLUMN,
    splitter.model: COLUMN,
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return rto.load_case(request.param)


@pytest.mark.parametrize("build", RANGES, ids=lambda build: f"{build.__module__}.{build.__name__}")
def test_units_agree_and_random_points_converge_from_the_default_start(build):
    flowsheet, random = build(), np.random.default_rng(0)
    assert_units_consistent(flowsheet.block)
    for _ in range(8):
        state = rto.Simulation(flowsheet).solve({name: random.uniform(*ends) for name, ends in RANGES[build].items()})
        assert state.solver.route == "cold start"


def test_the_models_own_readings_reconcile_and_give_back_its_parameters(case):
    simulation = rto.Simulation(case.model)
    nominal = simulation.solve()
    reconciled = rto.Reconciliation(case.model, case.sensors).solve(nominal.values[case.sensors.tags])
    assert reconciled.chi_square == pytest.approx(0, abs=1e-6)
    assert reconciled.gross_errors == []

    true = 0.97 * nominal.values[case.model.parameters]
    readings = simulation.solve(true).values[case.sensors.tags]
    for design in case.designs.values():
        estimate = rto.Estimation(case.model, design.sensors).solve(readings[design.sensors.tags])
        assert estimate.parameters.to_dict() == pytest.approx(true.to_dict(), rel=1e-4)


def test_noisy_cycles_and_every_scenario(case):
    loop = rto.Loop(case)
    for scenario, cycles in {None: 200, **dict.fromkeys(case.scenarios, 5)}.items():
        table = loop.run(cycles=cycles, scenario=scenario).table
        assert set(table["status"]) == {"implemented"}
        assert np.isfinite(table["loss"]).all()
