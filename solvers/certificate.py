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
the error in dL/dx, times |x|, must also stay below a small share of the objective's own largest term.

The second-order condition is that W is positive in every direction left free by the items that their multipliers hold.
It is read from the pivots of the KKT matrix, by whichever factorization took the last step.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from solvers.compile.nlp import Nlp
from solvers.compile.round_off import round_off_of
from solvers.compile.scaling import ZERO

RELATIVE = 1e-9
EXCUSABLE = 1e-5  # Of the objective's own largest term.
NEGLIGIBLE = 1e-16  # A constraint that is worth less than this share of the objective may have no multiplier.


class Certificate:
    """The first-order conditions of one problem."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp

    def passes(self, y: np.ndarray, p: np.ndarray, bounds: np.ndarray) -> bool:
        """Whether y, the variables followed by the constraints' multipliers, meets them within these bounds."""
        return not self.faults(y, p, bounds).any()

    def faults(self, y: np.ndarray, p: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Whether each item fails them."""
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
            error = _Errors(nlp, x, p, weights, rows[-1])
            if not (met := _is_met(values, multipliers, bounds, error)).all():
                error.add_round_off()
                met = _is_met(values, multipliers, bounds, error)
        return ~met

    def is_swamped(self, x: np.ndarray, p: np.ndarray) -> bool:
        """Whether round-off outweighs all the terms of some constraint, as when a variable has run off to 1e17."""
        terms = _magnitudes(self._nlp.rows.jacobian(x, p)) @ np.maximum(np.abs(x), 1.0)
        return bool(((terms > 0) & (terms < round_off_of(self._nlp).of_rows(x, p)))[:-1].any())


class _Errors:
    """The errors allowed at a point.

    Attributes:
        values, multipliers: in those of each item.
    """

    def __init__(self, nlp: Nlp, x: np.ndarray, p: np.ndarray, weights: np.ndarray, objective: float) -> None:
        self._nlp, self._point, size = nlp, (x, p, weights), np.abs(x)
        slopes = _magnitudes(nlp.rows.jacobian(x, p))  # Its last row is the objective's.
        in_x = RELATIVE * size + np.minimum(size, ZERO)
        self.values = np.concatenate([in_x, (slopes @ in_x)[:-1]])
        self.multipliers = np.zeros(len(self.values))
        if not nlp.has_objective:
            return

        half = _magnitudes(nlp.rows.hessian(x, p, weights))
        sizes = np.column_stack([size, in_x])
        bending, bending_error = (half @ sizes + half.T @ sizes - half.diagonal()[:, None] * sizes).T
        is_objective = np.arange(nlp.m + 1) == nlp.m
        terms, own_terms = np.stack([np.abs(weights), is_objective]) @ slopes
        largest = (np.maximum(size, ZERO) * (terms + bending)).max()
        own_largest = (np.maximum(size, 1.0) * own_terms + size * bending).max()
        row_sizes = slopes @ np.maximum(size, 1.0)
        in_weights = np.where((row_sizes > 0) & ~is_objective, NEGLIGIBLE * largest / row_sizes, 0.0)
        self._most = EXCUSABLE * own_largest / size
        plateau = ZERO * abs(objective) / np.maximum(size, 1.0)
        in_gradient = np.fmin(RELATIVE * terms + bending_error + in_weights @ slopes + plateau, self._most)
        self.multipliers = np.concatenate([in_gradient, in_weights[:-1]])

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


def _magnitudes(matrix: sparse.csr_array) -> sparse.csr_array:
    """An infinite slope, as of a square root at zero, excuses no error."""
    matrix.data = np.nan_to_num(np.abs(matrix.data), posinf=0.0, copy=False)
    return matrix
