import numpy as np
import pyomo.environ as pyo

import rto
from benchmarks.initialization import Trial


def square_root():
    """x^2 = a, with x at most 1 in size as a limit: half of the draws around a = 1 are feasible."""
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=1)
    m.x = pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=m.x**2 == m.a)
    m.limit = pyo.Constraint(expr=m.x**2 <= 1)
    return rto.Flowsheet(m, disturbances=[m.a], limits=[m.limit])


def test_points_that_break_a_limit_are_not_counted():
    fates = Trial(square_root(), []).run(20, np.random.default_rng(0))
    assert fates["converged"] == fates["feasible"] == 20
    assert 25 < fates["drawn"] < 60


def test_a_cold_solve_starts_from_the_initialization_and_must_find_the_same_state():
    trial = Trial(square_root(), [])
    trial.program.nlp.x[:] = -1
    fates = trial.run(5, np.random.default_rng(0))
    assert (fates["converged"], fates["elsewhere"]) == (0, 5)
