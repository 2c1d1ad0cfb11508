"""How often gross errors are found, and sound meters accused, on the steam network of Serth and Heenan (1986).

python -m benchmarks.gross_errors [--quick]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo
from scipy.special import chdtri, ndtri

import rto
from benchmarks.timing import print_table
from rto.fitting.problem import fit_of
from rto.fitting.result import analysis_of
from rto.fitting.robust_losses import LOSSES

# The network and the published powers are from do Valle's collection of benchmarks, problem P15.
BALANCES = (
    "1+2+4=3 7+8=5+6+9 5=1+10 10+11=12 3+13=11+14+15+16+17 6=2+13 14+18=7+19+20+21 15+22=18+23+24 12+16=22+25 "
    "19+23+27=26 20+26+28=8"
)
NOMINAL, PUBLISHED = (
    np.array(text.split(), dtype=float)
    for text in (
        ".86 1 111.82 109.96 53.27 112.27 2.32 164.05 .83 52.41 14.86 67.27 111.27 91.86 60 23.64 32.73 16.23 7.85 "
        "10.5 87.32 5.45 2.59 46.63 85.46 81.32 70.79 72.23",
        ".004 .004 .671 .672 .659 .725 .004 .779 .003 .671 .042 .733 .703 .636 .541 .062 .050 .039 .006 .008 .591 "
        ".007 .002 .357 .692 .668 .567 .438",
    )
)
SIGMAS, TAGS = 0.025 * NOMINAL, [f"F[{i}]" for i in range(1, 29)]
LARGE = np.flatnonzero(NOMINAL > 40)


def incidence(balances: str) -> np.ndarray:
    """A row a node and a column a stream: one for a stream that enters, and minus one for one that leaves."""
    sides = [[[int(i) for i in side.split("+")] for side in balance.split("=")] for balance in balances.split()]
    streams = np.arange(max(max(into + out) for into, out in sides)) + 1
    return np.array([np.isin(streams, into) * 1.0 - np.isin(streams, out) for into, out in sides])


def network(balances: str, sigmas: np.ndarray, **options: object) -> rto.Reconciliation:
    m = pyo.ConcreteModel()
    m.F, m.node = pyo.Var(range(1, len(sigmas) + 1), initialize=50, bounds=(0, None)), pyo.ConstraintList()
    for signs in incidence(balances).tolist():
        m.node.add(sum(sign * flow for sign, flow in zip(signs, m.F.values(), strict=True) if sign) == 0)
    sensors = [rto.Sensor(flow, sigma) for flow, sigma in zip(m.F.values(), sigmas.tolist(), strict=True)]
    return rto.Reconciliation(rto.Flowsheet(m), sensors, **options)


def power(
    balances: str, flows: np.ndarray, sigmas: np.ndarray, level: float, trials: int
) -> tuple[np.ndarray, float, float]:
    """By the published protocol: each meter's power, the rate of false alarms, and the global test's power at 0.10."""
    problem, random = network(balances, sigmas, eliminate=False), np.random.default_rng(0)
    tags, limit = problem.sensors.tags, -ndtri(level / 2)
    clean = problem.solve(dict(zip(tags, flows, strict=True)))
    truth, linear = clean.values[tags].to_numpy(), analysis_of(clean).linear
    hits, alarms, global_hits = [], [], []
    for meter in range(len(tags)):
        errors = random.normal(size=(len(tags), 2 * trials))
        errors[meter, :trials] += random.choice([-1, 1], trials) * random.uniform(2, 7, trials)
        # The network is linear, so one linearization tests every trial. A full solve of the first confirms that.
        scores = linear.score_covariance(errors)
        statistics, chi_square = (
            np.abs(scores) / np.sqrt(linear.score_variances[:, None]),
            (scores * errors).sum(axis=0),
        )
        solved = problem.solve(dict(zip(tags, truth + sigmas * errors[:, 0], strict=True)))
        np.testing.assert_allclose(
            [*solved.statistics, solved.chi_square], [*statistics[:, 0], chi_square[0]], atol=1e-5
        )
        alarm = statistics.max(axis=0) > limit
        hits.append((alarm & (statistics.argmax(axis=0) == meter))[:trials].mean())
        alarms.append(alarm[trials:].mean())
        global_hits.append((chi_square[:trials] > chdtri(clean.redundancy, 0.10)).mean())
    return np.array(hits), float(np.mean(alarms)), float(np.mean(global_hits))


def methods() -> dict[str, Callable[[dict[str, float]], tuple[set[str], np.ndarray | None]]]:
    """By name, a function from readings to what is accused and, if the method gives them, the reconciled flows."""

    def reconciling(**options: object) -> Callable:
        problem = network(BALANCES, SIGMAS, **options)
        flows = fit_of(problem).quantities(fit_of(problem).measured)
        return lambda readings: (
            set((r := problem.solve(readings)).gross_errors),
            flows.values(analysis_of(r).solution),
        )

    def nodal(readings: dict[str, float]) -> tuple[set[str], None]:
        """Accuse the meters of failed nodes that no passing node clears."""
        table = plain.solve(readings).nodal_test()
        return set().union(*table.tags[table.failed]).difference(*table.tags[~table.failed]), None

    def by_subsystem(readings: dict[str, float]) -> tuple[set[str], None]:
        table = plain.solve(readings).subsystem_test(halves)
        return {group[0] for groups in table.suspect_groups for group in groups}, None

    def glr(leaks: bool) -> Callable:
        return lambda readings: ({group[0] for group in plain.solve(readings).glr_test(leaks).suspect_groups}, None)

    plain = network(BALANCES, SIGMAS, eliminate=False)
    halves = {name: [f"node[{i}]" for i in part] for name, part in (("a", range(1, 7)), ("b", range(7, 12)))}
    return {
        "measurement test": reconciling(eliminate=False),
        "serial elimination": reconciling(),
        "nodal test": nodal,
        "two subsystems": by_subsystem,
        "GLR, biases": glr(False),
        "GLR, biases and leaks": glr(True),
        **{name: reconciling(robust=name) for name in LOSSES},
    }


def scenarios(trials: int) -> dict[str, list[tuple[np.ndarray, np.ndarray, set[str]]]]:
    """By name, each trial's true flows, readings and faults. Every method gets the same ones."""
    problem, random = network(BALANCES, SIGMAS, eliminate=False), np.random.default_rng(1)
    truth, matrix = problem.solve(dict(zip(TAGS, NOMINAL, strict=True))).values[TAGS].to_numpy(), incidence(BALANCES)
    spread = (matrix * SIGMAS**2) @ matrix.T

    def trial(biased: int, leaking: bool) -> tuple[np.ndarray, np.ndarray, set[str]]:
        flows, errors, meters = truth, random.normal(size=len(TAGS)), random.choice(LARGE, biased, replace=False)
        errors[meters] += random.choice([-1, 1], biased) * random.uniform(3, 10, biased)
        faults = {TAGS[i] for i in meters}
        if leaking:
            node = random.integers(len(matrix))
            leak = np.eye(len(matrix))[node] * random.uniform(3, 10) * spread[node, node] ** 0.5
            flows, faults = truth + SIGMAS**2 * (matrix.T @ np.linalg.solve(spread, leak)), {f"node[{node + 1}]"}
        return flows, flows + SIGMAS * errors, faults

    kinds = {"none": (0, False), "one bias": (1, False), "three biases": (3, False), "leak": (0, True)}
    return {name: [trial(*kind) for _ in range(trials)] for name, kind in kinds.items()}


def compare(method: Callable, cases: dict[str, list]) -> list[str]:
    cells, squares = [], []
    for name, trials in cases.items():
        found = false = alarms = 0
        for flows, readings, faults in trials:
            accused, estimates = method(dict(zip(TAGS, readings.tolist(), strict=True)))
            found, false, alarms = found + len(accused & faults), false + len(accused - faults), alarms + bool(accused)
            if name == "three biases" and estimates is not None:
                squares.append(np.mean(((estimates - flows) / SIGMAS) ** 2))
        faults = sum(len(trial[2]) for trial in trials)
        cells += [found / faults, false / len(trials)] if faults else [alarms / len(trials)]
    errors = [f"{error:.1f}" for error in np.quantile(squares, [0.5, 0.95]) ** 0.5] if squares else ["", ""]
    return [*(f"{cell:.2f}" for cell in cells), *errors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    many, few = (500, 10) if parser.parse_args().quick else (10_000, 300)
    hits, alarms, global_power = power(BALANCES, NOMINAL, SIGMAS, 0.0054, many)
    print(f"Power of the measurement test at a level of 0.0054 a meter, from {many:,} trials a meter.\n")
    rows = [*zip(TAGS, PUBLISHED, hits, strict=True), ("Mean power", 0.369, hits.mean())]
    rows += [("False alarms", 0.104, alarms), ("Global test's power", 0.462, global_power)]
    print_table(["", "Published", "Ours"], [(name, f"{theirs:.3f}", f"{ours:.3f}") for name, theirs, ours in rows])
    print(f"The largest difference in a meter's power is {np.abs(hits - PUBLISHED).max():.3f}.\n")

    print(f"The methods at alpha = 0.05, on {few} trials of each kind.\n")
    cases = scenarios(few)
    header = [f"{name}: {figure}" for name in list(cases)[1:] for figure in ("power", "false")]
    print_table(
        ["Method", "False alarms", *header, "Median error", "95th percentile"],
        ([name, *compare(method, cases)] for name, method in methods().items()),
    )


if __name__ == "__main__":
    main()
