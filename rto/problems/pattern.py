"""How one compiled fit serves any set of missing readings: by other bounds and other weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from rto.validation.linearization import Noise, WeightedLinearization
from solvers.active_set import Override
from solvers.errors import InputError, SolveError, listing
from solvers.solution import Solution

if TYPE_CHECKING:
    from rto.problems.fit import Fit

_NONE = np.zeros(0, dtype=int)
_REMEMBERED = 5_000_000  # Variables, over all the patterns that are kept.
_MOST_SUBSTITUTED = 3000  # Equations among which back-substitution chooses by itself.
_PUSHING = 1e-6  # A scaled multiplier above this shows that a fixed variable does affect the fit.


@dataclass(frozen=True, eq=False)
class Pattern(Override):
    """The bounds of a solve, with what they mean. `Fit.pattern(solution)` gives a solution's.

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

    def fixing(self, columns: np.ndarray, values: np.ndarray, items: int) -> Pattern:
        """With these variables fixed too, in a problem of so many items."""
        entries = np.concatenate([self.entries, columns, columns + items])
        return replace(self, entries=entries, values=np.concatenate([self.values, values, values]))


class Patterns:
    """Finds the pattern for each set of missing readings, and remembers it."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.known: dict[bytes, Pattern] = {}

    def solve(
        self,
        missing: np.ndarray,
        p: np.ndarray,
        start: Solution | None,
        bounds: Mapping[int, float],
        noise: Noise | None,
    ) -> Solution:
        """Solve with whatever the readings cannot determine fixed, and check that fixing it was harmless."""
        fit = self.fit
        key = missing.tobytes() + (np.array(list(bounds.items())).tobytes() if bounds else b"")
        pattern, near = self.known.get(key), start or fit.solver.last
        trusted = pattern is not None or near is not None
        if pattern is None:
            pattern = self._analysed(missing, p, bounds, near.x if near else fit.guess(p, missing))
        try:
            solution = fit.solve_pattern(pattern, p, start, noise)
        except SolveError:
            if not (pattern.held.size or pattern.pinned.size):
                raise
            solution, trusted = self._released(pattern, p, start, bounds, noise), False

        # Rank is local, and away from a solution it may be another.
        if not (trusted and solution.strict) or self._pushes(solution, np.concatenate([pattern.held, pattern.pinned])):
            before, pattern = fit.pattern(solution), self._analysed(missing, p, bounds, solution.x)
            if np.array_equal(before.entries, pattern.entries) and np.array_equal(before.fitted, pattern.fitted):
                pattern = before if before.redundancy == pattern.redundancy else pattern
            if pattern is not before:
                try:
                    solution = fit.solve_pattern(pattern, p.copy(), solution, noise)
                except SolveError:
                    return solution
            if self._pushes(solution, pattern.pinned):  # A pin has driven another variable against its bound.
                solution = self._released(pattern, p, solution, bounds, noise)
        if len(self.known) * (fit.nlp.n + 1000) > _REMEMBERED:
            self.known.clear()
        self.known[key] = pattern
        return solution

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

    def _plain(self, missing: np.ndarray, p: np.ndarray, bounds: Mapping[int, float]) -> Pattern:
        """The pattern with nothing held or pinned."""
        fit, nlp = self.fit, self.fit.nlp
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
        sides = nlp.bounds(p)
        sides.reshape(-1)[entries] = values
        free = sides[0, : nlp.n] != sides[1, : nlp.n]
        free[fit.auxiliary] = False
        precision = self.precision(used)
        weights = fit.weights(precision, fit.noise(p).sigmas)
        return Pattern(entries, values, missing, used, used, free, precision, weights, _NONE, _NONE, 0)

    def _analysed(self, missing: np.ndarray, p: np.ndarray, bounds: Mapping[int, float], x: np.ndarray) -> Pattern:
        """The pattern that the rank at x calls for."""
        fit, nlp = self.fit, self.fit.nlp
        pattern = self._plain(missing, p, bounds)
        x = fit.model_rows.consistent(x, p, pattern.free)
        linear = WeightedLinearization(fit, x, p, pattern)
        loose = linear.undetermined
        held = np.intersect1d(loose, fit.inputs[0])
        held = held[np.isfinite(nlp.x[held])]
        given = np.isin(loose, np.concatenate(fit.inputs)) & np.isfinite(nlp.x[loose])
        values = np.clip(np.where(given, nlp.x[loose], x[loose]), *nlp.bounds(p)[:, loose])
        free = pattern.free.copy()
        free[held] = False
        pattern = replace(pattern, free=free, held=held, pinned=np.setdiff1d(loose, held), redundancy=linear.redundancy)
        if fit.method == "back-substitution":
            pattern = self._substituting(pattern, linear, x)
        return pattern.fixing(loose, values, nlp.n + nlp.m)

    def _substituting(self, pattern: Pattern, linear: WeightedLinearization, x: np.ndarray) -> Pattern:
        """With just as many equations as there are unknowns."""
        fit, terms = self.fit, len(self.fit.terms)
        count = len(fit.equations)
        if not fit.chooses_equations:
            if linear.undetermined.size:
                unknown = ~linear.observable(sparse.eye_array(len(x), format="csr"))
                absent = [tag for tag, gone in zip(fit.sensors.tags, pattern.missing, strict=True) if gone]
                involved = np.bincount(linear.jacobian[terms:].indices, minlength=len(x)) > 0
                if names := [fit.nlp.item_name(j) for j in np.flatnonzero(unknown & involved)]:
                    raise InputError(
                        f"Back-substitution needs as many equations as unknowns, and its {count} cannot determine "
                        f"{listing(names)}. {f'There is no reading of {listing(absent)}. ' if absent else ''}"
                        'Add to equations=, or use method="evm".'
                    )
            if linear.redundancy:
                raise InputError(
                    f"Back-substitution needs as many equations as unknowns, but equations= has {linear.redundancy} "
                    'too many. Remove some, or use method="least-squares".'
                )
            return pattern
        if count > _MOST_SUBSTITUTED:
            raise InputError(f"Back-substitution chooses among at most {_MOST_SUBSTITUTED} equations. Give equations=.")
        # Take the equations that add most to what the readings settle, each variable in its own size.
        unknown = pattern.free.copy()
        unknown[pattern.pinned] = False
        slopes = linear.jacobian.toarray() * np.where(x == 0, 1.0, np.abs(x))
        slopes = (slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300))[:, unknown]
        _, sizes, directions = np.linalg.svd(slopes[:terms][pattern.used[:terms]])
        left = directions[np.count_nonzero(sizes > 1e-10) :]
        weights = np.zeros(count)
        if left.size:
            weights[qr(left @ slopes[terms:].T, mode="r", pivoting=True)[1][: len(left)]] = 1.0
        fitted = np.concatenate([pattern.used[:terms], weights > 0])
        return replace(pattern, fitted=fitted, precision=weights, weights=weights)

    def _released(
        self, pattern: Pattern, p: np.ndarray, start: Solution | None, bounds: Mapping[int, float], noise: Noise | None
    ) -> Solution:
        """Solve without the pins; and, if there is no other way, without holding any disturbance."""
        plain = self._plain(pattern.missing, p, bounds)
        loose = replace(pattern, entries=plain.entries, values=plain.values, pinned=_NONE)
        nlp = self.fit.nlp
        if pattern.held.size and pattern.pinned.size:
            try:
                holding = loose.fixing(pattern.held, nlp.x[pattern.held], nlp.n + nlp.m)
                return self.fit.solve_pattern(holding, p.copy(), start, noise)
            except SolveError:
                pass
        return self.fit.solve_pattern(replace(loose, free=plain.free, held=_NONE), p.copy(), start, noise)

    def _pushes(self, solution: Solution, columns: np.ndarray) -> bool:
        """Whether freeing these variables would improve the fit."""
        # Equation residuals shrink with the flows, so they push on a pin even when no bound is in the way.
        if not columns.size or (self.fit.auxiliary.size and not solution.active.inequalities.size):
            return False
        scaling = solution.active.bounds.scaling
        return bool(np.abs(solution.multipliers[columns] * scaling.items[columns]).max() > _PUSHING * scaling.objective)
