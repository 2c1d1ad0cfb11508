"""Back-substitution solves as many equations as there are unknowns. Choose them, or check the user's choice."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from rto.fitting.classification import Classification
from rto.fitting.linearization import WeightedLinearization
from solvers.errors import InputError, listing

_MOST_EQUATIONS = 3000


def choose_equations(linear: WeightedLinearization, classes: Classification, x: np.ndarray) -> np.ndarray:
    """Whether to use each equation: in turn, the one that adds most to what the readings and the others settle."""
    terms = len(linear.noise.sigmas)
    chosen = np.zeros(len(linear.used) - terms, dtype=bool)
    if len(chosen) > _MOST_EQUATIONS:
        raise InputError(f"Back-substitution chooses among at most {_MOST_EQUATIONS} equations. Give equations=.")
    unknown = classes.free.copy()
    unknown[classes.pinned] = False
    slopes = linear.jacobian.toarray() * np.where(x == 0, 1.0, np.abs(x))
    slopes = (slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300))[:, unknown]
    _, sizes, directions = np.linalg.svd(slopes[:terms][classes.used[:terms]])
    if (unread := directions[np.count_nonzero(sizes > 1e-10) :]).size:
        chosen[qr(unread @ slopes[terms:].T, mode="r", pivoting=True)[1][: len(unread)]] = True
    return chosen


def check_equations(
    linear: WeightedLinearization, classes: Classification, tags: list[str], name: Callable[[int], str]
) -> None:
    """Raise unless the fit's equations are just enough for the unknowns in them."""
    terms, size = len(linear.noise.sigmas), len(classes.free)
    rule = "Back-substitution needs as many equations as unknowns"
    involved = np.bincount(linear.jacobian[terms:].indices, minlength=size) > 0
    if (unknown := np.flatnonzero(involved & ~linear.observable(sparse.eye_array(size, format="csr")))).size:
        absent = [tag for tag, missing in zip(tags, classes.missing, strict=True) if missing]
        raise InputError(
            f"{rule}, and its {len(linear.used) - terms} cannot determine "
            f"{listing(map(name, unknown.tolist()))}. "
            + (f"There is no reading of {listing(absent)}. " if absent else "")
            + 'Add to equations=, or use method="evm".'
        )
    if linear.redundancy:
        raise InputError(
            f'{rule}, but equations= has {linear.redundancy} too many. Remove some, or use method="least-squares".'
        )
