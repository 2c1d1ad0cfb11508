"""How well the optimum is known: the estimates' covariance carried through its sensitivities (Koninckx 1988, 3.6.3).

With S the derivatives of the optimal setpoints and objective in the estimates, and Q the estimates' covariance, theirs
is S Q S'. A fit with gains G in readings of covariance R has Q = G R G', which splits the variance among the sensors.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from rto.loop.problems import Optimizer, Problems
from rto.model.flowsheet import view_of
from solvers.sensitivity import Linearization
from solvers.solution import Solution

Z95 = 1.959963984540054


class Optimized(Protocol):
    """What is needed of a cycle."""

    problems: Problems
    readings: np.ndarray
    fit: Solution | None
    optimizer: Optimizer
    optimum: Solution | None


class Uncertainty:
    """Of a cycle's optimal setpoints and then its objective.

    Args:
        inputs: the sigmas of other uncertain inputs, such as prices, by name.
        stated_covariance: that of the estimates, unless they come straight from the cycle's fit.

    Attributes:
        covariance, sigmas: of the setpoints and the objective.
        sources: the tags if the estimates come straight from a fit, or else the estimates; and then `inputs`.
        shares: each source's part (columns) in each variance (rows). A row sums to one, or is zero. A source that is
            correlated with others can have a negative share.
    """

    def __init__(self, cycle: Optimized, inputs: Mapping[str, float], stated_covariance: np.ndarray | None) -> None:
        problems, optimizer = cycle.problems, cycle.optimizer
        assert cycle.optimum is not None
        view, updates = view_of(problems.case.model), problems.case.updates
        wanted = [*map(view.names.find, problems.setpoints), view.objective]
        slopes = optimizer.program.derivatives(Linearization(cycle.optimum), wanted, [*updates, *inputs])
        through, stated = slopes[:, : len(updates)], slopes[:, len(updates) :] * list(inputs.values())
        if stated_covariance is None:
            gains, errors = problems.propagation(cycle.fit, cycle.readings)
            sources, through = problems.tags, through @ gains[optimizer.updated]
        else:
            sources, errors = tuple(updates), stated_covariance[np.ix_(optimizer.updated, optimizer.updated)]
        self.sources = (*sources, *(f"{name} (stated)" if name in sources else name for name in inputs))
        spread = through @ errors
        self.covariance = spread @ through.T + stated @ stated.T
        variances = np.maximum(self.covariance.diagonal(), 0.0)
        # A setpoint that a limit fixes has no variance but round-off.
        size = np.abs(np.append(optimizer.setpoints.values(cycle.optimum), cycle.optimum.objective))
        uncertain = ~(variances <= (1e-9 * size) ** 2)
        self.covariance *= np.outer(uncertain, uncertain)
        self.sigmas = np.sqrt(variances * uncertain)
        self.shares = np.hstack([spread * through, stated**2]) / np.where(uncertain, variances, np.inf)[:, None]

    def cause(self, row: int) -> str:
        """The largest source of one variance, in words."""
        worst = int(self.shares[row].argmax())
        return f"mostly from {self.sources[worst]}"
