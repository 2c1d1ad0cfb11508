"""The reactor's optimum against Fraleigh (1999), whose flows, profit, temperature and A are scaled."""

import numpy as np
import pytest

import rto
from flowsheets import williams_otto_reactor
from flowsheets.williams_otto_chemistry import FREQUENCY_FACTORS, MOLAR_MASSES, THREE_REACTIONS, TWO_REACTIONS

SETPOINT_UNITS = np.array([1e5, 1e3])
PARAMETER_UNITS = np.array(list(FREQUENCY_FACTORS.values())) / [10, 15, 20]


@pytest.fixture(scope="module")
def optimum():
    return rto.Optimization(williams_otto_reactor.flowsheet()).solve()


def test_optimum(optimum):
    assert [*optimum.setpoints, optimum.objective] == pytest.approx([37_987.9, 653.140, 397.760], rel=5e-6)
    assert optimum.active == []


def test_sensitivities(optimum):
    slopes = optimum.sensitivity(["F_B", "T_R"], ["A[1]", "A[2]", "A[3]"]).to_numpy()
    expected = [[0.0050188, 0.0057317, -0.0047297], [-0.0014253, 0.0018186, -0.0016619]]
    assert slopes * PARAMETER_UNITS / SETPOINT_UNITS[:, None] == pytest.approx(np.array(expected), rel=5e-4)


def test_reduced_hessian(optimum):
    scaled = -optimum.reduced_hessian.to_numpy() * np.outer(SETPOINT_UNITS, SETPOINT_UNITS) / 1e5
    assert scaled == pytest.approx(np.array([[0.146713, -0.455437], [-0.455437, 3.39256]]), rel=5e-4)


def test_simulation_gives_the_stream_table():
    state = rto.Simulation(williams_otto_reactor.flowsheet()).solve({"F_B": 38_000, "T_R": 653.2})
    published = {"A": 0.0874, "B": 0.3896, "C": 0.0153, "E": 0.2907, "P": 0.1095, "G": 0.1075}
    assert {i: state[f"X[{i}]"] for i in published} == pytest.approx(published, abs=2e-4)


@pytest.mark.parametrize("reaction", [*THREE_REACTIONS.values(), *TWO_REACTIONS.values()])
def test_reactions_conserve_mass_and_use_their_reactants_mole_for_mole(reaction):
    assert sum(reaction.yields.values()) == 0
    moles = {-reaction.yields[i] / MOLAR_MASSES[i] / reaction.reactants.count(i) for i in reaction.reactants}
    assert len(moles) == 1
