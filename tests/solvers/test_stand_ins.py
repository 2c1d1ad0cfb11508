"""Inside `rto.as_ipopt()`, IDAES's and Pyomo's tools work without the programs and libraries that they look for."""

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core.scaling import AutoScaler, get_scaling_factor
from idaes.core.util import DiagnosticsToolbox, scaling
from pyomo.network import Arc, Port, SequentialDecomposition

import rto


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y, m.given = pyo.Var(initialize=3), pyo.Var(initialize=2), pyo.Var(initialize=5)
    m.given.fix()
    m.product = pyo.Constraint(expr=m.x * m.y == m.given)
    m.square = pyo.Constraint(expr=m.given * m.x**2 - 40 * m.y == 0)
    return m


def test_the_jacobian_is_the_one_worked_by_hand(m):
    with rto.as_ipopt():
        jacobian, nlp = scaling.get_jacobian(m, scaled=False)
    assert jacobian.toarray()[:, nlp.get_primal_indices([m.x, m.y])].tolist() == [[2, 3], [30, -40]]


def test_a_scaler_and_the_diagnostics_use_it(m, capsys):
    with rto.as_ipopt():
        DiagnosticsToolbox(m).report_numerical_issues()
        AutoScaler().scale_constraints_by_jacobian_norm(m)
    assert "Jacobian Condition Number" in capsys.readouterr().out
    assert get_scaling_factor(m.square) == pytest.approx(1 / np.hypot(30, 40))


def test_two_recycles_are_torn_at_the_stream_that_they_share():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(4))
    for unit in m.unit.values():
        unit.flow = pyo.Var()
        unit.inlet, unit.outlet = Port(initialize={"flow": unit.flow}), Port(initialize={"flow": unit.flow})
    m.line = Arc(
        [(1, 2), (2, 0), (0, 1), (1, 3), (3, 0)],
        rule=lambda m, i, j: {"source": m.unit[i].outlet, "destination": m.unit[j].inlet},
    )
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    sequence = SequentialDecomposition(tear_solver="cbc")
    with rto.as_ipopt():
        assert sequence.tear_set_arcs(sequence.create_graph(m), solver="cbc") == [m.line[0, 1]]
