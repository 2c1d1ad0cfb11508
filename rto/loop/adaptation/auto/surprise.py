"""Why readings are not as expected: a change in a few inputs, a fault in a meter, or neither.

Each cause would push the whitened errors in a known direction. A cause's score is the errors' part along it, which is
standard normal while nothing is amiss (the generalized likelihood ratio test of Willsky and Jones 1976).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

_CHANCE = 1e-5  # That one test fires on sound readings.
SURPRISE = float(-ndtri(_CHANCE / 2))
_TIE = 6.0  # Causes whose squared scores are this close cannot be told apart.


@dataclass(frozen=True)
class Explanation:
    """Attributes:
    sizes: how large each cause would have to be. Zero for those that are not needed.
    count: how many are needed, with those that cannot be told apart counted as one.
    is_whole: whether nothing surprising is left.
    """

    sizes: np.ndarray
    count: int
    is_whole: bool


def scores(errors: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """For each column of causes. Both arrays may have a first axis over filters."""
    lengths = np.linalg.norm(causes, axis=-2)
    return np.einsum("...i,...ic->...c", errors, causes) / np.where(lengths > 0, lengths, np.inf)


def is_surprising(errors: np.ndarray, causes: np.ndarray) -> bool:
    return errors @ errors > chdtri(len(errors), _CHANCE) or np.abs(scores(errors, causes)).max() > SURPRISE


def explain(errors: np.ndarray, causes: np.ndarray, allowed: np.ndarray, most: int) -> Explanation:
    """Take the best of the allowed causes, one at a time, until nothing surprising is left."""
    sizes, lengths, count = np.zeros(causes.shape[1]), np.linalg.norm(causes, axis=0), 0
    while count < most and is_surprising(errors, causes):
        found = np.where(allowed, scores(errors, causes), 0.0)
        best = np.abs(found).argmax()
        if abs(found[best]) < 3:
            break
        tied = found**2 > found[best] ** 2 - _TIE
        sizes[tied] = found[tied] / np.linalg.norm(causes[:, tied], axis=0)
        unit = causes[:, best] / np.linalg.norm(causes[:, best])
        errors, causes = errors - unit * (unit @ errors), causes - np.outer(unit, unit @ causes)
        causes = causes * (np.linalg.norm(causes, axis=0) > 1e-6 * lengths)
        count += 1
    return Explanation(sizes, count, not is_surprising(errors, causes))
