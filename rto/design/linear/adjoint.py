"""Derivatives of a few quantities in very many inputs, at one back-solve a quantity."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from solvers.sensitivity import Linearization

_WORKSPACE = 2_000_000  # Numbers in one block of back-solves.


def adjoint(
    linear: Linearization, of: sparse.csr_array, parameters: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of `of` @ x in these parameters, and in the bounds at which these items are held.

    The KKT matrix is symmetric, so its response to a load on x is the transpose of the response of x to everything.
    """
    nlp, change = linear.nlp, linear.unit_changes(parameters[:, None].tolist())
    drift, bounds = linear.drift(change), linear.held_moves(change)

    in_parameters, in_bounds = [], []
    for load in blocks(sparse.vstack([of.T, sparse.csr_array((nlp.m, of.shape[0]))], format="csc")):
        response = respond(linear, load)
        pulls = np.vstack([(load - linear.matrix @ response)[: nlp.n], response[nlp.n :]])
        in_parameters.append(bounds.T @ pulls - drift.T @ response)
        in_bounds.append(pulls[held])
    return np.hstack(in_parameters).T, np.hstack(in_bounds).T


def respond(linear: Linearization, load: np.ndarray) -> np.ndarray:
    """Solve the KKT system of the solution's active set for these right-hand sides."""
    return linear.respond(linear.solution.active, -load, np.zeros((2, *load.shape)))[0]


def blocks(columns: sparse.csc_array) -> Iterator[np.ndarray]:
    """The columns, as many at a time as fit the workspace."""
    width = max(1, _WORKSPACE // columns.shape[0])
    return (columns[:, j : j + width].toarray() for j in range(0, columns.shape[1], width))
