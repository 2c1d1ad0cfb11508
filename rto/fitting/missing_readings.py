"""How one compiled fit serves any set of missing readings: by other bounds and other weights.

A missing reading gets a weight of zero. That may leave variables unobservable, and so the optimum not unique. The rank
of the linearized fit says which: a disturbance among them is *held* at its given value, and any other is *pinned*.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rto.fitting.back_substitution import check_equations, choose_equations
from rto.fitting.centring import centred
from rto.fitting.classification import Classification, classification_of
from rto.fitting.formulation import Formulation
from rto.fitting.linearization import WeightedLinearization
from rto.fitting.noise import Noise
from rto.fitting.weighted_solve import first_guess, solve_weighted
from solvers.errors import SolveError
from solvers.newton.active_set import Override
from solvers.solution import Solution

_NONE = np.zeros(0, dtype=int)
_REMEMBERED = 5_000_000  # Variables, over all the classifications that are kept.
_MANY = 20
_RECHECKS = 3
_PUSHING = 1e-6  # A scaled multiplier above this shows that a fixed variable does affect the fit.


class Request(NamedTuple):
    """What `LeastSquares.fit` was asked, with the readings in p. On a `plateau`, pins go where parameters are."""

    missing: np.ndarray
    p: np.ndarray
    bounds: Mapping[int, float]
    noise: Noise | None
    plateau: bool = False


class Classifier:
    """Finds the classification for each set of missing readings, and remembers it.

    The solver is fast and sure only where the optimum is unique, so one variable is fixed for each direction that the
    readings cannot see. Every solve checks that this did no harm.
    """

    def __init__(self, fit: Formulation) -> None:
        self.fit, self._items = fit, fit.nlp.n + fit.nlp.m
        self.known: dict[bytes, Classification] = {}
        # A solution whose rank was checked, with the linearization that did it.
        self.latest: tuple[Solution, WeightedLinearization] | None = None

    def key(self, missing: np.ndarray, p: np.ndarray, bounds: Mapping[int, float]) -> bytes:
        """What a classification depends on: which readings are missing, which are idle, and the bounds."""
        key = missing.tobytes() + self.fit.terms.is_idle(p[: len(missing)]).tobytes()
        return key + np.array(list(bounds.items())).tobytes() if bounds else key

    def solve(self, request: Request, start: Solution | None) -> Solution:
        fit, (missing, p, bounds, *_) = self.fit, request
        key = self.key(missing, p, bounds)
        classes, near = self.known.get(key), start or fit.solver.last
        # A line that has gone idle hides what only acts through it, so the rank nearby says nothing then.
        trusted = classes is not None or (near is not None and not fit.terms.is_idle(p[: len(missing)]).any())
        classes = classes or self._analysed(request, near.x if near else first_guess(fit, p, missing))[0]
        # Of many pins at the model's initial values, some are sure to be in the way.
        solution = self._attempt(request, classes, start) if trusted or len(classes.pinned) < _MANY else None
        if solution is None:
            classes, solution = self._repinned(request, classes, near)
        if solution is None:
            classes, solution = self._unblocked(request, classes, start)
        elif not (trusted and solution.strict) or self._pushing(solution, classes.held).size:
            classes, solution = self._rechecked(request, classes, solution)
        self._remember(key, classes)
        return solution

    def _rechecked(
        self, request: Request, classes: Classification, solution: Solution
    ) -> tuple[Classification, Solution]:
        """Rank is local, so the solution's may not be the start's. Solve again until the pins suit where they lead."""
        with suppress(SolveError):
            for _ in range(_RECHECKS):
                found, linear = self._analysed(request, solution.x)
                self.latest = None if found.held.size else (solution, linear)
                if found.like(classes):
                    break
                solution = (
                    self._attempt(request, found, solution)
                    or self._repinned(request, found, solution)[1]
                    or self._unblocked(request, found, solution)[1]
                )
                classes = found
                if not np.isin(found.pinned, self.fit.roles.parameters).any():
                    break
        return classes, solution

    def adopt(self, request: Request, solution: Solution) -> None:
        """Take the classification of a solution that was found some other way. A plateau's holds for it alone."""
        key, classes = self.key(request.missing, request.p, request.bounds), classification_of(solution)
        if classes.plateau:
            self.known.pop(key, None)
        else:
            self._remember(key, classes)

    def linearized(self, request: Request, x: np.ndarray) -> WeightedLinearization:
        """The fit at x, or at a point nearby that meets the equations, with nothing held or pinned."""
        classes, residuals = self.plain(request), self.fit.residuals
        return residuals.linearize(residuals.consistent(x, request.p, classes.free), request.p, classes)

    def expect(self, solution: Solution, missing: np.ndarray, bounds: Mapping[int, float]) -> None:
        """Prepare for a solution's readings less some redundant ones, which changes no rank but the redundancy."""
        old, key = classification_of(solution), self.key(missing, solution.p, bounds)
        idle = self.fit.terms.is_idle(solution.p[: len(missing)])
        is_current = self.known.get(self.key(old.missing, solution.p, bounds)) is old
        if self.fit.weighs_readings and key not in self.known and is_current and not idle.any():
            redundancy = old.redundancy - int(missing.sum() - old.missing.sum())
            new = self.plain(Request(missing, solution.p, bounds, None))
            new = replace(new, free=old.free, held=old.held, pinned=old.pinned, redundancy=redundancy)
            fixed = np.concatenate([old.held, old.pinned])
            self._remember(key, new.bounding(fixed, solution.x[fixed], solution.x[fixed], self._items))

    def plain(self, request: Request) -> Classification:
        """The classification with nothing held or pinned."""
        fit, nlp, (missing, p, bounds, *_) = self.fit, self.fit.nlp, request
        used = np.concatenate([~missing, np.ones(len(fit.prior.means) + len(fit.equations), dtype=bool)])
        released = [item for term, item in fit.matched.items() if not used[term]]
        if fit.method != "evm":  # A reading is taken as it is, even beyond its variable's bounds.
            released += fit.roles.measured[~missing[fit.roles.meters]].tolist()
        changes = {e: side for item in released for e, side in zip(nlp.entries(item), (-np.inf, np.inf), strict=True)}
        if fit.method == "weighted-least-squares":
            idle = fit.roles.auxiliary[fit.terms.exact | ~used[: len(fit.terms)]]
            changes |= {entry: 0.0 for column in idle for entry in nlp.entries(column)}
        changes |= bounds
        entries, values = np.fromiter(changes, int), np.fromiter(changes.values(), float)
        free = np.not_equal(*self.sides(p, Override(entries, values)))
        free[fit.roles.auxiliary] = False
        precision = fit.weights.precision(used)
        weights = fit.weights.values(precision, fit.terms.noise(p).sigmas)
        return Classification(
            entries, values, missing, used, used, free, precision, weights, _NONE, _NONE, 0, request.plateau
        )

    def _analysed(
        self, request: Request, x: np.ndarray, *, stay: bool = False, tight: np.ndarray = _NONE
    ) -> tuple[Classification, WeightedLinearization]:
        """The classification that the rank at x calls for.

        Args:
            stay: pin inputs where they are in x, like other variables, and not at their given values.
            tight: variables that their bounds will settle.
        """
        fit, nlp, p = self.fit, self.fit.nlp, request.p
        classes = self.plain(request)
        free = classes.free.copy()
        free[tight] = False
        x = fit.residuals.consistent(x, p, free)
        linear = fit.residuals.linearize(x, p, replace(classes, free=free))
        loose, known = linear.undetermined, np.isfinite(nlp.x)
        held = np.intersect1d(loose[known[loose]], fit.roles.disturbances)
        given = np.isin(loose, held if stay or request.plateau else np.concatenate(fit.roles.inputs)) & known[loose]
        values = np.clip(np.where(given, nlp.x[loose], x[loose]), *self.sides(p, classes)[:, loose])
        classes.free[held] = False
        classes = replace(classes, held=held, pinned=np.setdiff1d(loose, held), redundancy=linear.redundancy)
        if fit.chooses_equations:
            chosen = choose_equations(linear, classes, x)
            fitted = np.concatenate([classes.used[: len(fit.terms)], chosen])
            classes = replace(classes, fitted=fitted, precision=1.0 * chosen, weights=1.0 * chosen)
        elif fit.method == "back-substitution":
            check_equations(linear, classes, fit.sensors.tags, nlp.item_name)
        return classes.bounding(loose, values, values, self._items), linear

    def _attempt(self, request: Request, classes: Classification, start: Solution | None) -> Solution | None:
        """The solution, unless a hold or a pin is in the way: a pin can drive another variable against its bound."""
        try:
            solution = self._solve(request, classes, start)
        except SolveError:
            if classes.held.size or classes.pinned.size:
                return None
            raise
        return None if self._pushing(solution, classes.pinned).size else solution

    def _repinned(
        self, request: Request, classes: Classification, near: Solution | None
    ) -> tuple[Classification, Solution | None]:
        """Start again without pins, and put them where that ends.

        A parameter that is pinned in the way can drive another to an asymptote, where the first seems determined.
        """
        if not np.isin(classes.pinned, self.fit.roles.parameters).any():
            return classes, None
        plain, given = self.plain(request), self.fit.nlp.x[classes.held]
        loose = replace(classes, entries=plain.entries, values=plain.values, pinned=_NONE)
        self.fit.solver.last = near
        with suppress(SolveError):
            free = self._solve(request, loose.bounding(classes.held, given, given, self._items), near)
            moved = self._analysed(request, free.x, stay=True)[0]
            if solution := self._attempt(request, moved, free):
                return moved, solution
        return classes, None

    def _unblocked(
        self, request: Request, classes: Classification, start: Solution | None
    ) -> tuple[Classification, Solution]:
        """What to use next time, and the solution: with the pins moved, else without them, else with no hold."""
        if classes.pinned.size:
            with suppress(SolveError):
                x, tight = self._centred(request, classes, start)
                classes = self._analysed(request, x, stay=True)[0]
                attempt = self._analysed(request, x, stay=True, tight=tight)[0] if tight.size else classes
                if solution := self._attempt(request, replace(attempt, redundancy=classes.redundancy), start):
                    return classes, solution
        plain, given = self.plain(request), self.fit.nlp.x[classes.held]
        loose = replace(classes, entries=plain.entries, values=plain.values, pinned=_NONE)
        if classes.held.size and classes.pinned.size:
            with suppress(SolveError):
                return classes, self._solve(request, loose.bounding(classes.held, given, given, self._items), start)
        return classes, self._solve(request, replace(loose, free=plain.free, held=_NONE), start)

    def _centred(
        self, request: Request, classes: Classification, start: Solution | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best fit with unobservable variables inside their bounds, and those of them that cannot be inside."""
        fit, nlp, p = self.fit, self.fit.nlp, request.p
        near = start or fit.solver.last
        x = fit.residuals.consistent(near.x if near else first_guess(fit, p, request.missing), p, classes.free)
        linear = fit.residuals.linearize(x, p, classes)
        hidden = np.flatnonzero(~linear.observable(sparse.eye_array(nlp.n, format="csr")))
        unbounded = np.setdiff1d(hidden, classes.pinned)
        far = np.full(len(unbounded), np.inf)
        solution = self._solve(request, classes.bounding(unbounded, -far, far, self._items), start)
        x, sides = solution.x.copy(), self.sides(p, self.plain(request))[:, hidden]
        jacobian = fit.residuals.linearize(x, p, classes).jacobian[classes.used][:, hidden]
        sizes = np.maximum(np.abs(x), fit.roles.sizes)[hidden]
        x[hidden] = centred(jacobian, x[hidden], sides, sizes)
        return x, hidden[np.minimum(x[hidden] - sides[0], sides[1] - x[hidden]) < 1e-7 * sizes]

    def _remember(self, key: bytes, classes: Classification) -> None:
        if len(self.known) * (self.fit.nlp.n + 1000) > _REMEMBERED:
            self.known.clear()
        self.known[key] = classes

    def _solve(self, request: Request, classes: Classification, start: Solution | None) -> Solution:
        return solve_weighted(self.fit, classes, request.p.copy(), start, request.noise)

    def sides(self, p: np.ndarray, override: Override) -> np.ndarray:
        """The variables' lower and upper bounds."""
        sides = self.fit.nlp.bounds(p)
        sides.reshape(-1)[override.entries] = override.values
        return sides[:, : self.fit.nlp.n]

    def _pushing(self, solution: Solution, columns: np.ndarray) -> np.ndarray:
        """Those of these fixed variables that would improve the fit if they were free."""
        # Equation residuals shrink with the flows, so they push on a pin even when no bound is in the way.
        if not columns.size or (self.fit.roles.auxiliary.size and not solution.active.inequalities.size):
            return _NONE
        scaling = solution.active.bounds.scaling
        return columns[np.abs(solution.multipliers[columns] * scaling.items[columns]) > _PUSHING * scaling.objective]
