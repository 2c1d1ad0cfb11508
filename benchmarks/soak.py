"""Run the reactor's loop for a long time with faulty sensors and failing solvers, and check that nothing gives.

python -m benchmarks.soak [--quick] [--full]
"""

from __future__ import annotations

import argparse
import gc
import resource
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import rto

SPELL = 1000  # Cycles. Each spell has a bias, a frozen sensor, a blackout and an infeasible limit.
SETPOINTS = ["F_B", "T_R"]
ROOM = 4e6  # Bytes of growth allowed for the allocator and for caches that fill, besides the table.


@dataclass
class Saboteur(rto.Stage):
    """In some cycles, makes every solve of the fit or of the optimization fail."""

    chance: float = 0.01

    def prepare(self, problems: Any) -> None:
        self._victim = 0
        for number, program in enumerate((problems.fit, problems.optimizer.program), start=1):
            program.solver.solve = self._failing(program.solver.solve, number)

    def step(self, cycle: rto.Cycle) -> None:
        draw = cycle.random("sabotage").random()
        self._victim = 0 if draw >= self.chance else 1 + int(draw < self.chance / 2)
        cycle.record("sabotaged", self._victim > 0)

    def _failing(self, solve: Any, number: int) -> Any:
        def wrapped(*arguments: Any, **options: Any) -> Any:
            if self._victim == number:
                raise rto.SolveError("Forced failure.")
            return solve(*arguments, **options)

        return wrapped


def faults(sensors: rto.SensorSet, cycles: int) -> list[Any]:
    tags, found = sensors.tags, []
    for spell, start in enumerate(range(0, cycles, SPELL)):
        biased, frozen = sensors[tags[spell % len(tags)]], tags[(spell + 4) % len(tags)]
        found.append(rto.SensorBias(biased.tag, 12 * (biased.sigma or 0), start=start + 100, end=start + 120))
        found.append(rto.SensorFailure(frozen, frozen=True, start=start + 300, end=start + 320))
        found += [rto.SensorFailure(tag, start=start + 500, end=start + 503) for tag in tags]
    found += [rto.SensorFailure(tag, probability=0.01) for tag in tags]
    # Readings that no range check stops, and that the solver has to cope with.
    wild = {"F_A": 0.0, "F_R": -9999.0, "T_R": 0.0, "X[P]": 99.0}
    return [*found, *(rto.SensorFailure(tag, value=value, probability=2e-4) for tag, value in wild.items())]


def soak(cycles: int, full: bool) -> tuple[dict[str, str], bool]:
    case = rto.load_case("williams-otto-reactor")
    tests = ["confidence", "objective-gate", "significance"] if full else []
    loop = rto.Loop(
        case,
        validation=[Saboteur(), "screen", "gross-errors"],
        analysis=[*tests, {"name": "move-limit", "relative": 0.1}],
        plant=rto.SteadyPlant(faults=faults(case.sensors, cycles), autocorrelation=0.3),
    )
    marks: list[tuple[int, int, int]] = []

    def watch(done: int) -> None:
        if done == cycles or (not marks and done >= cycles // 5):
            gc.collect()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            marks.append((done, peak, len(gc.get_objects())))

    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        run = loop.run(
            cycles,
            scenario={"A[1]": rto.Wander(sigma=5e8, time_constant=200)},
            overrides={"F_B.lb": lambda t: 90_000 if t % SPELL == 700 else 10_000},
            out=folder,
            progress=watch,
        )
        seconds, table = time.process_time() - began, run.table
        reloads = rto.load_run(folder).table.equals(table)

    sent, (first, last) = table[SETPOINTS], (marks[0], marks[-1])
    bounds = [case.model.block.find_component(name).bounds for name in SETPOINTS]
    outside = ~((sent >= [low for low, _ in bounds]) & (sent <= [high for _, high in bounds])).all(axis=1)
    moved = sent.diff().iloc[1:].ne(0).any(axis=1)
    doomed = (table.sabotaged == 1) | (table.index % SPELL == 700) | table.status.isin(["failed", "held"])
    # The numbers' room is taken at the start, so only the reasons make the table grow.
    reasons = sum(sys.getsizeof(reason) for reason in table.reason[first[0] :] if reason)
    growth = last[1] - first[1]
    passed = not outside.any() and not (moved & doomed).any() and reloads and growth <= 2 * reasons + ROOM
    figures = {
        **{f"Cycles {status}": f"{count:,}" for status, count in run.counts.items()},
        "Forced solver failures": f"{int(table.sabotaged.sum()):,}",
        "Cycles with a reading missing or dropped": f"{int(np.isnan(run.readings.to_numpy()).any(axis=1).sum()):,}",
        "Setpoints out of bounds": f"{outside.sum()}",
        "Moves in a failed or held cycle": f"{(moved & doomed).sum()}",
        "Mean lost profit, $/h": f"{run.mean_loss:.2f} ± {run.standard_error:.2f}",
        "Peak memory growth after the first fifth, MB": f"{growth / 1e6:.1f}",
        "Reasons recorded in that time, MB": f"{reasons / 1e6:.1f}",
        "Python objects gained in that time": f"{last[2] - first[2]:,}",
        "Stored run loads the same": "yes" if reloads else "NO",
        "CPU time, s": f"{seconds:.0f}",
        "Passed": "yes" if passed else "NO",
    }
    return figures, passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2,000 cycles in place of 100,000")
    parser.add_argument("--full", action="store_true", help="add the accuracy gate and the significance test: slower")
    arguments = parser.parse_args()
    cycles = 2000 if arguments.quick else 100_000
    figures, passed = soak(cycles, arguments.full)
    print(f"| Soak of {cycles:,} cycles | |\n|---|---|")
    print("\n".join(f"| {label} | {figure} |" for label, figure in figures.items()))
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
