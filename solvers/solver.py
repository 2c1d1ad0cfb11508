"""Solve one problem again and again: correct the last solution, and fall back on a search with Ipopt.

Whichever finds a point, it is returned only if it passes `solvers.certificate`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from threading import RLock
from typing import Any

import numpy as np

from solvers.certificate import Certificate
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling
from solvers.errors import InputError, SolveError, listing, solve_error
from solvers.newton.active_set import Bounds, Override
from solvers.newton.warm_start import WarmStart
from solvers.options import typed_options
from solvers.search import Search
from solvers.solution import Solution


class Solver:
    """Args:
    nlp: the problem.
    options: for Ipopt.

    Attributes:
        last: the latest solution, from which the next solve starts.
        first: the first solution, from which a solve starts when the latest leads nowhere.
        routes: how many solves ended on each route, "failed" included.
        lock: held during a solve, so that threads take turns. Hold it to keep several solves together.
    """

    def __init__(self, nlp: Nlp, options: Mapping[str, Any] | None = None) -> None:
        self.nlp, self.options = nlp, typed_options(options)
        self.last: Solution | None = None
        self.first: Solution | None = None
        self.routes: Counter[str] = Counter()
        self.lock = RLock()
        self._certificate = Certificate(nlp)
        self._search = Search(nlp, self.options, self._certificate)

    def solve(
        self,
        p: np.ndarray,
        *,
        start: Solution | None = None,
        override: Override | None = None,
        guess: np.ndarray | None = None,
    ) -> Solution:
        """Solve for these parameters, or raise `SolveError`. A failure leaves the solver as it was.

        Args:
            p: the parameters. The solution keeps this array, so do not write to it afterwards.
            start: the solution to start from, if not the latest.
            override: other bounds for this solve. Passing the same object again is faster than an equal one.
            guess: an x to try if that start fails, before the model's own values.
        """
        with self.lock:
            start = start or self.last
            solution = start and self.correct(p, start, override)
            if solution is None:
                try:
                    with np.errstate(all="ignore"):
                        solution = self._fall_back(p, start, override, guess)
                except SolveError:
                    self.routes["failed"] += 1
                    raise
                self.first = self.first or solution
            self.routes[solution.route] += 1
            self.last = solution
            return solution

    def correct(
        self, p: np.ndarray, start: Solution, override: Override | None, persist: bool = False
    ) -> Solution | None:
        """The solution that Newton steps reach from `start`, or None. If they `persist`, they try harder."""
        if not self.nlp.n:
            return None
        active = start.active
        bounds = active.bounds
        if self.nlp.has_moving_bounds or override is not bounds.override:
            values = self._bound_values(p, override)
            if override is not bounds.override or values.tobytes() != bounds.values.tobytes():
                active = self._bounds(values, bounds.scaling, override).active_set(active.side)
        with self.lock:
            follow = self._warm_start.persist if persist else self._warm_start.follow
            if not (found := follow(start.y, active, start.p, p)):
                return None
            y, active = found
            if self._certificate.passes(y, p, active.bounds.values):
                return Solution(self.nlp, p, y, active, "corrector", self._warm_start.steps)
            return self._search.finish(p, y, active, self._warm_start.steps)

    def _fall_back(
        self, p: np.ndarray, start: Solution | None, override: Override | None, guess: np.ndarray | None
    ) -> Solution:
        others = [] if self.first in (None, start) else [(self.first, False)]
        for near, persist in [*others, (start, True)]:
            if near and (solution := self.correct(p, near, override, persist)):
                return solution
        nlp = self.nlp
        if missing := [nlp.name(nlp.parameters[i]) for i in np.flatnonzero(nlp.required & ~np.isfinite(p))]:
            raise InputError(f"No finite value for {listing(missing)}. Give one in the model, or as an override.")
        bounds = self._bounds(self._bound_values(p, override), Scaling(np.ones(nlp.n + nlp.m)), override)
        return self._search.solve(p, bounds, start, guess)

    def _bound_values(self, p: np.ndarray, override: Override | None) -> np.ndarray:
        values = self.nlp.bounds(p)
        if override:
            values.reshape(-1)[override.entries] = override.values
        return values

    def _bounds(self, values: np.ndarray, scaling: Scaling, override: Override | None) -> Bounds:
        overlaps = values[0] - values[1]
        if (overlaps > 0).any():
            worst_first = np.argsort(-overlaps)[: np.count_nonzero(overlaps > 0)].tolist()
            crossed = {self.nlp.item_name(i): float(overlaps[i]) for i in worst_first}
            message = f"No solution: the problem is infeasible, as the bounds of {listing(crossed)} cross."
            raise solve_error("infeasible", message, {}, crossed)
        return Bounds(self.nlp.n, values, scaling, override)

    @cached_property
    def _warm_start(self) -> WarmStart:
        return WarmStart(self.nlp)
