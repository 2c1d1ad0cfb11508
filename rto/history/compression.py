"""The error that a historian's compression adds to a period's mean.

A stored value may lie anywhere within the deviation d of the signal, which is a variance of d^2 / 3. A mean that rests
on n stored readings has about 1/n of that. Left out, it would be blamed on sound meters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from rto.data.signals import usual_sigma
from rto.data.steady_periods import SteadyPeriods
from rto.fitting.problem import FitProblem
from rto.model.options import with_argument
from rto.model.sensors import SensorSet
from solvers.errors import Notice, listing

P = TypeVar("P", bound=FitProblem)

_SLIGHT = 0.33  # An error of this many sigmas raises the sigma by 5 %.


def compression_errors(periods: SteadyPeriods, sensors: SensorSet) -> dict[str, float]:
    """The standard deviation of that error, for the tags on which it is not slight."""
    counts = periods.counts.where(periods.counts > 0)
    errors = periods.storage.deviation * ((1 / counts).mean() / 3) ** 0.5
    sigmas = {sensor.tag: usual_sigma(sensor, periods.means[sensor.tag].dropna().to_numpy()) for sensor in sensors}
    return {tag: float(errors[tag]) for tag, sigma in sigmas.items() if errors[tag] > _SLIGHT * sigma}


def allowing_for(errors: Mapping[str, float], problem: P) -> tuple[P, list[Notice]]:
    """The problem with these errors added to its sensors' own."""
    if not errors:
        return problem, []
    widened = [
        replace(sensor, sigma=math.hypot(sensor.sigma or 0, errors[sensor.tag])) if sensor.tag in errors else sensor
        for sensor in problem.sensors
    ]
    twin = with_argument(problem, "sensors", SensorSet(widened, problem.sensors.correlation))
    if twin is None:
        return problem, []
    named = listing(f"{tag} ({error:.2g})" for tag, error in errors.items())
    return twin, [Notice("compression-error", f"The sigmas include what compression adds to a mean: {named}.")]
