"""Derivatives of a solution, by back-solves with its KKT matrix (Pirnay, Lopez-Negrete and Biegler 2012)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from solvers.errors import Notice, SensitivityError, listing
from solvers.linalg.blocks import column_blocks
from solvers.newton.active_set import EQUAL, FREE, LOWER, UPPER, ActiveSet
from solvers.newton.sparse_kkt import DEPENDENT, SparseSystem
from solvers.solution import Solution

_TOUCHING = 1e-8  # A scaled slack or multiplier below this counts as zero.
_MANY = 50  # Columns for which a second factorization pays.


class Linearization:
    """The optimality conditions, linearized at a solution.

    A *change* is a matrix with a column for each thing changed, and a row for each parameter, then for each lower
    bound, then for each upper bound. A parameter moves the bounds that depend on it by itself.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.nlp = solution, solution.nlp
        self.system = system = SparseSystem(self.nlp)
        system.load(solution.y, solution.p, solution.active)
        self.values = np.concatenate([solution.x, solution.rows[:-1]])
        self.multipliers = solution.multipliers
        self.matrix = system.matrix()
        self._factored: tuple[ActiveSet, bool] | None = None

    def unit_changes(self, columns: Sequence[Sequence[int]]) -> sparse.csc_array:
        """The change with ones in these rows of each column."""
        rows = np.array([row for column in columns for row in column], dtype=int)
        shape = (len(self.nlp.p) + 2 * len(self.values), len(columns))
        return sparse.csc_array((np.ones(len(rows)), rows, np.cumsum([0, *map(len, columns)])), shape)

    def derivative(self, change: sparse.csc_array, of: sparse.csr_array | None = None) -> np.ndarray:
        """dx, or `of` @ dx, for each column of a change. Raises `SensitivityError` if there is no such derivative."""
        of = sparse.eye_array(self.nlp.n, format="csr") if of is None else of
        count, height = change.shape[1], 2 * len(self.values)
        if count > _MANY and len(column_blocks(count, height)) > 1 and self._is_plain(change):
            derivatives, doubtful = self._many_derivatives(change, of)
        else:
            derivatives, doubtful = np.zeros((of.shape[0], count)), np.arange(count)
        for block in column_blocks(len(doubtful), height):
            columns = doubtful[block]
            derivatives[:, columns] = of @ self._derivative(change[:, columns])
        return derivatives

    def _derivative(self, change: sparse.csc_array) -> np.ndarray:
        drift, bounds = self.forcing(change)
        step, moves, conflict = self.respond(self.solution.active, drift, bounds)
        if conflict.any():
            raise SensitivityError(
                f"No sensitivity: {self._names(self.dependent)} are dependent, and this change pulls them apart. "
                "Remove the redundant one, or solve again at the new value."
            )
        size = self.solution.active.bounds.scaling.items
        reach = np.abs(moves / size[:, None]).max(axis=0, initial=0.0)
        for side, touching in zip((0, 1), self._touching, strict=True):
            apart = np.abs(moves[touching] - bounds[side][touching]) / size[touching, None]
            apart = apart > self._still[touching, None] * reach
            if apart.any():
                raise SensitivityError(
                    f"No sensitivity: {self._names(touching[apart.any(axis=1)])} is weakly active (at its bound, with "
                    "no price), so the derivative differs on the two sides. Use predict() for a change of known sign."
                )
        return step[: self.nlp.n]

    def _many_derivatives(self, change: sparse.csc_array, of: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """All columns at once; and those which may move a weakly active bound, and need a closer look."""
        nlp, active, held = self.nlp, self.solution.active, self.held_moves(change)
        # A held variable moves with its bound and drags the others. A held constraint gets a new target.
        direct, is_row = held[: nlp.n], sparse.diags_array(1.0 * (np.arange(len(self.values)) >= nlp.n))
        loads = is_row @ held - self.drift(change) - self.matrix[:, : nlp.n] @ direct
        loads = (sparse.diags_array(active.scale / active.bounds.scaling.objective) @ loads).tocsc()
        touching, units = np.concatenate(self._touching), sparse.eye_array(nlp.n, len(self.values), format="csr")
        read = of @ sparse.diags_array(active.scale[: nlp.n]) @ units
        found = self.system.inverse_between(sparse.vstack([read, units[touching]], format="csr"), loads)
        derivatives, moves = np.split(found, [of.shape[0]])
        # No larger than the longest scaled move of a variable.
        reach = (np.abs(derivatives) / np.maximum(abs(read).sum(axis=1), 1e-300)[:, None]).max(axis=0, initial=0.0)
        plain = (np.abs(moves) <= self._still[touching, None] * reach).all(axis=0) & np.isfinite(reach)
        return derivatives + (of @ direct).toarray(), np.flatnonzero(~plain)

    def _is_plain(self, change: sparse.csc_array) -> bool:
        """Whether the constraints are independent and clearly active or not, before the change and under it."""
        active, touching = self.solution.active, np.concatenate(self._touching)
        lower, upper = self._touching
        if (touching >= self.nlp.n).any() or self._bound_moves(change)[np.append(lower, len(self.values) + upper)].nnz:
            return False
        return (active.side[touching] == FREE).all() and self._factor(active) and not self.dependent.size

    def objective_derivative(self, change: sparse.csc_array) -> np.ndarray:
        """The optimal objective's derivative. It needs unique multipliers, but not a unique solution."""
        nlp = self.nlp
        if self.dependent.size:
            self.derivative(change, sparse.csr_array((0, nlp.n)))
        direct = self.system.weights @ self._parameter_jacobian @ change[: len(nlp.p)]
        return nlp.sign * (direct - self.multipliers @ self.held_moves(change))

    def reduced_hessian(self, independent: np.ndarray, equations: np.ndarray) -> np.ndarray:
        """The curvature of the objective in these variables, with the others following these constraints.

        The multipliers of active inequalities count, so it is the curvature along any move that keeps them active.
        """
        nlp = self.nlp
        equations = nlp.n + equations
        others = np.setdiff1d(np.flatnonzero(self.solution.active.side[: nlp.n] != EQUAL), independent)
        size = self.solution.active.bounds.scaling.items
        jacobian = sparse.diags_array(1 / size[equations]) @ self.matrix[equations][:, : nlp.n]
        basis = np.zeros((nlp.n, len(independent)))
        basis[independent] = np.eye(len(independent))
        if len(others):
            square = (jacobian[:, others] @ sparse.diags_array(size[others])).tocsc()
            right = -jacobian[:, independent].toarray()
            if square.shape[0] > square.shape[1]:  # Dependent equations.
                square, right = (square.T @ square).tocsc(), square.T @ right
            try:
                basis[others] = size[others, None] * splu(square).solve(right)
            except (RuntimeError, ValueError):
                raise SensitivityError(
                    f"No reduced Hessian: the equations do not determine the rest from {self._names(independent)}."
                ) from None
        hessian = nlp.sign * basis.T @ (self.matrix[: nlp.n, : nlp.n] @ basis)
        return (hessian + hessian.T) / 2

    def faults(self) -> list[Notice]:
        """Each condition for sensitivities that fails here, in words."""
        if not self._factor(self.solution.active):
            return [Notice("flat", self._flat_message())]
        faults = []
        if (weak := self._weak()).size:
            faults.append(Notice("weakly-active", f"Weakly active (at a bound, with no price): {self._names(weak)}."))
        if self.dependent.size:
            words = f"Dependent constraints, whose shadow prices are not unique: {self._names(self.dependent)}."
            faults.append(Notice("dependent-constraints", words))
        return faults

    def _weak(self) -> np.ndarray:
        """The touching items that the optimizer could move. Others, such as an absent phase, are simply near zero."""
        touching, active = np.concatenate(self._touching), self.solution.active
        if not touching.size:
            return touching
        size = active.bounds.scaling.items
        load = np.random.default_rng(0).normal(size=len(size)) * active.bounds.scaling.objective / size
        load[self.nlp.n :] = 0.0
        try:
            moves = np.abs(self.respond(active, load[:, None], np.zeros((2, len(size), 1)))[1][:, 0]) / size
        except SensitivityError:
            return touching
        return touching[((moves > self._still * max(moves.max(), 1e-3)) | (active.side != FREE))[touching]]

    def forcing(self, change: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        """A change's `drift`, and what it does to the lower and the upper bounds, as dense arrays."""
        drift = self.drift(change).toarray()
        return drift, self._bound_moves(change).toarray().reshape(2, *drift.shape)

    def drift(self, change: sparse.csc_array) -> sparse.csr_array:
        """What a change does, at fixed y, to the Lagrangian's gradient and the constraints."""
        return self._parameter_slopes @ change[: len(self.nlp.p)]

    def _bound_moves(self, change: sparse.csc_array) -> sparse.csr_array:
        return self._bound_slopes @ change[: len(self.nlp.p)] + change[len(self.nlp.p) :]

    def held_moves(self, change: sparse.csc_array) -> sparse.csr_array:
        """The move of the bound at which each item is held."""
        side = self.solution.active.side
        chosen = [sparse.diags_array(1.0 * at) for at in ((side == LOWER) | (side == EQUAL), side == UPPER)]
        return sparse.hstack(chosen, format="csr") @ self._bound_moves(change)

    def respond(
        self, active: ActiveSet, drift: np.ndarray, bounds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step in y under this active set, the move of each item, and which columns the constraints cannot meet."""
        if not self._factor(active):
            raise SensitivityError(f"No sensitivity. {self._flat_message()}")
        n, system, scale = self.nlp.n, self.system, active.scale[:, None]
        target = _at_side(active, bounds)
        step = np.zeros_like(drift)
        step[:n], target[:n] = target[:n], 0.0
        right = scale * (target - drift - self.matrix @ step) / active.bounds.scaling.objective
        scaled = system.solve(right)
        conflict = np.abs(scaled[n:]).max(axis=0, initial=0.0) > 1e-2 * DEPENDENT * np.abs(right).max(axis=0)
        conflict &= self._dependent(active).size > 0 if conflict.any() else False
        step += scale * scaled
        # One refinement removes the effect of the regularization.
        left = scale * (target - drift - self.matrix @ step) / active.bounds.scaling.objective
        step += scale * system.solve(left * ~conflict)
        if not np.isfinite(step).all():
            raise SensitivityError("No sensitivity: a derivative of the model is infinite at this point.")
        return step, np.vstack([step[:n], (self.matrix @ step + drift)[n:]]), conflict

    @cached_property
    def dependent(self) -> np.ndarray:
        """The active items that repeat each other."""
        active = self.solution.active
        return self._dependent(active) if self._factor(active) else np.zeros(0, dtype=int)

    def _dependent(self, active: ActiveSet) -> np.ndarray:
        return self.system.dependent_items()

    @cached_property
    def _touching(self) -> list[np.ndarray]:
        """The items on their lower bound, and those on their upper bound, that nothing pushes there."""
        active = self.solution.active
        scaling = active.bounds.scaling
        idle = (np.abs(self.multipliers) * scaling.items / scaling.objective < _TOUCHING) & (active.side != EQUAL)
        return [
            np.flatnonzero(idle & (np.abs(self.values - b) < _TOUCHING * scaling.items)) for b in active.bounds.values
        ]

    @cached_property
    def _still(self) -> np.ndarray:
        """The share of the largest move below which an item stays put. A trace may move by many times its value."""
        bounds = self.solution.active.bounds
        return 1e-7 + 1e3 * np.abs(self.values - bounds.values).min(axis=0) / bounds.scaling.items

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

    def _factor(self, active: ActiveSet) -> bool:
        if self._factored is None or self._factored[0] is not active:
            self.system.use(active)
            self._factored = (
                active,
                self.system.factor() and (self.solution.strict or active is not self.solution.active),
            )
        return self._factored[1]

    def _flat_message(self) -> str:
        n, self._factored = self.nlp.n, None
        moving = "some variables"
        if self.system.factor(shift=1e-7):
            direction = np.random.default_rng(0).normal(size=len(self.values)) * (self.system.active.scale != 0)
            for _ in range(3):
                direction[n:] = 0.0
                direction = self.system.solve(direction / np.abs(direction).max())
            size = np.abs(direction[:n])
            moving = self._names(np.argsort(-size)[: np.count_nonzero(size > 0.05 * size.max())])
        return f"The solution may not be unique: the problem is flat or degenerate along {moving}."

    def _names(self, items: np.ndarray) -> str:
        return listing(self.nlp.item_name(item) for item in items)


def _at_side(active: ActiveSet, bounds: np.ndarray) -> np.ndarray:
    """The move of the bound at which each item is held."""
    side = active.side[:, None]
    return np.select([side == UPPER, (side == LOWER) | (side == EQUAL)], [bounds[1], bounds[0]])
