"""The constrained Williams-Otto benchmark of del Rio Chanona and others (2021), with no earlier points given.

python -m benchmarks.published_reactor [--development]

The score is the profit lost over the plant's evaluations, the start included. Breaking a limit earns nothing.
"""

from __future__ import annotations

import argparse

import numpy as np

import rto
from benchmarks.adaptation import show
from benchmarks.earnings import DEVELOPMENT_SEEDS, FINAL_SEEDS
from flowsheets.williams_otto_mismatch import model, plant

START = {"F_B": 6.9, "T_R": 83.0}


def case() -> rto.Case:
    sigmas = {"F_A": 0, "F_B": 0, "T_R": 0, "profit": 0.5, "X[A]": 5e-4, "X[G]": 5e-4}
    sensors = [rto.Sensor(name, sigma) for name, sigma in sigmas.items()]
    return rto.Case(model(constrained=True, kinetics="II"), plant=plant(constrained=True), sensors=sensors)


def scores(adaptation: str, seeds: range) -> list[str]:
    loop = rto.Loop(case(), adaptation=adaptation)
    runs = [loop.run(59, seed=seed, start=START) for seed in seeds]
    totals = np.array([np.cumsum([run.fixed_loss, *run.table["loss"].clip(lower=0)]) for run in runs])
    excess = max(run.table.filter(like="violation").to_numpy().max() for run in runs)
    return [
        adaptation,
        *(f"{totals[:, n - 1].mean():.0f} ({totals[:, n - 1].max():.0f})" for n in (20, 60)),
        f"{excess:.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true", help="only auto, on the seeds that it was developed on")
    developing = parser.parse_args().development
    seeds = DEVELOPMENT_SEEDS if developing else FINAL_SEEDS
    show(
        f"The mean score, and the worst, on seeds {seeds[0]} to {seeds[-1]}",
        "Adaptation | 20 evaluations | 60 | Worst excess over a limit",
        (scores(adaptation, seeds) for adaptation in ("auto", "modifier", "two-step")[: 1 if developing else None]),
    )


if __name__ == "__main__":
    main()
