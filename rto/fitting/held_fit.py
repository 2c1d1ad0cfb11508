"""The fit with some parameters held at given values, and everything else following them.

Its least objective S(theta) is the *profile* of the fit. The trust-region method minimizes it over all the parameters,
and a profile-likelihood interval follows it along one of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rto.fitting.classification import classification_of
from rto.fitting.formulation import Formulation
from rto.fitting.noise import Noise
from rto.fitting.weighted_solve import solve_weighted
from solvers.solution import Solution


class HeldFit:
    """Args:
    like: a solution with the readings, bounds and pins to use.
    columns: the parameters to hold, by their positions in x.
    noise: the errors, if not those that the sensors state.
    """

    def __init__(self, fit: Formulation, like: Solution, columns: np.ndarray, noise: Noise | None) -> None:
        self.fit, self.columns, self._noise = fit, columns, noise
        self._classes, self._p = classification_of(like), like.p

    def solve(self, values: np.ndarray, near: Solution) -> Solution:
        nlp = self.fit.nlp
        classes = self._classes.bounding(self.columns, values, values, nlp.n + nlp.m)
        return solve_weighted(self.fit, classes, self._p.copy(), near, self._noise)


@contextmanager
def aside(fit: Formulation) -> Iterator[None]:
    """Trial solves inside this leave no trace: the next real one starts where it would have."""
    solver = fit.solver
    first, last, routes = solver.first, solver.last, solver.routes.copy()
    try:
        yield
    finally:
        solver.first, solver.last, solver.routes = first, last, routes
