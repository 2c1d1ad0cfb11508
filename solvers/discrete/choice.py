"""Choose the whole-number variables of a problem, and solve for the rest.

With a choice z held, the problem is smooth, and has a local optimum F(z). We seek the least

    F(z) + sum_i c_i |z_i - current_i|,

where c holds the switching costs. A few choices are all tried, each from its own last solution, which proves the best
one. Of many, Bonmin proposes one, and then its neighbours are tried until none is better. That proves nothing.

The solution has its choice held by equal bounds, so its sensitivities hold that choice fixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import permutations, product
from threading import RLock
from typing import Any

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.compile.scaling import declared_sizes, scaling_at
from solvers.discrete.bonmin import best_choice
from solvers.discrete.least_violation import LeastViolation
from solvers.discrete.linear_part import LinearPart
from solvers.errors import InputError, Notice, SolveError, listing, solve_error
from solvers.newton.active_set import Override
from solvers.solution import Solution
from solvers.solver import Solver

MOST_ENUMERATED = 64
_MOST_REMEMBERED = 10_000
_TIE = 1e-9  # Objectives that agree to this share are equal, and the choice with fewer switches wins.

Choice = tuple[int, ...]


@dataclass(eq=False, slots=True)
class Chosen(Solution):
    """The solution at the best choice.

    Attributes:
        tried: each choice's objective, without switching costs; or the kind of its failure.
        possible: how many choices the bounds allow.
    """

    tried: Mapping[Choice, float | str] = field(default_factory=dict)
    possible: int = 1

    def doubts(self) -> list[Notice]:
        """Why the choice is not proved, if it is not."""
        failed = sum(isinstance(outcome, str) and outcome != "infeasible" for outcome in self.tried.values())
        if len(self.tried) < self.possible:
            why = f"{self.possible:,} choices are more than most_choices, so Bonmin searched them"
        elif failed:
            why = f"{failed:,} of the {self.possible:,} choices could not be solved"
        else:
            return []
        return [Notice("choice-not-proved", f"The choice of whole numbers is the best found, and not proved: {why}.")]


@dataclass
class _Memory:
    """What is kept of one choice between solves."""

    override: Override | None = None  # The same object is quicker to solve with than an equal one.
    solution: Solution | None = None
    infeasible: bool = False
    violation: Solution | None = None


def _copies(memories: dict[Choice, _Memory]) -> dict[Choice, _Memory]:
    return {choice: replace(memory) for choice, memory in memories.items()}


class ChoiceSolver(Solver):
    """A `Solver` whose variables at the positions `whole` take whole numbers.

    Attributes:
        costs: the switching cost of each of them, for a change of one.
        current: the values that they would change from, unless a solve gives others.
    """

    def __init__(
        self,
        nlp: Nlp,
        whole: np.ndarray,
        costs: np.ndarray,
        most: int = MOST_ENUMERATED,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(nlp, options)
        self.whole, self.costs, self.most, self.current = whole, costs, most, nlp.x[whole]
        self._linear = LinearPart(nlp, whole)
        self._memories: dict[Choice, _Memory] = {}
        self._firsts: dict[Choice, _Memory] = {}  # As they were after the first solve.
        self._least_violation: LeastViolation | None = None
        self._returned: Solution | None = None
        self._choosing = RLock()

    def solve(
        self,
        p: np.ndarray,
        *,
        start: Solution | None = None,
        override: Override | None = None,
        guess: np.ndarray | None = None,
        current: np.ndarray | None = None,
    ) -> Chosen:
        with self._choosing:
            # Whoever replaces the last solution wants a fresh start, with the same answers as any other fresh start.
            if self.last is not self._returned or len(self._memories) > _MOST_REMEMBERED:
                self._memories = _copies(self._firsts if self.first and self.last else {})
            search = _Search(self, p, start or self.last, override, guess, self.current if current is None else current)
            last, is_first = self.last, self.first is None
            try:
                last = search.run()
                if is_first:
                    self._firsts = _copies(self._memories)
            finally:
                self.last = self._returned = last
            return last

    def solve_choice(
        self, choice: Choice, p: np.ndarray, near: Solution | None, override: Override | None, guess: np.ndarray | None
    ) -> Solution | SolveError:
        """The optimum with this choice held, or why there is none."""
        memory = self._memories.setdefault(choice, _Memory())
        bounds = self._holding(choice, p, override)
        if memory.override is None or not np.array_equal(bounds, self.bounds(p, memory.override)):
            entries = np.flatnonzero(bounds != self.nlp.bounds(p))
            memory.override = Override(entries, bounds.ravel()[entries])
        if memory.solution and not memory.infeasible and (found := self.correct(p, memory.solution, memory.override)):
            self.routes[found.route] += 1
            memory.solution = found
            return found
        if self._known_infeasible(memory, p, bounds, near):
            return solve_error("infeasible", "No solution: the problem is infeasible.", {}, {})
        try:
            memory.solution = super().solve(p, start=memory.solution or near, override=memory.override, guess=guess)
        except SolveError as error:
            memory.infeasible = error.kind == "infeasible"
            return error
        memory.infeasible = False
        return memory.solution

    def _fall_back(
        self, p: np.ndarray, start: Solution | None, override: Override | None, guess: np.ndarray | None
    ) -> Solution:
        """Persistence pays only within a choice. From another, Ipopt is quicker."""
        is_own = start is not None and np.array_equal(start.x[self.whole], self.bounds(p, override)[0, self.whole])
        if start and is_own and (solution := self.correct(p, start, override, persist=True)):
            return solution
        return self._by_ipopt(p, start, override, guess)

    def _known_infeasible(self, memory: _Memory, p: np.ndarray, bounds: np.ndarray, near: Solution | None) -> bool:
        """Whether a choice can be ruled out without Ipopt."""
        if (bounds[0] > bounds[1]).any() or self._linear.is_infeasible(bounds, p):
            return True
        if not memory.infeasible or near is None:
            return False
        self._least_violation = self._least_violation or LeastViolation(near)
        memory.violation = self._least_violation.still_infeasible(p, bounds, memory.violation)
        return memory.violation is not None

    def explain(self, choice: Choice, p: np.ndarray, near: Solution | None) -> SolveError | None:
        """The error of a full solve at a choice that has just failed, which names the constraints at fault."""
        try:
            super().solve(p, start=near, override=self._memories[choice].override)
        except SolveError as error:
            return error
        return None

    def bounds(self, p: np.ndarray, override: Override | None) -> np.ndarray:
        bounds = self.nlp.bounds(p)
        if override:
            bounds.reshape(-1)[override.entries] = override.values
        return bounds

    def _holding(self, choice: Choice, p: np.ndarray, override: Override | None) -> np.ndarray:
        """The bounds that hold this choice, and that hold at zero whatever it shuts."""
        bounds = self.bounds(p, override)
        bounds[:, self.whole] = choice
        return self._linear.with_flows_shut(bounds, p)


class _Search:
    """One solve's way through the choices."""

    def __init__(
        self,
        solver: ChoiceSolver,
        p: np.ndarray,
        near: Solution | None,
        override: Override | None,
        guess: np.ndarray | None,
        current: np.ndarray,
    ) -> None:
        self._solver, self._p, self._near, self._override, self._guess = solver, p, near, override, guess
        self._bounds = solver.bounds(p, override)
        self._ranges = [_whole_numbers(solver.nlp, item, *self._bounds[:, item]) for item in solver.whole.tolist()]
        # A unit whose present state is unknown costs nothing to switch.
        self._costs, self._current = np.where(np.isnan(current), 0.0, solver.costs), np.nan_to_num(current)
        self._solved: dict[Choice, tuple[Solution, float]] = {}
        self._failed: dict[Choice, SolveError] = {}

    def run(self) -> Chosen:
        possible = math.prod(map(len, self._ranges))
        if possible <= self._solver.most:
            for choice in sorted(product(*self._ranges), key=self._switches):
                self._try(choice)
        else:
            self._branch_and_bound()
        if (best := self._best()) is None:
            raise self._failure(possible)
        tried: dict[Choice, float | str] = {choice: objective for choice, (_, objective) in self._solved.items()}
        tried |= {choice: error.kind for choice, error in self._failed.items()}
        solution = self._solved[best][0]
        return Chosen(**{f.name: getattr(solution, f.name) for f in fields(Solution)}, tried=tried, possible=possible)

    def _try(self, choice: Choice, guess: np.ndarray | None = None) -> None:
        if choice in self._solved or choice in self._failed:
            return
        found = self._solver.solve_choice(
            choice, self._p, self._near, self._override, self._guess if guess is None else guess
        )
        if isinstance(found, SolveError):
            self._failed[choice] = found
        else:
            self._solved[choice] = found, found.objective
            self._near = self._near or found

    def _branch_and_bound(self) -> None:
        solver, nlp, p = self._solver, self._solver.nlp, self._p
        x = np.clip(self._near.x if self._near else np.nan_to_num(nlp.x, nan=1.0), *self._bounds[:, : nlp.n])
        scaling = self._near.active.bounds.scaling if self._near else scaling_at(nlp, x, p, declared_sizes(nlp))
        proposed = best_choice(nlp, p, self._bounds, x, scaling, solver.whole, self._costs, self._current)
        if proposed is not None:
            self._try(self._nearest(proposed[solver.whole]), proposed)
        self._try(self._nearest(self._current))
        centre, best = None, self._best() or self._nearest(self._current)
        while best != centre:
            centre = best
            for neighbour in self._neighbours(centre):
                self._try(neighbour)
            best = self._best() or centre

    def _neighbours(self, choice: Choice) -> Iterator[Choice]:
        """The choices with one number changed by one, or with one raised and another lowered."""
        steps = np.eye(len(choice), dtype=int)
        for step in (*steps, *-steps, *(up - down for up, down in permutations(steps, 2))):
            yield self._nearest(choice + step)

    def _nearest(self, values: np.ndarray) -> Choice:
        pairs = zip(np.rint(values).tolist(), self._ranges, strict=True)
        return tuple(min(max(int(value), allowed[0]), allowed[-1]) for value, allowed in pairs)

    def _switches(self, choice: Choice) -> float:
        return float(np.abs(choice - self._current).sum())

    def _best(self) -> Choice | None:
        totals = {
            choice: self._solver.nlp.sign * objective + self._costs @ np.abs(choice - self._current)
            for choice, (_, objective) in self._solved.items()
        }
        least = min(totals.values(), default=0.0)
        tied = [choice for choice, total in totals.items() if total <= least + _TIE * abs(least)]
        return min(tied, key=self._switches, default=None)

    def _failure(self, possible: int) -> SolveError:
        choice, error = next(iter(self._failed.items()))
        if not error.worst_constraints:
            error = self._solver.explain(choice, self._p, self._near) or error
        if possible == 1:
            return error
        names = map(self._solver.nlp.item_name, self._solver.whole.tolist())
        first = listing(f"{name} = {value}" for name, value in zip(names, choice, strict=True))
        kind = next((other.kind for other in self._failed.values() if other.kind != "infeasible"), "infeasible")
        message = f"None of the {len(self._failed):,} choices that were tried has a solution. With {first}: {error}"
        return solve_error(kind, message, error.last_iterate, error.worst_constraints)


def _whole_numbers(nlp: Nlp, item: int, lower: float, upper: float) -> range:
    if not math.isfinite(lower + upper):
        raise InputError(f"{nlp.item_name(item)} takes whole numbers, so it needs a lower and an upper bound.")
    if allowed := range(math.ceil(lower - 1e-9), math.floor(upper + 1e-9) + 1):
        return allowed
    given = f"be {lower:g}" if lower == upper else f"lie between {lower:g} and {upper:g}"
    raise InputError(f"{nlp.item_name(item)} takes whole numbers, so it cannot {given}.")
