"""Give an active set the scaling of a point that is a solution, or nearly one."""

from __future__ import annotations

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.compile.scaling import scaling_at, sizes_by_curvature, sizes_by_value
from solvers.margins import on_margins
from solvers.newton.active_set import ActiveSet

_PRICED = 1e-2  # The scaled multiplier of a variable on a margin.


class Rescaler:
    """Sizes that are given or returned have an entry for each item, which is NaN where they say nothing."""

    def __init__(self, nlp: Nlp, declared: np.ndarray) -> None:
        self._nlp, self._declared = nlp, declared

    def at(self, y: np.ndarray, active: ActiveSet, p: np.ndarray, sizes: np.ndarray | None = None) -> ActiveSet:
        """Scaled at y, but with any of these `sizes` in place of those found there."""
        nlp, x, held = self._nlp, y[: self._nlp.n], on_margins(active)
        given = self._declared if sizes is None else np.fmax(sizes, self._declared)
        scaling = scaling_at(nlp, x, p, given, solved=True, held=held)
        if held.any():  # A margin is no measure of its variable, whose price must stay in sight.
            priced = _PRICED * scaling.objective / np.abs(nlp.rows.gradient.vector(x, p, nlp.weights(y[nlp.n :])))
            scaling.items[: nlp.n] = np.where(held & np.isfinite(priced), priced, scaling.items[: nlp.n])
        return active.bounds.scaled(scaling).active_set(active.side)

    def by_curvature(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> np.ndarray:
        """Larger sizes for the variables whose curvature this scaling hides."""
        return self._of_items(sizes_by_curvature(self._nlp, y[: self._nlp.n], p, active.bounds.scaling))

    def by_value(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> np.ndarray:
        """Smaller sizes for the variables whose curvature hides that of the others."""
        return self._of_items(sizes_by_value(self._nlp, y[: self._nlp.n], p, active.bounds.scaling))

    def _of_items(self, sizes: np.ndarray) -> np.ndarray:
        return np.append(sizes, np.full(self._nlp.m, np.nan))
