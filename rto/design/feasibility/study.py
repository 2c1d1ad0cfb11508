"""Is real-time optimization worth it? The short-cut studies of Koninckx (1988)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.batch.workers import check_workers
from rto.design.feasibility.accuracy import input_terms, sensor_terms
from rto.design.feasibility.gain import Gain
from rto.design.feasibility.result import Feasibility
from rto.design.feasibility.runs import Run, Runs, staleness
from rto.design.inputs import Range, checked_ranges, checked_ratios, in_plant
from rto.design.linear.loop import Unusable
from rto.design.linear.optimum import CompiledModel, Optimum
from rto.design.options import by_name
from rto.design.simulation import LEAST_CYCLES, MOST_CYCLES
from rto.design.ssdc.cost import Ssdc, pricing_of
from rto.loop.driver import Choice
from rto.loop.lifecycle import checked, counted
from rto.model.case import Case, as_case
from rto.model.names import Reference
from rto.report.result import as_notice
from solvers.errors import InputError, Notice, SolveError, listing

PERIODS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # In time constants.
NOISES = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
MOST_LEVELS = 1_000


def assess_feasibility(
    case: Case,
    *,
    ranges: Mapping[Reference, Range] | None = None,
    ratios: Mapping[Reference, Reference] | None = None,
    sigmas: Mapping[Reference, float] | None = None,
    overrides: Mapping[Reference, float] | None = None,
    method: str = "evm",
    time_constant: float = 1.0,
    delay: float = 0.0,
    periods: Iterable[float] | None = None,
    noises: Iterable[float] = NOISES,
    cycles: int = 0,
    analysis: Choice | Sequence[Choice] | None = None,
    seed: int = 0,
    workers: Any = 1,
    progress: Callable[[int], object] | None = None,
) -> Feasibility:
    """Weigh what re-optimizing gains over a fixed policy against what the loop loses to noise and to running late.

    Args:
        case: the model, the plant and the sensors. Without sensors, only the gain, limits and accuracy are found.
        ranges: (low, high) for each input of the model that varies. Defaults to the span of the case's scenarios.
        ratios: by setpoint, an input that the fixed policy keeps it in proportion to. Other setpoints stay constant.
        sigmas: the errors of inputs that the loop does not estimate, such as prices. They count in the accuracy.
        overrides: nominal values that the model and the plant share.
        method: the estimator, as for `Estimation`.
        time_constant: the time in which the inputs forget their past. It sets the unit of `delay` and `periods`.
        delay: the time from reading the plant until the new setpoints take effect.
        periods: times between executions. Defaults to six, from 0.03 to 10 time constants.
        noises: factors on the sensors' noise.
        cycles: how many executions to simulate at each period and noise level, beside the linear figures.
        analysis: stages of the simulated loop, as for `Loop`, such as "significance".
        seed, workers: as for `ssdc`.
        progress: called with the number of simulations done.
    """
    case = as_case(case)
    warnings: list[Notice] = []
    timing = checked("time_constant", time_constant, strict=True), checked("delay", delay)
    periods = _levels("period", [share * timing[0] for share in PERIODS] if periods is None else periods, strict=True)
    noises = _levels("noise", noises, strict=False)
    cycles = 0 if cycles == 0 else counted("cycles", cycles, LEAST_CYCLES, MOST_CYCLES)
    seed = counted("seed", seed)
    check_workers(workers)
    if analysis and not cycles:
        raise InputError("Analysis stages act only in the simulation. Give cycles as well.")
    model, shared = CompiledModel(case), by_name(case.model, overrides)
    if held := [name for name in shared if name in (*case.model.setpoints, *model.setpoints)]:
        raise InputError(f"The optimizer moves {listing(held)}, so it cannot be set. Set its bound, as {held[0]}.ub.")
    errors = {name: checked(f"The sigma of {name}", sigma) for name, sigma in by_name(case.model, sigmas).items()}
    spans = checked_ranges(case, model.optimizer, ranges, shared, warnings)
    optimum = Optimum(model, shared)
    terms = input_terms(optimum, errors)
    gain = Gain(optimum, spans, checked_ratios(case, model.optimizer, ratios))
    warnings += [*map(as_notice, optimum.result.warnings), *gain.warnings]
    by_period, by_noise = pd.DataFrame(index=pd.Index(periods, name="period")), pd.DataFrame()
    if not len(case.sensors):
        warnings.append(Notice("no-sensors", "The case has no sensors, so the loop's own loss is unknown."))
        return Feasibility(case, gain, terms, None, by_period.iloc[:0], by_noise, None, warnings)

    cost = Ssdc(case, method=method)
    loop = cost.solve(shared)
    warnings += map(as_notice, loop.warnings)
    try:
        terms = pd.concat([sensor_terms(pricing_of(cost).linearizer(None), shared), *([terms] if len(terms) else [])])
    except (Unusable, SolveError) as fault:
        terms = terms[:0]
        warnings.append(Notice("accuracy-unknown", f"The objective's accuracy is unknown. {fault}"))
    lag = np.array([staleness(period, timing[1], timing[0]) for period in periods]) * optimum.loss(gain.spread)
    by_period = by_period.assign(linear_loss=loop.expected_loss + lag)
    linear = [cost.solve(shared, noise=noise).expected_loss for noise in noises]
    by_noise = pd.DataFrame({"linear_loss": linear}, pd.Index(noises, name="noise"))
    if not cycles or loop.status == "unobservable":
        return Feasibility(case, gain, terms, loop, by_period, by_noise, None, warnings)

    runs = [Run(noise=noise) for noise in noises]
    varied = [name for name in spans if in_plant(case, name)]
    if lacking := [name for name in spans if name not in varied]:
        words = f"The plant has no input like {listing(lacking)}, so the simulation leaves that out."
        warnings.append(Notice("input-not-simulated", words))
    runs += [Run(period) for period in (*periods, math.inf) if varied]
    study = Runs(case, gain, {"method": method, "analysis": analysis or None}, timing, cycles, seed)
    simulated = study.simulate(runs, workers, progress)
    by_noise = by_noise.join(simulated[: len(noises)].set_axis(by_noise.index))
    if varied:
        by_period = by_period.join(simulated[len(noises) : -1].set_axis(by_period.index))
    return Feasibility(case, gain, terms, loop, by_period, by_noise, simulated.iloc[-1] if varied else None, warnings)


def _levels(name: str, given: Iterable[float] | float, strict: bool) -> list[float]:
    given = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    levels = sorted({checked(f"A {name}", level, strict=strict) for level in given})
    if not 0 < len(levels) <= MOST_LEVELS:
        raise InputError(f"Give from 1 to {MOST_LEVELS:,} values of the {name}; got {len(levels):,}.")
    return levels
