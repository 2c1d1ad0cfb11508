"""Back-substitution solves as many equations as there are unknowns. Choose them, or check the user's choice."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from rto.fitting.linearization import WeightedLinearization
from solvers.errors import InputError, listing

if TYPE_CHECKING:
    from rto.fitting.missing_readings import Classification

_MOST_EQUATIONS = 3000


def choose_equations(linear: WeightedLinearization, pattern: Classification, x: np.ndarray) -> np.ndarray:
    """Whether to use each equation: in turn, the one that adds most to what the readings and the others settle."""
    terms, chosen = len(linear.fit.terms), np.zeros(len(linear.fit.equations), dtype=bool)
    if len(chosen) > _MOST_EQUATIONS:
        raise InputError(f"Back-substitution chooses among at most {_MOST_EQUATIONS} equations. Give equations=.")
    unknown = pattern.free.copy()
    unknown[pattern.pinned] = False
    slopes = linear.jacobian.toarray() * np.where(x == 0, 1.0, np.abs(x))
    slopes = (slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300))[:, unknown]
    _, sizes, directions = np.linalg.svd(slopes[:terms][pattern.used[:terms]])
    if (unread := directions[np.count_nonzero(sizes > 1e-10) :]).size:
        chosen[qr(unread @ slopes[terms:].T, mode="r", pivoting=True)[1][: len(unread)]] = True
    return chosen


def check_equations(linear: WeightedLinearization, pattern: Classification) -> None:
    """Raise unless the fit's equations are just enough for the unknowns in them."""
    fit, size, rule = linear.fit, len(pattern.free), "Back-substitution needs as many equations as unknowns"
    involved = np.bincount(linear.jacobian[len(fit.terms) :].indices, minlength=size) > 0
    if (unknown := np.flatnonzero(involved & ~linear.observable(sparse.eye_array(size, format="csr")))).size:
        absent = [tag for tag, missing in zip(fit.sensors.tags, pattern.missing, strict=True) if missing]
        raise InputError(
            f"{rule}, and its {len(fit.equations)} cannot determine "
            f"{listing(map(fit.nlp.item_name, unknown.tolist()))}. "
            + (f"There is no reading of {listing(absent)}. " if absent else "")
            + 'Add to equations=, or use method="evm".'
        )
    if linear.redundancy:
        raise InputError(
            f'{rule}, but equations= has {linear.redundancy} too many. Remove some, or use method="least-squares".'
        )
