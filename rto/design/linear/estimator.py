"""The estimator's derivatives in its readings.

The readings are parameters of the fit, so these follow from its optimality conditions, by the adjoint method. They
hold for the fit's present active set, and count the way in which a relative sigma moves with its own reading.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rto.design.linear.adjoint import adjoint, blocks, respond
from rto.design.linear.loop import Unusable
from rto.fitting.least_squares import LeastSquares
from rto.model.sensors import noise_of
from solvers.errors import Notice, listing
from solvers.sensitivity import Linearization
from solvers.solution import Solution

_MATTERS = 1e-6  # The relative move of a setpoint when an estimate doubles.


def estimator_gain(
    fit: LeastSquares, solution: Solution, of: sparse.csr_array, sizes: np.ndarray
) -> tuple[np.ndarray, list[Notice]]:
    """The derivatives in the readings of the setpoints `of` @ x, which have these sizes; and reasons to doubt them.

    Raises `Unusable` if they depend on a parameter that the readings leave open.
    """
    count, p, classification = len(fit.sensors), solution.p, fit.classification(solution)
    weights, relative = fit.weights.entries, noise_of(fit.sensors).relative
    moves_weights = fit.weighs_readings and relative.any()
    stuck = np.concatenate([classification.pinned, classification.held, solution.active.inequalities])
    parameters = np.arange(weights.stop if moves_weights else count)
    in_p, in_bounds = adjoint(Linearization(solution), of, parameters, stuck)
    gain = in_p[:, :count].copy()
    if moves_weights:  # A reading moves its own sigma, and so the weights.
        variances = fit.noise(p).sigmas ** 2
        slopes = relative**2 * p[:count] / np.where(variances > 0, variances, 1.0)
        for ends in fit.weights.pairs:
            np.subtract.at(gain.T, ends, (in_p[:, weights] * p[weights] * slopes[ends]).T)

    moves = np.abs(in_bounds) * solution.active.bounds.scaling.items[stuck] / sizes[:, None]
    matters = stuck[(moves > _MATTERS).any(axis=0)]

    def mattering(items: np.ndarray) -> str:
        return listing(map(fit.nlp.item_name, np.intersect1d(items, matters)))

    if names := mattering(classification.pinned):
        raise Unusable("unobservable", f"The sensors cannot determine {names}, on which the setpoints depend.")
    faults = []
    if names := mattering(classification.held):
        words = f"The sensors cannot determine {names}, so a change there goes unseen. Price it as a scenario."
        faults.append(Notice("unseen-input", words))
    if names := mattering(solution.active.inequalities):
        words = f"The fit ends on a bound of {names}. The linear figure takes it to stay there under noise."
        faults.append(Notice("on-bound", words))
    return gain, faults


def criterion_derivatives(fit: LeastSquares, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Half the gradient and half the Hessian, in the readings, of the least value of the fit's criterion."""
    linear, nlp, count = Linearization(solution), fit.nlp, len(fit.sensors)
    x, p, weights = solution.x, solution.p, linear.system.weights
    direct = nlp.rows.parameter_jacobian(x, p)[:, :count]
    drift = linear.drift(linear.unit_changes([[i] for i in range(count)])).tocsc()
    hessian = -np.hstack([drift.T @ respond(linear, block) for block in blocks(drift)]) / 2
    if fit.method == "evm":  # Its objective holds the readings themselves; the other methods' only errors.
        upper = sparse.coo_array((p[fit.weights.entries], fit.weights.pairs), (count, count)).toarray()
        hessian += upper + np.triu(upper, 1).T
    return weights @ direct / 2, (hessian + hessian.T) / 2
