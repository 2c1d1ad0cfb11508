"""Do 95 % intervals cover the truth 95 % of the time, and do false alarms stay within their level?

python -m benchmarks.coverage [--quick] [--intervals]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import rto
from flowsheets import williams_otto_reactor as reactor
from rto.model.sensors import noise_of

ALPHA = 0.05
INTERVALS = ("linear", "profile", "bootstrap")
SAMPLES = 200
Z95 = 1.959963984540054
Study = tuple[str, Any, pd.Series, np.ndarray]


def exchanger() -> Study:
    """A heat exchanger with a bypass (Narasimhan and Jordache 2000): one flow unmeasured, two meters correlated."""
    m = pyo.ConcreteModel()
    F = m.F = pyo.Var(range(1, 7), initialize=dict(enumerate([100.0, 64, 36, 64, 36, 100], 1)))
    m.balance = pyo.ConstraintList()
    for equation in (F[1] == F[2] + F[3], F[2] == F[4], F[3] == F[5], F[4] + F[5] == F[6]):
        m.balance.add(equation)
    sensors = rto.SensorSet([rto.Sensor(f"F[{i}]", sigma=1) for i in (1, 2, 4, 5, 6)], {("F[1]", "F[6]"): 0.5})
    truth = pd.Series({flow.name: flow.value for flow in F.values()})
    problem = rto.Reconciliation(rto.Flowsheet(m), sensors, eliminate=False, alpha=ALPHA)
    return "Exchanger, linear", problem, truth, truth[sensors.tags].to_numpy()


def reactors() -> Iterator[Study]:
    """The Williams-Otto reactor. With a tenth of the analyzer's noise, estimating it is only mildly nonlinear."""
    flowsheet, stated = reactor.flowsheet(), reactor.sensors()
    values = rto.Simulation(flowsheet).solve().values
    readings = values[stated.tags].to_numpy()
    problem = rto.Reconciliation(flowsheet, stated, eliminate=False, alpha=ALPHA)
    yield "Reactor, reconciled", problem, values[[*stated.tags, "r[1]", "profit"]], readings
    fine = [rto.Sensor(s.variable, sigma=s.sigma / (10 if s.tag.startswith("X") else 1)) for s in stated]
    precise, parameters = rto.SensorSet(fine, stated.correlation), values[flowsheet.parameters]
    yield "Reactor, fine analyzer, evm", rto.Estimation(flowsheet, precise, alpha=ALPHA), parameters, readings
    yield "Reactor, stated analyzer, evm", rto.Estimation(flowsheet, stated, alpha=ALPHA), parameters, readings


def rates(problem: Any, truth: pd.Series, readings: np.ndarray, trials: int) -> list[str]:
    sensors, random = problem.sensors, np.random.default_rng(0)
    covered, global_alarms, measurement_alarms = np.zeros(len(truth)), 0, 0
    for noisy in random.multivariate_normal(readings, noise_of(sensors).covariance(readings).toarray(), trials):
        result = problem.solve(dict(zip(sensors.tags, noisy.tolist(), strict=True)))
        if isinstance(result, rto.EstimationResult):
            values, sigmas = result.parameters.to_numpy(), result.standard_errors.to_numpy()
        else:
            values = result.values
            where = values.index.get_indexer(truth.index)
            values, sigmas = values.to_numpy()[where], result.sigmas.to_numpy()[where]
        covered += np.abs(values - truth.to_numpy()) <= Z95 * sigmas
        global_alarms += result.p_value < ALPHA
        measurement_alarms += bool(result.gross_errors)
    counts = (covered.mean(), covered.min(), covered.max(), global_alarms, measurement_alarms)
    return [f"{100 * count / trials:.1f}" for count in counts]


def interval_coverage(problem: Any, truth: pd.Series, readings: np.ndarray, trials: int, method: str) -> list[str]:
    """How often one kind of interval holds each parameter, and how often the result distrusts the linear ones."""
    sensors, random = problem.sensors, np.random.default_rng(0)
    covered, warned = np.zeros(len(truth)), 0
    for noisy in random.multivariate_normal(readings, noise_of(sensors).covariance(readings).toarray(), trials):
        result = problem.solve(dict(zip(sensors.tags, noisy.tolist(), strict=True)))
        limits = result.intervals(method=method, samples=SAMPLES, seed=int(random.integers(2**32)))
        covered += ((limits["lower"] <= truth) & (truth <= limits["upper"])).to_numpy()
        warned += method == "linear" and any(warning.kind in ("nonlinear", "on-bound") for warning in result.warnings)
    counts = [f"{100 * count / trials:.1f}" for count in (covered.mean(), covered.min(), covered.max(), warned)]
    return counts if method == "linear" else [*counts[:3], ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--intervals", action="store_true", help="compare the three kinds of interval on the reactor")
    arguments = parser.parse_args()
    trials = 200 if arguments.quick else 1000 if arguments.intervals else 5000
    print(f"Per cent of {trials} trials each; the standard error is {100 * (0.05 * 0.95 / trials) ** 0.5:.1f}.\n")
    if arguments.intervals:
        print("| Case | Interval | Coverage | Least | Most | Warned |\n" + "|---" * 6 + "|")
        _, fine, stated = reactors()
        for (name, problem, truth, readings), method in [(fine, "linear"), *((stated, kind) for kind in INTERVALS)]:
            figures = interval_coverage(problem, truth, readings, trials, method)
            print(f"| {name} | {method} | {' | '.join(figures)} |", flush=True)
        return
    print("| Case | Coverage | Least | Most | Global test alarms | Measurement test alarms |\n" + "|---" * 6 + "|")
    for name, problem, truth, readings in (exchanger(), *reactors()):
        print(f"| {name} | {' | '.join(rates(problem, truth, readings, trials))} |", flush=True)


if __name__ == "__main__":
    main()
