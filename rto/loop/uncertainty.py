"""How well the optimum is known: the estimates' covariance carried through its sensitivities (Koninckx 1988, 3.6.3).

With S the derivatives of the optimal setpoints and objective in the estimates, and Q the estimates' covariance, theirs
is S Q S'. A fit with gains G in readings of covariance R has Q = G R G', which splits the variance among the sensors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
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


@dataclass(frozen=True)
class Uncertainty:
    """Of a cycle's optimal setpoints and then its objective.

    Attributes:
        centre, covariance: of the setpoints and the objective.
        sources: the tags if the estimates come straight from a fit, or else the estimates; and then any others.
        parts: each source's part (columns) in each variance (rows). One that is correlated with others can be negative.
        allows_for_mismatch: whether the model's structure was doubted too.
    """

    centre: np.ndarray
    covariance: np.ndarray
    sources: tuple[str, ...]
    parts: np.ndarray
    allows_for_mismatch: bool = False

    @cached_property
    def sigmas(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    @property
    def shares(self) -> np.ndarray:
        """The parts as fractions. A row sums to one, or is zero."""
        return self.parts / np.where(self.sigmas == 0, np.inf, self.sigmas**2)[:, None]

    def cause(self, row: int) -> str:
        """The largest source of one variance, in words."""
        worst = int(self.shares[row].argmax())
        return f"mostly from {self.sources[worst]}"

    def with_inputs(self, names: Sequence[str], effects: np.ndarray) -> Uncertainty:
        """Add independent sources, given the effect of one sigma of each (columns)."""
        sources = (*self.sources, *(f"{name} (stated)" if name in self.sources else name for name in names))
        covariance = self.covariance + effects @ effects.T
        # A setpoint that a limit fixes has no variance but round-off.
        uncertain = ~(covariance.diagonal() <= (1e-9 * self.centre) ** 2)
        covariance = covariance * np.outer(uncertain, uncertain)
        return replace(self, covariance=covariance, sources=sources, parts=np.hstack([self.parts, effects**2]))


def propagated(cycle: Optimized, inputs: Mapping[str, float], stated_covariance: np.ndarray | None) -> Uncertainty:
    """Args:
    inputs: the sigmas of other uncertain inputs, such as prices, by name.
    stated_covariance: that of the estimates, unless they come straight from the cycle's fit.
    """
    problems, optimizer, updates = cycle.problems, cycle.optimizer, cycle.problems.case.updates
    assert cycle.optimum is not None
    through, others = np.hsplit(sensitivities(cycle, [*updates, *inputs]), [len(updates)])
    updated = [problems.estimated.index(name) for name in updates]
    if stated_covariance is None:
        gains, errors = problems.propagation(cycle.fit, cycle.readings)
        sources, through = problems.tags, through @ gains[updated]
    else:
        sources, errors = tuple(updates), stated_covariance[np.ix_(updated, updated)]
    objective = optimizer.program.quantities([view_of(problems.case.model).objective]).values(cycle.optimum)
    centre = np.append(optimizer.setpoints.values(cycle.optimum), objective)
    known = Uncertainty(centre, through @ errors @ through.T, sources, through @ errors * through)
    return known.with_inputs(list(inputs), others * list(inputs.values()))


def sensitivities(cycle: Optimized, inputs: Sequence[str]) -> np.ndarray:
    """The derivatives of the optimal setpoints and objective (rows) in these inputs."""
    assert cycle.optimum is not None
    view = view_of(cycle.problems.case.model)
    wanted = [*map(view.names.find, cycle.problems.setpoints), view.objective]
    return cycle.optimizer.program.derivatives(Linearization(cycle.optimum), wanted, inputs)
