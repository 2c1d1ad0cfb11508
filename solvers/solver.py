"""Solve one problem again and again: correct the last solution, and fall back on a search with Ipopt.

Whichever finds a point, it is returned only if it passes `solvers.certificate`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from threading import RLock
from typing import Any

import numpy as np

from solvers.certificate import Certificate
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling
from solvers.errors import InputError, SolveError, listing, solve_error
from solvers.margins import margins_stand
from solvers.newton.active_set import ActiveSet, Bounds, Override, overridden
from solvers.newton.warm_start import WarmStart
from solvers.options import typed_options
from solvers.search import Search
from solvers.solution import Solution


class Solver:
    """Args:
    nlp: the problem.
    options: for Ipopt.
    as_written: whether Ipopt should first try the problem with no scaling but the modeller's.

    Attributes:
        last: the latest solution, from which the next solve starts.
        first: the first solution, from which a solve starts when the latest leads nowhere.
        routes: how many solves ended on each route, "failed" included.
        lock: held during a solve, so that threads take turns. Hold it to keep several solves together.
    """

    def __init__(self, nlp: Nlp, options: Mapping[str, Any] | None = None, as_written: bool = False) -> None:
        self.nlp = nlp
        self.last: Solution | None = None
        self.first: Solution | None = None
        self.routes: Counter[str] = Counter()
        self.lock = RLock()
        self._present: tuple[Bounds, bytes] | None = None  # The last bounds, and the parameters that they came from.
        self._certificate = Certificate(nlp)
        self._search = Search(nlp, self._certificate, as_written)
        self.options = options

    @property
    def options(self) -> dict[str, Any]:
        return self._search.options

    @options.setter
    def options(self, options: Mapping[str, Any] | None) -> None:
        self._search.options = typed_options(options)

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
        with self.lock:
            warm_start, active = self._warm_start, start.active
            if self.nlp.has_moving_bounds or override is not active.bounds.override:
                active = self._on_present_bounds(p, active, override)
            if not (found := (warm_start.persist if persist else warm_start.follow)(start.y, active, start.p, p)):
                return None
            y, active, is_certified = found
            is_certified = is_certified or self._certificate.passes(y, p, active.bounds.values)
            if is_certified and (not active.bounds.has_margins or margins_stand(self.nlp, y, p, active)):
                return Solution(self.nlp, p, y, active, "corrector", warm_start.steps, True, warm_start.evaluator)
            return self._search.finish(p, y, active, warm_start.steps)

    def correct_each(self, ps: np.ndarray, ys: np.ndarray) -> int:
        """Fill lines of `ys` with the solutions for those of `ps`, in one call of machine code. Returns how many.

        It goes on from the last solution for as long as the bounds and the active set stay as they are there.
        """
        with self.lock:
            last, moving = self.last, self.nlp.moving_parameters
            if last is None or not (self.nlp.n and last.strict and len(ps)):
                return 0
            if last.active.bounds.override or last.active.bounds.has_margins:
                return 0
            moved = (ps[:, moving] != last.p[moving]).any(axis=1)
            stop = int(moved.argmax()) if moved.any() else len(ps)
            count = stop and self._warm_start.follow_each(last.y, last.active, last.p, ps[:stop], ys[:stop])
            if count:
                self.last = replace(last, p=ps[count - 1], y=ys[count - 1].copy(), route="corrector")
                self.routes["corrector"] += count
            return count

    def expect(self, solves: int) -> None:
        """Say that about this many solves are coming, so that the kernels are compiled early if that will pay."""
        with self.lock:
            self._warm_start.expect(solves)

    def _on_present_bounds(self, p: np.ndarray, active: ActiveSet, override: Override | None) -> ActiveSet:
        bounds, moving = active.bounds, p[self.nlp.moving_parameters].tobytes()
        if override is not bounds.override or self._present != (bounds, moving):
            values = overridden(self.nlp.bounds(p), override)
            if override is not bounds.override or values.tobytes() != bounds.stated.tobytes():
                active = self._bounds(values, bounds.scaling, override).active_set(active.side)
            self._present = active.bounds, moving
        return active

    def _fall_back(
        self, p: np.ndarray, start: Solution | None, override: Override | None, guess: np.ndarray | None
    ) -> Solution:
        if start and not start.strict and self.nlp.has_objective:
            with_bounds = self._on_present_bounds(p, start.active, override)
            if solution := self._search.follow_flat(p, start.y, with_bounds):
                return solution
        others = [] if self.first in (None, start) else [(self.first, False)]
        for near, persist in [*others, (start, True)]:
            if near and (solution := self.correct(p, near, override, persist)):
                return solution
        return self._by_ipopt(p, start, override, guess)

    def _by_ipopt(
        self, p: np.ndarray, start: Solution | None, override: Override | None, guess: np.ndarray | None
    ) -> Solution:
        nlp = self.nlp
        if missing := [nlp.name(nlp.parameters[i]) for i in np.flatnonzero(nlp.required & ~np.isfinite(p))]:
            raise InputError(f"No finite value for {listing(missing)}. Give one in the model, or as an override.")
        bounds = self._bounds(overridden(nlp.bounds(p), override), Scaling(np.ones(nlp.n + nlp.m)), override)
        return self._search.solve(p, bounds, start, guess)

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
