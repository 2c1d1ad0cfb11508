"""The generalized likelihood ratio test with serial compensation (Narasimhan and Mah 1987), on arrays.

An error of size b with signature f adds b f to the misfit r. With d = f' P r and c = f' P f, its likeliest size is
d / c, and twice the log of the likelihood ratio is d^2 / c: a chi-square on one degree of freedom if b = 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rto.fitting.gross_errors import critical_value
from rto.fitting.linearization import WeightedLinearization

_TIED = 1e-7  # A hypothesis with less of its information left says the same as those accepted.
MOST_ERRORS = 200


@dataclass(frozen=True)
class Identified:
    """Attributes:
    groups: for each accepted hypothesis, those that fit equally well, itself first.
    statistics: the likelihood ratio of each when it was accepted, as a chi-square on one degree of freedom.
    sizes, sigmas: of the errors, estimated jointly.
    testable: by hypothesis, whether the readings could show it at all.
    """

    groups: list[list[int]]
    statistics: np.ndarray
    sizes: np.ndarray
    sigmas: np.ndarray
    testable: np.ndarray


def biases(linear: WeightedLinearization) -> sparse.csr_array:
    """The signature of a bias in each sensor. It is empty for one that is missing or exact."""
    count = linear.sensors
    noisy = linear.used[:count] & (linear.noise.sigmas[:count] > 0)
    return sparse.diags_array(1.0 * noisy, shape=(count, len(linear.used)), format="csr")


def identify(linear: WeightedLinearization, signatures: sparse.csr_array, alpha: float) -> Identified:
    """Accept the likeliest hypothesis, take its effect out of the others, and repeat until none is significant.

    Args:
        signatures: a row for each hypothesis, starting with `biases`.
    """
    first_scores, information = linear.signature_test(signatures)
    testable = linear.detects(signatures, information)
    scores, left, count = first_scores.copy(), information * testable, linear.sensors
    groups: list[list[int]] = []
    statistics, columns = [], np.zeros((len(scores), 0))
    while left.any() and len(groups) < MOST_ERRORS:
        ratios = np.divide(scores**2, left, out=np.zeros_like(left), where=left > 0)
        best = int(ratios.argmax())
        if ratios[best] <= critical_value(alpha, int(np.count_nonzero(left))) ** 2:
            break
        column = linear.signature_covariance(signatures, signatures[[best]])[:, 0] - columns @ columns[best]
        column /= math.sqrt(left[best])
        tied = (left > 0) & (left - column**2 <= _TIED * information)
        tied[best] = True
        # Meters fail more often than pipes, and a small bias, in sigmas, is likelier than a large one.
        meters = np.flatnonzero(tied[:count]).tolist()
        rank = {i: -round(math.log(left[i] * linear.noise.sigmas[i] ** 2), 6) for i in meters}
        groups.append(sorted(np.flatnonzero(tied).tolist(), key=lambda i: rank.get(i, math.inf)))
        statistics.append(ratios[best])
        scores -= column * scores[best] / column[best]
        left, columns = np.where(tied | (left == 0), 0.0, left - column**2), np.column_stack([columns, column])
    # The accepted rows of `columns` are a triangular root of their information matrix.
    accepted = [group[0] for group in groups]
    root = np.linalg.inv(columns[accepted])
    sizes, sigmas = root.T @ root @ first_scores[accepted], np.linalg.norm(root, axis=0)
    return Identified(groups, np.array(statistics), sizes, sigmas, testable)
