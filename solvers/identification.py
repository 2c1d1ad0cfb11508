"""Tell which bounds are active where Ipopt ends. Every slack and every multiplier is still positive there.

A Newton step toward a barrier of zero would remove all the slack of an active bound, half that of a weakly active
one, and none of the others'. That test needs no scaling (El-Bakry, Tapia and Zhang 1994). If Ipopt has ended far from
its central path it can mislead, so comparisons of each scaled slack with its multiplier follow it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.ipopt import Attempt
from solvers.newton.active_set import EQUAL, FREE, LOWER, UPPER, ActiveSet, Bounds
from solvers.newton.sparse_kkt import SparseSystem

_REMOVED = 0.6  # The share of its slack that an active bound loses.
_BESIDE = 1e-2  # A scaled slack.
_LEAST = 1e-14  # Of a scaled slack or multiplier.


def likely_active_sets(nlp: Nlp, attempt: Attempt, p: np.ndarray, bounds: Bounds) -> Iterator[ActiveSet]:
    """The best guess first, and none twice."""
    size, values = bounds.scaling.items, nlp.item_values(attempt.x, p)
    slacks = np.stack([values - bounds.lower, bounds.upper - values]) / size
    pushes = attempt.multipliers * size / bounds.scaling.objective * nlp.has_objective
    pushed = bounds.active_set(np.sign(np.nan_to_num(pushes)).astype(np.int8)).side
    slack = np.abs(np.where(pushed == UPPER, slacks[1], slacks[0])) + _LEAST

    def guesses() -> Iterator[np.ndarray]:
        if np.isin(pushed, (LOWER, UPPER)).any():
            yield pushed * (_removed_shares(nlp, attempt, p, bounds, pushed, slack, np.abs(pushes)) > _REMOVED)
        # A trace component lies close to its bound without being held there, so the clear cases come first.
        for ratio in (1e-3, 1.0):
            lower, upper = np.maximum(slacks, 0.0)
            yield np.select([lower < -ratio * pushes, upper < ratio * pushes], [LOWER, UPPER])
        yield pushed * (slack < _BESIDE)  # As a concave cost leaves a variable, whose slope is infinite on the bound.

    tried = []
    for side in guesses():
        if (active := bounds.active_set(side.astype(np.int8))).side.tobytes() not in tried:
            tried.append(active.side.tobytes())
            yield active


def _removed_shares(
    nlp: Nlp, attempt: Attempt, p: np.ndarray, bounds: Bounds, side: np.ndarray, slack: np.ndarray, push: np.ndarray
) -> np.ndarray:
    """The share of each item's scaled slack, on this side, that the step would remove."""
    n, system = nlp.n, SparseSystem(nlp)
    is_row, is_bounded = np.arange(len(side)) >= n, np.isin(side, (LOWER, UPPER))
    # The barrier stiffens each bounded variable, and softens each inequality.
    barrier = ActiveSet(bounds, np.where(is_row | (side == EQUAL), side, FREE).astype(np.int8))
    stiffness = np.where(is_bounded, (push + _LEAST) / slack, 1.0)
    barrier.diagonal += is_bounded * np.where(is_row, -1 / stiffness, stiffness)
    system.load(np.concatenate([attempt.x, attempt.multipliers[n:]]), p, barrier)
    if not (np.isfinite(system.residual).all() and system.decompose(_LEAST)):
        return np.zeros(len(side))
    step = -system.solve(np.where(is_row & is_bounded, -side * slack, system.residual))
    return np.where(is_row, 1 + side * step / (push + _LEAST), side * step / slack)
