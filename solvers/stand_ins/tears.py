"""The streams at which to tear a flowsheet's recycles, for which Pyomo wants a mixed-integer solver's executable.

With t = 1 on each torn stream, and a row of A for the streams of each cycle, Pyomo's problem is

    minimize 1000 most + sum(t)    subject to    1 <= A t <= most.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import LinearConstraint, milp

_PRIORITY = 1000  # Tearing no cycle often matters more than tearing few streams.


def best_tears(cycles: np.ndarray) -> list[int]:
    """The torn columns of A."""
    count, streams = cycles.shape
    if not count:
        return []
    every_cycle = LinearConstraint(np.column_stack([cycles, np.zeros(count)]), lb=1)
    at_most = LinearConstraint(np.column_stack([cycles, -np.ones(count)]), ub=0)
    costs = np.append(np.ones(streams), _PRIORITY)
    found = milp(costs, constraints=[every_cycle, at_most], integrality=1, options={"mip_rel_gap": 0})
    return np.flatnonzero(found.x[:streams] > 0.5).tolist()
