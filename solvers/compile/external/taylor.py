"""Exact first and second derivatives of functions that are found by iteration, or that CasADi cannot see into.

Write f(x) as its own Taylor polynomial about a point x0 that equals x, but that has no derivative:

    f(x) = f(x0) + f'(x0) (x - x0) + (x - x0)' f''(x0) (x - x0) / 2.

The coefficients may then come from any routine, which is never differentiated. A kernel holds one call of that routine
and a short polynomial, however long the routine is. Third derivatives are wrong, and nothing asks for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import casadi as ca

from solvers.compile.repeats import without_repeats
from solvers.compile.types import Function, Symbolic

# From a column of arguments to a column of results.
Formula = Callable[[Symbolic], Symbolic]

_SHIFT = 2.0**400
_serial = count()
_kept: list[tuple[Function, Function]] = []


def frozen(x: Symbolic) -> Symbolic:
    """The same numbers, with no derivative. A float this large is whole already, so the floor changes nothing."""
    return ca.floor(x * _SHIFT) * (1 / _SHIFT)


def failed_unless(condition: Symbolic, x: Symbolic) -> Symbolic:
    """NaN where the condition does not hold, which every solver takes for a failed evaluation."""
    return x + ca.if_else(condition, 0.0, math.nan)


def unique(name: str) -> str:
    """A name for a CasADi function. Calls with equal names and arguments are merged, whatever the functions are."""
    return f"{name}_{next(_serial)}"


def called(function: Function) -> Formula:
    """Calls of a function that is never differentiated."""
    return lambda x: frozen(function(frozen(x)))


def subroutine(name: str, formula: Formula, size: int) -> Function:
    """A formula of `size` arguments, compiled once. Kernels call it, and do not copy it."""
    x = ca.SX.sym("x", size)
    function = ca.Function(unique(name), [x], [without_repeats(ca.densify(formula(x)))], {"never_inline": True})
    _kept.append(unused_derivatives(function))
    return function


def unused_derivatives(function: Function) -> tuple[Function, Function]:
    """CasADi makes these for every call that it meets, even a frozen one, unless someone still holds the last."""
    return function.forward(1), function.reverse(1)


def coefficients(values: Symbolic, x: Symbolic, order: int = 2) -> Symbolic:
    """A column of the values, then their derivatives in each symbol, then in each of the `pairs` of symbols."""
    columns = [values]
    if order > 0:
        columns += [_derivative(values, symbol) for symbol in ca.vertsplit(x)]
    if order > 1:
        columns += [_derivative(columns[1 + i], x[j]) for i, j in pairs(x.numel())]
    return ca.vertcat(*columns)


def pairs(size: int) -> list[tuple[int, int]]:
    """The upper triangle of a Hessian, column by column, as AMPL and Pyomo pack it."""
    return [(i, j) for j in range(size) for i in range(j + 1)]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The Taylor polynomials of some results, in a step of their arguments."""

    values: Symbolic
    slopes: Sequence[Symbolic]
    curvatures: Sequence[Symbolic]

    @classmethod
    def of(cls, packed: Symbolic, size: int, order: int = 2) -> Polynomial:
        """From `coefficients` in `size` arguments."""
        values, *derivatives = ca.vertsplit_n(packed, math.comb(size + order, order))
        return cls(values, derivatives[:size], derivatives[size:])

    @classmethod
    def about(cls, formula: Formula, point: Symbolic) -> Polynomial:
        """Of a formula, about a frozen point."""
        x = ca.SX.sym("x", point.numel())
        return cls.of(ca.substitute(coefficients(formula(x), x), x, point), point.numel())

    def __call__(self, step: Symbolic) -> Symbolic:
        slopes = list(self.slopes)
        for (i, j), curvature in zip(pairs(len(slopes)), self.curvatures, strict=False):
            slopes[i] = slopes[i] + (curvature / 2 if i == j else curvature) * step[j]
        return sum((slope * step[i] for i, slope in enumerate(slopes)), self.values)

    def step_to(self, target: Symbolic) -> Symbolic:
        """The step at which the results reach a target that is very near.

        Each Newton step makes one more derivative in the target exact, so two of them invert the function.
        """
        inverse = ca.inv(ca.horzcat(*self.slopes))
        step = inverse @ (target - self.values)
        return step + inverse @ (target - self(step))


def from_coefficients(function: Function) -> Formula:
    """A formula with two exact derivatives, from a function that gives their `coefficients`."""
    return lambda x: Polynomial.of(called(function)(x), x.numel())(x - frozen(x))


def out_of_line(name: str, formula: Formula, size: int) -> Formula:
    """The same formula, differentiated once and for all."""
    return from_coefficients(subroutine(name, lambda x: coefficients(formula(x), x), size))


def _derivative(values: Symbolic, symbol: Symbolic) -> Symbolic:
    return ca.densify(ca.jtimes(values, symbol, ca.SX(1)))
