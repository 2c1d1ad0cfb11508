"""The KKT system with its multipliers eliminated, which needs no pivoting and so refactors quickly.

Softening the constraints by 1 / rho turns the matrix [W J'; J 0] into W + rho J'J. If that is positive definite, so is
W in every direction that the constraints leave free (Nocedal and Wright 2006, theorem 17.5). Its steps are slightly
inexact, which slows Newton's method a little and does not move its limit. This is machine code.
"""

from __future__ import annotations

import math

import numpy as np

from solvers.compile.nlp import Nlp
from solvers.linalg.fixed_ldl import FixedLdl
from solvers.machine.layout import Floats, Ints
from solvers.machine.record import Record
from solvers.newton.conditions import Conditions

# The diagonal is lowered by this share, which outweighs round-off: positive pivots then show real curvature.
_MARGIN = 4e-15
_PENALTIES = (1e8, 1e10, 1e6, 1e12, 1e4)  # In the order of trying.
_SOFTEST, _STIFFEST = min(_PENALTIES), max(_PENALTIES)
_MOST_FILL = 60  # Entries of J'J for each of J. Beyond this, a few long constraints make the matrix nearly dense.


def condenses(nlp: Nlp) -> bool:
    """Whether the condensed matrix stays sparse."""
    lengths = np.diff(nlp.rows.jacobian.pointers)[:-1].astype(float)
    return lengths @ lengths <= _MOST_FILL * lengths.sum() + 1e5


class CondensedSystem(Record):
    """Attributes:
    penalty: rho, in the present factors.
    wanted, usual: rho for the next factors, and at the start of a solve.
    slopes, positions: the scaled entries of J at the last factoring, and their columns in the order of elimination.
    products, first_product: row by row, the place in the factors of each product of two slopes.
    curvatures: the place in the factors of each entry of W.
    """

    kkt: Conditions
    factors: FixedLdl
    penalty: float
    wanted: float
    usual: float
    penalties: Floats
    slopes: Floats
    positions: Ints
    products: Ints
    first_product: Ints
    curvatures: Ints
    move: Floats
    probe: Floats
    left_over: Floats
    load: Floats

    def __init__(self, kkt: Conditions) -> None:
        super().__init__()
        self.kkt, self.penalties, self.usual = kkt, np.array(_PENALTIES), _PENALTIES[0]
        pointers, hessian = kkt.jacobian.pointers[:-1], kkt.hessian  # The last row is the objective's.
        columns = kkt.jacobian.columns[: pointers[-1]]
        # Each entry of J meets itself and the later entries of its row.
        entries = np.arange(len(columns), dtype=np.int32)
        meetings = np.repeat(pointers[1:], np.diff(pointers)) - entries
        before = np.append(0, np.cumsum(meetings))
        first = np.repeat(columns, meetings)
        second = columns[np.arange(before[-1]) - np.repeat(before[:-1] - entries, meetings)]
        self.factors = FixedLdl(kkt.n, np.append(first, hessian.rows), np.append(second, hessian.columns))
        self.products, self.first_product = self.factors.places(first, second), before[pointers]
        self.curvatures = self.factors.places(hessian.rows, hessian.columns)
        self.slopes, self.positions, self.move = np.zeros(len(columns)), self.factors.position[columns], np.zeros(kkt.n)
        self.probe = np.random.default_rng(0).normal(size=len(kkt.y))
        self.left_over, self.load = np.zeros((2, len(kkt.y)))

    def factor(self, shift: float) -> bool:
        """From the last derivatives, with `shift` added to the curvature. Returns whether that is positive."""
        kkt, factors, entries = self.kkt, self.factors, self.factors.entries
        self.penalty = self.wanted
        entries[:] = 0.0
        for row in range(len(kkt.y) - kkt.n):
            if kkt.scale[kkt.n + row] != 0.0:
                self._add_square(row)
        for k in range(len(self.curvatures)):
            entries[self.curvatures[k]] += self._curvature(k)
        for item in range(kkt.n):
            place = factors.starts[factors.position[item]]
            diagonal = entries[place] + shift + (1.0 if kkt.scale[item] == 0.0 else 0.0)
            entries[place] = diagonal - _MARGIN * abs(diagonal)
        return factors.factor()

    def solve(self, right: Floats, step: Floats) -> None:
        n, scale, pointers, penalty = self.kkt.n, self.kkt.scale, self.kkt.jacobian.pointers, self.penalty
        move, slopes, positions, position = self.move, self.slopes, self.positions, self.factors.position
        for item in range(n):
            move[position[item]] = right[item]
        for item in range(n, len(right)):
            if scale[item] != 0.0:
                pull = penalty * right[item]
                for k in range(pointers[item - n], pointers[item - n + 1]):
                    move[positions[k]] += slopes[k] * pull
        self.factors.solve(move)
        for item in range(n):
            step[item] = move[position[item]]
        for item in range(n, len(right)):
            reached = 0.0
            if scale[item] != 0.0:
                for k in range(pointers[item - n], pointers[item - n + 1]):
                    reached += slopes[k] * move[positions[k]]
            step[item] = penalty * (reached - right[item])

    def stiffen(self, factor: float) -> None:
        self.wanted = min(max(factor * self.penalty, _SOFTEST), _STIFFEST)

    def calibrate(self) -> bool:
        """Choose the `usual` penalty that gives the best steps here. Returns whether they will do."""
        self.kkt.differentiate()
        best = math.inf
        for penalty in self.penalties:
            self.wanted = penalty
            rate = self._contraction() if self.factor(0.0) else math.inf
            if rate < best:
                best, self.usual = rate, penalty
            if best < 1e-3:
                break
        return best < 0.1

    def _add_square(self, row: int) -> None:
        kkt, slopes, entries, products = self.kkt, self.slopes, self.factors.entries, self.products
        jacobian, row_scale = kkt.jacobian, kkt.scale[kkt.n + row] / kkt.objective_size
        start, end = jacobian.pointers[row], jacobian.pointers[row + 1]
        for k in range(start, end):
            scale = kkt.scale[jacobian.columns[k]]
            slopes[k] = 0.0 if scale == 0.0 else jacobian.latest[k] * scale * row_scale
        product = self.first_product[row]
        for k in range(start, end):
            stiffness = self.penalty * slopes[k]
            for other in range(k, end):
                entries[products[product]] += stiffness * slopes[other]
                product += 1

    def _curvature(self, entry: int) -> float:
        kkt, hessian = self.kkt, self.kkt.hessian
        scale = kkt.scale[hessian.rows[entry]] * kkt.scale[hessian.columns[entry]]
        return 0.0 if scale == 0.0 else hessian.latest[entry] * scale / kkt.objective_size

    def _contraction(self) -> float:
        """The share of an error in the variables that a step leaves behind."""
        kkt, error = self.kkt, self.left_over
        for item in range(len(error)):
            error[item] = 0.0 if kkt.scale[item] == 0.0 else self.probe[item]
        before, after = 0.0, 0.0
        for _ in range(3):
            self._multiply(error, self.load)
            self.solve(self.load, self.load)
            for item in range(len(error)):
                error[item] -= self.load[item]
            before, after = after, length(error, 0, kkt.n)
        return 0.0 if after < 1e-12 else after / before

    def _multiply(self, vector: Floats, product: Floats) -> None:
        """By the scaled matrix [W J'; J 0]."""
        kkt, jacobian, hessian = self.kkt, self.kkt.jacobian, self.kkt.hessian
        product[:] = 0.0
        for k in range(len(hessian.rows)):
            row, column, curvature = hessian.rows[k], hessian.columns[k], self._curvature(k)
            product[row] += curvature * vector[column]
            if row != column:
                product[column] += curvature * vector[row]
        for k in range(len(self.slopes)):
            item, column = kkt.n + jacobian.rows[k], jacobian.columns[k]
            if kkt.scale[item] != 0.0:
                product[item] += self.slopes[k] * vector[column]
                product[column] += self.slopes[k] * vector[item]


def length(vector: Floats, start: int, stop: int) -> float:
    total = 0.0
    for k in range(start, stop):
        total += vector[k] * vector[k]
    return math.sqrt(total)
