"""Derivatives of a few quantities in very many inputs, at one back-solve a quantity: the adjoint method.

At a solution the optimality conditions F(y, p) = 0 hold, with the KKT matrix K = dF/dy. A quantity c'y then has the
derivatives -c' K^-1 dF/dp. K is symmetric, so one solve of K z = c gives them in every parameter, as -z' dF/dp.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from solvers.errors import SensitivityError
from solvers.linalg.blocks import column_blocks
from solvers.sensitivity import Linearization


def adjoint(
    linear: Linearization, of: sparse.csr_array, parameters: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of `of` @ x in these parameters, and in the bounds at which these items are held."""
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
    """Solve the KKT system of the solution's active set for these right-hand sides.

    A flat direction, such as the temperature of an idle line, does no harm unless they have a part along it.
    """
    response = linear.response(linear.solution.active, -load, np.zeros((2, *load.shape)))
    if response.tilted.any():
        raise SensitivityError(f"No sensitivity. {linear.flat_message()}")
    return response.step


def blocks(columns: sparse.csc_array) -> Iterator[np.ndarray]:
    """The columns, as many at a time as fit the workspace."""
    height, count = columns.shape
    return (columns[:, block].toarray() for block in column_blocks(count, height))
