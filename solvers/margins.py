"""Bounds on which the model is undefined, as an outlet temperature Q / F is when the flow F is shut.

The optimum may lie on such a bound, where no point can pass the certificate. So the bound is moved inward by a margin
that is worth next to nothing, and the result says so.
"""

from __future__ import annotations

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.errors import Notice, listing
from solvers.newton.active_set import LOWER, UPPER, Bounds
from solvers.solution import Solution

WORTH = 1e-6  # What a margin costs before it is narrowed, as a share of the objective's size.
_APPROACHED = 1e-5  # A scaled distance from a bound.


def first_margins(
    nlp: Nlp, x: np.ndarray, p: np.ndarray, multipliers: np.ndarray, bounds: Bounds, size: np.ndarray
) -> np.ndarray:
    """How far to move each lower and upper bound, for a point x that Ipopt has driven toward some of them."""
    n, jacobian = nlp.n, nlp.rows.jacobian
    inward, pushes = np.array([[1.0], [-1.0]]), multipliers[:n]
    slack = inward * (x - bounds.values[:, :n])
    approached = (slack < _APPROACHED * size[:n]) & (inward * pushes < 0) & (bounds.lower < bounds.upper)[:n]
    on_bounds = np.select(list(approached), list(bounds.values[:, :n]), x)
    undefined = np.isin(np.arange(n), jacobian.columns[~np.isfinite(jacobian.entries(on_bounds, p))])
    margins = inward * np.maximum(WORTH * bounds.scaling.objective / np.abs(pushes), slack)
    return np.pad(np.where(approached & undefined, margins, 0.0), ((0, 0), (0, nlp.m)))


def margin_notices(solution: Solution) -> list[Notice]:
    """A warning that names each variable that a margin keeps off its bound."""
    nlp, active = solution.nlp, solution.active
    if not active.inequalities.size:
        return []
    stated = nlp.bounds(solution.p)
    if override := active.bounds.override:
        stated.reshape(-1)[override.entries] = override.values
    held = np.stack([active.side == LOWER, active.side == UPPER]) & (stated != active.bounds.values)
    sides, items = np.nonzero(held[:, : nlp.n])
    kept = [
        f"{nlp.item_name(item)} is kept {abs(solution.x[item] - stated[side, item]):.2g} from {stated[side, item]:g}"
        for side, item in zip(sides.tolist(), items.tolist(), strict=True)
    ]
    return [Notice("undefined-on-bound", f"The model is undefined on a bound, so {listing(kept)}.")] if kept else []
