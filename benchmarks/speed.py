"""Re-solves, sweeps, closed-loop cycles and start-up, each beside its peer on one core."""

import subprocess
import sys
from collections import Counter
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pandas as pd

import rto
from benchmarks.peers import ReactorByHand, SameProblem, StockPyomo
from benchmarks.timing import agreement, arguments, duration, print_table, race, timed
from rto.problems.optimization import economics_of
from rto.problems.result import point_of
from solvers.solver import Solver

REACTOR, COLUMN = "williams-otto-reactor", "deisobutanizer"
WARM_UP = 1100  # Compiling is not timed, on either side, and we compile once more after 1,000 re-solves.
# The relative spread of the inputs from one solve to the next.
SPREADS = {
    REACTOR: {"A[1]": 0.1, "A[2]": 0.1, "A[3]": 0.1},
    COLUMN: {"F": 0.03, "z[C3]": 0.03, "z[iC4]": 0.03, "T_F": 0.003},
}


class Study:
    """A case's optimization, random points around its nominal one, and the peers."""

    def __init__(self, name, count):
        self.name, self.problem = name, rto.Optimization(rto.load_case(name).model)
        self.program = economics_of(self.problem)
        first, spread = self.problem.solve(), pd.Series(SPREADS[name])
        self.setpoints = list(first.setpoints.index)
        draws = np.random.default_rng(0).normal(size=(count, len(spread))).clip(-3, 3)
        self.table = pd.DataFrame(1 + draws * spread.to_numpy(), columns=spread.index) * first.values[spread.index]
        self.points = self.table.to_dict("records")
        self.peer = ReactorByHand() if name == REACTOR else SameProblem(point_of(first).solution)
        for point in islice(cycle(self.points), WARM_UP):
            self.ours(point)
        self.casadi(self.points[-1])

    def ours(self, point):
        result = self.problem.solve(point)
        return [result[name] for name in self.setpoints]

    def sweep(self):
        return rto.sweep(self.problem, self.table, outputs=[]).table

    def casadi(self, point):
        p = list(point.values()) if self.name == REACTOR else self.program.apply(point)[0]
        return self.peer.solve(p)[: len(self.setpoints)]

    def pyomo(self, count):
        """The answers at the first points, and the seconds a point."""
        stock = StockPyomo(rto.Optimization(self.problem.flowsheet).model)
        stock.solve(self.points[-1], self.setpoints)
        (answers,), (seconds,) = race([lambda point: stock.solve(point, self.setpoints)], self.points[:count])
        return answers, seconds


def row(case, peer, ours, theirs, difference, routes):
    fell_back = f"{1 - routes['corrector'] / routes.total():.2%}" if routes else ""
    return [case, peer, duration(ours), duration(theirs), f"{theirs / ours:.1f}", difference, fell_back]


def re_solves(share):
    for name, count in ((REACTOR, 3000), (COLUMN, 500)):
        study = Study(name, int(share * count))
        (routes := study.program.solver.routes).clear()
        (ours, theirs), seconds = race([study.ours, study.casadi], study.points)
        yield row(name, "CasADi, warm Ipopt", *seconds, agreement(ours, theirs), routes)
        if name == REACTOR:
            stock, taken = study.pyomo(int(share * 200))
            yield row(name, "Pyomo, solver process", seconds[0], taken, agreement(ours[: len(stock)], stock), routes)


def sweeps(share):
    for name in (REACTOR, COLUMN):
        study = Study(name, int(share * 10_000))
        rto.sweep(study.problem, study.table[:2])  # Imports and compiling are not timed, on either side.
        sample = len(study.points) if name == REACTOR else len(study.points) // 5
        # Ours is timed before and after the peer, so that a drift in the machine's speed favours neither.
        table, before = timed(study.sweep)
        (theirs,), (seconds,) = race([study.casadi], study.points[:sample])
        ours, each = table[study.setpoints].to_numpy(), (before + timed(study.sweep)[1]) / 2 / len(table)
        yield row(name, "CasADi, warm Ipopt", each, seconds, agreement(ours[:sample], theirs), None)
        if name == REACTOR:
            stock, seconds = study.pyomo(int(share * 200))
            yield row(name, "Pyomo, solver process", each, seconds, agreement(ours[: len(stock)], stock), None)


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


def cycles(share):
    """Our time is the whole run's. The peer's is only that of solving the same problems from the same starts."""
    for name, count in ((REACTOR, int(share * 2000)), (COLUMN, int(share * 300))):
        loop = rto.Loop(rto.load_case(name))
        loop.run(WARM_UP)
        solves, peers = recorded(loop, count), {}
        for solver, _, solution in solves:
            if solver not in peers:
                peers[solver] = SameProblem(solution)
        before = timed(lambda loop=loop, count=count: loop.run(count, seed=0).table)[1]
        work = [(peers[k], s.p, start and peers[k].start_at(start), s.active.bounds) for k, start, s in solves]
        answers, seconds = timed(list, (peer.solve(*given) for peer, *given in work))
        after = timed(lambda loop=loop, count=count: loop.run(count, seed=0).table)[1]
        # Ipopt stops a little short of a bound that has a low price, so the largest differences are not tiny.
        gaps = [np.abs(x - s.x) / (np.abs(s.x) + peers[k].size) for x, (k, _, s) in zip(answers, solves, strict=True)]
        gaps = np.array([gap.max() for gap in gaps])
        if (apart := np.count_nonzero(~(gaps < 1e-2))) > 0.005 * len(gaps):
            raise SystemExit(f"{apart} of {len(gaps)} answers differ, so the times cannot be compared.")
        difference = f"median {np.median(gaps):.0e}; {apart} of {len(gaps)} above 1e-02"
        routes = Counter(solution.route for *_, solution in solves)
        yield row(name, "CasADi, warm Ipopt", (before + after) / 2 / count, seconds / count, difference, routes)


def start_up(share):
    commands = [[Path(sys.executable).with_name("rto"), "--help"], [sys.executable, "-c", "import pyomo.environ"]]
    runs = [lambda _, c=c: subprocess.run(c, check=True, capture_output=True).returncode for c in commands]
    _, seconds = race(runs, range(max(5, int(share * 20))))
    yield row("`rto --help`", "`import pyomo.environ`", *seconds, "", None)


if __name__ == "__main__":
    PARTS = {"re-solve": re_solves, "sweep": sweeps, "cycle": cycles, "start-up": start_up}
    chosen, quick = arguments(__doc__, PARTS)
    rows = ([part, *cells] for part in chosen for cells in PARTS[part](0.1 if quick else 1.0))
    print_table(["Task", "Case", "Peer", "Ours", "Peer's", "Ratio", "Difference", "Fell back"], rows)
