"""The one test that a point must pass to be called a solution.

For the problem

    minimize f(x)  subject to  lower <= v <= upper,  where v = (x, g(x)) are the *items*,

let L = f + lambda'g be the Lagrangian, and give every item a multiplier, z = (-dL/dx, lambda). The first-order
conditions (Nocedal and Wright 2006, chapter 12) are then the same for each item:

    lower <= v <= upper,     z < 0 only if v = lower,     z > 0 only if v = upper.

For a variable between its bounds they say that L is stationary in it. They need no active set, so a wrong one cannot
mislead them.

No computed v or z is exact. Each is allowed an error, measured against its own terms at the point itself (Oettli and
Prager 1964). With the Jacobian J of g, the Hessian W of L, and absolute values taken entry by entry:

    error in x        e = RELATIVE |x| + min(|x|, ZERO)
    error in g        |J| e
    error in lambda   mu = NEGLIGIBLE * (the objective's largest term) / (|J| max(|x|, 1))
    error in dL/dx    RELATIVE (|df/dx| + |J|'|lambda|) + |W| e + |J|'mu + ZERO |f| / max(|x|, 1)

So a point that passes solves, exactly, a problem whose terms differ from the stated ones in the ninth digit. Neither
the start nor the solver's scaling enters. Derivatives do not show terms that cancel inside a formula, as in a smooth
minimum: an item that fails is therefore tried again with the round-off of its formula added.

Constraints that repeat each other can have huge multipliers of opposite signs, whose terms would excuse anything. So
the error in dL/dx, times |x|, must also stay below a small share of the objective's own largest term. And where the
factors show such constraints, the test is made again with the errors that the smallest multipliers would allow.

The second-order condition is that W is positive in every direction left free by the items that their multipliers hold.
It is read from the pivots of the KKT matrix, by whichever factorization took the last step.
"""

from __future__ import annotations

import numpy as np

from solvers.compile.matrix import Matrix, finite_or_zero
from solvers.compile.nlp import Nlp
from solvers.compile.round_off import round_off_of
from solvers.compile.scaling import ZERO
from solvers.linalg.indefinite import symmetric_product

RELATIVE = 1e-9
EXCUSABLE = 1e-5  # Of the objective's own largest term.
NEGLIGIBLE = 1e-16  # A constraint that is worth less than this share of the objective may have no multiplier.
_SLIGHT = 1e-2  # Of the round-off in a constraint.


class Certificate:
    """The first-order conditions of one problem."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp

    def passes(self, y: np.ndarray, p: np.ndarray, bounds: np.ndarray) -> bool:
        """Whether y, the variables followed by the constraints' multipliers, meets them within these bounds."""
        return not self.faults(y, p, bounds).any()

    def faults(self, y: np.ndarray, p: np.ndarray, bounds: np.ndarray, least: np.ndarray | None = None) -> np.ndarray:
        """Whether each item fails them. The `least` multipliers that would serve, if given, size the errors."""
        nlp = self._nlp
        x, weights = y[: nlp.n], nlp.weights(y[nlp.n :])
        with np.errstate(all="ignore"):
            rows = nlp.rows.values.vector(x, p)
            if not np.isfinite(rows[-1]):
                return np.ones(len(y), dtype=bool)
            values = np.concatenate([x, rows[:-1]])
            multipliers = np.zeros(len(y))
            if nlp.has_objective:
                multipliers = np.concatenate([-nlp.rows.gradient.vector(x, p, weights), weights[:-1]])
            error = _Errors(nlp, x, p, weights if least is None else nlp.weights(least), rows[-1])
            if least is not None:
                error.allow_for(weights)
            if not (met := _is_met(values, multipliers, bounds, error)).all():
                error.add_round_off()
                met = _is_met(values, multipliers, bounds, error)
        return ~met

    def is_swamped(self, x: np.ndarray, p: np.ndarray, bounds: np.ndarray) -> bool:
        """Whether round-off hides the terms of some constraint, as when a variable has run off to 1e17.

        An absent phase is lost in round-off too. But it takes that up by a move too short to change its slope.
        """
        nlp, rows, size, round_off = self._nlp, self._nlp.rows, np.abs(x), round_off_of(self._nlp)
        row, column, slopes = rows.jacobian.rows, rows.jacobian.columns, _magnitudes(rows.jacobian, x, p)
        noise = round_off.of_rows(x, p)
        terms = np.bincount(row, slopes * np.maximum(size, 1.0)[column], nlp.m + 1)
        if ((terms > 0) & (terms < noise))[:-1].any():
            return True
        slack = np.abs(rows.values.vector(x, p)[:-1] - bounds[:, nlp.n :]).min(axis=0)
        terms = np.bincount(row, slopes * size[column], nlp.m + 1)
        if not (noisy := (noise > EXCUSABLE * terms) & (np.append(slack, np.inf) <= noise)).any():
            return False

        # From here on each noisy row is measured in its own noise.
        weights = np.where(noisy, 1 / noise, 0.0)
        bends = _magnitudes(rows.hessian, x, p, weights) * (rows.hessian.rows == rows.hessian.columns)
        curvature = np.bincount(rows.hessian.rows, bends, nlp.n)[column]
        slope_noise, move = round_off.of_gradient(x, p, weights)[column], noise[row] / slopes
        cancels_itself = slope_noise * size[column] > _SLIGHT
        takes_it_up = move * (slope_noise + move * curvature) < _SLIGHT
        is_double_root = EXCUSABLE * curvature * size[column] ** 2 > 1
        caused = np.bincount(row, cancels_itself, nlp.m + 1) > 0
        excused = np.bincount(row, takes_it_up | is_double_root, nlp.m + 1) > 0
        return bool((noisy & caused & ~excused).any())


class _Errors:
    """The errors allowed at a point.

    Attributes:
        values, multipliers: in those of each item.
    """

    def __init__(self, nlp: Nlp, x: np.ndarray, p: np.ndarray, weights: np.ndarray, objective: float) -> None:
        self._nlp, self._point, size = nlp, (x, p, weights), np.abs(x)
        jacobian, hessian = nlp.rows.jacobian, nlp.rows.hessian  # The Jacobian's last row is the objective's.
        slopes = _magnitudes(jacobian, x, p)

        def by_row(sizes: np.ndarray) -> np.ndarray:
            return np.bincount(jacobian.rows, slopes * sizes[jacobian.columns], nlp.m + 1)

        def by_column(sizes: np.ndarray) -> np.ndarray:
            return np.bincount(jacobian.columns, slopes * sizes[jacobian.rows], nlp.n)

        in_x = RELATIVE * size + np.minimum(size, ZERO)
        self.values = np.concatenate([in_x, by_row(in_x)[:-1]])
        self.multipliers = np.zeros(len(self.values))
        if not nlp.has_objective:
            return

        half = _magnitudes(hessian, x, p, weights)
        bending, bending_error = (symmetric_product(half, hessian.rows, hessian.columns, v) for v in (size, in_x))
        is_objective = np.arange(nlp.m + 1) == nlp.m
        terms, own_terms = by_column(np.abs(weights)), by_column(is_objective)
        largest = (np.maximum(size, ZERO) * (terms + bending)).max()
        own_largest = (np.maximum(size, 1.0) * own_terms + size * bending).max()
        row_sizes = by_row(np.maximum(size, 1.0))
        in_weights = np.where((row_sizes > 0) & ~is_objective, NEGLIGIBLE * largest / row_sizes, 0.0)
        self._most = EXCUSABLE * own_largest / size
        plateau = ZERO * abs(objective) / np.maximum(size, 1.0)
        in_gradient = np.fmin(RELATIVE * terms + bending_error + by_column(in_weights) + plateau, self._most)
        self.multipliers = np.concatenate([in_gradient, in_weights[:-1]])

    def allow_for(self, weights: np.ndarray) -> None:
        """Take away what a gradient that was summed with these larger weights may have lost in its last digit."""
        jacobian, (x, p, _) = self._nlp.rows.jacobian, self._point
        terms = np.bincount(jacobian.columns, _magnitudes(jacobian, x, p) * np.abs(weights)[jacobian.rows], len(x))
        self.multipliers[: len(x)] -= np.finfo(float).eps * terms

    def add_round_off(self) -> None:
        n, round_off, (x, p, weights) = self._nlp.n, round_off_of(self._nlp), self._point
        self.values[n:] += round_off.of_rows(x, p)[:-1]
        if self._nlp.has_objective:
            self.multipliers[:n] = np.fmin(self.multipliers[:n] + round_off.of_gradient(x, p, weights), self._most)


def _is_met(values: np.ndarray, multipliers: np.ndarray, bounds: np.ndarray, error: _Errors) -> np.ndarray:
    """The conditions on each item, written so that NaN fails them."""
    above_lower, below_upper = values - bounds[0], bounds[1] - values
    return (
        (above_lower >= -error.values)
        & (below_upper >= -error.values)
        & ((multipliers >= -error.multipliers) | (above_lower <= error.values))
        & ((multipliers <= error.multipliers) | (below_upper <= error.values))
    )


def _magnitudes(matrix: Matrix, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Of its entries. An infinite slope, as of a square root at zero, excuses no error."""
    return finite_or_zero(np.abs(matrix.entries(x, p, weights)))
