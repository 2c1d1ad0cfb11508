"""The scaled KKT system on which Newton's method and the sensitivities work."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from solvers.active_set import ActiveSet
from solvers.nlp import Nlp


class KktSystem(ABC):
    """The optimality conditions at `y` and `p`, which the caller writes in place.

    Attributes:
        raw: after `evaluate`, the Lagrangian's gradient in x, followed by the constraints' values.
        residual: after `evaluate`, the scaled error in the conditions of the active set.
        factors_cheaply: whether factoring costs so little that old factors are not worth reusing.
    """

    factors_cheaply = False
    active: ActiveSet

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self.n = nlp, nlp.n
        self.y, self.raw, self.residual = np.zeros((3, nlp.n + nlp.m))
        self.x = self.y[: nlp.n]
        self.p = nlp.p.copy()

    def use(self, active: ActiveSet) -> None:
        self.active = active

    def multipliers(self) -> np.ndarray:
        """The multiplier of every item: negative on a lower bound, positive on an upper one."""
        return np.concatenate([-self.raw[: self.n], self.y[self.n :]])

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
