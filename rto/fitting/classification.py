"""What one set of readings leaves of a fit: which terms are there, and which variables they determine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from solvers.newton.active_set import Override
from solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Classification(Override):
    """The bounds of a solve, with what they mean.

    Attributes:
        missing: by sensor, whether it has no reading.
        used: by term and then by equation, whether it is there.
        fitted: the same, less the equations that back-substitution leaves out.
        free: by variable, whether it is one of the model's and neither fixed nor held.
        precision: the objective's weights for sigmas of one.
        weights: those for the stated sigmas, unless some are relative.
        held: the disturbances that keep their given values because the readings cannot determine them.
        pinned: other undetermined variables, fixed only so that the solution is unique.
        redundancy: the degrees of freedom of the chi-square, where this classification was first met.
        plateau: whether the pinned parameters only lack an effect at these values, and have one elsewhere.
    """

    missing: np.ndarray
    used: np.ndarray
    fitted: np.ndarray
    free: np.ndarray
    precision: np.ndarray
    weights: np.ndarray
    held: np.ndarray
    pinned: np.ndarray
    redundancy: int
    plateau: bool = False

    def like(self, other: Classification) -> bool:
        """Whether both fix the same variables and use the same equations, with the same redundancy."""
        same = np.array_equal(np.sort(self.entries), np.sort(other.entries))
        return same and np.array_equal(self.fitted, other.fitted) and self.redundancy == other.redundancy

    def bounding(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray, items: int) -> Classification:
        """With these bounds on more variables, in a problem of so many items."""
        entries = np.concatenate([self.entries, columns, columns + items])
        return replace(self, entries=entries, values=np.concatenate([self.values, lower, upper]))


def classification_of(solution: Solution) -> Classification:
    """What was missing, held and pinned in a solution of a fit, and its redundancy."""
    return cast(Classification, solution.active.bounds.override)


def is_on_plateau(solution: Solution) -> bool:
    """One that was read from a store has plain bounds in place of a classification, and is not."""
    classes = solution.active.bounds.override
    return isinstance(classes, Classification) and classes.plateau
