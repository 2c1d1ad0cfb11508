"""How often each plant converges from its default initialization: python -m benchmarks.initialization [CASE ...]

Points are drawn uniformly within 20 % of the setpoints and disturbances at the optimum of a random scenario, and within
their bounds; the recycle plant's temperatures, within 2 %.

A point is feasible if it has a steady state that meets the limits. That is established by walking to the point from the
optimum in short warm-started steps, which use the initialization under test only as a last resort. The walk stops at
the first broken limit, so it misses feasible points that lie behind one. Where it loses the steady state, feasibility
is unknown, and the draw is counted apart. A cold solve converges only if it finds the walk's steady state.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from contextlib import suppress

import numpy as np

import rto
from rto.model.flowsheet import view_of
from rto.problems.result import point_of
from rto.problems.simulation import program_of
from solvers.solution import Solution
from solvers.solver import Solver

SPREAD = 0.2
# A fifth of an absolute temperature makes cooling water hotter than what it cools: nearly all this plant's draws fail.
TEMPERATURE_SPREADS = {"williams-otto-plant": 0.02}
STEPS = 4
MOST_DRAWS = 100  # For each point wanted.
TARGET = 0.99


class Trial:
    """Random operating points of one flowsheet."""

    def __init__(
        self, flowsheet: rto.Flowsheet, scenarios: list[dict[str, float]], temperatures: float = SPREAD
    ) -> None:
        self.simulation = rto.Simulation(flowsheet)
        self.program = program_of(self.simulation)
        self.names = [*flowsheet.setpoints, *flowsheet.disturbances]
        self.spreads = np.array([temperatures if name.startswith("T_") else SPREAD for name in self.names])
        inputs = [*view_of(flowsheet).setpoints, *view_of(flowsheet).disturbances]
        bounds = np.array([c.bounds if c.is_variable_type() else (None, None) for c in inputs], dtype=float)
        self.lower, self.upper = np.nan_to_num(bounds[:, 0], nan=-np.inf), np.nan_to_num(bounds[:, 1], nan=np.inf)
        economic = flowsheet.setpoints and view_of(flowsheet).objective is not None
        optimization = rto.Optimization(flowsheet) if economic else None
        self.centres = []
        for scenario in [{}, *filter(self._applies, scenarios)]:
            try:
                setpoints = optimization.solve(scenario).setpoints if optimization else {}
            except rto.SolveError:
                print(f"Left out the scenario {scenario}, which has no optimum on this flowsheet.", file=sys.stderr)
                continue
            self.centres.append((scenario, self.simulation.solve({**scenario, **setpoints})))

    def run(self, points: int, rng: np.random.Generator) -> Counter[str]:
        """How many draws met each fate."""
        fates: Counter[str] = Counter()
        while fates["feasible"] < points and fates["drawn"] < MOST_DRAWS * points:
            fates["drawn"] += 1
            scenario, centre = self.centres[rng.integers(len(self.centres))]
            start = np.array([centre[name] for name in self.names])
            reach = self.spreads * np.abs(start)
            point = rng.uniform(np.maximum(start - reach, self.lower), np.minimum(start + reach, self.upper))
            self.program.solver.last = point_of(centre).solution
            try:
                reached = self._walk(scenario, start, point)
            except rto.SolveError:
                fates["unknown"] += 1
                continue
            if reached is not None:
                fates.update(["feasible", self._solve_cold(reached)])
        return fates

    def _walk(self, scenario: dict[str, float], start: np.ndarray, end: np.ndarray) -> Solution | None:
        for point in np.linspace(start, end, STEPS + 1)[1:]:
            state = self.simulation.solve({**scenario, **dict(zip(self.names, point.tolist(), strict=True))})
            if state.violations.any():
                return None
        return point_of(state).solution

    def _solve_cold(self, reached: Solution) -> str:
        try:
            cold = Solver(self.program.nlp).solve(reached.p)  # A new solver knows no earlier solution.
        except rto.SolveError:
            return "failed"
        return "converged" if np.allclose(cold.x, reached.x, rtol=1e-4, atol=1e-6) else "elsewhere"

    def _applies(self, scenario: dict[str, float]) -> bool:
        """Whether a scenario of the plant's consists of numbers for inputs that this flowsheet has too."""
        with suppress(rto.InputError):
            return bool(self.program.apply(scenario))
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help="registered names or files; by default every registered case")
    parser.add_argument("--quick", action="store_true", help="25 points in place of 500")
    arguments = parser.parse_args()
    points, missed = 25 if arguments.quick else 500, False
    print("| Case | Drawn | Unknown | Feasible | Failed | Another steady state | Converged |")
    print("|---|---|---|---|---|---|---|")
    for name in arguments.cases or rto.list_cases():
        case = rto.load_case(name)
        flowsheets = {name: case.plant} | ({} if case.model is case.plant else {f"{name}, model": case.model})
        for label, flowsheet in flowsheets.items():
            trial = Trial(flowsheet, list(case.scenarios.values()), TEMPERATURE_SPREADS.get(name, SPREAD))
            fates = trial.run(points, np.random.default_rng(0))
            share = fates["converged"] / max(fates["feasible"], 1)
            missed |= share < TARGET or fates["feasible"] < points
            counts = " | ".join(str(fates[fate]) for fate in ("drawn", "unknown", "feasible", "failed", "elsewhere"))
            print(f"| {label} | {counts} | {100 * share:.1f} % |", flush=True)
    sys.exit(f"Below the target of {TARGET:.0%} of {points} feasible points." if missed else 0)


if __name__ == "__main__":
    main()
