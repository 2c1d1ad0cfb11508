"""Tell a strict optimum from a flat one, and both from a saddle, at a point that passes the certificate.

The pivots of the KKT matrix show whether the curvature is positive. Where there is next to none they cannot tell x**4
from x**3, so the objective is then tried a short way along the flattest direction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from solvers.linalg.draws import normal_draws
from solvers.newton.active_set import FREE, LOWER, UPPER, ActiveSet
from solvers.newton.sparse_kkt import SparseSystem
from solvers.rescaling import Rescaler
from solvers.solution import Solution

# All in scaled terms.
SHIFT = 1e-10  # The curvature that is added where there is none.
CLOSE = 1e-7  # A smaller residual or slack may be round-off.
LEEWAY = 1e-9  # How far past a bound a step may lead, since an absent phase lies closer to zero than a step is right.
WEAK = 1e-10  # A bound with a smaller multiplier is let go, so that the curvature is checked across it too.
PROBE = 1e-2  # How far to look for a lower point, where the curvature leaves a doubt.

QUICK = 10  # More steps than this on one active set show a singular point, which may be an inflection.


@dataclass(frozen=True)
class Polished:
    """A point that meets the first-order conditions, and what its curvature shows.

    Attributes:
        strict: whether the curvature is positive.
        saddle: whether it is negative in a direction that nothing blocks, or a lower point lies beside it.
        escape: for a saddle, or a point that may be one, an x from which to look for a lower point.
    """

    y: np.ndarray
    active: ActiveSet
    strict: bool
    saddle: bool = False
    escape: np.ndarray | None = None


def flat_variables(solution: Solution) -> np.ndarray:
    """Whether each variable may move along a flat direction."""
    system, n = SparseSystem(solution.nlp), solution.nlp.n
    system.load(solution.y, solution.p, solution.active)
    return ~(np.abs(system.flattest(1)[:n, 0]) < CLOSE) if system.decompose(SHIFT) else np.ones(n, dtype=bool)


class CurvatureTest:
    def __init__(self, system: SparseSystem, sizes: Rescaler) -> None:
        self._nlp, self._system, self._sizes = system.nlp, system, sizes

    def judge(self, y: np.ndarray, held: ActiveSet, p: np.ndarray, steps: int) -> Polished:
        """In the scaling of the point itself, which Newton's method has reached in so many `steps`."""
        system, n = self._system, self._nlp.n
        active, strict = self._without_weak(y, rescaled := self._sizes.at(y, held, p), p)
        if self._nlp.has_objective and not strict:  # It may seem flat only in these sizes.
            smaller = self._sizes.by_value(y, rescaled, p)
            if np.isfinite(smaller).any():
                active, strict = self._without_weak(y, rescaled := self._sizes.at(y, held, p, smaller), p)
            if not strict and np.isfinite(larger := self._sizes.by_curvature(y, rescaled, p)).any():
                active, strict = self._without_weak(y, self._sizes.at(y, held, p, np.fmax(smaller, larger)), p)
        if not self._nlp.has_objective or (strict and steps <= QUICK):
            return Polished(y, active, strict)
        if strict or system.is_semidefinite():
            lower = self._lower_point(y, active, p)
            return Polished(y, active, strict, saddle=lower is not None, escape=lower)

        # Negative curvature does no harm if it leads out of bounds that the point merely touches, as for x y at 0.
        size, bounds = active.bounds.scaling.items, active.bounds.values
        values = self._nlp.item_values(y[:n], p)
        touching = np.abs(values - bounds) < CLOSE * size
        system.use(active.bounds.active_set(np.select(list(touching), [LOWER, UPPER]).astype(np.int8)))
        nudge = PROBE * normal_draws(n, 1)[:, 0] * size[:n]
        return Polished(y, active, False, saddle=not system.is_semidefinite(), escape=y[:n] + nudge)

    def _without_weak(self, y: np.ndarray, held: ActiveSet, p: np.ndarray) -> tuple[ActiveSet, bool]:
        """The active set less the bounds that do not push, and whether the curvature is positive on it."""
        system = self._system
        system.load(y, p, held)
        weak = held.inequalities[(system.multipliers() * held.orientation)[held.inequalities] <= WEAK]
        system.use(held.changed(weak, FREE) if weak.size else held)
        return system.active, system.factor()

    def _lower_point(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> np.ndarray | None:
        """A better x along the flattest directions, as x**3 has beside zero; or None if there seems to be none."""
        system, nlp, bounds = self._system, self._nlp, active.bounds
        n, size = nlp.n, bounds.scaling.items
        if not system.decompose(SHIFT):
            return None
        direction, weights = system.flattest(1)[:n, 0] * size[:n], nlp.weights(y[n:])

        def lagrangian(x: np.ndarray) -> float:
            return weights @ (nlp.rows.values.vector(x, p) - np.append(active.target[n:], 0.0))

        level = lagrangian(y[:n])
        level -= 1e-10 * bounds.scaling.objective + 1e-13 * abs(level)
        for sign in (1, -1):
            trial = y.copy()
            trial[:n] = np.clip(y[:n] + sign * PROBE * direction, *bounds.values[:, :n])
            for _ in range(3 if nlp.m else 0):  # Back onto the held constraints.
                system.load(trial, p, active)
                system.residual[:n] = 0.0
                trial[:n] -= (system.solve(system.residual) * active.scale)[:n]
            values = nlp.item_values(trial[:n], p)
            feasible = np.abs(np.clip(values, *bounds.values) - values) < LEEWAY * size
            if feasible.all() and lagrangian(trial[:n]) < level:
                return trial[:n]
        return None
