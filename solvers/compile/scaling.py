"""Choose the units in which the solvers work, so that every variable and equation is of size one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.compile.nlp import Nlp

_SMALLEST = 1e-4  # Below this share of its starting size, a value says nothing more about a variable's scale.
_VISIBLE = 1e-2  # Every variable gets at least this much influence on some equation.
_MOST_RAISED = 1e4  # The slope of a variable that enters nonlinearly may be small by accident, so limit its effect.
_SMALL = 1e-3  # A variable smaller than this may be the remainder of larger ones.
_REMAINDER = 1e5  # It is, if it moves by this many of its sizes.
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


def scaling_at(nlp: Nlp, x: np.ndarray, p: np.ndarray, declared: np.ndarray, solved: bool = False) -> Scaling:
    """Scale by the values and derivatives at x, wherever the modeller has not declared a size."""
    n, m, jacobian, hessian = nlp.n, nlp.m, nlp.rows.jacobian, nlp.rows.hessian
    rows, columns, undeclared = jacobian.rows, jacobian.columns, np.isnan(declared[:n])
    signed = np.nan_to_num(jacobian.entries(x, p), posinf=0.0, neginf=0.0)
    slopes = np.abs(signed)
    is_equation = np.append(np.equal(*nlp.bounds(p)[:, n:]), False)
    # The entries of equations that tie variables to each other.
    ties = (is_equation & (np.bincount(rows, minlength=m + 1) > 1))[rows]

    def row_sizes(size: np.ndarray) -> np.ndarray:
        return _largest(rows, slopes * size[columns], m + 1)

    # Trace components along a column get one size, and not each its own: a jump between them would hide an equation.
    start = np.where(np.abs(nlp.x) > 0, np.abs(nlp.x), 1.0)
    size = np.maximum(np.abs(x), _SMALLEST * start)
    untied = np.bincount(columns[ties], minlength=n) == 0
    size = np.where(undeclared, np.where((np.abs(x) < size) & (untied | (x == nlp.x)), start, size), declared[:n])

    # A variable that happens to be near zero, such as a duty, takes its size from the terms beside it.
    influence = _largest(columns, ties * slopes * size[columns] / row_sizes(size)[rows], n)
    raised = np.maximum(1.0, _VISIBLE / influence)
    curved = hessian.entries(x, p, np.append(np.linspace(1, 2, m), 0.0)) != 0
    nonlinear = np.concatenate([hessian.rows[curved], hessian.columns[curved]])
    raised[nonlinear] = np.minimum(raised[nonlinear], _MOST_RAISED)
    size = np.where(undeclared, size * raised, size)
    small = undeclared & (size < _SMALL)
    # Not for Ipopt's start, which would push such a variable far from its bound.
    # The probe cannot show more than about ten orders of magnitude at a time.
    for least in (_REMAINDER, 1e2, 1e2) if solved and n < _PROBED_BELOW and small.any() else ():
        scaled = signed * size[columns] / row_sizes(size)[rows]
        response = _response(sparse.csr_array((scaled, (rows, columns)), (m + 1, n))[np.flatnonzero(is_equation)])
        if not (small := small & (response > least)).any():
            break
        size = np.where(small, np.minimum(response * size, 1.0), size)

    # Near an optimum the gradient may vanish, and the curvature sets the objective's size.
    curvature = np.abs(hessian.entries(x, p, nlp.weights(np.zeros(m)))) * size[hessian.rows] * size[hessian.columns]
    curvature = curvature[np.isfinite(curvature) & (curvature > 0)]
    slope = (slopes * size[columns])[rows == m].max(initial=0.0)
    objective = max(slope, np.median(curvature) if curvature.size else 0.0) or 1.0
    row_size = np.where(np.isnan(declared[n:]), row_sizes(size)[:m], declared[n:])
    return Scaling(np.concatenate([size, row_size]), objective)


def _response(jacobian: sparse.csr_array) -> np.ndarray:
    """How many of its sizes each variable moves when every equation is off by its own size.

    A trace component moves by about its own value. The flow of an absent phase is as tiny, but is a difference of
    large terms: it moves by their size, and cannot be found to many digits of its own.
    """
    m, n = jacobian.shape
    loads = np.vstack([np.zeros((n, 3)), np.random.default_rng(0).normal(size=(m, 3))])
    blocks = [[sparse.eye_array(n), jacobian.T], [jacobian, -1e-20 * sparse.eye_array(m)]]
    try:
        return np.nan_to_num(np.abs(splu(sparse.block_array(blocks, format="csc")).solve(loads)[:n]).max(axis=1))
    except RuntimeError:  # Dependent equations.
        return np.ones(n)


def _largest(index: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    """The largest value at each index, or one where there is none."""
    largest = np.zeros(length)
    np.maximum.at(largest, index, values)
    return np.where(largest > 0, largest, 1.0)
