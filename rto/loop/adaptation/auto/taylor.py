"""An unknown smooth function, held as its value, slopes and curvatures at the present setpoints.

When the setpoints move, the coefficients move with them by Taylor's formula, and grow less certain because the
curvature is itself a random walk along the way. Steps are in scales, and the function has slopes of order one.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from rto.loop.adaptation.quadratic import Quadratic

# The standard deviations of the second and third derivatives. A Gaussian kernel one scale long has 1.7 and 3.9.
_CURVATURE, _TWIST = 2.0, 3.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Taylor:
    """Args:
    size: the number of setpoints.
    most: the most coefficients. The mixed curvatures are the first to go, and then the pure ones.

    Attributes:
        count: of the coefficients: the value, the slopes, and then the curvatures.
        variances: of each, before any reading.
    """

    def __init__(self, size: int, most: int) -> None:
        every = list(combinations_with_replacement(range(size), 2))
        choices = (every, [(i, i) for i in range(size)])
        pairs = next((pairs for pairs in choices if 1 + size + len(pairs) <= most), [])
        self.size, self.count = size, 1 + size + len(pairs)
        self.slopes, self._curvatures = slice(1, 1 + size), slice(1 + size, None)
        self._is_whole = len(pairs) == len(every)
        self._bends = np.zeros((len(pairs), size, size))  # The Hessian that each curvature stands for.
        for bend, (i, j) in zip(self._bends, pairs, strict=True):
            bend[i, j] = bend[j, i] = 1.0
        self._firsts, self._seconds = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._halves = np.where(self._firsts == self._seconds, 0.5, 1.0)
        self.variances = np.append(np.ones(1 + size), np.full(len(pairs), _CURVATURE**2))

    def terms(self, steps: np.ndarray) -> np.ndarray:
        """What each coefficient (columns) adds to the value after each step (rows)."""
        terms = np.ones((len(steps), self.count))
        terms[:, self.slopes] = steps
        terms[:, self._curvatures] = steps[:, self._firsts] * steps[:, self._seconds] * self._halves
        return terms

    def shift(self, step: np.ndarray) -> np.ndarray:
        """The matrix that gives the coefficients after a step."""
        matrix = np.eye(self.count)
        matrix[0] = self.terms(step[None])[0]
        matrix[self.slopes, self._curvatures] = (self._bends @ step).T
        return matrix

    def shift_error(self, step: np.ndarray) -> np.ndarray:
        """The covariance of what `shift` leaves out."""
        length, error = np.linalg.norm(step), np.zeros((self.count, self.count))
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            rest = self.shift(node * step)
            bends, slopes = rest[:, self._curvatures], rest[:, self.slopes]
            error += weight * _TWIST**2 * length * bends @ bends.T
            if not self._is_whole:
                error += weight * (_CURVATURE * length) ** 2 * slopes @ slopes.T
        return error

    def remainder(self, steps: np.ndarray) -> np.ndarray:
        """The variance of what `terms` leaves out, near enough."""
        lengths = np.sqrt((steps**2).sum(axis=1))
        return _TWIST**2 * lengths**5 / 20 + (not self._is_whole) * _CURVATURE**2 * lengths**4 / 3

    def quadratic(self, coefficients: np.ndarray) -> Quadratic:
        """The functions that have a column of coefficients each."""
        hessians = np.einsum("cf,cij->fij", coefficients[self._curvatures], self._bends)
        return Quadratic(coefficients[0], coefficients[self.slopes].T, hessians)
