"""Find a solution when none is near: run Ipopt from one start after another, and polish where it ends."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from solvers.certificate import RELATIVE, Certificate
from solvers.compile.matrix import evaluator_of
from solvers.compile.nlp import Nlp
from solvers.compile.piecewise import kinked_rows
from solvers.compile.scaling import Scaling, declared_sizes, scaling_at
from solvers.curvature import Polished, flat_variables
from solvers.errors import SolveError, listing, solve_error
from solvers.identification import likely_active_sets
from solvers.ipopt import DIVERGING, Attempt, run_ipopt
from solvers.newton.active_set import ActiveSet, Bounds
from solvers.polish import RUNAWAY, Polisher
from solvers.solution import Solution

_ROUNDS = 5  # Runs of Ipopt from one start.
_ENDLESS = 1e30  # Times its initial value. Ipopt's own test cannot see this, if each run is scaled anew.
_NEAR = 1e-2  # The scaled violation, or Newton step, up to which a point counts as a solution nearby.
_MISSCALED = 1e3  # A run whose scaling was wrong by this factor, where it ended, is worth repeating from there.


@dataclass(frozen=True)
class _Start:
    route: str
    x: np.ndarray
    scaling: Scaling
    multipliers: np.ndarray | None = None


class Search:
    """Attributes:
    options: for Ipopt.
    """

    def __init__(self, nlp: Nlp, certificate: Certificate, as_written: bool = False) -> None:
        self._nlp, self._certificate, self._as_written = nlp, certificate, as_written
        self.options: dict[str, Any] = {}
        self._declared = declared_sizes(nlp)

    def solve(self, p: np.ndarray, bounds: Bounds, start: Solution | None, guess: np.ndarray | None) -> Solution:
        """The first solution that any start leads to, or `SolveError`. The scaling of `bounds` is not used."""
        n = self._nlp.n
        if (bounds.lower == bounds.upper)[:n].all():
            return self._all_fixed(p, bounds)
        if guess is not None and (solution := self._near_guess(p, bounds, guess)):
            return solution
        failures = []
        for begin in self._starts(p, bounds, start, guess):
            outcome = self._from_start(p, bounds, begin)
            if isinstance(outcome, Attempt):
                failures.append(outcome)
            elif begin.route == "warm start" and self._may_be_locked(outcome):
                fresh = self._from_start(p, bounds, next(self._starts(p, bounds, None, None)))
                return fresh if isinstance(fresh, Solution) and self._is_better(fresh, outcome) else outcome
            else:
                return outcome
        raise self._failure(p, bounds, failures)

    def finish(self, p: np.ndarray, y: np.ndarray, active: ActiveSet, steps: int) -> Solution | None:
        """The solution next to a point where the corrector has stopped short of the certificate."""
        found = self._polisher.polish(y, active, p, _NEAR)
        return self._solution(p, found, "corrector", steps) if found and found.escape is None else None

    def follow_flat(self, p: np.ndarray, y: np.ndarray, active: ActiveSet) -> Solution | None:
        """The solution that Newton steps reach from a flat optimum, where the corrector has no step to take."""
        found = self._polisher.polish(y, active, p)
        if not found or found.escape is not None:
            return None
        solution = self._solution(p, found, "corrector", self._polisher.steps)
        return None if self._may_be_locked(solution) else solution

    def _near_guess(self, p: np.ndarray, bounds: Bounds, guess: np.ndarray) -> Solution | None:
        """Ipopt's first steps lead away from any start, even a perfect one, and may end on another optimum."""
        x = np.clip(guess, *bounds.values[:, : self._nlp.n])
        bounds = bounds.scaled(self._scaling(x, p, solved=True))
        if not self._is_nearly_feasible(x, p, bounds):
            return None
        active = bounds.active_set(np.zeros(len(bounds.lower), dtype=np.int8))
        found = self._polisher.polish(self._polisher.balanced(x, active, p), active, p, 0.5)
        if found and found.strict and found.escape is None:
            return self._solution(p, found, "corrector", self._polisher.steps)
        return None

    def _starts(
        self, p: np.ndarray, bounds: Bounds, start: Solution | None, guess: np.ndarray | None
    ) -> Iterator[_Start]:
        nlp = self._nlp
        if start:
            yield _Start("warm start", start.x, start.active.bounds.scaling, start.multipliers)
        lower, upper = bounds.values[:, : nlp.n]
        # One, unlike zero, is a safe argument for a logarithm or a divisor.
        own = np.clip(np.nan_to_num(nlp.x, nan=1.0), lower, upper)
        if self._as_written:
            yield _Start("cold start", own, Scaling(np.nan_to_num(self._declared, nan=1.0)))
        for x in [own] if guess is None else [np.clip(guess, lower, upper), own]:
            yield _Start("cold start", x, self._scaling(x, p))
        # The initial values may be so far off that they mislead the scaling.
        if not (self._as_written and np.isnan(self._declared).all()):
            yield _Start("cold start", own, Scaling(np.ones(nlp.n + nlp.m)))
        if (own == 0).any():
            x = np.clip(np.where(own == 0, 0.5, own), lower, upper)
            yield _Start("cold start", x, self._scaling(x, p))

    def _from_start(self, p: np.ndarray, bounds: Bounds, start: _Start) -> Solution | Attempt:
        """A solution, or else the run that best explains why there is none.

        Ipopt runs again from where it ended if it was scaled for a point far from there, or has found a saddle.
        """
        doubted: Polished | None = None
        iterations, attempts = 0, []
        for rounds_left in reversed(range(_ROUNDS)):
            scaled = bounds.scaled(start.scaling)
            patient = not rounds_left and self._is_nearly_feasible(start.x, p, scaled)
            attempts.append(attempt := self._run(p, scaled, start, patient, doubted is not None))
            iterations += attempt.iterations
            if not np.isfinite(attempt.x).all():
                break
            if (np.abs(attempt.x) > _ENDLESS * np.fmax(np.abs(self._nlp.x), 1.0)).any():
                return replace(attempt, status=DIVERGING)
            scaling = self._scaling(attempt.x, p, solved=True)
            found = self._polish(p, attempt, bounds.scaled(scaling))
            if found and (found.escape is None or self._confirms(found, doubted, p)):
                return self._solution(p, found, start.route, iterations)
            if found and found.escape is not None:
                # If Ipopt's barrier has led back here once, a warm start keeps it small.
                multipliers = attempt.multipliers if doubted and found.saddle else None
                doubted, start = found, _Start(start.route, found.escape, found.active.bounds.scaling, multipliers)
                continue
            misscaled = (np.abs(np.log(scaling.items / start.scaling.items))[self._nlp.n :] > np.log(_MISSCALED)).any()
            if not (attempt.solved or attempt.stopped or (misscaled and attempt.kind in ("infeasible", "failed"))):
                break
            start = _Start(start.route, attempt.x, scaling)
        return next((attempt for attempt in reversed(attempts) if attempt.solved), attempt)

    def _may_be_locked(self, solution: Solution) -> bool:
        """A shut line's concentration is undetermined, and may drift to a value at which the line cannot open.

        That takes a flat direction in a variable which enters nonlinearly.
        """
        on_bounds = solution.x == solution.active.bounds.values[:, : self._nlp.n]
        if solution.strict or not (self._nlp.has_objective and (on_bounds[0] != on_bounds[1]).any()):
            return False
        hessian, flat = self._nlp.rows.hessian, flat_variables(solution)
        return bool(flat[hessian.rows].any() or flat[hessian.columns].any())

    def _is_better(self, solution: Solution, other: Solution) -> bool:
        gain = self._nlp.sign * (other.objective - solution.objective)
        return gain > RELATIVE * other.active.bounds.scaling.objective

    def _confirms(self, found: Polished, doubted: Polished | None, p: np.ndarray) -> bool:
        """Whether a run from beside a doubtful point has found nothing lower."""
        if doubted is None or found.saddle:
            return False
        nlp = self._nlp
        before, after = (nlp.sign * nlp.rows.values.vector(point.y[: nlp.n], p)[-1] for point in (doubted, found))
        return abs(after - before) <= 1e-10 * found.active.bounds.scaling.objective + 1e-13 * abs(before)

    def _run(self, p: np.ndarray, bounds: Bounds, start: _Start, patient: bool, was_misled: bool) -> Attempt:
        nlp, equal = self._nlp, bounds.lower == bounds.upper
        # Ipopt refuses more equations than variables, and ignores the objective if there are as many. But they may
        # repeat each other, so give them some room.
        if equal.sum() > nlp.n or (equal.sum() == nlp.n and was_misled and nlp.has_objective):
            room = np.where(equal & (np.arange(len(equal)) >= nlp.n), 1e-8 * bounds.scaling.items, 0.0)
            bounds = Bounds(nlp.n, bounds.values + np.outer([-1, 1], room), bounds.scaling)
        return run_ipopt(nlp, p, bounds, start.x, start.multipliers, self.options, patient)

    def _polish(self, p: np.ndarray, attempt: Attempt, bounds: Bounds) -> Polished | None:
        """Whatever Ipopt calls its last point, it may be a solution: round-off can keep Ipopt from seeing that."""
        if not (attempt.solved or self._is_nearly_feasible(attempt.x, p, bounds)):
            return None
        polisher, n = self._polisher, self._nlp.n
        for active in likely_active_sets(self._nlp, attempt, p, bounds):
            y = np.concatenate([attempt.x, attempt.multipliers[n:] * self._nlp.has_objective])
            if (np.abs(y[n:]) > RUNAWAY * active.scale[n:])[active.scale[n:] > 0].any():
                y = polisher.balanced(attempt.x, active, p)
            if found := polisher.polish(y, active, p, np.inf if attempt.solved else _NEAR):
                return found
        return None

    def _all_fixed(self, p: np.ndarray, bounds: Bounds) -> Solution:
        """With nothing left to solve for, the constraints are met or they are not."""
        nlp = self._nlp
        x, none = bounds.lower[: nlp.n], np.zeros(nlp.n + nlp.m)
        y = np.append(x, np.zeros(nlp.m))
        if not self._certificate.passes(y, p, bounds.values):
            raise self._failure(p, bounds, [Attempt(x, none, 2, 0)])
        active = bounds.scaled(self._scaling(x, p)).active_set(none.astype(np.int8))
        return Solution(nlp, p, y, active, "cold start", 0)

    def _solution(self, p: np.ndarray, found: Polished, route: str, iterations: int) -> Solution:
        evaluator = evaluator_of([self._nlp.rows.jacobian])
        return Solution(self._nlp, p, found.y, found.active, route, iterations, found.strict, evaluator)

    def _scaling(self, x: np.ndarray, p: np.ndarray, solved: bool = False) -> Scaling:
        return scaling_at(self._nlp, x, p, self._declared, solved)

    def _violations(self, x: np.ndarray, p: np.ndarray, bounds: Bounds) -> np.ndarray:
        values = self._nlp.item_values(x, p)
        return np.maximum(np.maximum(bounds.lower - values, values - bounds.upper), 0.0)

    def _is_nearly_feasible(self, x: np.ndarray, p: np.ndarray, bounds: Bounds) -> bool:
        return bool((self._violations(x, p, bounds) < _NEAR * bounds.scaling.items).all())

    def _failure(self, p: np.ndarray, bounds: Bounds, attempts: list[Attempt]) -> SolveError:
        nlp = self._nlp
        # One feasible point refutes every run that found none.
        credible = [attempt for attempt in attempts if attempt.solved or attempt.kind == "unbounded"] or attempts
        attempt = next((attempt for attempt in credible if attempt.kind in ("infeasible", "unbounded")), credible[0])
        violations = self._violations(attempt.x, p, bounds)
        scaled = np.nan_to_num(violations / self._scaling(attempt.x, p).items, nan=np.inf)
        order = np.argsort(-scaled, kind="stable")[:5]
        worst = {nlp.item_name(i): float(violations[i]) for i in order if scaled[i] > 1e-8}
        reason = "the solver stopped at a point that is not an optimum" if attempt.solved else attempt.reason
        sentences = [f"No solution: {reason}."]
        if worst:
            sentences.append(f"Most violated: {listing(f'{name} by {by:.3g}' for name, by in worst.items())}.")
        sentences.append("Check the inputs, bounds and limits, or give better initial values.")
        if self._kinks and attempt.kind != "infeasible":
            sentences.append(
                f"The slope jumps in {listing(self._kinks)}, and an optimum can lie on such a kink. "
                "Use rto.Curve for a table, or a smooth formula."
            )
        last_iterate = dict(zip(map(nlp.name, nlp.variables), attempt.x.tolist(), strict=True))
        return solve_error(attempt.kind, " ".join(sentences), last_iterate, worst)

    @cached_property
    def _polisher(self) -> Polisher:
        return Polisher(self._nlp, self._certificate, self._declared)

    @cached_property
    def _kinks(self) -> list[str]:
        return kinked_rows(self._nlp)
