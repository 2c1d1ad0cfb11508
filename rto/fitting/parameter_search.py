"""Find a fit's parameters from starting values that may be far off.

1. Fit everything else with the parameters held at their start. No answer may be worse than that.
2. If Newton's method converges from there, the fit is easy. Otherwise take trust-region steps on the parameters.
3. If that leaves some parameter with next to no effect, the steps may have slid onto a *plateau*, such as the tail of
   a decay or of a peak. Try other starts, in which those parameters are several times smaller or larger.
   Do the same if the steps end on parameters that are smaller than their standard errors, as at a poor local minimum.

A parameter that the readings determine at some start, but not at the best fit, lies on a plateau. One that they
determine at none of the starts is undetermined by the data.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import sparse

from rto.fitting.classification import Classification, classification_of
from rto.fitting.held_fit import HeldFit, aside
from rto.fitting.missing_readings import Classifier, Request
from rto.fitting.trust_region import descend
from rto.fitting.weighted_solve import first_guess, solve_weighted
from solvers.errors import SolveError
from solvers.solution import Solution

_MOST_ENTRIES = 20_000_000  # Of the dense derivatives of the variables in the parameters.
_WORK = 2_000_000  # Steps times variables, which sets the most steps of a descent within these limits:
_STEPS = (50, 3000)
_TRIAL_STEPS = 100
_SAME = 1e-7  # Objectives that differ by less than this share are equal.
_PERFECT = 1e-9  # So are readings and fitted values.
VAGUE = 10.0  # A parameter has next to no effect if its standard error is this many times its size,
_FADED = 300.0  # and that is a plateau if its effect is this many times larger at other values.
_FACTORS = (0.1, 10.0, 0.5, 2.0, 0.01, 100.0)
_MOST_STARTS, _MOST_RESTARTS = 24, 4


class ParameterSearch:
    """The search for one request.

    Attributes:
        columns: the parameters that are free, by their positions in x.
    """

    def __init__(self, classifier: Classifier, request: Request) -> None:
        self._classifier, self._fit, self._request = classifier, classifier.fit, request
        self._plain = classifier.plain(request)
        parameters = self._fit.roles.parameters
        self.columns = parameters[self._plain.free[parameters]]
        self._bounds = classifier.sides(request.p, self._plain)[:, self.columns]
        self._steps = int(np.clip(_WORK // max(self._fit.nlp.n, 1), *_STEPS))

    @property
    def applies(self) -> bool:
        """Whether there are parameters, few enough, and the rest of the fit has a solution at any values of theirs."""
        fit, roles = self._fit, self._fit.roles
        if fit.method == "back-substitution" or not 0 < len(self.columns) * fit.nlp.n <= _MOST_ENTRIES:
            return False
        exact = np.flatnonzero(fit.terms.exact & self._plain.used[: len(fit.terms)])
        on_inputs = roles.meters[np.isin(roles.measured, [*roles.disturbances, *roles.others])]
        return not fit.weighs_readings or bool(np.isin(exact, on_inputs).all())

    def solve(self, near: Solution | None, found: Solution | SolveError | None = None) -> Solution:
        """The best fit, or `SolveError`.

        Args:
            near: the solution whose parameters are the start, if not the model's own values.
            found: what a direct solve gave, if one was tried.
        """
        solver = self._fit.solver
        with aside(self._fit):
            solver.last = near
            solution = self._search(near, found)
        self._classifier.adopt(self._request, solution)
        solver.first, solver.last = solver.first or solution, solution
        if found is None:
            solver.routes[solution.route] += 1
        return solution

    def _search(self, near: Solution | None, found: Solution | SolveError | None) -> Solution:
        try:
            start = self._held_at_start(near)
        except SolveError:
            return self._direct(near, found)
        if isinstance(found, Solution) and self._is_sound(found, start, near):
            return found

        held = HeldFit(self._fit, start, self.columns, self._request.noise)
        if (point := self._by_newton(start)) is None:
            point = self._past_local_minima(held, start, self._descend(held, start))
        plateau = False
        if (vague := self._vague(point)).size and not self._is_perfect(point):
            point, plateau = self._restart(held, start, point, vague)
        solution = self._finish(point, plateau)
        if solution is None or plateau:
            solution = self._better_direct(solution, start, near, found)
        if solution.route == "corrector":  # Ipopt did run, unless it was not needed for the start either.
            solution = replace(solution, route=start.route, iterations=start.iterations + solution.iterations)
        return solution

    def _held_at_start(self, near: Solution | None) -> Solution:
        fit, request = self._fit, self._request
        x = near.x if near else first_guess(fit, request.p, request.missing)
        values = np.clip(x[self.columns], *self._bounds).tolist()
        held = {e: value for column, value in zip(self.columns, values, strict=True) for e in fit.nlp.entries(column)}
        return Classifier(fit).solve(request._replace(bounds={**request.bounds, **held}), near)

    def _is_sound(self, found: Solution, start: Solution, near: Solution | None) -> bool:
        """Whether a direct solve improved on its start, and lost sight of no parameter on the way."""
        if not (found.strict and _no_worse(found, start)):
            return False
        pinned = np.intersect1d(classification_of(found).pinned, self.columns)
        return not pinned.size or (near is not None and len(pinned) <= len(self._undetermined(start)))

    def _by_newton(self, start: Solution) -> Solution | None:
        if self._is_perfect(start):
            return start
        solution = self._fit.solver.correct(start.p, start, self._released(start))
        return solution if solution and _no_worse(solution, start) else None

    def _descend(self, held: HeldFit, start: Solution) -> Solution:
        return descend(held, start, self._bounds, self._steps)

    def _beats(self, held: HeldFit, other: Solution, point: Solution) -> Solution | None:
        """Where the descent from another start ends, if it soon gets below this point. Most never do, but creep on."""
        end = descend(held, other, self._bounds, min(_TRIAL_STEPS, self._steps))
        return None if _no_worse(point, end) else self._descend(held, end)

    def _past_local_minima(self, held: HeldFit, start: Solution, point: Solution) -> Solution:
        """A better point that other starts lead to, if this one explains next to nothing."""
        if self._is_perfect(point) or not (self._standard_errors(point) > np.abs(point.x[self.columns])).any():
            return point
        others = sorted(self._other_starts(held, start, self.columns), key=lambda other: other.objective)
        for other in others[:_MOST_RESTARTS]:
            if end := self._beats(held, other, point):
                return end
        return point

    def _restart(self, held: HeldFit, start: Solution, point: Solution, vague: np.ndarray) -> tuple[Solution, bool]:
        """The best point that other starts lead to, and whether it lies on a plateau."""
        blind = len(self._undetermined(point))
        others = sorted(self._other_starts(held, start, vague), key=lambda other: other.objective)
        seen = {other: len(self._undetermined(other)) for other in (start, *others)}
        least = min(seen.values())
        if 0 < blind <= least:
            return point, False
        for other in islice((other for other in others if seen[other] == least), _MOST_RESTARTS):
            if end := self._beats(held, other, point):
                point = end
                if len(self._vague(point)) < len(vague):
                    break
        blind = len(self._undetermined(point))
        return point, blind > least or (not blind and self._vague(point).size > 0)

    def _other_starts(self, held: HeldFit, start: Solution, vague: np.ndarray) -> Iterator[Solution]:
        """With the vague parameters scaled all together, and then one at a time."""
        origin = start.x[self.columns]
        unit = np.where(origin == 0, self._fit.roles.sizes[self.columns], origin)
        groups = [vague, *vague[:, None]] if len(vague) > 1 else [vague]
        changes = ((np.isin(self.columns, group), factor) for factor in _FACTORS for group in groups)
        for moved, factor in islice(changes, _MOST_STARTS):
            with suppress(SolveError):
                yield held.solve(np.clip(np.where(moved, factor * unit, origin), *self._bounds), start)

    def _undetermined(self, point: Solution) -> np.ndarray:
        """Parameters which, if given, would let the readings determine the others there."""
        return np.intersect1d(self._classifier.linearized(self._request, point.x).undetermined, self.columns)

    def _standard_errors(self, point: Solution) -> np.ndarray:
        """Those of the parameters, judged by the misfit that is left. NaN where undetermined."""
        linear = self._classifier.linearized(self._request, point.x)
        rows = sparse.eye_array(self._fit.nlp.n, format="csr")[self.columns]
        variances = linear.variances(rows) * linear.chi_square / max(linear.redundancy, 1)
        return np.where(linear.observable(rows), np.sqrt(variances), np.nan)

    def _vague(self, point: Solution) -> np.ndarray:
        """The parameters that have next to no effect there."""
        errors, sizes = self._standard_errors(point), np.maximum(np.abs(point.x), self._fit.roles.sizes)[self.columns]
        vague = np.isnan(errors)
        for i in np.flatnonzero(errors > VAGUE * sizes)[:_MOST_STARTS]:
            vague[i] = self._has_faded(point, self.columns[i])
        return self.columns[vague]

    def _has_faded(self, point: Solution, column: int) -> bool:
        """Whether the model is far steeper in this parameter at other values. It is not in a poorly known offset."""
        residuals = self._fit.residuals
        slopes = []
        for factor in (1.0, *_FACTORS[:4]):
            x = point.x.copy()
            x[column] *= factor
            slopes.append(np.abs(residuals.at(x, point.p)[0][residuals.columns == column]).max(initial=0.0))
        return max(slopes) > _FADED * slopes[0]

    def _is_perfect(self, point: Solution) -> bool:
        """Whether no error is left but round-off, so that no other parameters could do better."""
        fit, p = self._fit, point.p
        misfit = fit.residuals.at(fit.residuals.consistent(point.x, p, self._plain.free), p)[1][: len(fit.terms)]
        sizes = np.abs(p[: len(misfit)]) + fit.terms.noise(p).sigmas * 1e-3
        return bool((np.abs(misfit) <= _PERFECT * sizes)[self._plain.used[: len(misfit)]].all())

    def _finish(self, point: Solution, plateau: bool) -> Solution | None:
        """The verified optimum at this point, with the parameters free; or None if there is none as good."""
        with suppress(SolveError):
            solution = Classifier(self._fit).solve(self._request._replace(plateau=plateau), point)
            if _no_worse(solution, point) or self._is_perfect(solution) or classification_of(solution).held.size:
                return solution
        if plateau:
            return self._stop_on_plateau(point)
        return self._finish(point, plateau=True) if self._undetermined(point).size else None

    def _stop_on_plateau(self, point: Solution) -> Solution | None:
        """A plateau may slope down for ever, and so have no optimum. Pin the vague parameters, and fit the others."""
        classes, vague = self._released(point), self._vague(point)
        free = classes.free.copy()
        free[self.columns] = True
        classes = replace(classes, free=free, pinned=np.union1d(classes.pinned, vague), plateau=True)
        classes = classes.bounding(vague, point.x[vague], point.x[vague], len(point.y))
        with suppress(SolveError):
            solution = solve_weighted(self._fit, classes, point.p.copy(), point, self._request.noise)
            return solution if _no_worse(solution, point) else None
        return None

    def _released(self, held: Solution) -> Classification:
        """The bounds of a fit whose parameters were held, with those free again."""
        lower, upper = self._bounds
        return classification_of(held).bounding(self.columns, lower, upper, len(held.y))

    def _better_direct(
        self, solution: Solution | None, start: Solution, near: Solution | None, found: Solution | SolveError | None
    ) -> Solution:
        """The interior-point method takes another path, which may end where the descent could not."""
        try:
            direct = self._direct(near, found)
        except SolveError:
            if solution is None:
                raise
            return solution
        if solution is not None:
            return direct if self._is_sound(direct, solution, None) else solution
        if _no_worse(direct, start):
            if len(self._undetermined(direct)) <= len(self._undetermined(start)):
                return direct
            if flat := self._finish(direct, plateau=True):
                return flat
        nlp = self._fit.nlp
        raise SolveError(
            "No solution: the only optimum found fits worse than the starting values. Start the parameters nearer to "
            "their likely values, or give them bounds.",
            dict(zip(map(nlp.name, nlp.variables), direct.x.tolist(), strict=True)),
        )

    def _direct(self, near: Solution | None, found: Solution | SolveError | None) -> Solution:
        if isinstance(found, SolveError):
            raise found
        self._fit.solver.first = self._fit.solver.last = near
        return found or Classifier(self._fit).solve(self._request, near)


def _no_worse(solution: Solution, other: Solution) -> bool:
    return solution.objective <= other.objective * (1 + _SAME)
