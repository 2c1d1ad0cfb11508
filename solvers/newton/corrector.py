"""Newton's method on the KKT conditions, from a nearby solution.

It returns only a point that passes `solvers.certificate`: a strict local optimum. Otherwise it gives up, and soon.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dnrm2

from solvers.certificate import TOLERANCE, is_converged, is_pushed, is_within
from solvers.newton.active_set import APPROACH, FREE, LOWER, SETTLED, UPPER, ActiveSet
from solvers.newton.kkt import KktSystem

_MAX_STEPS = 40
_MAX_RETREATS = 3  # Needing to halve more steps than this means that the start is too far away.
_GROWTH = 10.0  # Newton's path is seldom monotone, but a violation that grows by more than this is a step too long.
_STALE = 0.25  # Old factors serve while each step is shorter than this share of the one before.
_MISSED = 0.05  # A step that leaves this share of the violation comes from too soft a matrix.
_NEAR_ZERO = 0.02  # Of a variable's scale.
_CONFLICT = 1e7  # No real step in the multipliers is this long.
_SHIFTS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4)
_FEW = 2  # One change of the active set at a time is safest, but a plant with more than these needs them together.
_LONGEST = 0.5  # Of a step that rests on added curvature.

Change = tuple[np.ndarray | int, np.ndarray | int]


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
        n, x = system.n, system.x
        system.p[:] = p
        system.y[:] = y
        last, y = y, system.y
        if not system.has_objective:
            y[n:] = 0.0
        system.relax()
        self._use(active)
        allowed = length = math.inf
        stepped, settled, stalls, retreats = False, False, 0, 0
        for self.steps in range(1, _MAX_STEPS + 1):
            error = system.evaluate()
            violation = dnrm2(system.residual, len(y) - n, n) if len(y) > n else 0.0
            if not (violation < allowed and error < math.inf):
                if self.steps == 1 or (retreats := retreats + 1) > _MAX_RETREATS:
                    break
                y += last
                y *= 0.5
                continue

            verified = False
            step = self._chord_step(active, error, length)
            if step is None:
                verified = system.factor()
                self._factored = active if verified else None
                if not verified and (error < TOLERANCE or not any(map(system.factor, _SHIFTS))):
                    break
                step = system.solve(system.residual)
                if violation > TOLERANCE and dnrm2(step) * system.dual_shift > _MISSED * violation:
                    system.stiffen(100)
                elif violation < SETTLED**2 and dnrm2(step, n) > _STALE * length:  # Round-off hides the curvature.
                    system.stiffen(0.1)
            length = dnrm2(step, n)
            if active.inequalities.size and self._is_conflict(dnrm2(step), error, violation):
                if (active := self._exchange(step)) is None:  # type: ignore[assignment]
                    break
                allowed, length, stepped = math.inf, math.inf, False
                continue

            solved = verified and is_converged(length) and is_converged(error)
            if solved and not system.is_met(step):
                solved, stalls = False, stalls + 1
                if stalls > 3:
                    break
            # The multipliers mean something only after a whole step with this active set.
            was_settled, settled = settled, stepped and length < SETTLED and violation < SETTLED
            change = self._wrong_side() if solved or (settled and (verified or not was_settled)) else None
            if self._factored is None and length > _LONGEST:
                step *= _LONGEST / length
            if not system.has_objective:
                step[n:] = 0.0
            last = y.copy()
            y -= step * active.scale
            allowed, stepped = _GROWTH * violation + (0.1 if self.steps > 1 else 1.0), True
            if change:  # A constraint that is about to be held may be far from met.
                allowed = math.inf
            floor, ceiling = (active.floor[:n], active.ceiling[:n]) if solved else active.loose
            if np.count_nonzero(crossed := ~is_within(x, floor, ceiling)):
                change, solved, stepped = self._stop_at_bound(last, np.flatnonzero(crossed)) or change, False, False
            if change:
                active = active.changed(*change)
                self._use(active)
                allowed, length, stepped = max(allowed, 1.0), math.inf, False
            elif solved:
                return y.copy(), active
        self._factored = None
        return None

    def balanced(self, x: np.ndarray, active: ActiveSet, p: np.ndarray) -> np.ndarray:
        """This x, followed by the multipliers that come closest to making it stationary."""
        system, y = self.system, np.append(x, np.zeros(len(active.side) - len(x)))
        self.forget()
        system.load(y, p, active)
        system.residual[len(x) :] = 0.0
        if system.has_objective and (system.factor(1.0) or system.factor(1e4)):
            y[len(x) :] -= (system.solve(system.residual) * active.scale)[len(x) :]
        return y

    def forget(self) -> None:
        """Drop the factors, to free their memory or because someone else will use the system."""
        self.system.release()
        self._factored = self._loaded = None

    def _use(self, active: ActiveSet) -> None:
        if active is not self._loaded:
            self._factored = active if active.shares_matrix(self._factored) else None
            self.system.use(active)
            self._loaded = active
        if active.pinned.size:
            self.system.y[active.pinned] = active.pinned_at

    def _chord_step(self, active: ActiveSet, error: float, previous: float) -> np.ndarray | None:
        """The step that the old factors give, while it gains fast and the point is not yet ready to be verified."""
        system = self.system
        if system.factors_cheaply or self._factored is not active:
            return None
        step = system.solve(system.residual)
        length = dnrm2(step, system.n)
        return step if length < _STALE * previous and max(length, error) > TOLERANCE else None

    def _is_conflict(self, reach: float, error: float, violation: float) -> bool:
        """Whether the multipliers run away, as they do when the active constraints contradict each other."""
        return not reach < min(_CONFLICT * (1 + error), max(1e-5, 0.1 * violation) / self.system.dual_shift)

    def _stop_at_bound(self, last: np.ndarray, crossed: np.ndarray) -> Change | None:
        """Cut the step short at the first bound that it crosses, or hold them all if there are many."""
        system, active = self.system, self.system.active
        bounds, x = active.bounds, system.x
        inside = np.minimum(np.maximum(x[crossed], bounds.lower[crossed]), bounds.upper[crossed])
        travel = x[crossed] - last[crossed]
        fractions = np.divide(inside - last[crossed], travel, out=np.zeros(len(crossed)), where=travel != 0)
        if len(crossed) > _FEW and self.steps < _MAX_STEPS / 2 and inside.all():
            return crossed, np.where(x[crossed] < inside, LOWER, UPPER)
        first = fractions.argmin()
        item, fraction = int(crossed[first]), fractions[first]
        side = LOWER if x[item] < inside[first] else UPPER
        # A flow or a fraction of zero wipes out the terms that it multiplies, so go there only when driven again.
        wary = inside[first] == 0 and fraction > 0 and abs(last[item]) > _NEAR_ZERO * bounds.scaling.items[item]
        if 0 <= fraction < 1:
            system.y[:] = last + fraction * (APPROACH if wary else 1.0) * (system.y - last)
        return None if wary else (item, side)

    def _wrong_side(self) -> Change | None:
        """The violated constraints, to hold; or else the bounds whose multipliers have the wrong sign, to let go."""
        system, active = self.system, self.system.active
        rows = active.free_rows
        if rows.size:
            values = system.row_values(rows)
            below, above = active.floor[rows] - values, values - active.ceiling[rows]
            outside = ~is_within(values, active.floor[rows], active.ceiling[rows])
            worst = self._worst(outside, np.maximum(below, above) / active.bounds.scaling.items[rows])
            if worst.size:
                # The members of one constraint, such as a limit on every tray, are usually met by holding the worst.
                families = [id(system.nlp.constraints[row - system.n].parent_component()) for row in rows[worst]]
                worst = worst[np.unique(families, return_index=True)[1]]
                return rows[worst], np.where(below[worst] > 0, LOWER, UPPER)
        if active.inequalities.size:
            pushes = (system.multipliers() * active.orientation)[active.inequalities]
            worst = self._worst(~is_pushed(pushes), -pushes)
            if worst.size:
                return active.inequalities[worst], FREE
        return None

    def _worst(self, fails: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Where to change the active set, worst first."""
        wrong = np.flatnonzero(fails)
        wrong = wrong[np.argsort(-amounts[wrong])]
        return wrong if len(wrong) > _FEW and self.steps < _MAX_STEPS / 2 else wrong[:1]

    def _exchange(self, step: np.ndarray) -> ActiveSet | None:
        """Resolve a conflict by letting go of the bound whose multiplier it drives to zero first."""
        system, active = self.system, self.system.active
        n, held = system.n, active.inequalities
        before, kept = (system.multipliers() * active.orientation)[held], system.y[n:].copy()
        system.y[n:] -= (step * active.scale)[n:]
        system.evaluate()
        fall = before - (system.multipliers() * active.orientation)[held]
        system.y[n:] = kept
        falling = np.flatnonzero(fall > 1e-6 * np.abs(fall).max())
        if not falling.size:
            return None
        active = active.changed(int(held[falling[(before[falling] / fall[falling]).argmin()]]), FREE)
        self._use(active)
        return active
