import pyomo.environ as pyo
import pytest

import rto
from benchmarks.train import EQUATIONS_PER_COLUMN, train


@pytest.fixture(scope="module")
def case():
    return train(750)


def test_train_has_its_stated_size_and_starts_converged(case):
    equations = [c for c in case.model.block.component_data_objects(pyo.Constraint) if c.equality]
    assert len(equations) == 3 * EQUATIONS_PER_COLUMN
    assert max(abs(c.lslack()) for c in equations) < 1e-5
    assert (len(case.model.setpoints), len(case.model.parameters), len(case.sensors)) == (9, 6, 48)


def test_optimum_is_strict_and_columns_are_coupled(case):
    optimum = rto.Optimization(case.model).solve()
    assert optimum.warnings == []
    assert optimum.active == [f"column[{k}].min_pressure" for k in (1, 2, 3)]
    assert optimum["column[3].F"] == pytest.approx(optimum["column[3].F_fresh"] + 0.2 * optimum["column[2].B"])
