"""Take Ipopt's answer the rest of the way to the certificate.

An interior-point method ends near its active bounds and not on them, and knows nothing of curvature there. From such a
point, Newton steps on the KKT system of a guessed active set converge at once if the guess is right. Each step predicts
where it is wrong, and the guess is mended before the step is taken: the primal-dual active-set method (Hintermüller,
Ito and Kunisch 2002). A little added curvature keeps the steps defined where the problem is flat.

Where a whole curved surface is optimal, such steps may still run far along it. They are then taken again with as much
added curvature as there is error, which leads to a point of the surface nearby (Yamashita and Fukushima 2001).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from solvers.certificate import Certificate
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import scaling_at
from solvers.newton.active_set import FREE, LOWER, UPPER, ActiveSet
from solvers.newton.sparse_kkt import SparseSystem

# All in scaled terms.
_SHIFT = 1e-10  # The added curvature.
_DAMPING = 1e3  # Times the error, so that a damped step in a flat direction is no longer than its inverse.
_EXACT = 1e-13  # A shorter step changes nothing that matters.
_NOISE = 1e-14  # A smaller unknown may be a zero that round-off has left.
_CLOSE = 1e-7  # Steps that stop shrinking at a residual below this have met round-off.
_LEEWAY = 1e-9  # How far past a bound a step may lead, since an absent phase lies closer to zero than a step is right.
_WEAK = 1e-10  # A bound with a smaller multiplier is let go, so that the curvature is checked across it too.
RUNAWAY = 1e3  # Multipliers grow without limit if constraints repeat each other, or leave no interior.
_PROBE = 1e-2  # How far to look for a lower point, where the curvature leaves a doubt.

_MAX_STEPS = 100
_QUICK = 10  # More steps than this on one active set show a singular point, which may be an inflection.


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


class Polisher:
    """Attributes:
    steps: how many Newton steps it has taken on the last active set.
    """

    def __init__(self, nlp: Nlp, certificate: Certificate, declared: np.ndarray) -> None:
        self._nlp, self._certificate, self._declared = nlp, certificate, declared
        self._system = SparseSystem(nlp)
        self.steps = 0

    def polish(self, y: np.ndarray, active: ActiveSet, p: np.ndarray, reach: float = np.inf) -> Polished | None:
        """The stationary point near y, if steps no longer than `reach` lead to one."""
        try:
            with np.errstate(all="ignore"):
                found = self._converge(y, active, p, reach)
                if found is None and reach == np.inf and self._nlp.has_objective:
                    found = self._converge(y, active, p, _PROBE, damped=True)
                if found and self._nlp.has_objective and self.steps and self._system.dependent_items().size:
                    found = self._with_small_multipliers(*found, p) or found
                if found and (spare := self._spare_bounds(found[1])).size:
                    # An idle line lies on its bounds because of its equations. Nothing needs to hold it there.
                    fewer = found[1].changed(spare, FREE)
                    y = self.balanced(found[0][: self._nlp.n], fewer, p)
                    found = self._converge(y, fewer, p, _CLOSE, free=spare) or found
                if not found or self._certificate.is_swamped(found[0][: self._nlp.n], p):
                    return None
                return self._second_order(*found, p)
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
    ) -> tuple[np.ndarray, ActiveSet] | None:
        """Newton steps until round-off ends them, at a point that passes the certificate without holding `free`."""
        system, n = self._system, self._nlp.n
        previous, tried, refusals, self.steps = np.inf, set(), 0, 0
        for _ in range(_MAX_STEPS):
            if free is not None and active.side[free].any():
                return None
            y = y.copy()
            y[active.pinned] = active.pinned_at
            system.load(y, p, active)
            if (step := self._newton_step(previous > _CLOSE, damped)) is None:
                self.steps = 0
                return self._certified(y, active, p)  # A slope may be infinite at the very solution.
            length, error = np.abs(step[:n]).max(), np.abs(system.residual).max()
            step *= active.scale
            # An active set met twice shows a cycle, which changing one item at a time breaks.
            key = active.side.tobytes()
            if (mended := self._mended(y, step, active, singly=key in tried)) is not active:
                tried.add(key)
                active, previous, self.steps = mended, np.inf, 0
                continue
            if not length < reach:
                return None
            if not self._nlp.has_objective:
                step[n:] = 0.0
            y, self.steps = y + step, self.steps + 1
            if error < _CLOSE and (length < _EXACT or length > 0.95 * previous):
                if found := self._certified(y, active, p):
                    return found
                if (refusals := refusals + 1) > 3:
                    return None
                # The leeway or the scaling has hidden an error.
                active = self._rescaled(y, self._mended(y, step, active, singly=True, leeway=0.0), p)
                length = np.inf
            elif self.steps > _QUICK and length > 2 * previous:
                return None
            previous = length
        return None

    def _newton_step(self, renew: bool, damped: bool) -> np.ndarray | None:
        """The scaled step, with curvature added only if it is needed. Unless `renew`, from the last factors."""
        system = self._system
        if not np.isfinite(system.residual).all():
            return None
        if renew and (damped or not system.decompose() or system.is_flat()):
            shift = max(_DAMPING * np.abs(system.residual).max() * damped, _SHIFT)
            if not system.decompose(shift):
                return None
        step = -system.solve(system.residual)
        return step if np.isfinite(step).all() else None

    def _mended(
        self, y: np.ndarray, step: np.ndarray, active: ActiveSet, singly: bool, leeway: float = _LEEWAY
    ) -> ActiveSet:
        """Let go of the bounds that would pull after this step, and hold those that it would cross."""
        system, n, bounds = self._system, self._nlp.n, active.bounds
        size, change = bounds.scaling.items, system.times(step)
        values = self._nlp.item_values(y[:n], system.p)
        moves = np.concatenate([step[:n], change[n:]]) * (leeway > 0)
        pushes = (system.multipliers() + np.concatenate([-change[:n], step[n:]])) * active.orientation
        below, above = (bounds.lower - values - moves) / size, (values + moves - bounds.upper) / size
        excess = np.where(active.side == FREE, np.maximum(below, above), -np.inf)
        crossing, pulling = np.flatnonzero(excess > leeway), np.flatnonzero(pushes < -_WEAK * (leeway > 0))
        if singly and pulling.size:
            return active.changed(int(pushes.argmin()), FREE)
        if crossing.size and (singly or np.abs(step[:n] / size[:n]).max() > 1):
            # A long step crosses many bounds that the first would have shielded.
            crossing = crossing[[(excess * size / np.abs(moves))[crossing].argmax()]]
        if not (crossing.size or pulling.size):
            return active
        sides = np.where(below > above, LOWER, UPPER)[crossing]
        return active.changed(np.append(crossing, pulling), np.append(sides, np.full(len(pulling), FREE)))

    def _certified(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> tuple[np.ndarray, ActiveSet] | None:
        """The point, within its bounds and if need be without what round-off has left of zeros, if it passes."""
        n, bounds = self._nlp.n, active.bounds
        flushed = np.where(np.abs(y) < _NOISE * active.scale, 0.0, y)
        for candidate in (flushed, y) if (flushed != y).any() else (y,):
            candidate[:n] = np.clip(candidate[:n], *bounds.values[:, :n])
            if self._certificate.passes(candidate, p, bounds.values):
                return candidate, active
        return None

    def _rescaled(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> ActiveSet:
        scaling = scaling_at(self._nlp, y[: self._nlp.n], p, self._declared, solved=True)
        return active.bounds.scaled(scaling).active_set(active.side)

    def _with_small_multipliers(
        self, y: np.ndarray, active: ActiveSet, p: np.ndarray
    ) -> tuple[np.ndarray, ActiveSet] | None:
        """Constraints that repeat each other can gather huge multipliers on the way, whose round-off spoils x."""
        n, active = self._nlp.n, self._rescaled(y, active, p)
        if not (np.abs(y) > RUNAWAY * active.scale)[n:].any():
            return None
        return self._converge(self.balanced(y[:n], active, p), active, p, _PROBE)

    def _spare_bounds(self, active: ActiveSet) -> np.ndarray:
        """The held inequalities that repeat other held items, by the factors of the last step."""
        if not (active.inequalities.size and self.steps):
            return active.inequalities
        return np.intersect1d(active.inequalities, self._system.dependent_items())

    def _second_order(self, y: np.ndarray, held: ActiveSet, p: np.ndarray) -> Polished:
        """Judge the curvature, in the scaling of the point itself."""
        system, n = self._system, self._nlp.n
        held = self._rescaled(y, held, p)
        system.load(y, p, held)
        weak = held.inequalities[(system.multipliers() * held.orientation)[held.inequalities] <= _WEAK]
        active = held.changed(weak, FREE) if weak.size else held
        system.use(active)
        strict = system.factor()
        if not self._nlp.has_objective or (strict and self.steps <= _QUICK):
            return Polished(y, active, strict)
        if strict or system.is_semidefinite():
            lower = self._lower_point(y, active, p)
            return Polished(y, active, strict, saddle=lower is not None, escape=lower)

        # Negative curvature does no harm if it leads out of bounds that the point merely touches, as for x y at 0.
        size, bounds = active.bounds.scaling.items, active.bounds.values
        values = self._nlp.item_values(y[:n], p)
        touching = np.abs(values - bounds) < _CLOSE * size
        system.use(active.bounds.active_set(np.select(list(touching), [LOWER, UPPER]).astype(np.int8)))
        nudge = np.random.default_rng(0).normal(scale=_PROBE, size=n) * size[:n]
        return Polished(y, active, False, saddle=not system.is_semidefinite(), escape=y[:n] + nudge)

    def _lower_point(self, y: np.ndarray, active: ActiveSet, p: np.ndarray) -> np.ndarray | None:
        """A better x along the flattest directions, as x**3 has beside zero; or None if there seems to be none."""
        system, nlp, bounds = self._system, self._nlp, active.bounds
        n, size = nlp.n, bounds.scaling.items
        if not system.decompose(_SHIFT):
            return None
        direction, weights = system.flattest(1)[:n, 0] * size[:n], nlp.weights(y[n:])

        def lagrangian(x: np.ndarray) -> float:
            return weights @ (nlp.rows.values.vector(x, p) - np.append(active.target[n:], 0.0))

        level = lagrangian(y[:n])
        level -= 1e-10 * bounds.scaling.objective + 1e-13 * abs(level)
        for sign in (1, -1):
            trial = y.copy()
            trial[:n] = np.clip(y[:n] + sign * _PROBE * direction, *bounds.values[:, :n])
            for _ in range(3 if nlp.m else 0):  # Back onto the held constraints.
                system.load(trial, p, active)
                system.residual[:n] = 0.0
                trial[:n] -= (system.solve(system.residual) * active.scale)[:n]
            values = nlp.item_values(trial[:n], p)
            feasible = np.abs(np.clip(values, *bounds.values) - values) < _LEEWAY * size
            if feasible.all() and lagrangian(trial[:n]) < level:
                return trial[:n]
        return None
