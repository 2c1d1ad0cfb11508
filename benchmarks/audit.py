"""Check 10,000 perturbed re-solves for local optimality, and explain each disagreement with Ipopt."""

from collections import Counter

import numpy as np

import rto
from benchmarks.optimality import faults
from benchmarks.peers import SameProblem
from benchmarks.problems import random_problem
from benchmarks.timing import arguments, print_table
from rto.problems.optimization import economics_of
from solvers.solver import Solver

VERDICTS = ("same point", "same optimum, ours closer", "other optimum, ours better", "other optimum, Ipopt's better")
VERDICTS += ("only Ipopt failed", "only we failed", "both failed")


def flowsheet_points(name, spreads, count):
    """A case's optimization, with these inputs drawn log-normally around their values."""
    problem, rng = rto.Optimization(rto.load_case(name).model), np.random.default_rng(0)
    first = problem.solve()
    draws = [{key: first[key] * rng.lognormal(sigma=s) for key, s in spreads.items()} for _ in range(count)]
    program = economics_of(problem)
    yield program.solver, [program.apply(overrides)[0] for overrides in draws]


def random_points(count):
    for seed in range(40):
        solver = Solver(random_problem(seed, (6, 9, 15, 30, 90)[seed % 5], scales=seed % 2))
        solver.solve(solver.nlp.p)
        yield solver, 0.08 * np.random.default_rng(seed).normal(size=(count // 40, 4))


def verdict(solution, x):
    """How our solution compares with Ipopt's x, from the same start."""
    if solution is None or np.isnan(x).any():
        return "only Ipopt failed" if solution else "both failed" if np.isnan(x).any() else "only we failed"
    nlp, scaling = solution.nlp, solution.active.bounds.scaling
    gap = (np.abs(x - solution.x) / (np.abs(solution.x) + scaling.items[: nlp.n])).max()
    gain = nlp.sign * (nlp.rows.values.vector(x, solution.p)[-1] - solution.objective) / scaling.objective
    if gap < 1e-5:
        return "same point"
    if gap < 1e-2 and gain > -1e-9:
        return "same optimum, ours closer"
    return "other optimum, ours better" if gain > 0 else "other optimum, Ipopt's better"


def audit(problems):
    counts = Counter()
    for solver, points in problems:
        peer = SameProblem(solver.last, tol=1e-10)
        solver.expect(len(points))
        for p in points:
            start = solver.last
            try:
                solution = solver.solve(p)
            except rto.SolveError:
                solution = None
            counts[verdict(solution, peer.solve(p, peer.start_at(start)))] += 1
            counts["solves"] += 1
            if solution:
                counts["active set changed"] += (solution.active.side != start.active.side).any()
                counts["fell back"] += solution.route != "corrector"
                counts["not a local optimum"] += bool(faults(solution))
    return counts


if __name__ == "__main__":
    _, quick = arguments(__doc__, ["all"])
    size = 100 if quick else 1000
    rates = {"A[1]": 0.5, "A[2]": 0.8, "A[3]": 0.8, "F_A": 0.2, "price[P]": 0.2}
    feeds = {"F": 0.08, "z[iC4]": 0.15, "z[C3]": 0.3, "heating_price": 0.5, "loss_price": 0.5}
    STUDIES = {
        "Reactor": flowsheet_points("williams-otto-reactor", rates, 5 * size),
        "Deisobutanizer": flowsheet_points("deisobutanizer", feeds, size),
        "Random problems": random_points(4 * size),
    }
    results = [audit(problems) for problems in STUDIES.values()]
    lines = ("solves", "active set changed", "fell back", "not a local optimum", *VERDICTS)
    print_table(["", *STUDIES], [[line[0].upper() + line[1:], *(counts[line] for counts in results)] for line in lines])
    if any(counts["not a local optimum"] for counts in results):
        raise SystemExit("A returned point was not a local optimum.")
