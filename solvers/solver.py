"""Solve one problem again and again: correct the last solution, and fall back on Ipopt."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.compile.scaling import Scaling, declared_sizes, scaling_at
from solvers.errors import InputError, SolveError, listing, solve_error
from solvers.ipopt import Attempt, run_ipopt
from solvers.newton.active_set import EQUAL, FREE, LOWER, UPPER, ActiveSet, Bounds, Override
from solvers.newton.sparse_kkt import SparseSystem
from solvers.newton.warm_start import WarmStart
from solvers.solution import Solution

_GOOD_GUESS = 1e-2  # The scaled violation up to which a guess counts as a solution nearby.
_ACCEPTABLE = 1e-6  # The scaled error allowed in a point of Ipopt's that Newton's method cannot refine.


class Solver:
    """Args:
    nlp: the problem.
    options: for Ipopt.

    Attributes:
        last: the latest solution, from which the next solve starts.
        first: the first solution, from which a solve starts when the latest leads nowhere.
        routes: how many solves ended on each route, "failed" included.
    """

    def __init__(self, nlp: Nlp, options: Mapping[str, Any] | None = None) -> None:
        self.nlp, self.options = nlp, dict(options or {})
        self.last: Solution | None = None
        self.routes: Counter[str] = Counter()
        self.first: Solution | None = None
        self._declared = declared_sizes(nlp)
        self._warm_start = WarmStart(nlp)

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
        follow = self._warm_start.persist if persist else self._warm_start.follow
        found = follow(start.y, active, start.p, p)
        return found and Solution(self.nlp, p, found[0], found[1], "corrector", self._warm_start.steps)

    def _fall_back(
        self, p: np.ndarray, start: Solution | None, override: Override | None, guess: np.ndarray | None
    ) -> Solution:
        others = [] if self.first in (None, start) else [(self.first, False)]
        for near, persist in [*others, (start, True)]:
            if near and (solution := self.correct(p, near, override, persist)):
                return solution
        nlp, values = self.nlp, self._bound_values(p, override)
        if missing := [nlp.name(nlp.parameters[i]) for i in np.flatnonzero(nlp.required & ~np.isfinite(p))]:
            raise InputError(f"No finite value for {listing(missing)}. Give one in the model, or as an override.")
        if guess is not None and nlp.n and (solution := self._correct_guess(p, guess, values, override)):
            return solution
        failures = []
        for route, x, multipliers, scaling in self._starts(p, values, start, guess):
            # A second run helps when the first ended on a saddle, or was scaled for a point far from its answer.
            for _ in range(2):
                attempt = self._run(p, self._bounds(values, scaling, override), x, multipliers)
                if not attempt.solved:
                    break
                scaling = scaling_at(nlp, attempt.x, p, self._declared, solved=True)
                if solution := self._verify(p, attempt, self._bounds(values, scaling, override), route):
                    return solution
                nudge = np.random.default_rng(0).normal(scale=1e-2, size=nlp.n)
                x, multipliers = attempt.x + nudge * scaling.items[: nlp.n], None
            failures.append(attempt)
        raise self._failure(p, values, failures)

    def _correct_guess(
        self, p: np.ndarray, guess: np.ndarray, values: np.ndarray, override: Override | None
    ) -> Solution | None:
        """Ipopt's first steps lead away from any start, even a perfect one, and may end on another optimum."""
        nlp, corrector = self.nlp, self._warm_start.exact
        x = np.clip(guess, *values[:, : nlp.n])
        bounds = self._bounds(values, scaling_at(nlp, x, p, self._declared, solved=True), override)
        if not (self._violations(x, p, values) < _GOOD_GUESS * bounds.scaling.items).all():
            return None
        active = bounds.active_set(np.zeros(nlp.n + nlp.m, dtype=np.int8))
        found = corrector.correct(corrector.balanced(x, active, p), active, p)
        return found and Solution(nlp, p, *found, "corrector", corrector.steps)

    def _starts(
        self, p: np.ndarray, values: np.ndarray, start: Solution | None, guess: np.ndarray | None
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray | None, Scaling]]:
        nlp = self.nlp
        if start:
            yield "warm start", start.x, start.multipliers, start.active.bounds.scaling
        lower, upper = values[:, : nlp.n]
        # One, unlike zero, is a safe argument for a logarithm or a divisor.
        own = np.clip(np.nan_to_num(nlp.x, nan=1.0), lower, upper)
        for x in [own] if guess is None else [np.clip(guess, lower, upper), own]:
            yield "cold start", x, None, scaling_at(nlp, x, p, self._declared)
        # The initial values may be so far off that they mislead the scaling.
        yield "cold start", own, None, Scaling(np.ones(nlp.n + nlp.m))
        if (own == 0).any():
            x = np.clip(np.where(own == 0, 0.5, own), lower, upper)
            yield "cold start", x, None, scaling_at(nlp, x, p, self._declared)

    def _run(self, p: np.ndarray, bounds: Bounds, x: np.ndarray, multipliers: np.ndarray | None) -> Attempt:
        nlp = self.nlp
        equal = bounds.lower == bounds.upper
        if equal.sum() > nlp.n or equal[: nlp.n].all():
            # Ipopt refuses more equations than variables, though they may well be consistent. Give them some room.
            room = np.where(equal & (np.arange(len(equal)) >= nlp.n), 1e-8 * bounds.scaling.items, 0.0)
            bounds = Bounds(nlp.n, bounds.values + np.outer([-1, 1], room), bounds.scaling)
        if equal[: nlp.n].all():
            x = bounds.lower[: nlp.n]
            met = not self._violations(x, p, bounds.values).any()
            return Attempt(x, np.zeros(len(equal)), 0 if met else 2, 0)
        return run_ipopt(nlp, p, bounds, x, multipliers, self.options)

    def _verify(self, p: np.ndarray, attempt: Attempt, bounds: Bounds, route: str) -> Solution | None:
        """Refine Ipopt's answer and check it as the corrector's own would be."""
        nlp, corrector = self.nlp, self._warm_start.exact
        # A trace component lies close to its bound without being held there, so hold only the clear cases at first.
        clear, active, none = (self._active_set(p, attempt, bounds, ratio) for ratio in (1e-5, 1.0, 0.0))
        y = np.concatenate([attempt.x, attempt.multipliers[nlp.n :]])
        for candidate in sorted(dict.fromkeys([clear, active, none]), key=lambda candidate: candidate.freedom < 0):
            # Ipopt's multipliers for the equations balance those of every bound that it thinks active.
            begin = y if candidate is active else corrector.balanced(attempt.x, candidate, p)
            if nlp.n and (found := corrector.correct(begin, candidate, p)):
                return Solution(nlp, p, *found, route, attempt.iterations)
        if not (self._violations(attempt.x, p, bounds.values) / bounds.scaling.items < _ACCEPTABLE).all():
            return None
        solution = Solution(nlp, p, y, active, route, attempt.iterations, strict=nlp.n == 0)
        return (
            solution if not corrector.system.has_objective or _is_weak_optimum(solution, attempt.multipliers) else None
        )

    def _active_set(self, p: np.ndarray, attempt: Attempt, bounds: Bounds, ratio: float) -> ActiveSet:
        """Holds each item whose scaled slack is below this share of its scaled multiplier."""
        size = bounds.scaling.items
        values = self._values(attempt.x, p)
        push = ratio * attempt.multipliers * size / bounds.scaling.objective
        lower, upper = np.maximum([values - bounds.lower, bounds.upper - values], 0.0) / size
        return bounds.active_set(np.select([lower < -push, upper < push], [LOWER, UPPER]).astype(np.int8))

    def _values(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.concatenate([x, self.nlp.rows.values.vector(x, p)[:-1]])

    def _violations(self, x: np.ndarray, p: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        values = self._values(x, p)
        return np.maximum(np.maximum(bounds[0] - values, values - bounds[1]), 0.0)

    def _bound_values(self, p: np.ndarray, override: Override | None) -> np.ndarray:
        values = self.nlp.bounds(p)
        if override:
            values.reshape(-1)[override.entries] = override.values
        return values

    def _bounds(self, values: np.ndarray, scaling: Scaling, override: Override | None) -> Bounds:
        if crossed := [self.nlp.item_name(i) for i in np.flatnonzero(values[0] > values[1]).tolist()]:
            message = f"No solution: the problem is infeasible, as the bounds of {listing(crossed)} cross."
            overlaps = np.sort(values[0] - values[1])[::-1]
            raise solve_error("infeasible", message, {}, dict(zip(crossed, overlaps, strict=False)))
        return Bounds(self.nlp.n, values, scaling, override)

    def _failure(self, p: np.ndarray, values: np.ndarray, attempts: list[Attempt]) -> SolveError:
        nlp = self.nlp
        attempt = next((attempt for attempt in attempts if attempt.status in (2, 4)), attempts[0])
        violations = self._violations(attempt.x, p, values)
        scaled = np.nan_to_num(violations / scaling_at(nlp, attempt.x, p, self._declared).items, nan=np.inf)
        order = np.argsort(-scaled, kind="stable")[:5]
        worst = {nlp.item_name(i): float(violations[i]) for i in order if scaled[i] > 1e-8}
        reason = "the solver stopped at a point that is not an optimum" if attempt.solved else attempt.reason
        detail = listing(f"{name} by {violation:.3g}" for name, violation in worst.items())
        return solve_error(
            attempt.kind,
            f"No solution: {reason}. "
            + (f"Most violated: {detail}. " if worst else "")
            + "Check the inputs, bounds and limits, or give better initial values.",
            dict(zip(map(nlp.name, nlp.variables), attempt.x.tolist(), strict=True)),
            worst,
        )


def _is_weak_optimum(solution: Solution, multipliers: np.ndarray) -> bool:
    """Whether a point that is not a strict optimum is at least stationary, with no direction of negative curvature."""
    nlp, active = solution.nlp, solution.active
    scaling = active.bounds.scaling
    push = np.abs(multipliers) * scaling.items / scaling.objective
    # A bound that barely pushes does not stop a move away from it.
    firm = np.where((active.side == EQUAL) | (push > 1e-4), active.side, FREE).astype(np.int8)
    system = SparseSystem(nlp)
    system.load(solution.y, solution.p, active)
    if not np.abs(system.residual[: nlp.n]).max() < 1e-4 * max(1.0, push.max()):
        return False
    system.use(active.bounds.active_set(firm))
    return system.factor(shift=1e-6 * max(1.0, push.max()))
