"""What a cycle's optimum is worth over the setpoints in force, by the model as that cycle corrected it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rto.loop.cycle import Cycle, context_of
from rto.loop.warm_starts import borrowed
from rto.model.flowsheet import view_of
from solvers.errors import InputError, SolveError
from solvers.newton.active_set import Override
from solvers.solution import Solution


class Outlook(NamedTuple):
    """NaN stands for unknown. A gain below zero is the price of meeting a limit that is now broken."""

    optimum: np.ndarray
    gain: float = math.nan
    sigma: float = math.nan


def outlook(cycle: Cycle) -> Outlook:
    if cycle.optimum is None:
        return Outlook(np.full(len(cycle.current), np.nan))
    record, best = context_of(cycle).record, context_of(cycle).best
    best = cycle.optimizer.setpoints.values(cycle.optimum) if best is None else best
    row = cycle.number - record.first
    recorded = {name: float(column[0]) for name, column in record.contents(row, row + 1)[0].items()}
    if not math.isnan(gain := recorded.get("expected gain", math.nan)):  # The adaptation has worked it out.
        return Outlook(best, gain, recorded["sigma gain"])
    return Outlook(best, _gain_by_solving(cycle, cycle.optimum))


def _gain_by_solving(cycle: Cycle, optimum: Solution) -> float:
    """Solve the cycle's problem again, with the setpoints held where they are and without the limits."""
    if np.isnan(cycle.current).any():
        return math.nan
    optimizer, find = cycle.optimizer, view_of(cycle.problems.case.model).names.find
    items = [optimizer.program.item(find(name)) for name in cycle.problems.setpoints]
    if None in items:  # A setpoint that is a formula has no bounds by which to hold it.
        return math.nan
    bounds = optimum.active.bounds.values.copy()
    bounds[:, optimizer.limits] = [[-np.inf], [np.inf]]
    bounds[:, np.array(items, dtype=int)] = cycle.current
    solver = optimizer.program.solver
    try:
        with borrowed(solver, optimum):
            present = solver.solve(optimum.p, start=optimum, override=Override(np.arange(bounds.size), bounds.ravel()))
    except (SolveError, InputError):
        return math.nan
    return optimum.nlp.sign * (present.objective - optimum.objective)
