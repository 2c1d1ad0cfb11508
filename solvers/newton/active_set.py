"""Which bounds hold as equations, and what that makes of the KKT system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.compile.scaling import Scaling

LOWER, FREE, UPPER, EQUAL = -1, 0, 1, 2

# Keeps the KKT matrix regular when constraints are dependent. It changes the Newton steps, not their limit.
DUAL_SHIFT = 1e-12
_REMEMBERED = 2_000_000  # Items, over all the active sets that a `Bounds` keeps.


@dataclass(frozen=True, eq=False)
class Override:
    """Other bounds, for one solve: equal ones hold a variable, and infinite ones drop a constraint.

    Attributes:
        entries: positions among the lower bounds of all items followed by their upper bounds.
        values: the bound to put at each.
    """

    entries: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, bounds: Mapping[int, float]) -> Override | None:
        return cls(np.fromiter(bounds, int), np.fromiter(bounds.values(), float)) if bounds else None


def overridden(bounds: np.ndarray, override: Override | None) -> np.ndarray:
    """These bounds, with the override written into them."""
    if override:
        bounds.reshape(-1)[override.entries] = override.values
    return bounds


class Bounds:
    """The bounds and scaling of one solve. It remembers the active sets made on them.

    Attributes:
        stated: the bounds of the problem itself. They are `values`, unless `solvers.margins` has narrowed those.
    """

    def __init__(
        self,
        n: int,
        values: np.ndarray,
        scaling: Scaling,
        override: Override | None = None,
        stated: np.ndarray | None = None,
    ) -> None:
        self.n, self.values, self.scaling, self.override = n, values, scaling, override
        self.lower, self.upper = values
        self.stated = values if stated is None else stated
        self.has_margins = stated is not None and stated is not values and bool((stated != values).any())
        self._sets: dict[bytes, ActiveSet] = {}

    def scaled(self, scaling: Scaling) -> Bounds:
        """The same bounds under another scaling."""
        return Bounds(self.n, self.values, scaling, self.override, self.stated)

    def narrowed(self, values: np.ndarray) -> Bounds:
        """The same bounds with other margins."""
        return Bounds(self.n, values, self.scaling, self.override, self.stated)

    def active_set(self, side: np.ndarray) -> ActiveSet:
        """The active set nearest to `side` that these bounds allow."""
        key = side.tobytes()
        if key not in self._sets:
            if len(self._sets) * (len(side) + 1000) > _REMEMBERED:
                self._sets.clear()
            kept = ((side == LOWER) & (self.lower > -np.inf)) | ((side == UPPER) & (self.upper < np.inf))
            self._sets[key] = ActiveSet(self, np.where(self.lower == self.upper, EQUAL, side * kept).astype(np.int8))
        return self._sets[key]


class ActiveSet:
    """The side, if any, on which each item is held.

    The KKT unknowns y are the variables followed by the constraints' multipliers. A held variable and the multiplier of
    a free constraint are *pinned*: their rows and columns become those of a signed identity. So the matrix keeps its
    size and pattern, and has one positive eigenvalue a variable exactly when the second-order conditions hold.
    """

    def __init__(self, bounds: Bounds, side: np.ndarray) -> None:
        self.bounds, self.side = bounds, side

    # The corrector needs none of what follows, so each is made when it is first asked for.

    @cached_property
    def pinned(self) -> np.ndarray:
        return np.flatnonzero(self._is_pinned)

    @cached_property
    def pinned_at(self) -> np.ndarray:
        return self.at[self.pinned]

    @cached_property
    def at(self) -> np.ndarray:
        """Where each item is held, or zero."""
        return np.where(self.side != FREE, np.where(self.side == UPPER, self.bounds.upper, self.bounds.lower), 0.0)

    @cached_property
    def freedom(self) -> int:
        return self.bounds.n - int(np.count_nonzero(self.side != FREE))

    @cached_property
    def scale(self) -> np.ndarray:
        """S. The scaled matrix is S K S / objective + diagonal, and the scaled residual S (r - target) / objective."""
        size, objective = self.bounds.scaling.items, self.bounds.scaling.objective
        return np.where(self._is_pinned, 0.0, np.where(self._is_variable, size, objective / size))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.where(self._is_variable, self._is_pinned * 1.0, np.where(self._is_pinned, -1.0, -DUAL_SHIFT))

    @cached_property
    def target(self) -> np.ndarray:
        return np.where(self._is_variable, 0.0, self.at)

    @cached_property
    def inequalities(self) -> np.ndarray:
        """The items that are held, but could be let go."""
        return np.flatnonzero((self.side != FREE) & (self.side != EQUAL))

    @cached_property
    def orientation(self) -> np.ndarray:
        """Turns the multipliers of `inequalities` into scaled numbers that are positive when their sign is right."""
        scaling = self.bounds.scaling
        return np.where(self.side == EQUAL, 0.0, self.side * scaling.items / scaling.objective)

    @property
    def _is_variable(self) -> np.ndarray:
        return np.arange(len(self.side)) < self.bounds.n

    @property
    def _is_pinned(self) -> np.ndarray:
        return (self.side != FREE) == self._is_variable

    def shares_matrix(self, other: ActiveSet | None) -> bool:
        """Whether both give the same KKT matrix, as they do when only the bounds' values differ."""
        if other is self or other is None:
            return other is self
        return other.bounds.scaling is self.bounds.scaling and other.side.tobytes() == self.side.tobytes()

    def changed(self, item: np.ndarray | int, side: np.ndarray | int) -> ActiveSet:
        sides = self.side.copy()
        sides[item] = side
        return self.bounds.active_set(sides)
