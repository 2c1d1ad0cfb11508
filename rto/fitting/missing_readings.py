"""How one compiled fit serves any set of missing readings: by other bounds and other weights."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from rto.fitting.back_substitution import check_equations, choose_equations
from rto.fitting.centring import centred
from rto.fitting.linearization import Noise, WeightedLinearization
from solvers.errors import SolveError
from solvers.newton.active_set import Override
from solvers.solution import Solution

if TYPE_CHECKING:
    from rto.fitting.least_squares import LeastSquares

_NONE = np.zeros(0, dtype=int)
_REMEMBERED = 5_000_000  # Variables, over all the patterns that are kept.
_MANY = 20
_PUSHING = 1e-6  # A scaled multiplier above this shows that a fixed variable does affect the fit.


@dataclass(frozen=True, eq=False)
class Classification(Override):
    """The bounds of a solve, with what they mean. `LeastSquares.classification(solution)` gives a solution's.

    Attributes:
        missing: by sensor, whether it has no reading.
        used: by term and then by equation, whether it is there.
        fitted: the same, less the equations that back-substitution leaves out.
        free: by variable, whether it is one of the model's and neither fixed nor held.
        precision: the objective's weights for sigmas of one.
        weights: those for the stated sigmas, unless some are relative.
        held: the disturbances that keep their given values because the readings cannot determine them.
        pinned: other undetermined variables, fixed only so that the solution is unique.
        redundancy: the degrees of freedom of the chi-square, where the pattern was first met.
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

    def like(self, other: Classification) -> bool:
        """Whether both fix the same variables and use the same equations, with the same redundancy."""
        same = np.array_equal(np.sort(self.entries), np.sort(other.entries))
        return same and np.array_equal(self.fitted, other.fitted) and self.redundancy == other.redundancy

    def bounding(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray, items: int) -> Classification:
        """With these bounds on more variables, in a problem of so many items."""
        entries = np.concatenate([self.entries, columns, columns + items])
        return replace(self, entries=entries, values=np.concatenate([self.values, lower, upper]))


class Request(NamedTuple):
    """What `LeastSquares.fit` was asked, with the readings in p."""

    missing: np.ndarray
    p: np.ndarray
    bounds: Mapping[int, float]
    noise: Noise | None


class Classifier:
    """Finds the pattern for each set of missing readings, and remembers it.

    The solver is fast and sure only where the optimum is unique, so one variable is fixed for each direction that the
    readings cannot see. Every solve checks that this did no harm.
    """

    def __init__(self, fit: LeastSquares) -> None:
        self.fit, self._items = fit, fit.nlp.n + fit.nlp.m
        self.known: dict[bytes, Classification] = {}
        # A solution whose rank was checked, with the linearization that did it.
        self.latest: tuple[Solution, WeightedLinearization] | None = None

    def solve(self, request: Request, start: Solution | None) -> Solution:
        fit, (missing, p, bounds, _) = self.fit, request
        key = _key(missing, bounds)
        pattern, near = self.known.get(key), start or fit.solver.last
        trusted = pattern is not None or near is not None
        pattern = pattern or self._analysed(request, near.x if near else fit.guess(p, missing))[0]
        # Of many pins at the model's initial values, some are sure to be in the way.
        solution = self._attempt(request, pattern, start) if trusted or len(pattern.pinned) < _MANY else None
        if solution is None:
            pattern, solution = self._repinned(request, pattern, near)
        if solution is None:
            pattern, solution = self._unblocked(request, pattern, start)
        # Rank is local: away from this solution it may be another.
        elif not (trusted and solution.strict) or self._pushing(solution, pattern.held).size:
            found, linear = self._analysed(request, solution.x)
            self.latest = None if found.held.size else (solution, linear)
            if not found.like(pattern):
                with suppress(SolveError):
                    solution = (
                        self._attempt(request, found, solution)
                        or self._repinned(request, found, solution)[1]
                        or self._unblocked(request, found, solution)[1]
                    )
                    pattern = found
        self._remember(key, pattern)
        return solution

    def expect(self, solution: Solution, missing: np.ndarray, bounds: Mapping[int, float]) -> None:
        """Prepare for a solution's readings less some redundant ones, which changes no rank but the redundancy."""
        old, key = self.fit.classification(solution), _key(missing, bounds)
        if self.fit.weighs_readings and key not in self.known and self.known.get(_key(old.missing, bounds)) is old:
            redundancy = old.redundancy - int(missing.sum() - old.missing.sum())
            new = self._plain(Request(missing, solution.p, bounds, None))
            new = replace(new, free=old.free, held=old.held, pinned=old.pinned, redundancy=redundancy)
            fixed = np.concatenate([old.held, old.pinned])
            self._remember(key, new.bounding(fixed, solution.x[fixed], solution.x[fixed], self._items))

    def precision(self, used: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        """The inverse correlation of the noisy terms in use, at the objective's pairs; or a weight by equation."""
        fit, count = self.fit, len(self.fit.terms)
        if not fit.weighs_readings:
            return np.ones(len(fit.equations))
        noisy = used[:count] & ~fit.exact
        diagonal, beside = noisy * 1.0, []
        if fit.groups:
            first, second, values = (noise or fit.noise(fit.nlp.p)).correlation
            upper = sparse.csr_array((values * (noisy[first] & noisy[second]), (first, second)), (count, count))
            order = np.concatenate(fit.groups)
            upper, end = upper[order][:, order], 0
            for group in fit.groups:
                span = slice(end, end := end + len(group))
                half = upper[span, span].toarray()
                inverse = np.linalg.inv(half + half.T + np.eye(len(group)))
                diagonal[group] *= inverse.diagonal()
                beside.append(inverse[np.triu_indices(len(group), 1)])
        return np.concatenate([diagonal, *beside])

    def _plain(self, request: Request) -> Classification:
        """The pattern with nothing held or pinned."""
        fit, nlp, (missing, p, bounds, _) = self.fit, self.fit.nlp, request
        used = np.concatenate([~missing, np.ones(len(fit.prior.means) + len(fit.equations), dtype=bool)])
        released = [item for term, item in fit.matched.items() if not used[term]]
        if fit.method != "evm":  # A reading is taken as it is, even beyond its variable's bounds.
            released += fit.direct[1][~missing[fit.direct[0]]].tolist()
        changes = {e: side for item in released for e, side in zip(nlp.entries(item), (-np.inf, np.inf), strict=True)}
        if fit.method == "weighted-least-squares":
            idle = fit.auxiliary[fit.exact | ~used[: len(fit.terms)]]
            changes |= {entry: 0.0 for column in idle for entry in nlp.entries(column)}
        changes |= bounds
        entries, values = np.fromiter(changes, int), np.fromiter(changes.values(), float)
        free = np.not_equal(*self._sides(p, Override(entries, values)))
        free[fit.auxiliary] = False
        precision = self.precision(used)
        weights = fit.weigh(precision, fit.noise(p).sigmas)
        return Classification(entries, values, missing, used, used, free, precision, weights, _NONE, _NONE, 0)

    def _analysed(
        self, request: Request, x: np.ndarray, *, stay: bool = False, tight: np.ndarray = _NONE
    ) -> tuple[Classification, WeightedLinearization]:
        """The pattern that the rank at x calls for.

        Args:
            stay: pin inputs where they are in x, like other variables, and not at their given values.
            tight: variables that their bounds will settle.
        """
        fit, nlp, p = self.fit, self.fit.nlp, request.p
        pattern = self._plain(request)
        free = pattern.free.copy()
        free[tight] = False
        x = fit.model_rows.consistent(x, p, free)
        linear = WeightedLinearization(fit, x, p, replace(pattern, free=free))
        loose, known = linear.undetermined, np.isfinite(nlp.x)
        held = np.intersect1d(loose[known[loose]], fit.inputs[0])
        given = np.isin(loose, held if stay else np.concatenate(fit.inputs)) & known[loose]
        values = np.clip(np.where(given, nlp.x[loose], x[loose]), *self._sides(p, pattern)[:, loose])
        pattern.free[held] = False
        pattern = replace(pattern, held=held, pinned=np.setdiff1d(loose, held), redundancy=linear.redundancy)
        if fit.chooses_equations:
            chosen = choose_equations(linear, pattern, x)
            fitted = np.concatenate([pattern.used[: len(fit.terms)], chosen])
            pattern = replace(pattern, fitted=fitted, precision=1.0 * chosen, weights=1.0 * chosen)
        elif fit.method == "back-substitution":
            check_equations(linear, pattern)
        return pattern.bounding(loose, values, values, self._items), linear

    def _attempt(self, request: Request, pattern: Classification, start: Solution | None) -> Solution | None:
        """The solution, unless a hold or a pin is in the way: a pin can drive another variable against its bound."""
        try:
            solution = self._solve(request, pattern, start)
        except SolveError:
            if pattern.held.size or pattern.pinned.size:
                return None
            raise
        return None if self._pushing(solution, pattern.pinned).size else solution

    def _repinned(
        self, request: Request, pattern: Classification, near: Solution | None
    ) -> tuple[Classification, Solution | None]:
        """Start again without pins, and put them where that ends.

        A parameter that is pinned in the way can drive another to an asymptote, where the first seems determined.
        """
        if not np.isin(pattern.pinned, self.fit.inputs[1]).any():
            return pattern, None
        plain, given = self._plain(request), self.fit.nlp.x[pattern.held]
        loose = replace(pattern, entries=plain.entries, values=plain.values, pinned=_NONE)
        self.fit.solver.last = near
        with suppress(SolveError):
            free = self._solve(request, loose.bounding(pattern.held, given, given, self._items), near)
            moved = self._analysed(request, free.x, stay=True)[0]
            if solution := self._attempt(request, moved, free):
                return moved, solution
        return pattern, None

    def _unblocked(
        self, request: Request, pattern: Classification, start: Solution | None
    ) -> tuple[Classification, Solution]:
        """The pattern for next time, and the solution: with the pins moved, else without them, else with no hold."""
        if pattern.pinned.size:
            with suppress(SolveError):
                x, tight = self._centred(request, pattern, start)
                pattern = self._analysed(request, x, stay=True)[0]
                attempt = self._analysed(request, x, stay=True, tight=tight)[0] if tight.size else pattern
                if solution := self._attempt(request, replace(attempt, redundancy=pattern.redundancy), start):
                    return pattern, solution
        plain, given = self._plain(request), self.fit.nlp.x[pattern.held]
        loose = replace(pattern, entries=plain.entries, values=plain.values, pinned=_NONE)
        if pattern.held.size and pattern.pinned.size:
            with suppress(SolveError):
                return pattern, self._solve(request, loose.bounding(pattern.held, given, given, self._items), start)
        return pattern, self._solve(request, replace(loose, free=plain.free, held=_NONE), start)

    def _centred(
        self, request: Request, pattern: Classification, start: Solution | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best fit with unobservable variables inside their bounds, and those of them that cannot be inside."""
        fit, nlp, p = self.fit, self.fit.nlp, request.p
        near = start or fit.solver.last
        x = fit.model_rows.consistent(near.x if near else fit.guess(p, request.missing), p, pattern.free)
        linear = WeightedLinearization(fit, x, p, pattern)
        hidden = np.flatnonzero(~linear.observable(sparse.eye_array(nlp.n, format="csr")))
        unbounded = np.setdiff1d(hidden, pattern.pinned)
        far = np.full(len(unbounded), np.inf)
        solution = self._solve(request, pattern.bounding(unbounded, -far, far, self._items), start)
        x, sides = solution.x.copy(), self._sides(p, self._plain(request))[:, hidden]
        jacobian = WeightedLinearization(fit, x, p, pattern).jacobian[pattern.used][:, hidden]
        sizes = np.maximum(np.abs(x), fit.sizes)[hidden]
        x[hidden] = centred(jacobian, x[hidden], sides, sizes)
        return x, hidden[np.minimum(x[hidden] - sides[0], sides[1] - x[hidden]) < 1e-7 * sizes]

    def _remember(self, key: bytes, pattern: Classification) -> None:
        if len(self.known) * (self.fit.nlp.n + 1000) > _REMEMBERED:
            self.known.clear()
        self.known[key] = pattern

    def _solve(self, request: Request, pattern: Classification, start: Solution | None) -> Solution:
        return self.fit.solve_pattern(pattern, request.p.copy(), start, request.noise)

    def _sides(self, p: np.ndarray, override: Override) -> np.ndarray:
        """The variables' lower and upper bounds."""
        sides = self.fit.nlp.bounds(p)
        sides.reshape(-1)[override.entries] = override.values
        return sides[:, : self.fit.nlp.n]

    def _pushing(self, solution: Solution, columns: np.ndarray) -> np.ndarray:
        """Those of these fixed variables that would improve the fit if they were free."""
        # Equation residuals shrink with the flows, so they push on a pin even when no bound is in the way.
        if not columns.size or (self.fit.auxiliary.size and not solution.active.inequalities.size):
            return _NONE
        scaling = solution.active.bounds.scaling
        return columns[np.abs(solution.multipliers[columns] * scaling.items[columns]) > _PUSHING * scaling.objective]


def _key(missing: np.ndarray, bounds: Mapping[int, float]) -> bytes:
    return missing.tobytes() + (np.array(list(bounds.items())).tobytes() if bounds else b"")
