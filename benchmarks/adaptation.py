"""What adaptation recovers of the loss from mismatch, and what memory saves of the loss from noise.

python -m benchmarks.adaptation [--quick]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

import rto

REACTORS = ("williams-otto-mismatch", "williams-otto-constrained")
PLANTS = {
    **dict.fromkeys((*REACTORS, "splitter"), (None,)),
    "heat-exchangers": ("cold-kerosene", "hot-kerosene", "uneven-kerosene", "fouled"),
}
ADAPTATIONS: dict[str, Any] = {
    "modifier": "modifier",
    "isope": "isope",
    "modifier, past points": {"name": "modifier", "gradients": "past"},
    "modifier, perturbations": {"name": "modifier", "gradients": "perturbations"},
}
UPDATES: dict[str, Any] = {
    "fit": "fit",
    "filter": "filter",
    "filter, gain 0.1": {"name": "filter", "gain": 0.1},
    "data-base": "data-base",
    "data-base, no novelty rule": {"name": "data-base", "novelty": False},
    "kalman": "kalman",
}
FIRST_SEED = 100  # The defaults of the methods were chosen on lower seeds.


def without_noise(names: Iterable[str]) -> Iterator[list[str]]:
    for name in names:
        case = rto.load_case(name)
        loops = [rto.Loop(case, adaptation=adaptation) for adaptation in ("two-step", "modifier", "isope")]
        for scenario in PLANTS[name]:
            tables = [loop.run(60, noise=0, scenario=scenario).table for loop in loops]
            gaps = [100 * (table["loss"] / table["optimal objective"]).abs().to_numpy() for table in tables]
            settled = 1 + max(np.flatnonzero(gaps[1] > 0.1), default=-1)
            broken = max(table.filter(like="violation").iloc[-1].sum() for table in tables[1:])
            row = [name, scenario or "", *(f"{gap[-1]:.2g}" for gap in gaps), str(settled)]
            yield [*row, str((tables[1]["status"] == "probe").sum()), f"{broken:.2g}"]


def with_noise(seeds: range) -> Iterator[list[str]]:
    for name in REACTORS:
        case, reference = rto.load_case(name), None
        for label, adaptation in {"two-step": "two-step", **ADAPTATIONS}.items():
            loop = rto.Loop(case, adaptation=adaptation)
            tables = [loop.run(200, seed=seed).table for seed in seeds]
            losses = np.array([table["loss"] for table in tables])
            reference = reference or losses.mean()
            spans = (losses.mean(), losses.mean(axis=1).max(), losses[:, :60].mean(), losses[:, 100:].mean())
            probes = np.mean([table["status"] == "probe" for table in tables])
            broken = np.mean([table.filter(like="violation").gt(0).any(axis=1) for table in tables])
            shares = (*(1 - loss / reference for loss in spans), probes, broken)
            yield [name, label, f"{losses.mean():.2f}", *(f"{round(100 * share)}" for share in shares)]


def with_memory(seeds: range) -> Iterator[list[str]]:
    case = rto.load_case("williams-otto-reactor")
    scenarios = (None, {"A[3]": rto.Step(at=50, to=1.5 * 9.6283e15)})
    for label, update in UPDATES.items():
        loop = rto.Loop(case, update=update)
        losses = [[loop.run(100, seed=seed, scenario=s, warmup=20).mean_loss for seed in seeds] for s in scenarios]
        yield [label, *(f"{np.mean(row):.2f} ± {np.std(row, ddof=1) / np.sqrt(len(row)):.2f}" for row in losses)]


def show(title: str, header: str, rows: Iterable[list[str]]) -> None:
    print(f"\n{title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds, and no exchangers")
    quick = parser.parse_args().quick
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if quick else 6))
    show(
        "Without noise: the loss after 60 cycles, in % of the optimal objective",
        "Case | Scenario | Two-step | Modifier | ISOPE | Within 0.1 % from cycle | Probes | Violation",
        without_noise(list(PLANTS)[: 3 if quick else None]),
    )
    show(
        f"With noise, {len(seeds)} seeds of 200 cycles: the mean loss, and the % of the two-step loss recovered",
        "Case | Adaptation | Loss | All cycles | Worst seed | First 60 | Last 100 | Probes, % | Limit broken, %",
        with_noise(seeds),
    )
    show(
        f"The reactor with a correct model, {len(seeds)} seeds: the loss in cycles 20 to 99, with its standard error",
        "Update | Constant plant | A[3] up by half at cycle 50",
        with_memory(seeds),
    )


if __name__ == "__main__":
    main()
