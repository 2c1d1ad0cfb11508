"""Choose the units in which the solvers work, so that every variable and equation is of size one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.compile.matrix import finite_or_zero
from solvers.compile.nlp import Nlp
from solvers.compile.round_off import round_off_of
from solvers.linalg.draws import normal_draws

ZERO = 1e-20  # A smaller variable may stand for zero.
_SMALLEST = 1e-4  # Below this share of its starting size, a value says nothing more about a variable's scale.
_UNSEEN = 1e-10  # And below this share, nothing about the scale of the terms beside it.
_VISIBLE = 1e-2  # Every variable gets at least this much influence on some equation.
_MOST_RAISED = 1e4  # The slope of a variable that enters nonlinearly may be small by accident, so limit its effect.
_RESOLVED = 1e-9  # A row whose terms cancel, as in a smooth minimum, is sized so that its round-off is below this.
_SMALL = 1e-3  # A variable smaller than this may be the remainder of larger ones.
_REMAINDER = 1e5  # It is, if it moves by this many of its sizes.
_MIDDLING, _PROBES = 1e2, 4
_PROBED_BELOW = 20_000  # Variables. In larger problems that probe costs as much as a solve.


@dataclass(frozen=True, eq=False)
class Scaling:
    """The typical size of each item, and of the objective."""

    items: np.ndarray
    objective: float = 1.0


def declared_sizes(nlp: Nlp) -> np.ndarray:
    """The sizes that `scaling_factor` suffixes give the items, and NaN where there is none.

    As in Pyomo, a suffix counts for what its block contains, an outer block overrules an inner one, and a member's
    factor overrules that of its indexed component.
    """
    found: dict[int, list[Suffix]] = {id(None): []}

    def suffixes(block: Any) -> list[Suffix]:
        if id(block) not in found:
            own = block.component("scaling_factor")
            found[id(block)] = suffixes(block.parent_block()) + (
                [own] if isinstance(own, Suffix) and own.active else []
            )
        return found[id(block)]

    sizes = np.full(nlp.n + nlp.m, np.nan)
    for i, item in enumerate([*nlp.variables, *nlp.constraints]):
        if above := suffixes(item.parent_block()):
            factors = (suffix.get(key) for key in (item, item.parent_component()) for suffix in above)
            sizes[i] = next((1 / abs(factor) for factor in factors if factor and np.isfinite(factor)), np.nan)
    return sizes


def scaling_at(
    nlp: Nlp, x: np.ndarray, p: np.ndarray, declared: np.ndarray, solved: bool = False, held: np.ndarray | None = None
) -> Scaling:
    """Scale by the values and derivatives at x, wherever the modeller has not declared a size.

    If x is `solved`, its terms are the real ones, and overrule what the initial values suggest. The slopes in variables
    marked as `held` do not count.
    """
    n, terms = nlp.n, _Terms(nlp, x, p, np.zeros(nlp.n, dtype=bool) if held is None else held)
    if solved:
        terms.least = round_off_of(nlp).of_rows(x, p) / _RESOLVED
    undeclared = np.isnan(declared[:n])
    size = np.where(undeclared, terms.own_sizes(solved), declared[:n])
    size = np.where(undeclared, np.minimum(terms.made_visible(size), np.maximum(terms.greatest, np.abs(x))), size)
    # Not for Ipopt's start, which would push such a variable far from its bound.
    if solved and n < _PROBED_BELOW:
        size = terms.with_remainders(size, undeclared & (size < _SMALL))
    row_sizes = np.where(np.isnan(declared[n:]), terms.row_sizes(size)[:-1], declared[n:])
    return Scaling(np.concatenate([size, row_sizes]), terms.objective_size(size))


def sizes_by_curvature(nlp: Nlp, x: np.ndarray, p: np.ndarray, scaling: Scaling) -> np.ndarray:
    """Larger sizes for the variables whose own hide their curvature in the objective, and NaN for the others.

    A variable that starts at 1e-12, and ends near zero, shows its size in no other way. A curvature that is small by
    accident, as that of x**4 near zero, is another one at the new size, and does not count.
    """
    here = _own_curvature(nlp, x, p)
    hidden = (here > 0) & (here * scaling.items[: nlp.n] ** 2 < _UNSEEN * scaling.objective)
    if not hidden.any():
        return np.full(nlp.n, np.nan)
    size = np.where(hidden, _VISIBLE * np.sqrt(scaling.objective / np.where(hidden, here, 1.0)), 0.0)
    return np.where(hidden & (np.abs(_own_curvature(nlp, x + size, p) - here) < 0.5 * here), size, np.nan)


def sizes_by_value(nlp: Nlp, x: np.ndarray, p: np.ndarray, scaling: Scaling) -> np.ndarray:
    """Their values, for the variables whose much larger sizes inflate the objective's; and NaN for the others.

    A variable gets such a size if it has next to no slope in its only equation, or has started far away.
    """
    curvature, size = _own_curvature(nlp, x, p), scaling.items[: nlp.n]
    inflates = (curvature * size**2 > _VISIBLE * scaling.objective) & (np.abs(x) < _VISIBLE * size)
    return np.where(inflates & (np.abs(x) > _SMALLEST**2 * size), np.abs(x), np.nan)


def _own_curvature(nlp: Nlp, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The objective's second derivative in each variable."""
    hessian = nlp.rows.hessian
    bends = finite_or_zero(hessian.entries(x, p, nlp.weights(np.zeros(nlp.m))))
    return np.bincount(hessian.rows, bends * (hessian.rows == hessian.columns), nlp.n)


class _Terms:
    """The slopes of the rows at a point, of which the objective is the last. A *term* is a slope times a size."""

    def __init__(self, nlp: Nlp, x: np.ndarray, p: np.ndarray, held: np.ndarray) -> None:
        self.nlp, self.x, self.p = nlp, x, p
        jacobian, hessian, bounds = nlp.rows.jacobian, nlp.rows.hessian, nlp.bounds(p)
        self.least = np.zeros(nlp.m + 1)  # Of each row's size.
        self.rows, self.columns = jacobian.rows, jacobian.columns
        self.signed = finite_or_zero(jacobian.entries(x, p)) * ~held[self.columns]
        self.slopes = np.abs(self.signed)
        self.is_equation = np.append(np.equal(*bounds[:, nlp.n :]), False)
        # The entries of equations that tie variables to each other.
        self.ties = (self.is_equation & (np.bincount(self.rows, minlength=nlp.m + 1) > 1))[self.rows]
        greatest = np.abs(bounds[:, : nlp.n]).max(axis=0)
        self.greatest = np.where(greatest > 0, greatest, np.inf)
        # The objective's curvature in each variable or, if it is all products of two, in each pair.
        bends = finite_or_zero(np.abs(hessian.entries(x, p, nlp.weights(np.zeros(nlp.m)))))
        bends *= ~(held[hessian.rows] | held[hessian.columns])
        diagonal = (hessian.rows == hessian.columns) & (bends > 0)
        kept = diagonal if diagonal.any() else bends > 0
        self.bends, self.bent = bends[kept], (hessian.rows[kept], hessian.columns[kept])

    def row_sizes(self, size: np.ndarray) -> np.ndarray:
        return np.maximum(_largest(self.rows, self.slopes * size[self.columns], self.nlp.m + 1, 1.0), self.least)

    def objective_size(self, size: np.ndarray) -> float:
        """Near an optimum the gradient may vanish, and the curvature sets the size."""
        slope = (self.slopes * size[self.columns])[self.rows == self.nlp.m].max(initial=0.0)
        curvature = self.bends * size[self.bent[0]] * size[self.bent[1]]
        return float(max(slope, np.median(curvature) if curvature.size else 0.0)) or 1.0

    def own_sizes(self, solved: bool) -> np.ndarray:
        """Each variable's value, unless that is too near zero to show its size."""
        nlp, value = self.nlp, np.where(np.abs(self.x) > ZERO, np.abs(self.x), 0.0)
        start = np.where(np.abs(nlp.x) > ZERO, np.abs(nlp.x), 1.0)
        if solved:  # A shut flow that started at 1e-12 is no trace.
            start = np.where(value == 0, np.maximum(start, 1.0), start)
        untied = np.bincount(self.columns[self.ties], minlength=nlp.n) == 0
        # Trace components along a column get one size, and not each its own: a jump would hide an equation.
        least = np.where(untied | (self.x == nlp.x), start, _SMALLEST * start)
        size = np.where(value < _SMALLEST * start, least, value)
        if not solved:
            return size
        shown = np.where(value > _UNSEEN * start, value, 0.0)
        near, far = self._rivalling(shown)
        visible = np.minimum(_VISIBLE * near, _MOST_RAISED * np.where(value > _SMALLEST * start, value, start))
        return np.maximum(value, np.where(untied & np.isfinite(near), visible, np.minimum(size, far)))

    def made_visible(self, size: np.ndarray) -> np.ndarray:
        """A variable that happens to be near zero, such as a duty, takes its size from the terms beside it."""
        nlp, hessian = self.nlp, self.nlp.rows.hessian
        shares = self.ties * self.slopes * size[self.columns] / self.row_sizes(size)[self.rows]
        raised = np.maximum(1.0, _VISIBLE / _largest(self.columns, shares, nlp.n, 1.0))
        if (raised > _MOST_RAISED).any():
            curved = hessian.entries(self.x, self.p, np.append(np.linspace(1, 2, nlp.m), 0.0)) != 0
            nonlinear = np.concatenate([hessian.rows[curved], hessian.columns[curved]])
            raised[nonlinear] = np.minimum(raised[nonlinear], _MOST_RAISED)
        return size * raised

    def with_remainders(self, size: np.ndarray, small: np.ndarray) -> np.ndarray:
        """Raise those of the small variables that are differences of large terms."""
        # The probe shows about ten orders of magnitude at a time, and understates a response beyond those. So a
        # middling response counts too, if it grows large once the variable has been raised by that much.
        raised, is_remainder = size, np.zeros(len(size), dtype=bool)
        kept = self.is_equation[self.rows]
        equations = np.cumsum(self.is_equation)[self.rows[kept]] - 1
        for _ in range(_PROBES if small.any() else 0):
            scaled = self.signed * raised[self.columns] / self.row_sizes(raised)[self.rows]
            response = _response(scaled[kept], equations, self.columns[kept], self.is_equation.sum(), len(size))
            if not (small := small & (response > _MIDDLING)).any():
                break
            is_remainder |= small & (response > _REMAINDER)
            raised = np.where(small, np.minimum(response * raised, 1.0), raised)
        return np.where(is_remainder, raised, size)

    def _rivalling(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size at which each variable would rival the largest term of some row, and of all; infinite if none."""
        n, m, (first, second) = self.nlp.n, self.nlp.m, self.bent
        largest = _largest(self.rows, self.slopes * value[self.columns], m + 1, 0.0)
        largest[:m] = np.maximum(largest, self.least * (largest > 0))[:m]
        largest[m] = max(largest[m], (self.bends * value[first] * value[second]).max(initial=0.0))
        with np.errstate(all="ignore"):
            shares = finite_or_zero(self.slopes / largest[self.rows])
            shares[shares > 1 / ZERO] = 0.0  # A row whose terms have all decayed shows no size.
            by_curvature = finite_or_zero(np.sqrt(self.bends / largest[m])) * (first == second)
            own = self.rows == m
            in_objective = _largest(np.append(self.columns[own], first), np.append(shares[own], by_curvature), n, 0.0)
            columns, shares = np.append(self.columns[~own], np.arange(n)), np.append(shares[~own], in_objective)
            sizes = finite_or_zero(1 / shares)
            return 1 / _largest(columns, shares, n, 0.0), _largest(columns, sizes, n, np.inf)


def _response(slopes: np.ndarray, rows: np.ndarray, columns: np.ndarray, m: int, n: int) -> np.ndarray:
    """How many of its sizes each variable moves when every equation is off by its own size.

    A trace component moves by about its own value. The flow of an absent phase is as tiny, but is a difference of
    large terms: it moves by their size, and cannot be found to many digits of its own.
    """
    loads, everyone = np.vstack([np.zeros((n, 3)), normal_draws(m, 3)]), np.arange(n + m)
    # The matrix [I J'; J 0], with a shift.
    entries = np.concatenate([np.where(everyone < n, 1.0, -1e-20), slopes, slopes])
    places = np.concatenate([everyone, n + rows, columns]), np.concatenate([everyone, columns, n + rows])
    try:
        found = np.nan_to_num(np.abs(splu(sparse.csc_array((entries, places))).solve(loads)))
    except RuntimeError:  # Dependent equations.
        return np.ones(n)
    # The shift keeps the multipliers near 1e20 at most. Far larger ones show dependent equations too, and only noise.
    return found[:n].max(axis=1) if found[n:].max(initial=0.0) < 1e24 else np.ones(n)


def _largest(index: np.ndarray, values: np.ndarray, length: int, default: float) -> np.ndarray:
    """The largest value at each index, or the default where there is none above zero."""
    largest = np.zeros(length)
    np.maximum.at(largest, index, values)
    return np.where(largest > 0, largest, default)
