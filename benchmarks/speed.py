"""Re-solves, sweeps, closed-loop cycles and whole commands, each beside its peer on one core."""

import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import rto
from benchmarks.column import debutanizer
from benchmarks.compiled_sqp import CompiledSqp
from benchmarks.peers import ReactorByHand, SameProblem, StockPyomo
from benchmarks.timing import agreement, arguments, duration, print_table, race, timed
from rto.problems.optimization import economics_of
from rto.problems.result import point_of
from solvers.solver import Solver

REACTOR, COLUMN = "williams-otto-reactor", "deisobutanizer"
SQP, IPOPT, PYOMO = "Compiled SQP", "Warm Ipopt", "Stock Pyomo"
FIRST = 100
WARM_UP = 1000  # Solves before the later ones are timed. We compile within these, as the peers do before their first.
FEED = {"F": 0.03, "z[iC4]": 0.03, "z[nC4]": 0.03, "T_F": 0.003}
# Each flowsheet, and the relative spread of its inputs from one solve to the next.
PROBLEMS = {
    REACTOR: (lambda: rto.load_case(REACTOR).model, {"A[1]": 0.1, "A[2]": 0.1, "A[3]": 0.1}),
    COLUMN: (lambda: rto.load_case(COLUMN).model, {"F": 0.03, "z[C3]": 0.03, "z[iC4]": 0.03, "T_F": 0.003}),
    "debutanizer": (partial(debutanizer, switching=False), FEED),
    "debutanizer, switching": (partial(debutanizer, switching=True), FEED),
}


class Study:
    """An optimization that has been solved once, random points around that solution, and the peers."""

    def __init__(self, name, count):
        build, spread = PROBLEMS[name]
        self.problem = rto.Optimization(build())
        self.program, first = economics_of(self.problem), self.problem.solve()
        self.setpoints = list(first.setpoints.index)
        draws = np.random.default_rng(0).normal(size=(count, len(spread))).clip(-3, 3)
        self.table = pd.DataFrame(1 + draws * list(spread.values()), columns=list(spread)) * first.values[list(spread)]
        self.points = self.table.to_dict("records")
        # The peers are handed their parameters as arrays, made before the clock starts.
        if name == REACTOR:
            ipopt, self.parameters = ReactorByHand(), self.table.to_numpy()
            ipopt.solve(first.values[list(spread)].to_numpy())
        else:
            ipopt = SameProblem(point_of(first).solution)
            self.parameters = [np.nan_to_num(self.program.apply(point)[0]) for point in self.points]
        self.peers = {SQP: CompiledSqp(ipopt), IPOPT: ipopt}

    def ours(self, k):
        result = self.problem.solve(self.points[k])
        return [result[name] for name in self.setpoints]

    def theirs(self, peer, k):
        return self.peers[peer].solve(self.parameters[k])[: len(self.setpoints)]

    def sweep(self):
        return rto.sweep(self.problem, self.table, outputs=[]).table

    def pyomo(self, count):
        """The answers at the first points, and the seconds a point."""
        stock = StockPyomo(rto.Optimization(self.problem.flowsheet).model)
        stock.solve(self.points[-1], self.setpoints)
        (answers,), (seconds,) = race([lambda point: stock.solve(point, self.setpoints)], self.points[:count])
        return answers, seconds


def row(case, peer, ours, theirs, remark):
    return [case, peer, duration(ours), duration(theirs), f"{theirs / ours:.1f}", remark]


def compared(ours, theirs):
    """The SQP method misses a point now and then. Those are counted, and all others must agree."""
    missed = ~(np.abs(ours / theirs - 1).max(axis=1) < 1e-5)
    if missed.mean() > 0.01:
        raise SystemExit(f"{missed.sum()} of {len(missed)} answers differ, so the times cannot be compared.")
    return agreement(ours[~missed], theirs[~missed]) + (f"; the peer differs at {missed.sum()}" if missed.any() else "")


def re_solves(name, share):
    later = int(share * (3000 if name == REACTOR else 500))
    study = Study(name, WARM_UP + later)
    solvers = [study.ours, partial(study.theirs, SQP), partial(study.theirs, IPOPT)]

    def stretch(label, numbers):
        (ours, *theirs), (taken, *seconds) = race(solvers, numbers)
        pairs = zip((SQP, IPOPT), theirs, seconds, strict=True)
        return [row(f"{name}, {label}", peer, taken, time, compared(ours, found)) for peer, found, time in pairs], taken

    yield from stretch(f"first {FIRST}", range(FIRST))[0]
    results, between = timed(list, map(study.problem.solve, study.points[FIRST:WARM_UP]))
    sides = np.array([point_of(result).solution.active.side for result in results])
    switched, routes = (sides[1:] != sides[:-1]).any(axis=1).mean(), study.program.solver.routes
    remark = f"{switched:.0%} switch; {routes.total() - routes['corrector'] - 1} fell back"
    _, (peers_time,) = race(solvers[1:2], range(FIRST, FIRST + later // 2))
    yield row(f"{name}, next {len(results)}, with compiling", SQP, between / len(results), peers_time, remark)
    rows, taken = stretch("later", range(WARM_UP, WARM_UP + later))
    yield from rows
    if name in (REACTOR, COLUMN) and find_spec("pyomo_pounce"):
        stock, seconds = study.pyomo(int(share * (200 if name == REACTOR else 30)))
        yield row(f"{name}, later", PYOMO, taken, seconds, agreement([*map(study.ours, range(len(stock)))], stock))


def sweeps(name, share):
    count = 10_000 if name == REACTOR else int(share * 5000)
    study = Study(name, count)
    study.sweep()  # Imports and compiling are not timed, on either side.
    # Ours is timed before and after the peers, so that a drift in the machine's speed favours neither.
    table, before = timed(study.sweep)
    shares = {SQP: 5, IPOPT: 25}
    theirs = {peer: race([partial(study.theirs, peer)], range(count // part)) for peer, part in shares.items()}
    ours, each = table[study.setpoints].to_numpy(), (before + timed(study.sweep)[1]) / 2 / count
    for peer, ((found,), (seconds,)) in theirs.items():
        yield row(name, peer, each, seconds, compared(ours[: len(found)], found))


def recorded(loop, cycles):
    """Each solve of a run, as its solver, the solution that it started from, and the one that it found."""
    solves, solve = [], Solver.solve

    def recording(solver, p, **options):
        start = options.get("start") or solver.last
        solves.append((solver, start, solution := solve(solver, p, **options)))
        return solution

    Solver.solve = recording
    try:
        loop.run(cycles, seed=0)
    finally:
        Solver.solve = solve
    return solves


def cycles(name, share):
    """Our time is the whole run's. The peer's is only that of solving the same problems from the same starts."""
    count = int(share * (2000 if name == REACTOR else 300))
    loop = rto.Loop(rto.load_case(name))
    loop.run(2 * WARM_UP)  # Long enough for compiling to pay.
    solves, peers = recorded(loop, count), {}
    for solver, _, solution in solves:
        if solver not in peers:
            peers[solver] = SameProblem(solution)
    before = timed(lambda: loop.run(count, seed=0).table)[1]
    work = [(peers[k], s.p, start and peers[k].start_at(start), s.active.bounds) for k, start, s in solves]
    answers, seconds = timed(list, (peer.solve(*given) for peer, *given in work))
    after = timed(lambda: loop.run(count, seed=0).table)[1]
    # Ipopt stops a little short of a bound that has a low price, so the largest differences are not tiny.
    gaps = [np.abs(x - s.x) / (np.abs(s.x) + peers[k].size) for x, (k, _, s) in zip(answers, solves, strict=True)]
    gaps = np.array([gap.max() for gap in gaps])
    if (apart := np.count_nonzero(~(gaps < 1e-2))) > 0.005 * len(gaps):
        raise SystemExit(f"{apart} of {len(gaps)} answers differ, so the times cannot be compared.")
    routes = Counter(solution.route for *_, solution in solves)
    remark = f"median {np.median(gaps):.0e}; {apart} above 1e-02; {routes.total() - routes['corrector']} fell back"
    yield row(name, IPOPT, (before + after) / 2 / count, seconds / count, remark)


def whole_command(line, share):
    """A whole process. The ratio here is our time over that of the imports, so less is better."""
    imports = [sys.executable, "-c", "import pyomo.environ, casadi, pandas, scipy.sparse.linalg"]
    commands = [[Path(sys.executable).with_name("rto"), *line.split()], imports]
    _, (ours, theirs) = race([partial(run_command, command) for command in commands], range(max(1, int(3 * share))))
    yield [f"`rto {line}`", "Imports", duration(ours), duration(theirs), f"ours is {ours / theirs:.2f} of it", ""]


def run_command(command, _):
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(command, check=True, capture_output=True, cwd=folder).returncode


PARTS = {
    "re-solve": (re_solves, list(PROBLEMS)),
    "sweep": (sweeps, [REACTOR, COLUMN]),
    "cycle": (cycles, [REACTOR, COLUMN]),
    "command": (whole_command, ["--help", f"run {REACTOR}", f"ssdc {COLUMN}"]),
}


def rows_of(part, case, share):
    return [[part, *cells] for cells in PARTS[part][0](case, share)]


def in_own_process(part, case, share):
    """Problems share their kernels, so in one process a case would gain by those before it."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        return pool.submit(rows_of, part, case, share).result()


if __name__ == "__main__":
    chosen, quick = arguments(__doc__, PARTS)
    # The corrector is compiled once for an installation, and kept.
    rto.sweep(rto.Optimization(PROBLEMS[REACTOR][0]()), {"F_A": np.linspace(14_000, 15_000, 1000)})
    cases = ((part, case, 0.1 if quick else 1.0) for part in chosen for case in PARTS[part][1])
    rows = (cells for case in cases for cells in in_own_process(*case))
    print_table(["Task", "Case", "Peer", "Ours", "Peer's", "Ratio", "Difference in the answers"], rows)
