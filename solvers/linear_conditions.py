"""The optimality conditions, linearized at a solution.

With the active set held, the conditions F(y, p) = 0 give K dy = -dF/dp dp, where K is the KKT matrix.

Where the problem is flat, K is singular, and it is factored with a little curvature s added to the variables. Then
s (K + s)^-1 leaves a flat direction as it is and shrinks every other, so a few products with it project onto the flat
directions. A load that has a part along them *tilts* them: the solution jumps, and does not move in proportion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import RLock

import numpy as np
from scipy import sparse

from solvers.errors import SensitivityError, listing
from solvers.newton.active_set import EQUAL, FREE, LOWER, UPPER, ActiveSet
from solvers.newton.sparse_kkt import DEPENDENT, SparseSystem
from solvers.solution import Solution

# All in scaled terms.
UNMOVED = 1e-7  # Of the largest move.
_TOUCHING = 1e-8  # A smaller slack or multiplier counts as zero.
_SHIFTS = (1e-10, 1e-8)  # Curvature to add where the problem is flat.
_PROJECTIONS = 4


@dataclass(frozen=True)
class Response:
    """What changes do to a solution under one active set. Each array but `flat` has a column for each change.

    Attributes:
        step: in y. It has no part along a flat direction.
        moves, pushes: the change in each item, and in its multiplier.
        reach: the longest scaled move.
        conflict: whether the held items repeat each other, and cannot all follow the change.
        flat: a few random steps in x along the flat directions, of scaled length one; no columns if there are none.
        tilted: whether each variable lies along a flat direction that the change tilts.
    """

    step: np.ndarray
    moves: np.ndarray
    pushes: np.ndarray
    reach: np.ndarray
    conflict: np.ndarray
    flat: np.ndarray
    tilted: np.ndarray


class LinearConditions:
    """A *change* is a matrix with a column for each thing changed, and a row for each parameter, then for each lower
    bound, then for each upper bound. A parameter moves the bounds that depend on it by itself.

    Attributes:
        values, multipliers: of each item.
        matrix: K, unscaled and with every constraint in it.
        lock: held from factoring `system` until its factors have been used.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.nlp, self.lock = solution, solution.nlp, RLock()
        self.system = system = SparseSystem(self.nlp)
        system.load(solution.y, solution.p, solution.active)
        self.values = np.concatenate([solution.x, solution.rows[:-1]])
        self.multipliers = solution.multipliers
        self.matrix = system.matrix()
        self._factored: tuple[ActiveSet, float | None] | None = None

    def unit_changes(self, columns: Sequence[Sequence[int]]) -> sparse.csc_array:
        """The change with ones in these rows of each column."""
        rows = np.array([row for column in columns for row in column], dtype=int)
        shape = (len(self.nlp.p) + 2 * len(self.values), len(columns))
        return sparse.csc_array((np.ones(len(rows)), rows, np.cumsum([0, *map(len, columns)])), shape)

    def forcing(self, change: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        """A change's `drift`, and what it does to the lower and the upper bounds, as dense arrays."""
        drift = self.drift(change).toarray()
        return drift, self.bound_moves(change).toarray().reshape(2, *drift.shape)

    def drift(self, change: sparse.csc_array) -> sparse.csr_array:
        """What a change does, at fixed y, to the Lagrangian's gradient and the constraints."""
        return self._parameter_slopes @ change[: len(self.nlp.p)]

    def bound_moves(self, change: sparse.csc_array) -> sparse.csr_array:
        return self._bound_slopes @ change[: len(self.nlp.p)] + change[len(self.nlp.p) :]

    def held_moves(self, change: sparse.csc_array) -> sparse.csr_array:
        """The move of the bound at which each item is held."""
        side = self.solution.active.side
        chosen = [sparse.diags_array(1.0 * at) for at in ((side == LOWER) | (side == EQUAL), side == UPPER)]
        return sparse.hstack(chosen, format="csr") @ self.bound_moves(change)

    def gain(self, change: sparse.csc_array) -> np.ndarray:
        """The optimal objective's derivative at these multipliers, by the envelope theorem."""
        direct = self.system.weights @ self._parameter_jacobian @ change[: len(self.nlp.p)]
        return self.nlp.sign * (direct - self.multipliers @ self.held_moves(change))

    def response(self, active: ActiveSet, drift: np.ndarray, bounds: np.ndarray) -> Response:
        n, scale, scaling = self.nlp.n, active.scale[:, None], active.bounds.scaling
        side = active.side[:, None]
        target = np.select([side == UPPER, (side == LOWER) | (side == EQUAL)], [bounds[1], bounds[0]])
        step, tilt = np.zeros((2, *drift.shape))
        step[:n], target[:n] = target[:n], 0.0

        def left_over() -> np.ndarray:
            return scale * (target - drift - self.matrix @ step) / scaling.objective - tilt

        with self.lock:
            if (shift := self.factor(active)) is None:
                raise SensitivityError(f"No sensitivity. {self.flat_message()}")
            load = np.abs(right := left_over()).max(axis=0)
            scaled = self.system.solve(right)
            if shift:
                tilt[:n] = shift * self._along_flat(scaled[:n], shift)
                scaled = self.system.solve(left_over())
            conflict = np.abs(scaled[n:]).max(axis=0, initial=0.0) > 1e-2 * DEPENDENT * load
            conflict &= conflict.any() and self.system.dependent_items().size > 0
            step += scale * scaled
            for _ in range(_PROJECTIONS if shift else 1):  # Refinement removes the effect of the regularization.
                step += scale * self.system.solve(left_over() * ~conflict)
            flat = self._flat_steps(shift) if shift else np.zeros((n, 0))
        if not np.isfinite(step).all():
            raise SensitivityError("No sensitivity: a derivative of the model is infinite at this point.")
        changes = self.matrix @ step + drift
        moves, pushes = np.vstack([step[:n], changes[n:]]), np.vstack([-changes[:n], step[n:]]) * (side != FREE)
        reach = np.abs(moves / scaling.items[:, None]).max(axis=0, initial=0.0)
        return Response(step, moves, pushes, reach, conflict, flat, np.abs(tilt[:n]) > UNMOVED * load)

    def factor(self, active: ActiveSet) -> float | None:
        """Factor `system`. Returns the curvature that had to be added, or None if some is negative."""
        if self._factored is None or self._factored[0] is not active:
            self.system.use(active)
            is_flat = active is self.solution.active and not self.solution.strict
            self._factored = active, next(filter(self.system.factor, _SHIFTS if is_flat else (0.0, *_SHIFTS)), None)
        return self._factored[1]

    def repeated(self, active: ActiveSet) -> np.ndarray:
        """The held items that repeat each other."""
        with self.lock:
            return np.zeros(0, dtype=int) if self.factor(active) is None else self.system.dependent_items()

    @cached_property
    def touching(self) -> np.ndarray:
        """Whether each item lies on its lower bound, then on its upper bound, with nothing to push it there."""
        active = self.solution.active
        scaling = active.bounds.scaling
        idle = (np.abs(self.multipliers) * scaling.items / scaling.objective < _TOUCHING) & (active.side != EQUAL)
        return idle & (np.abs(self.values - active.bounds.values) < _TOUCHING * scaling.items)

    @cached_property
    def still(self) -> np.ndarray:
        """The share of the largest move below which an item stays put. A trace may move by many times its value."""
        bounds = self.solution.active.bounds
        return UNMOVED + 1e3 * np.abs(self.values - bounds.values).min(axis=0) / bounds.scaling.items

    def flat_message(self) -> str:
        moving = "some variables"
        with self.lock:
            self.system.use(self.solution.active)
            self._factored = None
            if self.system.decompose(_SHIFTS[-1]):
                size = np.abs(self.system.flattest(3)[: self.nlp.n]).max(axis=1)
                moving = self.names(np.argsort(-size)[: np.count_nonzero(size > 0.05 * size.max())])
        return f"The solution may not be unique: the problem is flat or degenerate along {moving}."

    def names(self, items: np.ndarray) -> str:
        return listing(self.nlp.item_name(item) for item in items)

    def _flat_steps(self, shift: float) -> np.ndarray:
        n = self.nlp.n
        steps = self._along_flat(np.random.default_rng(0).normal(size=(n, 3)), shift)
        return steps * self.system.active.scale[:n, None] / max(np.abs(steps).max(), 1e-2)

    def _along_flat(self, steps: np.ndarray, shift: float) -> np.ndarray:
        """The part of these scaled steps in x that lies along the flat directions."""
        for _ in range(_PROJECTIONS):
            steps = shift * self.system.solve(np.pad(steps, ((0, self.nlp.m), (0, 0))))[: self.nlp.n]
        return steps

    @cached_property
    def _parameter_jacobian(self) -> sparse.csr_array:
        return self.nlp.rows.parameter_jacobian(self.solution.x, self.solution.p)

    @cached_property
    def _parameter_slopes(self) -> sparse.csr_array:
        mixed = self.nlp.rows.mixed_hessian(self.solution.x, self.solution.p, self.system.weights)
        return sparse.vstack([mixed, self._parameter_jacobian[: self.nlp.m]], format="csr")

    @cached_property
    def _bound_slopes(self) -> sparse.csr_array:
        slopes = self.nlp.bound_jacobian(self.solution.p)
        if override := self.solution.active.bounds.override:
            slopes.data[np.isin(slopes.tocoo().row, override.entries)] = 0.0
        return slopes
