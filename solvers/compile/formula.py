"""Formulas and their exact derivatives. Equal formulas are one object, so problems share the work of making them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from solvers.compile.kernel import Kernel
from solvers.compile.repeats import without_repeats
from solvers.compile.shapes import Program, evaluate
from solvers.compile.types import Symbolic


class Formula:
    """A column of expressions of variables x, parameters p and constants.

    Each kernel takes x, a weight for each expression, p and the constants, in that order.
    """

    def __init__(self, x: Symbolic, p: Symbolic, constants: Symbolic, body: Symbolic) -> None:
        self._x, self._p, self._body = x, p, ca.densify(body)
        self._weights = ca.SX.sym("weight", body.numel())
        self._inputs = ca.vertcat(x, self._weights, p, constants)

    @cached_property
    def values(self) -> Kernel:
        return Kernel(self._inputs, self._body)

    @cached_property
    def gradient(self) -> Kernel:
        return Kernel(self._inputs, self._gradient)

    @cached_property
    def gradient_and_values(self) -> Kernel:
        """The gradient in x of the weighted sum, and below it the values."""
        return Kernel(self._inputs, ca.vertcat(self._gradient, self._body))

    @cached_property
    def jacobian(self) -> Kernel:
        return Kernel(self._inputs, ca.jacobian(self._body, self._x))

    @cached_property
    def parameter_jacobian(self) -> Kernel:
        return Kernel(self._inputs, ca.jacobian(self._body, self._p))

    @cached_property
    def hessian(self) -> Kernel:
        """The lower triangle."""
        whole = ca.jacobian(self._gradient, self._x, {"symmetric": True}) if self._x.numel() else ca.SX(0, 0)
        return Kernel(self._inputs, ca.tril(whole))

    @cached_property
    def mixed_hessian(self) -> Kernel:
        return Kernel(self._inputs, ca.jacobian(self._gradient, self._p))

    @cached_property
    def _gradient(self) -> Symbolic:
        return ca.gradient(ca.dot(self._weights, self._body), self._x)


@dataclass(frozen=True, eq=False)
class Group:
    """The occurrences of one formula. Each line of these arrays belongs to one of them.

    Attributes:
        x, p: which variables and parameters it takes.
        constants: the numbers that it takes.
        rows: which rows it adds to.
    """

    formula: Formula
    x: np.ndarray
    p: np.ndarray
    constants: np.ndarray
    rows: np.ndarray

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Group) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.formula, *(array.tobytes() for array in (self.x, self.p, self.constants, self.rows))


@lru_cache(4096)
def shape_formula(program: Program, is_variable: tuple[bool, ...], constants: tuple[float | None, ...]) -> Formula:
    """The formula of a shape, given which of its symbols are variables. A constant is None if it varies."""
    x, p, varying, symbols, numbers = operands(is_variable, constants)
    return Formula(x, p, varying, evaluate(program, symbols, numbers))


def operands(
    is_variable: tuple[bool, ...], constants: tuple[float | None, ...]
) -> tuple[Symbolic, Symbolic, Symbolic, list[Symbolic], list[Symbolic | float]]:
    """New symbols for a shape's x, p and varying constants; and its symbols and constants, as it takes them."""
    x, p = ca.SX.sym("x", sum(is_variable)), ca.SX.sym("p", is_variable.count(False))
    varying = ca.SX.sym("c", constants.count(None))
    xs, ps, cs = (iter(ca.vertsplit(column)) for column in (x, p, varying))
    symbols = [next(xs if variable else ps) for variable in is_variable]
    numbers = [next(cs) if constant is None else constant for constant in constants]
    return x, p, varying, symbols, numbers


def fuse(groups: Sequence[Group]) -> Group:
    """All these occurrences as one formula, in which they share their common parts."""
    # Numbering by first appearance makes the same equations look the same in every problem.
    x, local_x = _renumbered([group.x for group in groups])
    p, local_p = _renumbered([group.p for group in groups])
    rows, local_rows = _renumbered([group.rows for group in groups])
    local = tuple(
        Group(group.formula, xs, ps, group.constants, own)
        for group, xs, ps, own in zip(groups, local_x, local_p, local_rows, strict=True)
    )
    return Group(_fused_formula(local, len(x), len(p), len(rows)), x[None], p[None], np.zeros((1, 0)), rows[None])


def symbolic_rows(groups: Sequence[Group], x: Symbolic, p: Symbolic, count: int) -> Symbolic:
    """The sum of all these occurrences, row by row, as expressions of x and p."""
    terms = [ca.SX(0, 1)]
    for group in groups:
        weights = ca.SX.zeros(*group.rows.T.shape)
        constants = ca.DM(group.constants.T) if group.constants.size else ca.DM(0, len(group.rows))
        inputs = ca.vertcat(_side_by_side(x, group.x), weights, _side_by_side(p, group.p), ca.SX(constants))
        terms.append(ca.vec(group.formula.values.function.map(len(group.rows))(inputs)))
    rows = [row for group in groups for row in group.rows.ravel().tolist()]
    adding = ca.SX.ones(ca.Sparsity(count, len(rows), list(range(len(rows) + 1)), rows))
    return ca.densify(ca.mtimes(adding, ca.vertcat(*terms)))


@lru_cache(48)
def _fused_formula(groups: tuple[Group, ...], variables: int, parameters: int, rows: int) -> Formula:
    x, p = ca.SX.sym("x", variables), ca.SX.sym("p", parameters)
    # Merging equal parts once is enough: doing so in the derivatives too takes five times as long, and gains 2 %.
    return Formula(x, p, ca.SX(0, 1), without_repeats(symbolic_rows(groups, x, p, rows)))


def _renumbered(indices: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct indices in order of appearance, and the arrays with positions among those in their place."""
    distinct = np.array(list(dict.fromkeys(np.concatenate([index.ravel() for index in indices]).tolist())), dtype=int)
    positions = np.zeros(distinct.max(initial=0) + 1, dtype=int)
    positions[distinct] = np.arange(len(distinct))
    return distinct, [positions[index] for index in indices]


def _side_by_side(source: Symbolic, index: np.ndarray) -> Symbolic:
    """A column of the entries of `source` for each line of `index`."""
    count, width = index.shape
    return ca.reshape(source.nz[index.ravel().tolist()], width, count) if width else ca.SX(0, count)
