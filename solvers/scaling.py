"""Choose the units in which the solvers work, so that every variable and equation is of size one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix

from solvers.nlp import Nlp

_SMALLEST = 1e-4  # Below this share of its starting size, a value says nothing more about a variable's scale.
_VISIBLE = 1e-2  # Every variable gets at least this much influence on some equation.
_MOST_RAISED = 1e4  # The slope of a variable that enters nonlinearly may be small by accident, so limit its effect.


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


def scaling_at(nlp: Nlp, x: np.ndarray, p: np.ndarray, declared: np.ndarray) -> Scaling:
    """Scale by the values and derivatives at x, wherever the modeller has not declared a size."""
    n, m = nlp.n, nlp.m
    start = np.where(np.abs(nlp.x) > 0, np.abs(nlp.x), 1.0)
    jacobian = nlp.rows.jacobian
    rows, columns = jacobian.rows, jacobian.columns
    # Trace components along a column get one size, and not each its own: a jump between them would hide an equation.
    size = np.maximum(np.abs(x), _SMALLEST * start)
    alone = np.bincount(columns[rows < m], minlength=n) == 0
    size = np.where((np.abs(x) < size) & (alone | (x == nlp.x)), start, size)
    size = np.where(np.isnan(declared[:n]), size, declared[:n])

    slopes = np.nan_to_num(np.abs(jacobian.entries(x, p)), posinf=0.0)
    row_size = _largest(rows, slopes * size[columns], m + 1)
    # A variable that happens to be near zero, such as a duty, takes its size from the terms beside it.
    influence = _largest(columns, (rows < m) * slopes * size[columns] / row_size[rows], n)
    hessian, raised = nlp.rows.hessian, np.maximum(1.0, _VISIBLE / influence)
    curved = hessian.entries(x, p, np.append(np.linspace(1, 2, m), 0.0)) != 0
    nonlinear = np.concatenate([hessian.rows[curved], hessian.columns[curved]])
    raised[nonlinear] = np.minimum(raised[nonlinear], _MOST_RAISED)
    size = np.where(np.isnan(declared[:n]), size * raised, size)
    row_size = _largest(rows, slopes * size[columns], m + 1)

    # Near an optimum the gradient may vanish, and the curvature sets the objective's size.
    curvature = np.abs(hessian.entries(x, p, nlp.weights(np.zeros(m)))) * size[hessian.rows] * size[hessian.columns]
    curvature = curvature[np.isfinite(curvature) & (curvature > 0)]
    slope = (slopes * size[columns])[rows == m].max(initial=0.0)
    objective = max(slope, np.median(curvature) if curvature.size else 0.0) or 1.0
    return Scaling(np.concatenate([size, np.where(np.isnan(declared[n:]), row_size[:m], declared[n:])]), objective)


def _largest(index: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    """The largest value at each index, or one where there is none."""
    largest = np.zeros(length)
    np.maximum.at(largest, index, values)
    return np.where(largest > 0, largest, 1.0)
