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
from solvers.newton.active_set import FREE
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
    stuck = np.concatenate([classification.pinned, classification.held, solution.active.inequalities])
    rows = fit.weights.entries.stop if fit.terms.relative else count
    in_p, in_bounds = adjoint(Linearization(solution), of, np.arange(rows), stuck)
    gain = in_p[:, :count] + in_p @ fit.weights.slopes(p, rows) if fit.terms.relative else in_p

    moves = np.abs(in_bounds) * solution.active.bounds.scaling.items[stuck] / sizes[:, None]
    matters = stuck[(moves > _MATTERS).any(axis=0)]
    if matters.size and (idle := fit.idle_inputs(solution)) is not None:
        # These act on the fit only through a flow of zero, so any effect but a direct one is round-off.
        matters = np.setdiff1d(matters, idle[abs(of[:, idle]).sum(axis=0) == 0])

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
    if names := _near_bounds(fit, solution, (np.abs(gain) / sizes[:, None]).max(axis=0)):
        words = f"The fit cuts off the noise of {names} at a bound, and the linear figure does not. Simulate to check."
        faults.append(Notice("noise-cut-off", words))
    return gain, faults


def _near_bounds(fit: LeastSquares, solution: Solution, effects: np.ndarray) -> str:
    """The free variables on a bound whose readings are noisy and matter. `effects` are those on the setpoints."""
    columns, meters = fit.roles.measured, fit.roles.meters
    sigmas = noise_of(fit.sensors).sigmas(solution.p[: len(effects)])
    bounds = solution.active.bounds
    gaps = np.abs(bounds.values[:, columns] - solution.x[columns]).min(axis=0)
    touching = (gaps < _MATTERS * bounds.scaling.items[columns]) & (solution.active.side[columns] == FREE)
    return listing(map(fit.nlp.item_name, columns[touching & ((effects * sigmas)[meters] > _MATTERS)]))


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
