"""The weights W of a fit's objective e' W e. They are data in p, so other sigmas or readings need no compiling.

For errors of readings, W = S^-1 C^-1 S^-1, with S their sigmas and C the correlation among those that are present.
For residuals of equations, W is one on the diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from rto.fitting.noise import Noise
from rto.fitting.terms import Terms


class ReadingWeights:
    """Args:
        linked: groups of sensors whose errors a `Noise` may correlate, if not those that the sensors state.

    Attributes:
        groups: of terms with correlated errors.
        pairs: the rows and columns of W's entries: the diagonal, and then the upper triangle of each group.
        entries: where those stand in p.
    """

    def __init__(self, terms: Terms, linked: Sequence[np.ndarray] | None = None) -> None:
        self._terms, self.groups = terms, terms.stated.groups
        if linked is not None:
            self.groups = [*linked, *(group for group in self.groups if group[0] >= len(terms.sensors))]
        pairs = [(i, i) for i in range(len(terms))]
        pairs += [pair for group in self.groups for pair in combinations(group.tolist(), 2)]
        self.pairs = tuple(np.array(pairs, dtype=int).T)
        self.entries = slice(len(terms), len(terms) + len(pairs))

    def precision(self, used: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        """The entries of W for sigmas of one, with only these terms in use."""
        count = len(self._terms)
        noisy = used[:count] & ~self._terms.exact
        diagonal, beside = noisy * 1.0, []
        if self.groups:
            first, second, values = noise.correlation if noise else self._terms.correlation
            upper = sparse.csr_array((values * (noisy[first] & noisy[second]), (first, second)), (count, count))
            order = np.concatenate(self.groups)
            upper, end = upper[order][:, order], 0
            for group in self.groups:
                span = slice(end, end := end + len(group))
                half = upper[span, span].toarray()
                inverse = np.linalg.inv(half + half.T + np.eye(len(group)))
                diagonal[group] *= inverse.diagonal()
                beside.append(inverse[np.triu_indices(len(group), 1)])
        return np.concatenate([diagonal, *beside])

    def values(self, precision: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """The entries of W."""
        sigmas = sigmas + self._terms.exact
        return precision / (sigmas[self.pairs[0]] * sigmas[self.pairs[1]])

    def slopes(self, p: np.ndarray, height: int) -> sparse.csc_array:
        """The derivatives of p (rows) in the readings (columns) through W: a reading moves its own relative sigma."""
        terms = self._terms
        variances = terms.noise(p).sigmas ** 2
        growth = terms.stated.relative**2 * p[: len(terms)] / np.where(variances > 0, variances, 1.0)
        growth[terms.is_idle(p[: len(terms)])] = 0.0
        rows = np.tile(np.arange(self.entries.start, self.entries.stop), 2)
        columns = np.concatenate(self.pairs)
        slopes = sparse.csc_array((-p[rows] * growth[columns], (rows, columns)), (height, len(terms)))
        return slopes[:, : len(terms.sensors)]


class EquationWeights:
    """The same for a method that takes the readings as exact, and weights all equations alike."""

    def __init__(self, terms: Terms, equations: int) -> None:
        self._terms, self.groups = terms, terms.stated.groups
        self.pairs = (np.arange(equations), np.arange(equations))
        self.entries = slice(len(terms), len(terms) + equations)

    def precision(self, used: np.ndarray, noise: Noise | None = None) -> np.ndarray:
        return np.ones(len(self.pairs[0]))

    def values(self, precision: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        return precision

    def slopes(self, p: np.ndarray, height: int) -> sparse.csc_array:
        return sparse.csc_array((height, len(self._terms.sensors)))
