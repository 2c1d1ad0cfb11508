"""Second-order expansions of the cost and the limits, in scaled setpoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Quadratic:
    """Several functions near one point. The first axis of each array runs over the functions."""

    values: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray

    @classmethod
    def zero(cls, functions: int, size: int) -> Quadratic:
        return cls(np.zeros(functions), np.zeros((functions, size)), np.zeros((functions, size, size)))

    @classmethod
    def stacked(cls, parts: Sequence[Quadratic]) -> Quadratic:
        """The functions of all these parts, in order."""
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.gradients for part in parts]),
            np.concatenate([part.hessians for part in parts]),
        )

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.values + other.values, self.gradients + other.gradients, self.hessians + other.hessians)

    def __sub__(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.values - other.values, self.gradients - other.gradients, self.hessians - other.hessians)

    def combined(self, weights: np.ndarray) -> Quadratic:
        """New functions, each the sum of these by one row of weights."""
        hessians = (self.hessians.T @ weights.T).T
        return Quadratic(weights @ self.values, weights @ self.gradients, hessians)

    def at(self, steps: np.ndarray) -> np.ndarray:
        """The functions' values, a row for each row of steps."""
        return self.values + steps @ self.gradients.T + np.einsum("mi,kij,mj->mk", steps, self.hessians, steps) / 2

    def shifted(self, step: np.ndarray) -> Quadratic:
        """The same functions, expanded around the end of this step."""
        return Quadratic(self.at(step[None])[0], self.gradients + self.hessians @ step, self.hessians)

    def spans(self) -> np.ndarray:
        """About how much each function changes over a step of one."""
        return np.linalg.norm(self.gradients, axis=1) + np.linalg.norm(self.hessians, 2, axis=(1, 2)) / 2
