"""What the plant's limits cost.

Along a limit that the optimizer rides, loss is second order, with the curvature of the Lagrangian. Across it, loss is
first order: backing off by d costs d times the limit's price.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy.linalg import null_space

from rto.design.linear.loop import Limits
from rto.design.linear.response import Response
from rto.model.case import Case
from rto.model.flowsheet import view_of
from rto.model.names import Component
from rto.problems.optimization import Economics
from rto.problems.program import SIDES
from solvers.errors import InputError
from solvers.newton.active_set import LOWER, UPPER
from solvers.solution import Solution

# An item of the plant's optimization, and its side.
Bound = tuple[int, int]


def ridden_bounds(
    case: Case, economics: Economics, optimum: Solution, tightening: np.ndarray
) -> dict[Bound, np.ndarray]:
    """The plant's twin of each bound that holds the model's optimum, and that bound's column of `tightening`."""
    names, ridden = view_of(case.plant).names, {}
    for item, moves in zip(optimum.active.inequalities.tolist(), tightening.T, strict=True):
        name = optimum.nlp.item_name(item)
        with suppress(InputError):
            twin = economics.item(names.find(case.aliases.get(name, name), "input"))
            if twin is not None:
                ridden[twin, int(optimum.active.side[item])] = moves
    return ridden


def priced_limits(
    economics: Economics, best: Solution, plant: Response, gradient: np.ndarray, ridden: Mapping[Bound, np.ndarray]
) -> tuple[Limits, list[Component], np.ndarray]:
    """The plant's limits and ridden bounds, with their expressions and their multipliers in its loss.

    Args:
        economics, best: the plant's optimization, and its solution.
        plant, gradient: the plant where the loop settles, and the derivatives of its loss in the setpoints.
        ridden: how the settled setpoints follow each bound that the optimizer rides.
    """
    nlp, (lower, upper) = economics.nlp, best.active.bounds.values
    value = {LOWER: lower, UPPER: upper}
    own = [(item, side) for item in range(economics.first_limit, len(lower)) for side in value]
    found = [
        (i, side) for i, side in dict.fromkeys([*own, *ridden]) if lower[i] < upper[i] and np.isfinite(value[side][i])
    ]
    if not found:
        none = np.zeros(0)
        return Limits([], none, np.zeros((0, len(gradient))), none, none, none > 0), [], none
    items, sides = np.array(found).T
    bodies = [plant.body(nlp, item) for item in items]
    excess = sides * (plant.values(bodies) - [value[side][item] for item, side in found])
    gains = sides[:, None] * plant.gains(bodies)
    floors = 1e-7 * best.active.bounds.scaling.items[items]
    excess[np.abs(excess) < floors] = 0.0

    # Move the ridden bounds so that the plant backs away from one of them alone, and see what that costs.
    rides = np.array([bound in ridden for bound in found])
    prices = np.full(len(found), np.nan)
    if rides.any():
        moves = np.array([ridden[bound] for bound in found if bound in ridden]).T * floors[rides]
        effects = gains[rides] @ moves / floors[rides, None]
        prices[rides] = -np.linalg.lstsq(effects.T, gradient @ moves)[0] / floors[rides]
    two_sided = (items < nlp.n) | np.isfinite(upper - lower)[items]
    names = [
        nlp.item_name(i) + SIDES[side == UPPER] * both
        for (i, side), both in zip(found, two_sided.tolist(), strict=True)
    ]
    return Limits(names, excess, gains, prices, floors, items < nlp.n), bodies, sides * np.nan_to_num(prices)


def along_limits(limits: Limits, hessian: np.ndarray) -> np.ndarray:
    """The curvature of the loss against the best operation that leaves the ridden limits' values as they are."""
    hessian = (hessian + hessian.T) / 2
    normals = limits.gains[np.isfinite(limits.prices)]
    if not len(normals):
        return hessian
    size = 1 / np.sqrt(np.where(np.diag(hessian) == 0, 1.0, np.abs(np.diag(hessian))))
    normals = normals * size
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    tangents = size[:, None] * null_space(normals / np.where(lengths > 0, lengths, 1.0), 1e-9)
    bent = hessian @ tangents
    return bent @ np.linalg.pinv(tangents.T @ bent) @ bent.T
