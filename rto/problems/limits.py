"""Evaluate a flowsheet's limits in a problem that does not enforce them."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy as np

from rto.problems.program import Program, Quantities
from solvers.solution import Solution

_compiled: WeakKeyDictionary[Program, Quantities] = WeakKeyDictionary()


def limit_values(program: Program, solution: Solution) -> np.ndarray:
    """Three rows, with a column for each limit: its lower bound, its value and its upper bound."""
    if program not in _compiled:
        ranges = program.snapshot.limit_ranges()
        lower = [-math.inf if low is None else low for low, _, _ in ranges]
        upper = [math.inf if high is None else high for _, _, high in ranges]
        _compiled[program] = Quantities(program.nlp, [*lower, *(body for _, body, _ in ranges), *upper])
    return _compiled[program].values(solution).reshape(3, -1)


def violations(program: Program, solution: Solution) -> np.ndarray:
    """How far each limit is exceeded, leaving out what is only the solver's tolerance."""
    lower, value, upper = limit_values(program, solution)
    excess = np.maximum(lower - value, value - upper)
    return np.where(excess <= 1e-8 * np.maximum(np.abs(value), 1e-2), 0.0, excess)
