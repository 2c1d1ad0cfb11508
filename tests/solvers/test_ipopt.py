import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rto
from solvers import ipopt


def valley(count=2):
    """Rosenbrock's chain, which has its least value, zero, where every x is one."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), initialize=-1.2 if count == 2 else 0.01)
    cost = sum(100 * (m.x[i + 1] - m.x[i] ** 2) ** 2 + (1 - m.x[i]) ** 2 for i in range(count - 1))
    return rto.Flowsheet(m, setpoints=[m.x], cost=cost)


def decay():
    m = pyo.ConcreteModel()
    m.k, m.t, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=pyo.log(m.y) == -m.k * m.t)
    return rto.Flowsheet(m, setpoints=[m.t], parameters=[m.k]), [rto.Sensor("t", 0.01), rto.Sensor("y", 0.01)]


def test_an_optimization_obeys_ipopts_options(each_ipopt):
    with pytest.raises(rto.SolveError, match="iteration limit"):
        rto.Optimization(valley(), solver_options={"max_iter": 2}).solve()
    assert rto.Optimization(valley(), solver_options={"max_iter": "200"}).solve().objective < 1e-20


def test_the_default_iteration_limit_is_ipopts_own():
    best = rto.Optimization(valley(400)).solve()
    assert best.solver.iterations > 500
    assert best.objective < 1e-10


@pytest.mark.parametrize("options", [{"max_itr": 5}, {"tol": -1}, {"mu_strategy": "quick"}, {"max_iter": 2.5}])
def test_a_wrong_option_is_refused_before_any_solve(each_ipopt, options):
    with pytest.raises(rto.InputError, match=f"option {next(iter(options))}="):
        rto.Optimization(valley(), solver_options=options)


def test_the_options_of_simulations_and_fits_reach_ipopt(tmp_path):
    (flowsheet, sensors), readings = decay(), {"t": 2.0, "y": 0.3}
    solves = {
        "simulation": lambda **given: rto.Simulation(flowsheet, **given).solve(),
        "reconciliation": lambda **given: rto.Reconciliation(flowsheet, sensors, **given).solve(readings),
        "estimation": lambda **given: rto.Estimation(flowsheet, sensors, **given).solve(readings),
        "table": lambda **given: rto.Estimation(flowsheet, sensors, **given).solve(pd.DataFrame([readings] * 2)),
    }
    for name, solve in solves.items():
        solve(solver_options={"output_file": tmp_path / name, "file_print_level": 5})
        assert "Number of Iterations" in (tmp_path / name).read_text()


def test_an_options_file_in_the_working_folder_is_not_read(each_ipopt, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    assert rto.Optimization(valley()).solve().objective < 1e-20


def test_ctrl_c_stops_ipopt_within_an_iteration(each_ipopt, monkeypatch):
    hessian, calls = ipopt.ScaledProblem.hessian, []

    def pressed(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return hessian(*arguments)

    monkeypatch.setattr(ipopt.ScaledProblem, "hessian", pressed)
    problem, before = rto.Optimization(valley()), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 3
    assert problem.solve().objective < 1e-20


def test_threads_may_share_a_problem_and_its_results():
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=1.0, mutable=True), pyo.Var(range(30), initialize=1, bounds=(0, None))
    cost = sum(pyo.exp(x) - m.p * (i + 1) * x for i, x in m.x.items())
    problem = rto.Optimization(rto.Flowsheet(m, setpoints=[m.x], cost=cost))
    shared, prices = problem.solve({"p": 0.25}), np.random.default_rng(0).uniform(0.1, 2, 200)

    def work(price):
        side = "up" if price > 1 else "down"
        return problem.solve({"p": price}).setpoints, shared.sensitivity(["x[3]"], ["p"], side=side).iloc[0, 0]

    with ThreadPoolExecutor(4) as pool:
        setpoints, slopes = zip(*pool.map(work, prices.tolist()), strict=True)
    assert np.array(setpoints) == pytest.approx(np.maximum(np.log(np.outer(prices, range(1, 31))), 0), abs=1e-8)
    assert slopes == pytest.approx(4.0 * (prices > 1), abs=1e-8)


def test_a_failure_on_a_kink_points_to_curves():
    m = pyo.ConcreteModel()
    m.flow, m.power = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.pump = pyo.Constraint(expr=m.power == pyo.Expr_if(m.flow <= np.pi, 0.5 * m.flow, 3 * m.flow - 2.5 * np.pi))
    with pytest.raises(rto.SolveError, match=r"slope jumps in pump.*rto\.Curve"):
        rto.Optimization(
            rto.Flowsheet(m, setpoints=[m.flow], profit=m.flow - m.power), solver_options={"max_iter": 50}
        ).solve()
