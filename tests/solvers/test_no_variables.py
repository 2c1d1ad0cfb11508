"""A model may be all named expressions, with nothing to solve for."""

import pyomo.environ as pyo

import rto


def test_a_model_without_variables_can_be_solved_again():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1.0)
    m.cost = pyo.Expression(expr=m.u**2)
    simulation = rto.Simulation(rto.Flowsheet(m, setpoints=[m.u], cost=m.cost))
    assert [simulation.solve({"u": u}).objective for u in (1, 2, 3)] == [1, 4, 9]
