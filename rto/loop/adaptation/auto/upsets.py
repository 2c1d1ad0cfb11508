"""Plants that are so far from where they should be that nothing learned there would hold on the way back.

The plain fit and optimization of the two-step loop are then the best that is known.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.cycle import Cycle
from rto.model.sensors import noise_of
from solvers.errors import InputError, SolveError
from solvers.solution import Solution

_FAR, _VERY_FAR = 0.5, 2.0  # In scales.
_CLEAR = 5.0  # In sigmas.


def misses(cycle: Cycle) -> np.ndarray:
    """How far each setpoint's reading lies from what was sent. Zero where that is within its noise, or unknown."""
    gaps, sigmas = np.zeros(len(cycle.current)), noise_of(cycle.problems.sensors).sigmas(cycle.readings)
    for setpoint, sensor, gain, offset in cycle.problems.controls:
        gap = cycle.readings[sensor] - offset - gain * cycle.operating_point[setpoint]
        if abs(gap) > _CLEAR * sigmas[sensor]:
            gaps[setpoint] = gap / gain
    return gaps


def far_from_setpoints(cycle: Cycle, scales: np.ndarray) -> Solution | None:
    """The fit of the readings, if they put the plant far from its setpoints and the other meters bear that out."""
    problems, far = cycle.problems, np.abs(misses(cycle)) > _FAR * scales
    if not far.any():
        return None
    as_sent = cycle.readings.copy()
    for setpoint, sensor, gain, offset in problems.controls:
        if far[setpoint]:
            as_sent[sensor] = gain * cycle.operating_point[setpoint] + offset
    try:
        rival = problems.fit.chi_square(fitted(cycle, as_sent))
    except (SolveError, InputError):
        rival = np.inf
    try:
        fit = fitted(cycle, cycle.readings)
    except (SolveError, InputError):
        return None
    return fit if problems.fit.chi_square(fit) < rival - _CLEAR**2 else None


def far_beyond_limits(cycle: Cycle, model: CorrectedModel) -> Solution | None:
    """The fit of the readings, if it breaks a limit and its optimum is a very long way off."""
    problems = cycle.problems
    if not problems.case.model.limits or (problems.upper - problems.lower <= _VERY_FAR * model.scales).all():
        return None
    with suppress(SolveError, InputError):
        fit = fitted(cycle, cycle.readings)
        values = problems.fit.quantities(model.response.functions).values(fit)[1:]
        sides, bounds = model.problem.nearer_sides(values)
        if (sides * (values - bounds) > 0).any():
            best = problems.optimizer.setpoints.values(problems.optimizer.solve(problems.estimates.values(fit)))
            if (np.abs(best - cycle.current) > _VERY_FAR * model.scales).any():
                return fit
    return None


def fitted(cycle: Cycle, readings: np.ndarray) -> Solution:
    problems = cycle.problems
    return problems.fit.fit(readings, problems.fit_inputs, bounds=problems.fit_bounds)
