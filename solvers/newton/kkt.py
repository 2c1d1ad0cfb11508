"""The scaled KKT system on which Newton's method and the sensitivities work."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.newton.active_set import FREE, ActiveSet


class KktSystem(ABC):
    """The optimality conditions at `y` and `p`, which the caller writes in place.

    Attributes:
        raw: after `evaluate`, the Lagrangian's gradient in x, followed by the held constraints' values.
        residual: after `evaluate`, the scaled error in the conditions of the active set.
    """

    active: ActiveSet

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self.n = nlp, nlp.n
        self.y, self.raw, self.residual = np.zeros((3, nlp.n + nlp.m))
        self.x = self.y[: nlp.n]
        self.p = nlp.p.copy()
        # With nothing to optimize, the multipliers are zero, and so are the Lagrangian's derivatives.
        self.has_objective = nlp.has_objective

    def use(self, active: ActiveSet) -> None:
        self.active = active

    def load(self, y: np.ndarray, p: np.ndarray, active: ActiveSet) -> None:
        """Go to a point, and evaluate it."""
        self.y[:], self.p[:] = y, p
        self.use(active)
        with np.errstate(all="ignore"):
            self.evaluate()

    def multipliers(self) -> np.ndarray:
        """The multiplier of every item: negative on a lower bound, positive on an upper one."""
        return np.concatenate([-self.raw[: self.n], self.y[self.n :]])

    def release(self) -> None:  # noqa: B027
        """Free the memory of the factors."""

    @abstractmethod
    def evaluate(self) -> float:
        """Fill `raw` and `residual`, and return the residual's norm."""

    @abstractmethod
    def factor(self, shift: float = 0.0) -> bool:
        """Factor the matrix at the point last evaluated, with `shift` added to the curvature.

        Returns whether the curvature is positive in every direction that the active set leaves free.
        """

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve with the last factors."""


class EvaluatedSystem(KktSystem):
    """A system that takes its residual from the problem's compiled rows, leaving out the constraints that are free."""

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self.weights = nlp.weights(np.zeros(nlp.m))

    def use(self, active: ActiveSet) -> None:
        self.active = active
        self.needed = np.append(active.side[self.n :] != FREE, True)
        self._factor = active.scale / active.bounds.scaling.objective

    def evaluate(self) -> float:
        n, rows, active, residual = self.n, self.nlp.rows, self.active, self.residual
        if self.has_objective:
            self.weights[:-1] = self.y[n:]
            self.raw = rows.gradient_and_values.vector(self.x, self.p, self.weights, self.needed)[:-1]
        else:
            self.raw[n:] = rows.values.vector(self.x, self.p, None, self.needed)[:-1]
        np.subtract(self.raw, active.target, residual)
        residual[active.pinned] = 0.0
        residual *= self._factor
        return math.sqrt(residual.dot(residual))
