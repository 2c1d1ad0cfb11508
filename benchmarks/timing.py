"""Time our solves and a peer's in turn, so that a change in the machine's speed hits both alike."""

import argparse
import os
import time
from itertools import chain

import numpy as np


def arguments(description, parts):
    """The parts of a benchmark to run, and whether to be quick."""
    if os.environ.get("OMP_NUM_THREADS") != "1":
        raise SystemExit("These figures are for one core: set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1.")
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="a tenth of the work")
    given = parser.parse_args()
    return given.parts or list(parts), given.quick


def timed(function, *arguments):
    """What a call returns, and its seconds of processor time, which other programs disturb least."""
    start = _clock()
    result = function(*arguments)
    return result, _clock() - start


def _clock():
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def race(solvers, points, rounds=5):
    """Each solver's answers at all points, and its mean seconds a point."""
    answers, seconds = [[] for _ in solvers], np.zeros(len(solvers))
    for block in np.array_split(np.arange(len(points)), rounds):
        for i, solve in enumerate(solvers):
            found, taken = timed(list, map(solve, (points[k] for k in block)))
            answers[i] += found
            seconds[i] += taken
    return [np.array(found) for found in answers], seconds / len(points)


def agreement(ours, theirs, tolerance=1e-5):
    """The largest relative difference. Stops the benchmark if the answers differ."""
    difference = np.abs(np.asarray(ours) / np.asarray(theirs) - 1).max()
    if not difference < tolerance:
        raise SystemExit(f"The answers differ by {difference:.2g}, so the times cannot be compared.")
    return f"{difference:.0e}"


def duration(seconds):
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def print_table(header, rows):
    for cells in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
