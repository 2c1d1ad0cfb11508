"""Solve problems with known solutions, check every returned point on Pyomo's own evaluation, and count the failures.

The peer is Ipopt's executable with its default options, if there is one on the path. It gets the same starts, and
re-solves from its last solution. Its points are checked too, to a tolerance that is 1,000 times as wide.
"""

import argparse
import logging
import shutil
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError

import rto
from benchmarks.known_solutions import FLAT, KnownProblem, fault, is_known
from benchmarks.timing import print_table
from rto.problems.result import point_of

VERDICTS = ("right", "other local optimum", "wrong", "failed")


def ours(seed):
    """A verdict on each solve of one problem, and the reason for it."""
    problem = KnownProblem(seed)
    try:
        optimization = rto.Optimization(problem.flowsheet())
    except rto.InputError as error:
        return [("failed", str(error))] * len(problem.stages)
    names, verdicts = [variable.name for variable in problem.model.component_data_objects(pyo.Var)], []
    for stage in problem.stages:
        try:
            result = optimization.solve(stage.overrides)
        except rto.SolveError as error:
            verdicts.append(("failed", str(error)))
            continue
        if point_of(result).solution.strict or FLAT & set(problem.traits):
            verdict, reason = _verdict(problem, stage, {name: result[name] for name in names}, result.active, 1e-6)
            verdicts.append((verdict, reason or result.solver.route))
        else:
            verdicts.append(("wrong", "a unique solution is called flat"))
    return verdicts


def stock(seed):
    problem, verdicts = KnownProblem(seed), []
    model, ipopt = problem.model, pyo.SolverFactory("asl:ipopt")
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    for stage in problem.stages:
        for name, value in stage.overrides.items():
            model.component(name).value = value
        try:
            results = ipopt.solve(model, load_solutions=False)
        except ApplicationError:
            results = None
        if not (results and pyo.check_optimal_termination(results)):
            verdicts.append(("failed", ""))
            continue
        model.solutions.load_from(results)
        values = {variable.name: variable.value for variable in model.component_data_objects(pyo.Var)}
        verdicts.append(_verdict(problem, stage, values, (), 1e-3))
    return verdicts


def _verdict(problem, stage, values, active, tolerance):
    if found := fault(problem, stage, values, active, tolerance):
        return "wrong", found
    return "right" if is_known(problem, stage, values, tolerance) else "other local optimum", ""


def count(solve, seeds, workers, show):
    """How often each verdict was given: in all, and for the problems with each trait."""
    counts = defaultdict(Counter)
    with ProcessPoolExecutor(workers) as pool:
        for seed, (traits, verdicts) in zip(seeds, pool.map(partial(_judge, solve), seeds, chunksize=10), strict=True):
            for stage, (verdict, reason) in enumerate(verdicts):
                for trait in ("all", *traits):
                    counts[trait][verdict] += 1
                if show and verdict != "right":
                    print(f"Seed {seed}, solve {stage} ({', '.join(traits)}): {verdict}. {reason}", flush=True)
    return counts


def _judge(solve, seed):
    return KnownProblem(seed).traits, solve(seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", choices=["ours", "stock"])
    given = parser.parse_args()
    solvers = {"ours": ours, "stock": stock} if shutil.which("ipopt") else {"ours": ours}
    seeds = range(given.first, given.first + given.problems)
    found = {
        name: count(solvers[name], seeds, given.workers, name == "ours")
        for name in solvers
        if given.only in (None, name)
    }
    print_table(
        ["Solves", *(f"{name}: {verdict}" for name in found for verdict in VERDICTS)],
        [
            [trait, *(counts[trait][verdict] for counts in found.values() for verdict in VERDICTS)]
            for trait in sorted(next(iter(found.values())))
        ],
    )
    if "ours" in found and found["ours"]["all"]["wrong"]:
        raise SystemExit("A returned point was not a solution.")
