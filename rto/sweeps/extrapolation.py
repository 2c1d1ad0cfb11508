"""Guess each solution of a sweep from those just before it, which saves Newton steps.

With t_j the terms (1, d, d d') of an earlier point's offset d from the next one, and w_j = |d|^-4, the guess is the
constant of the weighted least-squares fit: y = e1' (T' W T + R)^-1 T' W Y, where R is a small ridge. All but Y
follows from the points, so every guess's weights are found before any point is solved.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from solvers.solution import Solution

_MOST_CURVED = 6  # Inputs. With more, a quadratic has too many terms, and a plane serves.
_MOST_INPUTS = 20
_MOST_LEVERAGE = 30.0  # A guess whose weights add up to more lies too far from the points that it rests on.


class Trend:
    """A local quadratic fit to the last few solutions. Its weights depend on the points alone.

    Args:
        points: a row of inputs for each solve, in the order of solving.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._last: Solution | None = None
        self._begin = self._end = 0
        spans = np.ptp(points, axis=0)
        points = points[:, spans > 0] / spans[spans > 0]
        count, inputs = points.shape
        first, second = np.triu_indices(inputs if inputs <= _MOST_CURVED else 0)
        self._window = window = 2 * (1 + inputs + len(first))
        self._weights, self._usable = np.zeros((0, window)), np.zeros(count, dtype=bool)
        if not 0 < inputs <= _MOST_INPUTS:
            return
        earlier = np.arange(count)[:, None] + np.arange(-window, 0)
        offsets = points[earlier.clip(0)] - points[:, None]
        distances = np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-9
        nearest = distances.min(axis=1, keepdims=True)
        offsets /= nearest
        terms = np.concatenate([np.ones_like(distances), offsets, offsets[..., first] * offsets[..., second]], axis=2)
        weighted = terms * (earlier >= 0)[..., None] * (nearest / distances) ** 4
        # The ridge drops the terms that the points do not determine, the curved ones first.
        ridge = np.diag(np.repeat([1e-12, 1e-8, 1e-5], [1, inputs, len(first)]))
        constant = np.linalg.solve(weighted.transpose(0, 2, 1) @ terms + ridge, np.eye(len(ridge), 1)[None])
        self._weights = (weighted @ constant)[..., 0]
        self._usable = np.abs(self._weights).sum(axis=1) < _MOST_LEVERAGE

    def start(self, ys: np.ndarray) -> Solution | None:
        """Where to start the solve that follows these solutions, if the last ones lie on one smooth piece."""
        i = len(ys)
        used = min(i, self._window)
        is_smooth = i == self._end and used <= i - self._begin
        if self._last is None or used < 2 or not is_smooth or not self._usable[i]:
            return None
        return replace(self._last, y=self._weights[i, -used:] @ ys[-used:])

    def add(self, i: int, solution: Solution) -> None:
        """Note the solution at point i. A failure before it, or another active set, begins a new piece."""
        if self._last is None or i != self._end or not solution.active.shares_matrix(self._last.active):
            self._begin = i
        self._last, self._end = solution, i + 1
