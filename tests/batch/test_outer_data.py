"""Version 1 left out the data outside a block that only a named expression reads. Its work still resumes."""

import shutil
from pathlib import Path

import pyomo.environ as pyo
import pytest

import rto

FIXTURES = Path(__file__).parents[1] / "fixtures"
POINTS = rto.grid({"k": [1 + i / 10 for i in range(10)]})


def case():
    top = pyo.ConcreteModel()
    top.steam, top.price = pyo.Param(initialize=3, mutable=True), pyo.Param(initialize=10, mutable=True)
    top.fs = m = pyo.Block()
    m.u, m.y, m.k = pyo.Var(bounds=(0, 20), initialize=1), pyo.Var(initialize=2), pyo.Var(initialize=2)
    m.balance = pyo.Constraint(expr=m.y == top.price * m.k * m.u)
    m.duty = pyo.Expression(expr=top.steam * m.u)
    flowsheet = rto.Flowsheet(m, setpoints=["u"], parameters=["k"], profit=m.y - 2 * m.u**2)
    return rto.Case(flowsheet, sensors=[rto.Sensor("u", 0.01), rto.Sensor("y", 0.01)])


def test_a_run_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-1-outer", tmp_path / "run")
    resumed, unbroken = rto.Loop(case()).run(5, out=folder, resume=True), rto.Loop(case()).run(5)
    assert list(resumed.table.u) == pytest.approx(list(unbroken.table.u))


def test_a_sweep_resumes_and_says_what_its_old_rows_lack(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-1-outer", tmp_path / "sweep")
    result = rto.sweep(rto.Optimization(case().model), POINTS, out=folder)
    assert list(result.table.u) == pytest.approx(list(2.5 * POINTS.k))
    assert result.resumed == result.table.duty.isna().sum() == 8
    assert "have no duty" in result.warnings[-1]
