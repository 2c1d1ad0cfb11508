import numpy as np
import pyomo.environ as pyo
import pytest

import rto
from benchmarks.certificate import ours
from benchmarks.known_solutions import KnownProblem, fault
from benchmarks.large import dispatch, obstacle, storage
from solvers.certificate import Certificate
from solvers.compile.nlp import Nlp
from solvers.newton.sparse_kkt import SparseSystem
from solvers.solver import Solver


def solved(m):
    result = pyo.SolverFactory("rto").solve(m)
    assert pyo.check_optimal_termination(result), result.solver.message
    return m


def test_no_point_returned_for_a_known_problem_is_wrong():
    verdicts = [verdict for seed in range(11) for verdict in ours(seed)]
    assert [reason for verdict, reason in verdicts if verdict == "wrong"] == []
    assert sum(verdict == "right" for verdict, _ in verdicts) >= 0.85 * len(verdicts)
    assert {"corrector", "warm start", "cold start"} <= {reason for _, reason in verdicts}


@pytest.mark.parametrize("seed", [330, 996])
def test_repeated_equations_mislead_neither_the_scaling_nor_the_multipliers(each_ipopt, seed):
    assert "repeated equation" in KnownProblem(seed).traits
    assert [verdict for verdict, _ in ours(seed)] == ["right"] * 3


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1558, id="a margin beside an objective that has no other term"),
        pytest.param(1792, id="a margin that a far start has made wide"),
        pytest.param(13163, id="a margin beside terms that dwarf its price"),
        pytest.param(3183, id="a margin that would shrink a duty to what stands for zero"),
        pytest.param(2333, id="huge multipliers beside a variable that starts tiny"),
        pytest.param(1685, id="huge multipliers whose sum rounds to zero"),
        pytest.param(3328, id="a variable that starts tiny, and ends on a bound with no price"),
        pytest.param(5881, id="the same, in equations whose other variables are as tiny"),
        pytest.param(15985, id="a size that inflates the objective's, and hides a curvature"),
        pytest.param(2620, id="an absent phase that runs off to 1e15"),
    ],
)
def test_hard_known_problems_are_solved_or_refused(seed):
    verdicts = [verdict for verdict, _ in ours(seed)]
    assert "wrong" not in verdicts
    assert verdicts.count("failed") <= 1


def test_the_separate_check_faults_the_solution_of_other_prices():
    problem = KnownProblem(0)
    first, second, _ = problem.stages
    result = rto.Optimization(problem.flowsheet()).solve(first.overrides)
    assert fault(problem, first, result.values) is None
    assert fault(problem, second, result.values)
    assert "is not met" in fault(problem, first, result.values, active=["x9.lb"])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_each_condition_is_held_against_its_own_terms(unit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=1e7 * unit), pyo.Var(initialize=1e7 * unit)
    m.cap = pyo.Constraint(expr=m.y <= 2 * unit)
    nlp = Nlp([m.cap], (m.x / unit + 1) ** 2 + (m.y / unit - 3) ** 2, free=[m.x, m.y])

    def passes(x, y, price):
        return Certificate(nlp).passes(np.array([x * unit, y * unit, price / unit]), nlp.p, nlp.bounds(nlp.p))

    assert passes(0, 2, 2)
    assert not passes(1e-7, 2, 2)  # Pushed toward a bound that it does not meet.
    assert not passes(0, 1.5, 3)  # Priced, with room to spare.
    assert not passes(0, 2 + 1e-7, 2 - 2e-7)
    assert not passes(0, 2, 2 + 1e-6)


@pytest.mark.parametrize("start", [1e-7, 1e7, 1e12])
def test_a_root_is_exact_from_any_start(start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, bounds=(0, None))
    m.square = pyo.Constraint(expr=m.x**2 == 4)
    assert solved(m).x.value == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("gap", [2.5, 33.0])
def test_a_smooth_phase_condition_is_accepted(gap):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(initialize=1e-5, bounds=(0, None))
    m.absent = pyo.Constraint(expr=gap + m.flow - ((gap - m.flow) ** 2 + 1e-8) ** 0.5 == 0)
    assert solved(solved(m)).flow.value == pytest.approx(1e-8 / (4 * gap), abs=1e-13)


def test_an_inflection_is_not_an_optimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0, bounds=(-1, 2))
    m.cost = pyo.Objective(expr=m.x**3)
    assert solved(m).x.value == -1


def test_a_concave_cost_ends_on_the_bound_where_its_slope_is_infinite():
    m = pyo.ConcreteModel()
    m.new, m.old = pyo.Var(initialize=1.0, bounds=(0, None)), pyo.Var(initialize=3.0)
    m.met = pyo.Constraint(expr=m.new + m.old >= 1)
    m.cost = pyo.Objective(expr=5 * m.new**0.6 + m.old**2)
    assert (solved(m).new.value, m.old.value) == pytest.approx((0, 1))


def test_a_repeated_equation_does_not_hide_the_last_degree_of_freedom():
    """Problem 55 of Hock and Schittkowski (1981). Its local optima are 19/3 and 20/3."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(6), bounds=(0, None), initialize=dict(enumerate([1, 2, 0, 0, 0, 2])))
    m.rows = pyo.ConstraintList(
        rule=[x[0] + 2 * x[1] + 5 * x[4] == 6, x[0] + x[1] + x[2] == 3, x[3] + x[4] + x[5] == 2]
    )
    m.columns = pyo.Constraint(range(3), rule=lambda m, i: x[i] + x[i + 3] == (2 if i else 1))
    m.cost = pyo.Objective(expr=x[0] + 2 * x[1] + 4 * x[4] + pyo.exp(x[0] * x[3]))
    assert solved(m).cost() in (pytest.approx(19 / 3), pytest.approx(20 / 3))


def parallel_lines(start=1.0):
    """Two lines share a demand of 4. The second is shut above a price of 8."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=10.0, mutable=True)
    m.first, m.second = pyo.Var(initialize=1.0, bounds=(0, None)), pyo.Var(initialize=start, bounds=(0, None))
    m.duty, m.outlet = pyo.Var(initialize=start), pyo.Var(initialize=50.0, bounds=(0, 100))
    m.met = pyo.Constraint(expr=m.first + m.second == 4)
    m.transfer = pyo.Constraint(expr=m.duty == 30 * m.second / (1 + m.second))
    return m, lambda: rto.Optimization(rto.Flowsheet(m, setpoints=[m.second], cost=m.first**2 + m.price * m.second))


@pytest.mark.parametrize("start", [0.0, 1e-17, 1e-9])
def test_a_shut_line_is_priced_however_small_its_start(start):
    _, problem = parallel_lines(start)
    best = problem().solve()
    assert (best["second"], best.warnings) == (0, [])
    assert best.sensitivity(["first"], ["price"]).iloc[0, 0] == 0


def test_a_line_that_is_undefined_when_shut_is_kept_just_open():
    m, build = parallel_lines()
    m.heating = pyo.Constraint(expr=m.outlet == 20 + m.duty / m.second)
    problem = build()
    for price in (10.0, 4.0, 12.0):
        best = problem.solve({"price": price})
        assert best["second"] == pytest.approx(max(4 - price / 2, 0), abs=1e-7)
        assert best["outlet"] == pytest.approx(20 + 30 / (1 + best["second"]))
        assert [warning.kind for warning in best.warnings] == ["undefined-on-bound"] * (price > 8)


def test_every_study_tells_of_a_margin():
    m, _ = parallel_lines()
    m.heating = pyo.Constraint(expr=m.outlet == 20 + m.duty / m.second)
    flowsheet = rto.Flowsheet(m, setpoints=[m.second], disturbances=[m.price], cost=m.first**2 + m.price * m.second)
    reasons = rto.sweep(rto.Optimization(flowsheet), rto.grid({"price": [10, 11, 12, 4, 5, 13]})).table.reason
    assert ["second is kept" in reason for reason in reasons] == [True, True, True, False, False, True]
    case = rto.Case(flowsheet, sensors=[rto.Sensor("price", 0.01), rto.Sensor("first", 0.01)])
    assert "undefined-on-bound" in [warning.kind for warning in rto.Loop(case).run(3).warnings]

    fitted = rto.Flowsheet(m, parameters=[m.second])
    estimate = rto.Estimation(fitted, [rto.Sensor("first", 0.1), rto.Sensor("duty", 1)]).solve(
        {"first": 4.2, "duty": -1}
    )
    assert estimate.parameters["second"] == pytest.approx(0, abs=1e-8)
    assert "undefined-on-bound" in [warning.kind for warning in estimate.warnings]


def test_a_margin_narrows_when_the_other_terms_shrink():
    m, _ = parallel_lines()
    m.heating = pyo.Constraint(expr=m.outlet == 20 + m.duty / m.second)
    m.rent = pyo.Param(initialize=1e9, mutable=True)
    m.plot = pyo.Var(initialize=2.0, bounds=(1, 3))
    cost = m.first**2 + m.price * m.second + m.rent * m.plot
    problem = rto.Optimization(rto.Flowsheet(m, setpoints=[m.second, m.plot], cost=cost))
    problem.solve()
    assert problem.solve({"rent": 1.0})["second"] < 1e-7


@pytest.mark.parametrize("bound", [0.0, 1.0])
@pytest.mark.parametrize("pole", [lambda d: -1 / d, pyo.log])
def test_a_pole_on_a_bound_is_no_optimum(pole, bound):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(bound, 9), initialize=3.0), pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.y == pole(m.x - bound))
    m.cost = pyo.Objective(expr=m.y)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("rto").solve(m))


@pytest.mark.parametrize("duty", [lambda m: 1 - pyo.exp(-m.flow), lambda m: 10 - m.rest])
def test_a_margin_stops_short_of_round_off(duty):
    m = pyo.ConcreteModel()
    m.flow, m.rest, m.rise = pyo.Var(bounds=(0, 9), initialize=3.0), pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.split = pyo.Constraint(expr=m.flow + m.rest == 10)
    m.heating = pyo.Constraint(expr=m.rise == duty(m) / m.flow)
    m.cost = pyo.Objective(expr=3 * m.flow)
    assert (solved(m).flow.value, m.rise.value) == (pytest.approx(0, abs=1e-8), pytest.approx(1, rel=1e-4))


@pytest.mark.parametrize("energy", [20, 28, 35, 100])
def test_the_least_gibbs_energy_may_leave_a_mere_trace(energy):
    m, energies = pyo.ConcreteModel(), np.array([0, 10, energy])
    m.x = pyo.Var(range(3), bounds=(0, 1), initialize=0.3)
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gibbs = pyo.Objective(expr=sum(m.x[i] * (g + pyo.log(m.x[i])) for i, g in enumerate(energies.tolist())))
    shares = np.exp(-energies) / np.exp(-energies).sum()
    assert [x.value for x in solved(m).x.values()] == pytest.approx(shares, abs=1e-9)


def test_a_repeated_equation_is_not_blamed_for_a_hopeless_start():
    m = pyo.ConcreteModel()
    m.feed, m.top, m.bottom, m.root = (pyo.Var(initialize=1.0) for _ in range(4))
    m.splits = pyo.ConstraintList(rule=[m.top == 0.3 * m.feed, m.bottom == 0.7 * m.feed, m.top + m.bottom == m.feed])
    m.hopeless = pyo.Constraint(expr=m.root**2 == m.top - 1)
    problem = rto.Simulation(rto.Flowsheet(m, setpoints=[m.feed]))
    with pytest.raises(rto.SolveError, match="hopeless"):
        problem.solve()
    assert abs(problem.solve({"feed": 10})["root"]) == pytest.approx(2**0.5)
    m.splits[3] = m.top + m.bottom == 1.001 * m.feed
    with pytest.raises(rto.InputError, match="degrees of freedom"):
        rto.Simulation(rto.Flowsheet(m, setpoints=[m.feed]))


def test_an_idle_setpoint_does_not_send_each_solve_to_ipopt():
    m, _ = parallel_lines()
    m.idle = pyo.Var(initialize=1.0, bounds=(0, 3))
    problem = rto.Optimization(rto.Flowsheet(m, setpoints=[m.second, m.idle], cost=m.first**2 + m.price * m.second))
    problem.solve()
    for price in (4.0, 12.0, 7.0):
        best = problem.solve({"price": price})
        assert (best["second"], best.solver.route) == (pytest.approx(max(4 - price / 2, 0)), "corrector")


def test_a_shut_line_opens_again_whatever_its_temperature_drifted_to():
    m, build = parallel_lines()
    m.heating = pyo.Constraint(expr=m.second * (m.outlet - 20) == m.duty)
    problem = build()
    for price in (10.0, 11.0, 4.0, 20.0, 7.0):
        assert problem.solve({"price": price})["second"] == pytest.approx(max(4 - price / 2, 0), abs=1e-9)


def test_a_tail_that_has_decayed_to_nothing_is_solved():
    m = pyo.ConcreteModel()
    m.centre, m.y = pyo.Var(initialize=150.0, bounds=(140, 160)), pyo.Var(range(5), initialize=1.0)
    m.peak = pyo.Constraint(range(5), rule=lambda m, i: m.y[i] == pyo.exp(-(((10 * i - m.centre) / 5) ** 2)))
    m.misfit = pyo.Objective(expr=sum((y - 3) ** 2 for y in m.y.values()))
    assert solved(m).misfit() == pytest.approx(45)


@pytest.mark.parametrize("build", [dispatch, obstacle, storage])
def test_many_active_bounds_take_few_factorizations(build, monkeypatch):
    decompose, calls = SparseSystem.decompose, []
    monkeypatch.setattr(SparseSystem, "decompose", lambda *given: calls.append(1) or decompose(*given))
    model = build(600)
    nlp = Nlp.from_block(model)
    assert len(Solver(nlp).solve(nlp.p).active.inequalities) > 200
    assert len(calls) < 30


def test_an_equation_that_only_round_off_meets_is_not_solved():
    m = pyo.ConcreteModel()
    m.flow, m.gap = pyo.Var(initialize=1e18), pyo.Var(initialize=6.0, bounds=(5, 7))
    m.absent = pyo.Constraint(expr=m.gap + m.flow - ((m.gap - m.flow) ** 2 + 1e-8) ** 0.5 == 0)
    result = pyo.SolverFactory("rto").solve(m)
    assert not pyo.check_optimal_termination(result) or m.flow.value < 1e-6
