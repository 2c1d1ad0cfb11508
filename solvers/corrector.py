"""Newton's method on the KKT conditions, from a nearby solution.

It returns a point only after checking, at that point, that it is feasible and stationary, that every multiplier has
the right sign and that the curvature is positive: a strict local optimum. Otherwise it gives up, and soon.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dnrm2

from solvers.active_set import FREE, LOWER, UPPER, ActiveSet
from solvers.kkt import KktSystem

_TOLERANCE = 1e-7  # On the scaled residual and on the last step, which is still taken: the error left is its square.
_MAX_STEPS = 40
_SETTLED = 1e-2  # Steps this short give multipliers and violations good enough to change the active set on.
_GROWTH = 10.0  # Newton's path is seldom monotone, but a residual that grows by more than this is a step too long.
_WEAK = 1e-10  # A bound with a smaller multiplier is let go, so that the curvature is checked across it too.
_CONFLICT = 1e7  # A multiplier step this long means that the active constraints contradict each other.


class Corrector:
    """Attributes:
    steps: how many Newton steps the last call took.
    """

    def __init__(self, system: KktSystem) -> None:
        self.system = system
        self.steps = 0
        self._factored: ActiveSet | None = None
        self._loaded: ActiveSet | None = None

    def correct(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> tuple[np.ndarray, ActiveSet] | None:
        """The optimum for `p` near `y`, with its active set, or None."""
        system = self.system
        n, x, evaluate, solve = system.n, system.x, system.evaluate, system.solve
        system.p[:] = p
        system.y[:] = y
        last, y = y, system.y
        self._use(active)
        previous = math.inf
        for self.steps in range(1, _MAX_STEPS + 1):  # noqa: B020
            error = evaluate()
            if not error < _GROWTH * previous + _SETTLED:
                if previous == math.inf:
                    break
                y += last
                y *= 0.5
                continue

            verified = False
            if system.factors_cheaply or error < _TOLERANCE or error > 0.3 * previous or self._factored is not active:
                verified = system.factor()
                self._factored = active if verified else None
                if not verified and (error < _TOLERANCE or not self._convexify()):
                    break
            step = solve(system.residual)
            length = dnrm2(step, n)
            if active.inequalities.size and not dnrm2(step) < _CONFLICT * (1 + error):
                if (active := self._exchange(step)) is None:  # type: ignore[assignment]
                    break
                previous = math.inf
                continue

            change = self._wrong_side() if length < _SETTLED and error < _SETTLED else None
            last = y.copy()
            y -= step * active.scale
            previous = error
            if np.count_nonzero(x < active.x_floor) or np.count_nonzero(x > active.x_ceiling):
                change = self._stop_at_bound(last)
            if change:
                active = active.changed(*change)
                self._use(active)
                previous = max(error, 1.0)
            elif verified and length < _TOLERANCE and error < _TOLERANCE:
                return y.copy(), active
        self._factored = None
        return None

    def _use(self, active: ActiveSet) -> None:
        if active is not self._loaded:
            self.system.use(active)
            self._loaded = active
        if active.pinned.size:
            self.system.y[active.pinned] = active.pinned_at

    def _convexify(self) -> bool:
        """Add curvature until the step leads downhill, and not to a saddle."""
        return any(self.system.factor(shift) for shift in (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4))

    def _stop_at_bound(self, last: np.ndarray) -> tuple[int, int]:
        """Cut the step short at the first bound that it crosses."""
        system, active = self.system, self.system.active
        bounds, x = active.bounds, system.x
        crossed = np.flatnonzero((x < active.x_floor) | (x > active.x_ceiling))
        inside = np.minimum(np.maximum(x[crossed], bounds.lower[crossed]), bounds.upper[crossed])
        travel = x[crossed] - last[crossed]
        fractions = np.divide(inside - last[crossed], travel, out=np.zeros(len(crossed)), where=travel != 0)
        first = fractions.argmin()
        side = LOWER if x[crossed[first]] < inside[first] else UPPER
        if 0 <= fractions[first] < 1:
            system.y[:] = last + fractions[first] * (system.y - last)
        return int(crossed[first]), side

    def _wrong_side(self) -> tuple[int, int] | None:
        """The most violated constraint, to hold; or else the bound with the most wrong multiplier, to let go."""
        system, active = self.system, self.system.active
        rows = active.free_rows
        if rows.size:
            values = system.raw[rows]
            below, above = active.floor[rows] - values, values - active.ceiling[rows]
            violation = np.maximum(below, above) / active.bounds.scaling.items[rows]
            worst = violation.argmax()
            if not violation[worst] <= 0:
                return int(rows[worst]), LOWER if below[worst] > 0 else UPPER
        if active.inequalities.size:
            push = system.multipliers()[active.inequalities] * active.orientation
            worst = push.argmin()
            if not push[worst] > _WEAK:
                return int(active.inequalities[worst]), FREE
        return None

    def _exchange(self, step: np.ndarray) -> ActiveSet | None:
        """Resolve a conflict by letting go of the bound whose multiplier it drives to zero first."""
        system, active = self.system, self.system.active
        n, held = system.n, active.inequalities
        before, kept = system.multipliers()[held] * active.orientation, system.y[n:].copy()
        system.y[n:] -= (step * active.scale)[n:]
        system.evaluate()
        fall = before - system.multipliers()[held] * active.orientation
        system.y[n:] = kept
        falling = np.flatnonzero(fall > 1e-6 * np.abs(fall).max())
        if not falling.size:
            return None
        active = active.changed(int(held[falling[(before[falling] / fall[falling]).argmin()]]), FREE)
        self._use(active)
        return active
