"""Derivatives of a solution, by back-solves with its KKT matrix (Pirnay, Lopez-Negrete and Biegler 2012).

That method needs independent constraints, a price on every bound that is met, and positive curvature. Where one of
these fails, only the derivatives that feel it are refused:

- If the active set depends on the direction of a change, both one-sided derivatives are found. They must agree, unless
  a side is asked for, or the problem is feasible on only one.
- If the problem is flat, a quantity must not move along the flat directions, nor be tied to one that the change tilts.
  Its derivative must also be the same at the equally good solutions nearby.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from solvers.certificate import Certificate
from solvers.compile.scaling import declared_sizes
from solvers.errors import Notice, SensitivityError
from solvers.linalg.blocks import column_blocks
from solvers.linear_conditions import UNMOVED, LinearConditions, Response
from solvers.newton.active_set import EQUAL, FREE, LOWER, UPPER, ActiveSet
from solvers.one_sided import objections, one_sided
from solvers.polish import Polisher
from solvers.solution import Solution

_MANY = 50  # Columns for which a second factorization pays.
_ASIDE = 1e-2  # How far along a flat direction, in scaled terms, to look for another solution.

# The partial derivatives of some quantities at a solution: in x, and in p.
Partials = Callable[[Solution], tuple[sparse.csr_array, sparse.csr_array]]
# Derivatives, and the error that each may have, stacked.
Slopes = np.ndarray
# Takes them from a response to a change.
Reader = Callable[[LinearConditions, sparse.csc_array, Response], Slopes]


class Linearization(LinearConditions):
    """Its derivatives have a column for each column of a change, and raise `SensitivityError` if one does not exist.

    A `side` of 1 asks for those that hold for a rise, and -1 for a fall.
    """

    def derivative(self, change: sparse.csc_array, of: sparse.csr_array | None = None, side: int = 0) -> np.ndarray:
        """dx, or `of` @ dx."""
        in_x = sparse.eye_array(self.nlp.n, format="csr") if of is None else of
        return self.total_derivative(change, lambda _: (in_x, sparse.csr_array((in_x.shape[0], 0))), side)

    def total_derivative(self, change: sparse.csc_array, partials: Partials, side: int = 0) -> np.ndarray:
        """That of quantities which depend on both x and p."""
        return self._unique(partial(Linearization._total_slopes, change=change, partials=partials, side=side))

    def objective_derivative(self, change: sparse.csc_array, side: int = 0) -> np.ndarray:
        """That of the optimal objective. It needs no back-solve if the multipliers are unique."""
        return self._unique(partial(Linearization._objective_slopes, change=change, side=side))[0]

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
                    f"No reduced Hessian: the equations do not determine the rest from {self.names(independent)}."
                ) from None
        hessian = nlp.sign * basis.T @ (self.matrix[: nlp.n, : nlp.n] @ basis)
        return (hessian + hessian.T) / 2

    def faults(self) -> list[Notice]:
        """Each condition for sensitivities that fails here, in words."""
        if self.is_flat:
            return [Notice("flat", self.flat_message())]
        faults = []
        if (weak := self._weak()).size:
            faults.append(Notice("weakly-active", f"Weakly active (at a bound, with no price): {self.names(weak)}."))
        if self.dependent.size:
            words = f"Dependent constraints, whose shadow prices are not unique: {self.names(self.dependent)}."
            faults.append(Notice("dependent-constraints", words))
        return faults

    def respond(
        self, active: ActiveSet, drift: np.ndarray, bounds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `step`, `moves` and `conflict` of the response, for callers that need all of it to be unique."""
        response = self.response(active, drift, bounds)
        if response.flat.size:
            raise SensitivityError(f"No sensitivity. {self.flat_message()}")
        return response.step, response.moves, response.conflict

    @cached_property
    def is_flat(self) -> bool:
        with self.lock:
            return self.factor(self.solution.active) != 0

    @cached_property
    def dependent(self) -> np.ndarray:
        """The active items that repeat each other."""
        return self.repeated(self.solution.active)

    def _unique(self, slopes_at: Callable[[Linearization], Slopes]) -> np.ndarray:
        slopes = slopes_at(self)
        if not all(_agree(slopes, slopes_at(other)) for other in self._other_solutions):
            raise self._depends_on_flat()
        return slopes[0]

    def _total_slopes(self, change: sparse.csc_array, partials: Partials, side: int) -> Slopes:
        (in_x, in_p), count, height = partials(self.solution), change.shape[1], 2 * len(self.values)
        slopes, doubtful = np.zeros((2, in_x.shape[0], count)), np.arange(count)
        with self.lock:
            if count > _MANY and len(column_blocks(count, height)) > 1 and self._is_plain(change):
                slopes[0], doubtful = self._many_derivatives(change, in_x)
        for block in column_blocks(len(doubtful), height):
            slopes[..., doubtful[block]] = self._slopes(change[:, doubtful[block]], partial(self._read, in_x), side)
        if in_p.nnz:
            slopes[0] += (in_p @ change[: in_p.shape[1]]).toarray()
        return slopes

    def _objective_slopes(self, change: sparse.csc_array, side: int) -> Slopes:
        def read(linear: LinearConditions, change: sparse.csc_array, response: Response) -> Slopes:
            size = linear.solution.active.bounds.scaling.objective
            return np.stack([linear.gain(change), UNMOVED * size * response.reach])[:, None]

        active = self.solution.active
        with self.lock:
            is_definite = self.factor(active) is not None
        met = active.bounds.active_set(np.select(list(self.touching), [LOWER, UPPER], active.side).astype(np.int8))
        if is_definite and (self.is_flat or self.repeated(met).size):
            blocks = column_blocks(change.shape[1], 2 * len(self.values))
            return np.concatenate([self._slopes(change[:, block], read, side) for block in blocks], axis=-1)
        return np.stack([self.gain(change), np.zeros(change.shape[1])])[:, None]

    def _slopes(self, change: sparse.csc_array, read: Reader, side: int) -> Slopes:
        active, (drift, bounds) = self.solution.active, self.forcing(change)
        response = self.response(active, drift, bounds)
        slopes, weak = read(self, change, response), np.abs(objections(self, active, response, bounds)).max(axis=0)
        for column in np.flatnonzero(response.conflict | weak.any(axis=0)):
            sides = []
            for sign in (side,) if side else (1, -1):
                if found := one_sided(self, sign * change[:, [column]]):
                    sides.append(read(found[0], sign * change[:, [column]], found[1]) * [[[sign]], [[1]]])
            if not (sides and _agree(sides[0], sides[-1])):
                raise self._no_two_sides(np.flatnonzero(weak[:, column]), response.conflict[column], bool(sides))
            slopes[..., [column]] = sides[0]
        return slopes

    def _read(self, of: sparse.csr_array, _: LinearConditions, __: sparse.csc_array, response: Response) -> Slopes:
        n = self.nlp.n
        errors = UNMOVED * abs(of) @ self.solution.active.bounds.scaling.items[:n]
        if response.flat.size:
            jumping = np.isin(self._parts, self._parts[(response.tilted & ~response.conflict).any(axis=1)])
            if (np.abs(of @ response.flat) > errors[:, None]).any() or (abs(of) @ jumping).any():
                raise self._depends_on_flat()
        return np.stack([of @ response.step[:n], np.outer(errors, response.reach)])

    def _many_derivatives(self, change: sparse.csc_array, of: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """All columns at once; and those which may move a weakly active bound, and need a closer look."""
        nlp, active, held = self.nlp, self.solution.active, self.held_moves(change)
        # A held variable moves with its bound and drags the others. A held constraint gets a new target.
        direct, is_row = held[: nlp.n], sparse.diags_array(1.0 * (np.arange(len(self.values)) >= nlp.n))
        loads = is_row @ held - self.drift(change) - self.matrix[:, : nlp.n] @ direct
        loads = (sparse.diags_array(active.scale / active.bounds.scaling.objective) @ loads).tocsc()
        touching, units = self._touched, sparse.eye_array(nlp.n, len(self.values), format="csr")
        read = of @ sparse.diags_array(active.scale[: nlp.n]) @ units
        found = self.system.inverse_between(sparse.vstack([read, units[touching]], format="csr"), loads)
        derivatives, moves = np.split(found, [of.shape[0]])
        # No larger than the longest scaled move of a variable.
        reach = (np.abs(derivatives) / np.maximum(abs(read).sum(axis=1), 1e-300)[:, None]).max(axis=0, initial=0.0)
        plain = (np.abs(moves) <= self.still[touching, None] * reach).all(axis=0) & np.isfinite(reach)
        return derivatives + (of @ direct).toarray(), np.flatnonzero(~plain)

    def _is_plain(self, change: sparse.csc_array) -> bool:
        """Whether the constraints are independent and clearly active or not, before the change and under it."""
        active, touched = self.solution.active, self._touched
        if (touched >= self.nlp.n).any() or self.bound_moves(change)[np.flatnonzero(self.touching)].nnz:
            return False
        return (active.side[touched] == FREE).all() and not self.dependent.size and self.factor(active) == 0

    def _weak(self) -> np.ndarray:
        """The touching items that the optimizer could move. Others, such as an absent phase, are simply near zero."""
        touched, active = self._touched, self.solution.active
        if not touched.size:
            return touched
        size = active.bounds.scaling.items
        load = np.random.default_rng(0).normal(size=len(size)) * active.bounds.scaling.objective / size
        load[self.nlp.n :] = 0.0
        try:
            moves = np.abs(self.respond(active, load[:, None], np.zeros((2, len(size), 1)))[1][:, 0]) / size
        except SensitivityError:
            return touched
        return touched[((moves > self.still * max(moves.max(), 1e-3)) | (active.side != FREE))[touched]]

    @property
    def _touched(self) -> np.ndarray:
        return np.flatnonzero(self.touching.any(axis=0))

    @cached_property
    def _parts(self) -> np.ndarray:
        """A label for each variable, which it shares with all that any constraint or product could tie it to."""
        pattern = self.matrix.copy()
        pattern.data[:] = 1.0
        return connected_components(pattern, directed=False)[1][: self.nlp.n]

    @cached_property
    def _other_solutions(self) -> list[Linearization]:
        """Those a little way along the flat directions, to either side."""
        nlp, solution, active = self.nlp, self.solution, self.solution.active
        with self.lock:
            if solution.strict or not self.factor(active):
                return []
        none = np.zeros((2, len(self.values), 1))
        aside = np.pad(_ASIDE * self.response(active, none[0], none).flat[:, 0], (0, nlp.m))
        polisher = Polisher(nlp, Certificate(nlp), declared_sizes(nlp))
        found = (polisher.polish(y, active, solution.p, 1.0) for y in (solution.y + aside, solution.y - aside))
        return [
            Linearization(replace(solution, y=other.y, active=other.active, strict=False))
            for other in found
            if other and other.escape is None
        ]

    def _depends_on_flat(self) -> SensitivityError:
        advice = "Hold one of those, or ask only for derivatives that do not depend on them."
        return SensitivityError(f"No sensitivity. {self.flat_message()} {advice}")

    def _no_two_sides(self, weak: np.ndarray, conflict: bool, is_feasible: bool) -> SensitivityError:
        cause = f"{self.names(weak)} is weakly active (at its bound, with no price)"
        if conflict:
            cause = f"{self.names(self.dependent)} are dependent, and this change pulls them apart"
        if is_feasible:
            effect = 'The derivative differs on the two sides: ask for side="up" or side="down"'
        else:
            effect = "To first order, the change leaves no feasible point. Solve again at the new value"
        return SensitivityError(f"No sensitivity: {cause}. {effect}.")


def _agree(first: Slopes, second: Slopes) -> bool:
    return bool((np.abs(first[0] - second[0]) <= first[1] + second[1] + 1e-6 * np.abs(first[0])).all())
