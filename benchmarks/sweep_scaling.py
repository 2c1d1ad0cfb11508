"""Two workers against one, and the memory that a million points take.

    python -m benchmarks.sweep_scaling [--quick] [--points N]

Both optimize the Williams-Otto reactor at random feeds, prices and rate constants, and store every point on disk.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import rto

RANGES = {"F_A": (12_000, 17_000), "price[P]": (0.25, 0.35), "A[1]": (5e9, 7e9)}


def run(points: pd.DataFrame, workers: int, folder: Path) -> tuple[Any, pd.DataFrame, float]:
    """The result; the time and this process's memory after each chunk; and the time of the whole call."""
    problem = rto.Optimization(rto.load_case("williams-otto-reactor").model)
    process, trace, start = psutil.Process(), [], time.perf_counter()

    def note(done: int) -> None:
        trace.append((done, time.perf_counter() - start, process.memory_info().rss / 2**20))

    result = rto.sweep(problem, points, workers=workers, out=folder, progress=note)
    return result, pd.DataFrame(trace, columns=["done", "seconds", "memory"]), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20,000 points, too few to hide start-up")
    parser.add_argument("--points", type=int, default=1_000_000)
    arguments = parser.parse_args()
    count = 20_000 if arguments.quick else arguments.points
    points = rto.sample(RANGES, count, method="random")

    with tempfile.TemporaryDirectory() as folder:
        runs = {workers: run(points, workers, Path(folder, str(workers))) for workers in (1, 2)}
        one, two = (result.table[["objective", "F_B", "T_R"]].to_numpy() for result, _, _ in runs.values())
        if not np.allclose(one, two, rtol=1e-7, atol=0):
            raise SystemExit("The answers differ, or some points failed.")
    print(f"{count:,} points. The answers differ by at most {np.abs(one / two - 1).max():.1e}, relatively.\n")

    print("| Workers | Whole call (s) | Speed-up | First chunk after (s) | From then on (points/s) | Speed-up |")
    print("|---|---|---|---|---|---|")
    rates = {}
    for workers, (_, trace, seconds) in runs.items():
        first, last = trace.iloc[workers], trace.iloc[-1]
        rates[workers] = (last.done - first.done) / (last.seconds - first.seconds)
        print(
            f"| {workers} | {seconds:.1f} | {runs[1][2] / seconds:.2f} | {trace.seconds[1]:.2f} "
            f"| {rates[workers]:,.0f} | {rates[workers] / rates[1]:.2f} |"
        )

    print(
        "\n| Points written | Resident memory, in process (MiB) | Of the client of two workers (MiB) |\n|---|---|---|"
    )
    for share in (0.1, 0.25, 0.5, 0.75, 1.0):
        memory = (trace.memory[trace.done.searchsorted(share * count)] for _, trace, _ in runs.values())
        print(f"| {share * count:,.0f} | {' | '.join(f'{size:.0f}' for size in memory)} |")


if __name__ == "__main__":
    main()
