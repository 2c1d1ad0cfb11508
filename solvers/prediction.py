"""Predict the optimum after a finite change, following the active set along the way."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from solvers.errors import SensitivityError
from solvers.linear_conditions import LinearConditions
from solvers.newton.active_set import FREE, LOWER, UPPER
from solvers.solution import Solution

_MAX_CHANGES = 200


def predict(linear: LinearConditions, change: np.ndarray) -> tuple[Solution, float]:
    """The first-order prediction of the solution, and its objective.

    The linearized conditions are those of a quadratic program. Its solution moves in a straight line until a bound is
    met or a multiplier reaches zero; there the active set changes, and the next straight piece begins.
    It does not move along a flat direction.
    """
    solution, nlp = linear.solution, linear.nlp
    n, active = nlp.n, solution.active
    size = active.bounds.scaling.items
    drift, bound_moves = linear.forcing(sparse.csc_array(change[:, None]))
    y, values, multipliers = solution.y.copy(), linear.values.copy(), linear.multipliers.copy()
    bounds, left = active.bounds.values.copy(), 1.0
    for _ in range(_MAX_CHANGES):
        response = linear.response(active, drift, bound_moves)
        step, moves, pushes = response.step[:, 0], response.moves[:, 0], response.pushes[:, 0]
        conflict = response.conflict[0]
        if response.tilted.any() and not conflict:
            jumping = linear.names(np.flatnonzero(response.tilted))
            raise SensitivityError(f"No prediction: the problem is flat along {jumping}, and would jump. Use solve().")
        # How much of the change it takes to meet a lower bound, to meet an upper bound, or to lose a multiplier.
        distance = np.full((3, len(y)), np.inf)
        held = active.inequalities
        distance[2, held] = _ratio((multipliers * active.orientation)[held], -(pushes * active.orientation)[held])
        if conflict:
            # Too many bounds are active. Shift the load between their multipliers until one is not needed.
            if np.isinf(distance.min()):
                raise SensitivityError("No prediction: to first order, this change makes the problem infeasible.")
            multipliers += distance.min() * pushes
            y[n:] = multipliers[n:]
        else:
            free = active.side == FREE
            distance[0, free] = _ratio((values - bounds[0]) / size, (bound_moves[0, :, 0] - moves) / size)[free]
            distance[1, free] = _ratio((bounds[1] - values) / size, (moves - bound_moves[1, :, 0]) / size)[free]
            length = min(distance.min(), left)
            for array, slope in ((y, step), (values, moves), (multipliers, pushes), (bounds, bound_moves[..., 0])):
                array += length * slope
            left -= length
            if left <= 0:
                break
        event, item = np.unravel_index(distance.argmin(), distance.shape)
        active = active.changed(int(item), (LOWER, UPPER, FREE)[event])
    else:
        raise SensitivityError("No prediction: the active set keeps changing. Solve again at the new values.")
    if (bounds[0] > bounds[1] + 1e-9 * size).any():
        raise SensitivityError("No prediction: this change makes bounds cross, so the problem is infeasible.")

    predicted = Solution(nlp, solution.p + change[: len(nlp.p)], y, active, "prediction", 0)
    # The Lagrangian corrects the objective for what the predicted point misses the curved constraints by.
    rows = predicted.rows
    return predicted, float(rows[-1] + nlp.sign * y[n:] @ (rows[:-1] - values[n:]))


def _ratio(room: np.ndarray, rate: np.ndarray) -> np.ndarray:
    closing = rate > 1e-11 * max(np.abs(rate).max(initial=0.0), 1e-3)
    return np.divide(np.maximum(room, 0.0), rate, out=np.full(len(room), np.inf), where=closing)
