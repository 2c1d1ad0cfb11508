"""Bounds on which the model is undefined, as an outlet temperature Q / F is when the flow F is shut.

The optimum may lie on such a bound, where no point can pass the certificate. So the bound is moved inward by a margin,
and the result says so. A margin d with the multiplier z is *worth* |z| d. It is narrowed until that is lost in the
round-off of the objective's largest term, or at least lies in its ninth digit.

The objective may have no other term. The margin then stays where round-off allows no narrower one, provided that its
worth falls as it narrows. At a pole, such as that of -1 / F, it rises, and there is no optimum.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from solvers.certificate import EXCUSABLE, RELATIVE
from solvers.compile.matrix import finite_or_zero
from solvers.compile.nlp import Nlp
from solvers.compile.round_off import round_off_of
from solvers.compile.scaling import ZERO
from solvers.errors import Notice, listing
from solvers.newton.active_set import LOWER, UPPER, ActiveSet
from solvers.solution import Solution

_WORTHLESS = 1e-13  # Of the objective's largest term.
_NARROWING = 1e-2  # The share of a margin that is left after one move toward the bound.
_NARROWEST = 1e3 * ZERO  # So that no margin is ever taken for zero.
_MOST_MOVES = 20

Stationary = tuple[np.ndarray, ActiveSet]  # y, and the active set on which it meets the first-order conditions.


def with_first_margins(nlp: Nlp, x: np.ndarray, p: np.ndarray, active: ActiveSet) -> ActiveSet | None:
    """Hold variables short of the bounds on which the model is undefined, at their distance in x. None if it is not."""
    n, bounds, jacobian = nlp.n, active.bounds, nlp.rows.jacobian
    held = _held(active) & (bounds.values == bounds.stated)
    on_bounds = np.where(held.any(axis=0)[:n], active.at[:n], x)
    undefined = np.zeros(len(active.side), dtype=bool)
    undefined[jacobian.columns[~np.isfinite(jacobian.entries(on_bounds, p))]] = True
    distance = np.pad(np.abs(x - on_bounds), (0, nlp.m))  # Ipopt may end a little outside.
    if not (moved := held & undefined & (distance > 0) & (distance < bounds.upper - bounds.lower)).any():
        return None
    margins = np.where(moved, np.outer([1, -1], distance), 0.0)
    return bounds.narrowed(bounds.values + margins).active_set(active.side)


def with_least_margins(
    nlp: Nlp, point: Stationary, p: np.ndarray, follow: Callable[[np.ndarray, ActiveSet], Stationary | None]
) -> Stationary | None:
    """Move the point toward its bounds until its margins may stay. `follow` solves from a y on other margins."""
    for _ in range(_MOST_MOVES):
        y, active = point
        if not active.bounds.has_margins or margins_stand(nlp, y, p, active):
            return point
        if _has_idle_margin(active):
            if not (without := follow(y, _moved(active, 1.0))):
                return None
            point = without
            continue
        if (_widths(active) > RELATIVE * np.abs(y[: nlp.n]) + _NARROWEST).any():
            if not (nearer := follow(y, _moved(active, _NARROWING))):
                return point if margins_stand(nlp, y, p, active, RELATIVE) else None
            if not _drowns(nlp, y[: nlp.n], nearer[0][: nlp.n], p):
                point = nearer
                continue
        wider = follow(y, _moved(active, 1 / _NARROWING))
        return point if wider and _worth(nlp, y, p, active) < 0.9 * _worth(nlp, wider[0], p, wider[1]) else None
    return None


def margins_stand(nlp: Nlp, y: np.ndarray, p: np.ndarray, active: ActiveSet, share: float = _WORTHLESS) -> bool:
    """Whether each margin holds its variable, and together they are worth at most this share of the largest term."""
    if _has_idle_margin(active):
        return False
    hessian, alone = nlp.rows.hessian, nlp.weights(np.zeros(nlp.m))
    x, size = y[: nlp.n], np.abs(y[: nlp.n]) * ~on_margins(active)
    slopes = finite_or_zero(nlp.rows.gradient.vector(x, p, alone)) * size
    bends = finite_or_zero(hessian.entries(x, p, alone)) * size[hessian.rows] * size[hessian.columns]
    return _worth(nlp, y, p, active) <= share * np.abs(np.append(slopes, bends)).max()


def on_margins(active: ActiveSet) -> np.ndarray:
    """Whether each variable is held on a margin."""
    at_lower, at_upper = _held_on_margins(active)
    return (at_lower | at_upper)[: active.bounds.n]


def margin_notices(solution: Solution) -> list[Notice]:
    """A warning that names each variable that a margin keeps off its bound."""
    active = solution.active
    if not active.bounds.has_margins:
        return []
    stated = _stated_at(active)
    kept = [
        f"{solution.nlp.item_name(item)} is kept {abs(solution.x[item] - stated[item]):.2g} from {stated[item]:g}"
        for item in np.flatnonzero(on_margins(active)).tolist()
    ]
    return [Notice("undefined-on-bound", f"The model is undefined on a bound, so {listing(kept)}.")] if kept else []


def _held(active: ActiveSet) -> np.ndarray:
    return np.stack([active.side == LOWER, active.side == UPPER])


def _held_on_margins(active: ActiveSet) -> np.ndarray:
    return _held(active) & (active.bounds.values != active.bounds.stated)


def _stated_at(active: ActiveSet) -> np.ndarray:
    """The stated bound on the side where each item is held."""
    lower, upper = active.bounds.stated
    return np.asarray(np.where(active.side == UPPER, upper, lower))


def _has_idle_margin(active: ActiveSet) -> bool:
    return bool(((active.bounds.values != active.bounds.stated) & ~_held(active)).any())


def _moved(active: ActiveSet, factor: float) -> ActiveSet:
    """With each margin that holds its variable so many times as wide, and without the others."""
    bounds = active.bounds
    values = bounds.values if factor == 1 else bounds.stated + factor * (bounds.values - bounds.stated)
    return bounds.narrowed(np.where(_held_on_margins(active), values, bounds.stated)).active_set(active.side)


def _widths(active: ActiveSet) -> np.ndarray:
    """Of the margin that holds each variable; zero if none does."""
    return np.where(on_margins(active), np.abs(active.at - _stated_at(active))[: active.bounds.n], 0.0)


def _worth(nlp: Nlp, y: np.ndarray, p: np.ndarray, active: ActiveSet) -> float:
    held, prices = on_margins(active), nlp.rows.gradient.vector(y[: nlp.n], p, nlp.weights(y[nlp.n :]))
    return float(np.abs(prices[held]) @ _widths(active)[held])


def _drowns(nlp: Nlp, x: np.ndarray, nearer: np.ndarray, p: np.ndarray) -> bool:
    """Whether round-off grows on the way until it hides a row's steady terms, as in y = (1 - exp(-F)) / F.

    Or whether a variable that shrinks with the margin, as Q does in Q / F, comes to stand for zero.
    """
    if ((np.abs(x) > 10 * ZERO) & (np.abs(nearer) <= 10 * ZERO) & (nearer != 0)).any():
        return True
    jacobian = nlp.rows.jacobian
    before, after = (round_off_of(nlp).of_rows(at, p) for at in (x, nearer))
    old, new = (np.abs(jacobian.entries(at, p) * at[jacobian.columns]) for at in (x, nearer))
    steady = np.bincount(jacobian.rows, np.where(new < 10 * old, new, 0.0), nlp.m + 1)
    return bool((after > np.maximum(10 * before, EXCUSABLE * steady)).any())
