"""The estimator's derivatives in its readings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rto.design.linear.adjoint import adjoint, blocks, respond
from rto.design.linear.loop import Unusable
from rto.fitting.least_squares import LeastSquares
from rto.model.sensors import noise_of
from solvers.errors import listing
from solvers.sensitivity import Linearization
from solvers.solution import Solution

_MATTERS = 1e-6  # The relative move of a setpoint when an estimate doubles.

UNSEEN = "a change there goes unseen"


def estimator_gain(
    fit: LeastSquares, solution: Solution, of: sparse.csr_array, sizes: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The derivatives in the readings of the setpoints `of` @ x, which have these sizes; and reasons to doubt them.

    Raises `Unusable` if they depend on a parameter that the readings leave open.
    """
    count, p, pattern, faults = len(fit.sensors), solution.p, fit.classification(solution), []
    relative = fit.weighs_readings and noise_of(fit.sensors).relative.any()
    stuck = np.concatenate([pattern.pinned, pattern.held, solution.active.inequalities])
    in_p, in_bounds = adjoint(
        Linearization(solution), of, np.arange(fit.weights.entries.stop if relative else count), stuck
    )
    gain = in_p[:, :count].copy()
    if relative:  # A reading moves its own sigma, and so the weights.
        variances = fit.noise(p).sigmas ** 2
        slopes = noise_of(fit.sensors).relative ** 2 * p[:count] / np.where(variances > 0, variances, 1.0)
        for ends in fit.weights.pairs:
            np.subtract.at(gain.T, ends, (in_p[:, fit.weights.entries] * p[fit.weights.entries] * slopes[ends]).T)

    moves = np.abs(in_bounds) * solution.active.bounds.scaling.items[stuck] / sizes[:, None]
    matters = stuck[(moves > _MATTERS).any(axis=0)]

    def mattering(items: np.ndarray) -> str:
        return listing(map(fit.nlp.item_name, np.intersect1d(items, matters)))

    if names := mattering(pattern.pinned):
        raise Unusable("unobservable", f"The sensors cannot determine {names}, on which the setpoints depend.")
    if names := mattering(pattern.held):
        faults.append(f"The sensors cannot determine {names}, so {UNSEEN}. Price it as a scenario.")
    if names := mattering(solution.active.inequalities):
        faults.append(f"The fit ends on a bound of {names}. The linear figure takes it to stay there under noise.")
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
