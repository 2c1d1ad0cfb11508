"""Derivatives of a few quantities in very many inputs, at one back-solve a quantity."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from solvers.active_set import FREE, UPPER
from solvers.sensitivity import Linearization


def adjoint(linear: Linearization, of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of `of` @ x in every parameter, and in the bound at which each item is held.

    The KKT matrix is symmetric, so its response to a load on x is the transpose of the response of x to everything.
    """
    nlp, solution = linear.nlp, linear.solution
    x, p, active = solution.x, solution.p, solution.active
    load = np.vstack([of.T, np.zeros((nlp.m, len(of)))])
    response = respond(linear, load)
    in_bounds = np.vstack([(load - linear.matrix @ response)[: nlp.n], response[nlp.n :]])
    in_bounds[active.side == FREE] = 0.0

    mixed = nlp.rows.mixed_hessian(x, p, linear.system.weights)
    drift = sparse.vstack([mixed, nlp.rows.parameter_jacobian(x, p)[: nlp.m]])
    entries = np.arange(len(response)) + len(response) * (active.side == UPPER)
    follows = ~np.isin(entries, active.bounds.override.entries if active.bounds.override else [])
    in_p = nlp.bound_jacobian(p)[entries].T @ (in_bounds * follows[:, None]) - drift.T @ response
    return in_p.T, in_bounds.T


def respond(linear: Linearization, load: np.ndarray) -> np.ndarray:
    """Solve the KKT system of the solution's active set for these right-hand sides."""
    return linear.respond(linear.solution.active, -load, np.zeros((2, *load.shape)))[0]
