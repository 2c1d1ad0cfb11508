"""Take Ipopt's answer the rest of the way to the certificate.

An interior-point method ends near its active bounds and not on them, and knows nothing of curvature there. From such a
point, Newton steps on the KKT system of a guessed active set converge at once if the guess is right. Each step predicts
where it is wrong, and the guess is mended before the step is taken: the primal-dual active-set method (Hintermüller,
Ito and Kunisch 2002). A little added curvature keeps the steps defined where the problem is flat.

Where a whole curved surface is optimal, such steps may still run far along it. They are then taken again with as much
added curvature as there is error, which leads to a point of the surface nearby (Yamashita and Fukushima 2001).
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from solvers.certificate import Certificate
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import ZERO
from solvers.curvature import CLOSE, LEEWAY, PROBE, QUICK, SHIFT, WEAK, CurvatureTest, Polished
from solvers.margins import Stationary, on_margins, with_first_margins, with_least_margins
from solvers.newton.active_set import FREE, LOWER, UPPER, ActiveSet
from solvers.newton.sparse_kkt import SparseSystem
from solvers.rescaling import Rescaler

# All in scaled terms.
_DAMPING = 1e3  # Times the error, so that a damped step in a flat direction is no longer than its inverse.
_EXACT = 1e-13  # A shorter step changes nothing that matters.
_NOISE = 1e-14  # A smaller unknown may be a zero that round-off has left.
RUNAWAY = 1e3  # Multipliers grow without limit if constraints repeat each other, or leave no interior.
_OUTGROWN = 10.0  # After a longer step, a variable needs a new size.
_ENLARGED = 1e4  # Times the size of a variable that does not move.

_MAX_STEPS, _MAX_REFUSALS = 100, 3
_MAX_RETURNS = 4  # To one active set.


class Polisher:
    """Attributes:
    steps: how many Newton steps it has taken on the last active set.
    """

    def __init__(self, nlp: Nlp, certificate: Certificate, declared: np.ndarray) -> None:
        self._nlp, self._certificate, self._sizes = nlp, certificate, Rescaler(nlp, declared)
        self._system = SparseSystem(nlp)
        self.steps = 0

    def polish(self, y: np.ndarray, active: ActiveSet, p: np.ndarray, reach: float = np.inf) -> Polished | None:
        """The stationary point near y, if steps no longer than `reach` lead to one."""
        try:
            with np.errstate(all="ignore"):
                found = self._converge(y, active, p, reach)
                if found is None and reach == np.inf and self._nlp.has_objective:
                    found = self._converge(y, active, p, PROBE, damped=True)
                found = found and self._with_least_margins(*found, p)
                found = found and self._with_true_zeros(*found, p)
                if found and self._nlp.has_objective and self.steps and self._system.dependent_items().size:
                    found = self._with_small_multipliers(*found, p, reach)
                if found and (spare := self._spare_bounds(found[1])).size:
                    # An idle line lies on its bounds because of its equations. Nothing needs to hold it there.
                    fewer = found[1].changed(spare, FREE)
                    y = self.balanced(found[0][: self._nlp.n], fewer, p)
                    found = self._converge(y, fewer, p, CLOSE, free=spare) or found
                found = found and self._with_least_margins(*found, p)
                if not found or self._certificate.is_swamped(found[0][: self._nlp.n], p, active.bounds.values):
                    return None
                return CurvatureTest(self._system, self._sizes).judge(*found, p, self.steps)
        finally:
            self._system.release()

    def balanced(self, x: np.ndarray, active: ActiveSet, p: np.ndarray) -> np.ndarray:
        """This x, followed by the smallest multipliers that come closest to making it stationary."""
        system, n = self._system, len(x)
        y = np.append(x, np.zeros(self._nlp.m))
        system.load(y, p, active)
        if self._nlp.has_objective and self._nlp.m and system.decompose(1.0):
            system.residual[n:] = 0.0
            y[n:] -= (system.solve(system.residual) * active.scale)[n:]
        return y

    def _converge(
        self,
        y: np.ndarray,
        active: ActiveSet,
        p: np.ndarray,
        reach: float,
        damped: bool = False,
        free: np.ndarray | None = None,
    ) -> Stationary | None:
        """Newton steps until round-off ends them, at a point that passes the certificate without holding `free`."""
        system, n = self._system, self._nlp.n
        previous, tried, refusals, self.steps = np.inf, Counter[bytes](), 0, 0
        is_enlarged = False
        for _ in range(_MAX_STEPS):
            if free is not None and active.side[free].any():
                return None
            before, y = y, y.copy()
            y[active.pinned] = active.pinned_at
            system.load(y, p, active)
            if (step := self._newton_step(previous > CLOSE, damped)) is None:
                self.steps = 0
                # A slope may be infinite at the very solution.
                if (found := self._certified(y, active, p)) or not self._nlp.has_objective:
                    return found
                if (short := with_first_margins(self._nlp, before[:n], p, active)) is None:
                    return None
                y, active, previous = before, self._sizes.at(before, short, p), np.inf
                continue
            length, error = np.abs(step[:n]).max(), np.abs(system.residual).max()
            step *= active.scale
            # An active set met twice shows a cycle, which changing one item at a time breaks.
            key = active.side.tobytes()
            if (mended := self._mended(y, step, active, singly=key in tried)) is not active:
                tried[key] += 1
                if tried[key] > _MAX_RETURNS:
                    return None
                active, previous, self.steps = mended, np.inf, 0
                continue
            if not length < reach:
                return None
            if system.shift and length > _OUTGROWN and self._nlp.has_objective and not is_enlarged:
                # In sizes this small, the added curvature would outweigh the real one.
                moves = np.pad(np.abs(step[:n]), (0, self._nlp.m))
                larger = np.where(moves > _OUTGROWN * active.bounds.scaling.items, moves, np.nan)
                active, previous, is_enlarged = self._sizes.at(y, active, p, larger), np.inf, True
                continue
            if not self._nlp.has_objective:
                step[n:] = 0.0
            y, self.steps = y + step, self.steps + 1
            if error < CLOSE and (length < _EXACT or length > 0.95 * previous):
                if found := self._certified(y, active, p):
                    return found
                if (refusals := refusals + 1) > _MAX_REFUSALS:
                    return None
                # The leeway or the scaling has hidden an error.
                active = self._enlarged(y, self._mended(y, step, active, singly=True, leeway=0.0), p)
                length = np.inf
            elif self.steps > QUICK and length > (0.95 if damped else 2) * previous:
                return None
            previous = length
        return None

    def _newton_step(self, renew: bool, damped: bool) -> np.ndarray | None:
        """The scaled step, with curvature added only if it is needed. Unless `renew`, from the last factors."""
        system = self._system
        if not np.isfinite(system.residual).all():
            return None
        # A held variable may have an infinite slope, as F**0.6 has at zero. But F log F has no value there.
        if not (np.isfinite(system.raw).all() or np.isfinite(self._nlp.rows.values.vector(system.x, system.p)[-1])):
            return None
        if renew and (damped or not system.decompose() or system.is_flat()):
            shift = max(_DAMPING * np.abs(system.residual).max() * damped, SHIFT)
            if not system.decompose(shift):
                return None
        step = -system.solve(system.residual)
        return step if np.isfinite(step).all() else None

    def _mended(
        self, y: np.ndarray, step: np.ndarray, active: ActiveSet, singly: bool, leeway: float = LEEWAY
    ) -> ActiveSet:
        """Let go of the bounds that would pull after this step, and hold those that it would cross."""
        system, n, bounds = self._system, self._nlp.n, active.bounds
        size, change = bounds.scaling.items, system.times(step)
        values = self._nlp.item_values(y[:n], system.p)
        moves = np.concatenate([step[:n], change[n:]]) * (leeway > 0)
        pushes = (system.multipliers() + np.concatenate([-change[:n], step[n:]])) * active.orientation
        below, above = (bounds.lower - values - moves) / size, (values + moves - bounds.upper) / size
        excess = np.where(active.side == FREE, np.maximum(below, above), -np.inf)
        crossing, pulling = np.flatnonzero(excess > leeway), np.flatnonzero(pushes < -WEAK * (leeway > 0))
        if singly and pulling.size:
            return active.changed(int(pushes.argmin()), FREE)
        if crossing.size and (singly or np.abs(step[:n] / size[:n]).max() > 1):
            # A long step crosses many bounds that the first would have shielded.
            crossing = crossing[[(excess * size / np.abs(moves))[crossing].argmax()]]
        if not (crossing.size or pulling.size):
            return active
        sides = np.where(below > above, LOWER, UPPER)[crossing]
        return active.changed(np.append(crossing, pulling), np.append(sides, np.full(len(pulling), FREE)))

    def _certified(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Stationary | None:
        """The point, within its bounds and if need be without what round-off has left of zeros, if it passes."""
        n, bounds = self._nlp.n, active.bounds
        flushed = np.where(np.abs(y) < _NOISE * active.scale, 0.0, y)
        for candidate in (flushed, y) if (flushed != y).any() else (y,):
            candidate[:n] = np.clip(candidate[:n], *bounds.values[:, :n])
            if self._certificate.passes(candidate, p, bounds.values):
                return candidate, active
        return None

    def _enlarged(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> ActiveSet:
        """Rescaled, with larger sizes for the variables that are not stationary and seem too small to move."""
        rescaled, n = self._sizes.at(y, active, p), self._nlp.n
        size = rescaled.bounds.scaling.items
        stuck = self._certificate.faults(y, p, active.bounds.values) & (active.side == FREE)
        stuck &= size > 0.1 * active.bounds.scaling.items
        stuck[n:] = False
        if not (self._nlp.has_objective and stuck.any()):
            return rescaled
        larger = np.fmax(_ENLARGED * size, self._sizes.by_curvature(y, rescaled, p))
        return self._sizes.at(y, active, p, np.where(stuck, larger, np.nan))

    def _with_least_margins(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Stationary | None:
        def follow(y: np.ndarray, moved: ActiveSet) -> Stationary | None:
            return self._converge(y, self._sizes.at(y, moved, p), p, np.inf)

        return with_least_margins(self._nlp, (y, active), p, follow)

    def _with_true_zeros(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> Stationary:
        """Under a huge weight, a variable that stands for zero has multipliers that dwarf the others. Drop both."""
        x = np.where(np.abs(y[: self._nlp.n]) < ZERO, 0.0, y[: self._nlp.n])
        if not (self._nlp.has_objective and self.steps) or (x == y[: len(x)]).all():
            return y, active
        rescaled = self._sizes.at(np.append(x, y[len(x) :]), active, p)
        return self._certified(self.balanced(x, rescaled, p), rescaled, p) or (y, rescaled)

    def _with_small_multipliers(
        self, y: np.ndarray, active: ActiveSet, p: np.ndarray, reach: float
    ) -> Stationary | None:
        """Constraints that repeat each other can gather huge multipliers on the way, whose terms excuse any error.

        So the point must also pass when the smallest multipliers size the errors.
        """
        n, sound = self._nlp.n, None
        for _ in range(_MAX_REFUSALS):
            active = self._sizes.at(y, active, p)
            least = self.balanced(y[:n], active, p)
            if not self._certificate.faults(y, p, active.bounds.values, least[n:]).any():
                if sound or not (np.abs(y) > RUNAWAY * active.scale)[n:].any():
                    return y, active
                sound = y, active
            if not (found := self._converge(least, active, p, PROBE if sound else reach)):
                break
            y, active = found
        return sound

    def _spare_bounds(self, active: ActiveSet) -> np.ndarray:
        """The held inequalities that repeat other held items, by the factors of the last step."""
        held = np.setdiff1d(active.inequalities, np.flatnonzero(on_margins(active)))
        return np.intersect1d(held, self._system.dependent_items()) if held.size and self.steps else held
