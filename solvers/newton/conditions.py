"""The optimality conditions of one active set, at a point that Newton's method moves. This is machine code.

The unknowns y are the variables, then the constraints' multipliers. `solvers.newton.active_set` explains how they
are pinned and scaled.
"""

from __future__ import annotations

import math

import numpy as np

from solvers.compile.matrix import Matrix, Point
from solvers.compile.nlp import Nlp
from solvers.machine.layout import Bytes, Floats, Ints
from solvers.machine.record import Record
from solvers.newton.active_set import EQUAL, FREE, UPPER, ActiveSet


class Conditions(Record):
    """Attributes:
    side, lower, upper, size: of each item.
    objective_size: the size of the objective.
    scale: of each unknown, and zero if it is pinned.
    raw: after `evaluate`, the Lagrangian's gradient in x, then the constraints' values. Free ones may be incomplete.
    residual: after `evaluate`, the scaled error in each condition.
    error, violation: the length of all of it, and of the constraints' part.
    """

    n: int
    y: Floats
    p: Floats
    side: Bytes
    lower: Floats
    upper: Floats
    size: Floats
    objective_size: float
    scale: Floats
    raw: Floats
    residual: Floats
    error: float
    violation: float
    sign: float
    has_objective: bool
    optional_rows: Ints
    point: Point
    optional_values: Matrix
    first_order: Matrix
    jacobian: Matrix
    hessian: Matrix

    def __init__(self, nlp: Nlp) -> None:
        super().__init__()
        rows, items = nlp.rows, nlp.n + nlp.m
        self.n, self.sign, self.p, self.side = nlp.n, nlp.sign, nlp.p.copy(), np.zeros(items, dtype=np.int8)
        self.y, self.lower, self.upper, self.size, self.scale, self.raw, self.residual = np.zeros((7, items))
        self.point, self.jacobian = rows.point, rows.jacobian
        self.optional_rows, self.optional_values = rows.optional, rows.optional_values
        # With nothing to optimize, the multipliers are zero, and so are the Lagrangian's derivatives.
        self.has_objective = nlp.has_objective
        self.first_order = rows.gradient_and_values if self.has_objective else rows.values
        self.hessian = rows.hessian if self.has_objective else Matrix(rows.point, (nlp.n, nlp.n), [], dense=False)

    def load(self, active: ActiveSet) -> None:
        """Take the bounds, the scaling and the sides of this active set. `pin` must follow."""
        bounds = active.bounds
        self.side[:], self.lower[:], self.upper[:] = active.side, bounds.lower, bounds.upper
        self.size[:], self.objective_size = bounds.scaling.items, bounds.scaling.objective

    def evaluations_in_a_solve(self) -> list[tuple[Matrix, float]]:
        """The matrices in use, and how often a typical solve evaluates each."""
        return [(self.first_order, 7.0), (self.jacobian, 1.5), (self.hessian, 1.5), (self.optional_values, 2.0)]

    def pin(self) -> None:
        for item in range(len(self.y)):
            self.hold(item, self.side[item])

    def hold(self, item: int, side: int) -> None:
        """Hold an item on this side, or let it go."""
        self.side[item] = side
        if item < self.n:
            self.scale[item] = self.size[item] if side == FREE else 0.0
            if side != FREE:
                self.y[item] = self.bound(item)
        else:
            self.scale[item] = 0.0 if side == FREE else self.objective_size / self.size[item]
            if side == FREE or not self.has_objective:
                self.y[item] = 0.0

    def bound(self, item: int) -> float:
        """Where a held item is held."""
        return self.upper[item] if self.side[item] == UPPER else self.lower[item]

    def push(self, item: int) -> float:
        """A held inequality's scaled multiplier, which is positive if its sign is right."""
        multiplier = -self.raw[item] if item < self.n else self.y[item]
        return multiplier * self.side[item] * self.size[item] / self.objective_size

    def is_held_inequality(self, item: int) -> bool:
        return self.side[item] != FREE and self.side[item] != EQUAL

    def evaluate(self) -> None:
        n, raw, scale, residual = self.n, self.raw, self.scale, self.residual
        self._go_to_point()
        self.first_order.update()
        found, skipped = self.first_order.latest, 0 if self.has_objective else n
        for item in range(skipped, len(raw)):
            raw[item] = found[item - skipped]
        dual, primal, per_objective = 0.0, 0.0, 1.0 / self.objective_size
        # Choosing, not multiplying by zero, keeps an infinite derivative in a pinned unknown out of the system.
        for item in range(n):
            residual[item] = 0.0 if scale[item] == 0.0 else raw[item] * scale[item] * per_objective
            dual += residual[item] * residual[item]
        for item in range(n, len(raw)):
            residual[item] = 0.0 if scale[item] == 0.0 else (raw[item] - self.bound(item)) * scale[item] * per_objective
            primal += residual[item] * residual[item]
        self.error, self.violation = math.sqrt(dual + primal), math.sqrt(primal)

    def complete_values(self) -> None:
        """After `evaluate`, make the free constraints' values in `raw` whole."""
        self.point.needed[:] = 1
        self.optional_values.update()
        for row in self.optional_rows:
            self.raw[self.n + row] = self.optional_values.latest[row]

    def differentiate(self) -> None:
        """Evaluate `jacobian` and `hessian`. They may be incomplete in the free constraints."""
        self._go_to_point()
        self.jacobian.update()
        self.hessian.update()

    def _go_to_point(self) -> None:
        point, n, y, side = self.point, self.n, self.y, self.side
        x, weights, needed, m = point.x, point.weights, point.needed, len(y) - n
        point.p[:] = self.p
        for item in range(n):
            x[item] = y[item]
        for row in range(m):
            weights[row], needed[row] = y[n + row], side[n + row] != FREE
        weights[m], needed[m] = self.sign, True
