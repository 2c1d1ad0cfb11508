"""How reconciliation scales: flow networks with every uncertainty and statistic, and a train of columns.

python -m benchmarks.network [--quick] [--train EQUATIONS ...]
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from typing import Any

import numpy as np
import pyomo.environ as pyo

import rto

BIASED = 5
BIAS = 20.0  # Sigmas.


def network(streams: int, *, reach: int = 30, seed: int = 0) -> tuple[rto.Flowsheet, np.ndarray]:
    """Balances on about `streams / 2.5` nodes, and true flows. A stream joins nodes at most `reach` apart.

    Each feed wanders from node to node until it leaves, which gives mixers, splitters and recycles. The balance over
    the whole plant is there too, though it follows from the others.
    """
    random, nodes, outside = np.random.default_rng(seed), round(streams / 2.5), -1
    ends: list[tuple[int, int]] = []
    flows: list[float] = []
    while len(ends) < streams:
        count = min(11, streams - len(ends)) - 1
        count += streams - len(ends) == 12
        steps = random.integers(1, reach + 1, count) * random.choice([-1, 1], count)
        path = [outside, *((random.integers(nodes) + np.cumsum(steps)) % nodes).tolist(), outside]
        ends += pairwise(path)
        flows += [10 ** random.uniform(1, 2)] * (count + 1)

    m = pyo.ConcreteModel()
    m.F = pyo.Var(range(len(ends)), initialize=30.0, bounds=(0, None))
    terms: dict[int, list[Any]] = {}
    for flow, (source, target) in zip(m.F.values(), ends, strict=True):
        terms.setdefault(source, []).append(-flow)
        terms.setdefault(target, []).append(flow)
    m.balance = pyo.Constraint(list(terms), rule=lambda _, node: pyo.quicksum(terms[node]) == 0)
    return rto.Flowsheet(m), np.array(flows)


def reconcile_network(streams: int, measured: float, reach: int) -> list[str]:
    flowsheet, flows = network(streams, reach=reach)
    random = np.random.default_rng(1)
    meters = np.flatnonzero(random.random(len(flows)) < measured)
    errors = random.normal(size=len(meters))
    errors[random.choice(len(meters), BIASED, replace=False)] += BIAS
    sensors = [rto.Sensor(f"F[{i}]", sigma=0.02 * flows[i]) for i in meters]
    readings = dict(zip((sensor.tag for sensor in sensors), flows[meters] * (1 + 0.02 * errors), strict=True))

    problem, build = timed(lambda: rto.Reconciliation(flowsheet, sensors))
    result, solve = timed(lambda: problem.solve(readings))
    (sigmas, _, _), rest = timed(lambda: (result.sigmas, result.statistics, result.redundancy))
    scores = ((result.values - flows) / sigmas)[sigmas > 1e-9]
    times = [f"{seconds:.2f}" for seconds in (build, solve, rest, build + solve + rest)]
    checks = [len(result.gross_errors), len(result.unobservable), f"{(scores.abs() < 1.96).mean():.3f}"]
    return [f"{streams:,}", f"{measured:.0%}", str(reach), *times, peak_memory(), *map(str, checks)]


def fit_train(equations: int) -> list[str]:
    from benchmarks.train import train

    case = train(equations)
    random = np.random.default_rng(1)
    block = case.model.block
    readings = {s.tag: pyo.value(block.find_component(s.variable)) + s.sigma * random.normal() for s in case.sensors}
    reconciliation, build = timed(lambda: rto.Reconciliation(case.model, case.sensors))
    _, reconcile = timed(lambda: reconciliation.solve(readings).statistics)  # noqa: F821
    del reconciliation
    estimation = rto.Estimation(case.model, case.sensors)
    result, estimate = timed(lambda: estimation.solve(readings))
    _, covariance = timed(lambda: result.covariance)
    _, sigmas = timed(lambda: result.sigmas)
    times = [f"{seconds:.2f}" for seconds in (build, reconcile, estimate, covariance, sigmas)]
    fit = f"{result.chi_square:.0f} / {result.redundancy}"
    return [f"{equations:,}", f"{len(case.sensors):,}", *times, peak_memory(), fit]


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return action(), time.process_time() - start


def peak_memory() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == 'darwin' else 2**10):.0f}"


def table(header: str, study: Callable[..., list[str]], cases: list[tuple[Any, ...]]) -> None:
    print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for case in cases:
        # A process of its own, so that the peak memory is this case's.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(f"| {' | '.join(pool.submit(study, *case).result())} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--train", type=int, nargs="+", metavar="EQUATIONS", help="only trains, of these sizes")
    options = parser.parse_args()
    print("Times are seconds of CPU.")
    if not options.train:
        sizes = (100, 1_000) if options.quick else (1_000, 10_000)
        table(
            "Streams | Measured | Reach | Build | Solve and eliminate | Sigmas | Total | Peak MB | Eliminated "
            "| Unobservable | Within 1.96 sigma",
            reconcile_network,
            [(size, measured, 30) for measured in (1.0, 0.7) for size in sizes],
        )
    table(
        "Equations | Sensors | Build | Reconcile and test | Estimate | Covariance | All sigmas | Peak MB "
        "| Chi-square / redundancy",
        fit_train,
        [(size,) for size in options.train or ((1_000,) if options.quick else (2_000, 20_000))],
    )


if __name__ == "__main__":
    main()
