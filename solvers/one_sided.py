"""The derivative of a solution in one direction, where the active set depends on the direction.

A bound that is met at no price may hold in one direction and come free in the other. Bounds that repeat each other
share their price in many ways, of which the direction picks one. Either way the derivative is the solution of a
quadratic program (Ralph and Dempe 1995), found here by holding and letting go of those bounds until none objects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from solvers.errors import SensitivityError
from solvers.linear_conditions import UNMOVED, LinearConditions, Response
from solvers.newton.active_set import FREE, LOWER, UPPER, ActiveSet

_MAX_CHANGES = 200
_AT_ONCE = 5  # After so many changes of the active set, only one item changes at a time, which cannot cycle.


def one_sided(linear: LinearConditions, change: sparse.csc_array) -> tuple[LinearConditions, Response] | None:
    """The response to one column of a change, and the conditions whose multipliers hold in that direction.

    None if no feasible point lies that way.
    """
    active = linear.solution.active
    for count in range(_MAX_CHANGES):
        drift, bounds = linear.forcing(change)
        response = linear.response(active, drift, bounds)
        if response.conflict[0]:
            if (shifted := _without_one(linear, active, response.pushes[:, 0])) is None:
                return None
            linear, active = shifted, shifted.solution.active
            continue
        below, above, pulling = objections(linear, active, response, bounds)[..., 0] > 0
        if not (items := np.flatnonzero(below | above | pulling)).size:
            return linear, response
        items = items if count < _AT_ONCE else items[:1]
        active = active.changed(items, np.select([below, above], [LOWER, UPPER], FREE)[items])
    raise SensitivityError("No sensitivity: the active set keeps changing. Solve again at the new value.")


def objections(linear: LinearConditions, active: ActiveSet, response: Response, bounds: np.ndarray) -> np.ndarray:
    """For each item and change, whether it crosses its lower bound, crosses its upper one, or pulls where it is held.

    1 if it does so under this change, -1 if it would under the opposite one, and else 0.
    """
    items = np.flatnonzero(linear.touching.any(axis=0))
    touching, moves = linear.touching[:, items, None], response.moves[items]
    size, orientation = active.bounds.scaling.items[items, None], active.orientation[items, None]
    crossing = np.stack([bounds[0, items] - moves, moves - bounds[1, items]]) / size
    crossing *= touching & (np.abs(crossing) > linear.still[items, None] * response.reach)
    pulling = -response.pushes[items] * orientation
    found = np.zeros((3, *response.moves.shape), dtype=np.int8)
    found[:, items] = np.sign([*crossing, pulling * (np.abs(pulling) > UNMOVED * response.reach)])
    return found


def _without_one(linear: LinearConditions, active: ActiveSet, pushes: np.ndarray) -> LinearConditions | None:
    """Shift the load between bounds that conflict, until one is not needed. None if all are."""
    n, scaling = linear.nlp.n, active.bounds.scaling
    falling = -pushes * active.orientation
    items = np.flatnonzero(falling > 1e-6 * np.abs(pushes * scaling.items).max() / scaling.objective)
    if not items.size:
        return None
    distances = np.maximum(linear.multipliers * active.orientation, 0.0)[items] / falling[items]
    active = active.changed(int(items[distances.argmin()]), FREE)
    multipliers = (linear.multipliers + distances.min() * pushes) * (active.side != FREE)
    y = np.concatenate([linear.solution.x, multipliers[n:]])
    return LinearConditions(replace(linear.solution, y=y, active=active))
