"""Move the plant only when the optimum has really moved (Koninckx 1988, 3.6.3.4, with the statistic corrected).

If nothing has changed, a new optimum differs from the mean of n earlier ones by d, with covariance C (1 + 1 / n), where
C is that of one optimum. Then T2 = d' (C (1 + 1 / n))^-1 d is chi-square, with a degree of freedom for each direction
that no active limit fixes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from rto.loop.cycle import Cycle
from rto.loop.lifecycle import checked, counted
from rto.loop.problems import Problems
from rto.loop.stages import Stage
from solvers.errors import unknown

_RULES = {"average": 1, "settle": 4}  # And the default wait of each.
_RANK = 1e-6  # An eigenvalue of the correlation matrix below this counts as zero.
_CURVATURE = 0.1  # In sigmas: how far a curved active limit may carry a random move out of the covariance's range.


def distance(move: np.ndarray, covariance: np.ndarray, size: np.ndarray) -> tuple[float, int]:
    """T2 = move' covariance^-1 move, and its degrees of freedom. Infinite for a move that no error could cause."""
    sigmas = np.sqrt(covariance.diagonal())
    free = sigmas > 0
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(sigmas[free], sigmas[free]))
    parts, random = vectors.T @ (move[free] / sigmas[free]), values > _RANK
    certain = (np.abs(move) > 1e-6 * size)[~free].any() or (np.abs(parts[~random]) > _CURVATURE).any()
    return math.inf if certain else float((parts[random] ** 2 / values[random]).sum()), int(random.sum())


@dataclass(kw_only=True)
class Significance(Stage):
    """Test each optimum against the mean of those since the last change. A significant one is applied whole.

    The optimum that raised an alarm is a biased reference, as chance helped to select it. So the one found `wait`
    cycles later is applied untested, and starts the new mean. That keeps the false alarms at `alpha`.

    Args:
        alpha: the chance that a test fires when nothing has changed.
        rule: between changes, "average" sends the running mean, and "settle" holds.
        wait: by default 1 cycle for "average" and 4 for "settle". Cycles that an earlier stage holds count.
    """

    alpha: float = 0.05
    rule: str = "average"
    wait: int | None = None

    def prepare(self, problems: Problems) -> None:
        checked("significance: alpha", self.alpha, 0, 1, strict=True)
        if self.rule not in _RULES:
            raise unknown("significance rule", self.rule, _RULES)
        self._wait = _RULES[self.rule] if self.wait is None else counted("significance: wait", self.wait, 1)

    def start(self) -> None:
        self.count, self.due = 0, 0
        self.target = self.mean = self.covariance = np.zeros(0)

    def step(self, cycle: Cycle) -> None:
        new, covariance = cycle.setpoints, cycle.uncertainty.covariance[:-1, :-1]
        if cycle.number < self.due:
            verdict = "Waiting for the plant to settle."
        elif not self.count:
            self.count, self.target, self.mean, self.covariance = 1, new, new, covariance
            verdict = "A new reference for the significance test."
        else:
            verdict = self._test(cycle, new, covariance)
        # A move that a later stage cut short or held back is still owed.
        cycle.setpoints = self.target
        if np.allclose(self.target, cycle.current, rtol=1e-9, atol=0):
            cycle.hold(verdict)
        else:
            cycle.note(verdict)

    def _test(self, cycle: Cycle, new: np.ndarray, covariance: np.ndarray) -> str:
        # If nothing has changed, all these optima have one covariance, and their mean estimates it best.
        count = self.count + 1
        pooled = self.covariance + (covariance - self.covariance) / count
        statistic, rank = distance(new - self.mean, pooled * (1 + 1 / self.count), np.abs(new) + np.abs(self.mean))
        limit = float(chdtri(rank, self.alpha)) if rank else 0.0
        cycle.record(("T2", "significant"), (statistic, statistic > limit))
        if statistic > limit:
            self.count, self.due, self.target = 0, cycle.number + self._wait, new
            return f"Significant change: T2 is {statistic:.3g}, above {limit:.3g}."
        self.count, self.mean, self.covariance = count, self.mean + (new - self.mean) / count, pooled
        if self.rule == "average":
            self.target = self.mean
        return f"No significant change: T2 is {statistic:.3g}, within {limit:.3g}."
