"""A solved problem, in arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.newton.active_set import FREE, ActiveSet


@dataclass(eq=False, slots=True)
class Solution:
    """A local optimum. Nobody writes to its arrays.

    Attributes:
        y: the variables, then the constraints' multipliers.
        route: what found it: "corrector", "warm start" or "cold start".
        strict: whether the curvature was verified to be positive. If not, other points nearby may be as good.
        evaluator: what ran the model's kernels: "interpreter", "machine code" or "mixed".
    """

    nlp: Nlp
    p: np.ndarray
    y: np.ndarray
    active: ActiveSet
    route: str
    iterations: int
    strict: bool = True
    evaluator: str = "interpreter"

    @property
    def x(self) -> np.ndarray:
        return self.y[: self.nlp.n]

    @property
    def rows(self) -> np.ndarray:
        """The constraints' values, then the objective's."""
        return self.nlp.rows.values.vector(self.x, self.p)

    @property
    def objective(self) -> float:
        return float(self.rows[-1])

    @property
    def multipliers(self) -> np.ndarray:
        """The multiplier of every item: negative on a lower bound, positive on an upper one, else zero."""
        duals = self.y[self.nlp.n :]
        gradient = self.nlp.rows.gradient.vector(self.x, self.p, self.nlp.weights(duals))
        return np.where(self.active.side == FREE, 0.0, np.concatenate([-gradient, duals]))
