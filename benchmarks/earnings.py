"""What the adaptation "auto" earns, beside the two-step loop and never moving, with default options everywhere.

python -m benchmarks.earnings [WORD ...] [--development] [--seeds N] [--cycles N] [--cache FILE]

A row *meets* the target if "auto" loses no more than the better rival, plus 0.1 % of the optimal objective. Never
moving is no rival where it breaks a limit. Words choose the rows whose names hold them.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

import rto
from benchmarks.adaptation import show

BUNDLED = {
    "williams-otto-reactor": (None, "more-waste", "high-feed"),
    "boiler-header": (None, "high-demand", "fouled"),
    "splitter": (None, "lean-feed"),
    "heat-exchangers": (None, "uneven-kerosene", "fouled"),
    "williams-otto-mismatch": (None, "high-feed"),
    "williams-otto-constrained": (None, "high-feed"),
    "williams-otto-plant": (None, "slow-reaction"),
    "deisobutanizer": (None, "case-2"),
}
DEVELOPMENT_SEEDS, FINAL_SEEDS = range(5), range(8001, 8006)  # The final ones served only to find slow cycles.
MARGIN = 1e-3  # Of the optimal objective.
SETTLING = 10  # Cycles in which a limit may be broken.


@dataclass(frozen=True)
class Row:
    name: str
    case: Callable[[], rto.Case]
    scenario: Any = None


@dataclass(frozen=True)
class Score:
    """Of one run. `broken` and `cover` are shares of the cycles; the cover is that of the worst band."""

    loss: float
    fixed_loss: float
    fixed_broken: float
    optimum: float
    broken: float
    cover: float
    warned: bool
    probes: float
    seconds: float


def score(loop: rto.Loop, scenario: Any, seed: int, cycles: int) -> Score:
    began = process_time()
    run = loop.run(cycles, seed=seed, scenario=scenario)
    seconds, table = process_time() - began, run.table
    covers = [1.0]
    for name in (*run.setpoints.index, "objective") if "sigma objective" in table else ():
        computed, sigma, optimal = (table[f"{kind} {name}"] for kind in ("computed", "sigma", "optimal"))
        covers.append(((computed - optimal).abs() <= 1.96 * sigma + 1e-6 * optimal.abs() + 1e-12).mean())
    return Score(
        loss=run.mean_loss,
        fixed_loss=run.fixed_loss,
        fixed_broken=float(table.filter(like="fixed off").any(axis=1).mean()),
        optimum=float(table["optimal objective"].abs().mean()),
        broken=float(table.filter(like="violation").gt(0).any(axis=1)[SETTLING:].mean()),
        cover=float(min(covers)),
        warned=any(warning.kind == "bands-miss" for warning in run.warnings),
        probes=float((table["status"] == "probe").mean()),
        seconds=seconds / cycles,
    )


class Scores:
    """Runs the loops. With a cache, the two-step loop runs only once."""

    def __init__(self, seeds: range, cycles: int, cache: Path | None) -> None:
        self.seeds, self.cycles, self.cache = seeds, cycles, cache

    def of(self, row: Row, adaptations: Sequence[str]) -> list[list[Score]]:
        """For each adaptation, a score on each seed. They take turns, as the machine's speed drifts."""
        known = json.loads(self.cache.read_text()) if self.cache and self.cache.exists() else {}
        loop_of = cache(lambda adaptation: rto.Loop(row.case(), adaptation=adaptation))
        scores: dict[str, list[Score]] = {adaptation: [] for adaptation in adaptations}
        for seed, adaptation in product(self.seeds, adaptations):
            key = f"{row.name}, {adaptation}, {self.cycles} cycles, seed {seed}"
            if adaptation != "two-step" or key not in known:
                known[key] = asdict(score(loop_of(adaptation), row.scenario, seed, self.cycles))
            scores[adaptation].append(Score(**known[key]))
        if self.cache:
            self.cache.write_text(json.dumps(known))
        return list(scores.values())

    def compared(self, row: Row) -> list[str]:
        auto, modifier, two_step = self.of(row, ("auto", "modifier", "two-step"))
        loss, rival, fixed = mean(auto, "loss"), mean(two_step, "loss"), mean(auto, "fixed_loss")
        fixed_broken, margin = mean(auto, "fixed_broken"), MARGIN * mean(auto, "optimum")
        best = rival if fixed_broken else min(rival, fixed)
        unwarned = sum(run.cover < 0.85 and not run.warned for run in auto)
        return [
            row.name,
            f"{fixed:.3g}" + (f" ({fixed_broken:.0%} off)" if fixed_broken else ""),
            *(f"{number:.3g}" for number in (rival, loss, margin)),
            "yes" if loss <= best + margin else "no" if loss <= rival + margin else "no, nor two-step",
            *(f"{100 * mean(auto, share):.1f}" for share in ("broken", "probes")),
            f"{100 * mean(auto, 'cover'):.0f}",
            f"{sum(run.warned for run in auto)}" + (f", and {unwarned} should" if unwarned else ""),
            f"{mean(auto, 'seconds') / mean(modifier, 'seconds'):.1f}",
        ]


def mean(scores: list[Score], name: str) -> float:
    return float(np.mean([getattr(run, name) for run in scores]))


def bundled() -> Iterator[Row]:
    for name, scenarios in BUNDLED.items():
        for scenario in scenarios:
            yield Row(f"{name} {scenario or ''}".strip(), partial(rto.load_case, name), scenario)


def main(rows: Iterable[Row]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--development", action="store_true", help="use the seeds on which the method was developed")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cycles", type=int, default=200)
    parser.add_argument("--cache", type=Path, help="a file in which to keep the two-step loop's runs")
    given = parser.parse_args()
    seeds = (DEVELOPMENT_SEEDS if given.development else FINAL_SEEDS)[: given.seeds]
    scores = Scores(seeds, given.cycles, given.cache)
    show(
        f"Mean loss over {given.cycles} cycles, on seeds {seeds[0]} to {seeds[-1]}",
        "Case | Never move | Two-step | Auto | Margin | Meets | Limit broken, % | Probes, % | Worst band's cover, % "
        "| Runs that warn of it | Time over modifier's",
        (scores.compared(row) for row in rows if not given.words or any(word in row.name for word in given.words)),
    )


if __name__ == "__main__":
    main(bundled())
