"""The test of `solvers.certificate`, in machine code, for a point at which the corrector has arrived.

It is never more lenient. It allows a free constraint no error, and makes no second try with round-off added, so what
it refuses goes on to the full test. Of the conditions on multipliers only stationarity is left to check: the corrector
holds a variable exactly on its bound, gives a free constraint no multiplier, and lets go of a bound that does not push.
"""

from __future__ import annotations

import math

import numpy as np

from solvers.certificate import EXCUSABLE, NEGLIGIBLE, RELATIVE, ZERO
from solvers.machine.layout import Floats
from solvers.machine.record import Record
from solvers.newton.active_set import FREE
from solvers.newton.conditions import Conditions


class QuickCertificate(Record):
    """Attributes:
    in_x, in_gradient: the error allowed in each variable, and in the Lagrangian's derivative in it.
    terms, bending: |df/dx| + |J|'|lambda|, and |W||x|.
    """

    kkt: Conditions
    in_x: Floats
    in_gradient: Floats
    terms: Floats
    bending: Floats

    def __init__(self, kkt: Conditions) -> None:
        super().__init__()
        self.kkt = kkt
        self.in_x, self.in_gradient, self.terms, self.bending = np.zeros((4, kkt.n))

    def meets_free_constraints(self) -> bool:
        """The second half of the test, for which their values must be complete."""
        kkt = self.kkt
        for item in range(kkt.n, len(kkt.y)):
            if kkt.side[item] == FREE and not kkt.lower[item] <= kkt.raw[item] <= kkt.upper[item]:
                return False
        return True

    def meets_active_set(self) -> bool:
        """At the point last evaluated. The derivatives, which only size the errors, are those of the last step."""
        kkt = self.kkt
        for item in range(kkt.n):
            if not kkt.lower[item] <= kkt.y[item] <= kkt.upper[item]:
                return False
            self.in_x[item] = RELATIVE * abs(kkt.y[item]) + min(abs(kkt.y[item]), ZERO)
        objective = kkt.first_order.latest[len(kkt.first_order.latest) - 1]
        return abs(objective) < math.inf and self._is_feasible() and (not kkt.has_objective or self._is_stationary())

    def _is_feasible(self) -> bool:
        kkt, in_x = self.kkt, self.in_x
        pointers, columns, slopes = kkt.jacobian.pointers, kkt.jacobian.columns, kkt.jacobian.latest
        for item in range(kkt.n, len(kkt.y)):
            if kkt.side[item] == FREE:
                continue
            allowed = 0.0
            for k in range(pointers[item - kkt.n], pointers[item - kkt.n + 1]):
                allowed += _magnitude(slopes[k]) * in_x[columns[k]]
            if not abs(kkt.raw[item] - kkt.bound(item)) <= allowed:
                return False
        return True

    def _is_stationary(self) -> bool:
        kkt = self.kkt
        self._sum_curvatures()
        # The objective's terms come first, since they alone limit what may be excused.
        self.terms[:] = 0.0
        self._add_terms(len(kkt.y) - kkt.n, 1.0)
        excusable = 0.0
        for item in range(kkt.n):
            size = abs(kkt.y[item])
            excusable = max(excusable, EXCUSABLE * (max(size, 1.0) * self.terms[item] + size * self.bending[item]))
        for row in range(len(kkt.y) - kkt.n):
            self._add_terms(row, abs(kkt.y[kkt.n + row]))
        largest = 0.0
        for item in range(kkt.n):
            self.in_gradient[item] += RELATIVE * self.terms[item]
            largest = max(largest, abs(kkt.y[item]) * (self.terms[item] + self.bending[item]))
        if self._is_gradient_within_error(excusable):
            return True
        # Only now is it worth adding what the errors in the multipliers contribute.
        for row in range(len(kkt.y) - kkt.n):
            if kkt.side[kkt.n + row] != FREE:
                self._add_error_of_multiplier(row, NEGLIGIBLE * largest)
        return self._is_gradient_within_error(excusable)

    def _sum_curvatures(self) -> None:
        hessian, y, in_x, in_gradient, bending = self.kkt.hessian, self.kkt.y, self.in_x, self.in_gradient, self.bending
        bending[:], in_gradient[:] = 0.0, 0.0
        for k in range(len(hessian.rows)):
            row, column, curvature = hessian.rows[k], hessian.columns[k], _magnitude(hessian.latest[k])
            bending[row] += curvature * abs(y[column])
            in_gradient[row] += curvature * in_x[column]
            if row != column:
                bending[column] += curvature * abs(y[row])
                in_gradient[column] += curvature * in_x[row]

    def _add_terms(self, row: int, weight: float) -> None:
        jacobian, terms = self.kkt.jacobian, self.terms
        for k in range(jacobian.pointers[row], jacobian.pointers[row + 1]):
            terms[jacobian.columns[k]] += weight * _magnitude(jacobian.latest[k])

    def _add_error_of_multiplier(self, row: int, worth: float) -> None:
        jacobian, size = self.kkt.jacobian, 0.0
        for k in range(jacobian.pointers[row], jacobian.pointers[row + 1]):
            size += _magnitude(jacobian.latest[k]) * max(abs(self.kkt.y[jacobian.columns[k]]), 1.0)
        if size > 0.0:
            for k in range(jacobian.pointers[row], jacobian.pointers[row + 1]):
                self.in_gradient[jacobian.columns[k]] += worth / size * _magnitude(jacobian.latest[k])

    def _is_gradient_within_error(self, excusable: float) -> bool:
        kkt = self.kkt
        for item in range(kkt.n):
            slope = abs(kkt.raw[item])
            is_flat = slope <= self.in_gradient[item] and slope * abs(kkt.y[item]) <= excusable
            if not (is_flat if kkt.side[item] == FREE else slope <= math.inf):
                return False
        return True


def _magnitude(derivative: float) -> float:
    """An infinite derivative excuses no error."""
    return abs(derivative) if abs(derivative) < math.inf else 0.0
