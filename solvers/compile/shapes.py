"""Read Pyomo expressions, and sort them by shape.

A flowsheet has many equations and few shapes: every tray's balance is one formula on other variables. Each shape is
translated and differentiated once, however often it occurs.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import casadi as ca
from pyomo.core import expr as nodes
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericConstant, native_numeric_types, value

from solvers.compile.external.calls import operation_of
from solvers.compile.types import Component, Symbolic
from solvers.errors import InputError


def add(*terms: Symbolic) -> Symbolic:
    return reduce(partial(ca.SX.binary, ca.OP_ADD), terms)


_FUNCTIONS = {
    **{name: getattr(ca, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan")},
    **{name: getattr(ca, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "abs": ca.fabs,
}
# Steps have no useful derivative, so they may act on data only.
_STEPS = {"floor": ca.floor, "ceil": ca.ceil}
_OPERATORS: dict[type, Callable[..., Any]] = {
    nodes.SumExpression: add,
    # Python's operators would take six times as long, in finding out what they are given.
    nodes.ProductExpression: partial(ca.SX.binary, ca.OP_MUL),
    nodes.DivisionExpression: partial(ca.SX.binary, ca.OP_DIV),
    nodes.NegationExpression: partial(ca.SX.unary, ca.OP_NEG),
    nodes.Expr_ifExpression: ca.if_else,
    nodes.EqualityExpression: operator.eq,
    nodes.numeric_expr.MaxExpression: lambda *terms: reduce(ca.fmax, terms),
    nodes.numeric_expr.MinExpression: lambda *terms: reduce(ca.fmin, terms),
}
_WIDE = 64  # A sum over more symbols than this is read term by term, which keeps each Hessian small.

# A shape is a postfix program: an int pushes that symbol, and (function, n) applies to n operands.
CONSTANT, _KEEP, _RECALL = "constant", "keep", "recall"
_SYMBOL, _NUMBER, _NAMED, _OTHER = "symbol", "number", "named", "other"
Program = tuple[Any, ...]


@dataclass
class Instances:
    """Where one shape occurs: the row it adds to, and the symbols and constants it takes there."""

    rows: list[int] = field(default_factory=list)
    symbols: list[int] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)


class _Reading(NamedTuple):
    """One row: its symbols, and for each term its shape, the `id`s of the symbols that it takes, and its constants."""

    symbols: tuple[Component, ...]
    terms: list[tuple[Program, tuple[int, ...], list[float]]]


class Readings:
    """What has been read of these constraints, which must not change, so that the next problem need not read them."""

    def __init__(self, constraints: Iterable[Component]) -> None:
        self._lasting = {id(constraint): constraint for constraint in constraints}
        self.rows: dict[Hashable, _Reading] = {}
        self.programs: dict[Program, Program] = {}  # One copy of each.

    def key(self, constraint: Component, body: Component) -> Hashable:
        """None for another constraint. Which of its sides make up the body may differ from problem to problem."""
        if id(constraint) not in self._lasting:
            return None
        return id(constraint), *[side is body for side in constraint.expr.args]


class Shapes:
    """Expressions sorted by shape.

    Args:
        readings, keys: where each expression is remembered, and under what. It is not, if its key is None.

    Attributes:
        symbols: the variables and mutable parameters met, by `id`.
        instances: the occurrences of each shape.
    """

    def __init__(
        self,
        expressions: Sequence[Component],
        describe: Callable[[int], str],
        is_free: Callable[[Component], bool],
        readings: Readings | None = None,
        keys: Sequence[Hashable] = (),
    ) -> None:
        self.n_rows = len(expressions)
        self.symbols: dict[int, Component] = {}
        self.instances: dict[Program, Instances] = {}
        self._is_free, self._has_step = is_free, False
        readings = readings or Readings([])
        for row, (expression, key) in enumerate(zip_longest(expressions, keys)):
            try:
                self._add(row, readings.rows.get(key) or self._read_row(expression, readings, key))
            except InputError as error:
                raise InputError(f"{describe(row)} {error}") from None
            except RecursionError:
                raise InputError(f"{describe(row)} is nested too deeply. Split it with variables.") from None

    def _add(self, row: int, reading: _Reading) -> None:
        self.symbols.update(zip(map(id, reading.symbols), reading.symbols, strict=True))
        for program, symbols, constants in reading.terms:
            instances = self.instances.get(program) or self.instances.setdefault(program, Instances())
            instances.rows.append(row)
            instances.symbols.extend(symbols)
            instances.constants.extend(constants)

    def _read_row(self, expression: Component, readings: Readings, key: Hashable) -> _Reading:
        self._has_step = False
        whole = self._read(expression)
        terms = map(self._read, _terms(expression)) if len(whole[1]) > _WIDE else [whole]
        shared = readings.programs.setdefault
        reading = _Reading(
            tuple(map(self.symbols.__getitem__, whole[1])),
            [(shared(program, program), tuple(slots), constants) for program, slots, constants in terms],
        )
        if key and not self._has_step:  # Whether a step is allowed depends on what is solved for.
            readings.rows[key] = reading
        return reading

    def _read(self, expression: Component) -> tuple[Program, dict[int, int], list[float]]:
        program: list[Any] = []
        slots: dict[int, int] = {}
        kept: dict[int, int] = {}
        constants: list[float] = []
        emit, symbols, kinds = program.append, self.symbols, _kinds

        def visit(node: Component) -> None:
            kind = kinds.get(node.__class__) or _classify(node)
            if kind is _SYMBOL:
                key = id(node)
                if key not in slots:
                    slots[key] = len(slots)
                    symbols[key] = node
                emit(slots[key])
            elif kind is _NUMBER:
                constants.append(node if node.__class__ is float else _number(node))
                emit(CONSTANT)
            elif kind is _NAMED:
                if id(node) in kept:
                    emit((_RECALL, kept[id(node)]))
                else:
                    visit(node.expr)
                    kept[id(node)] = len(kept)
                    emit(_KEEP)
            else:
                operands = node.args
                if kind is _OTHER:
                    kind, operands = self._operation(node)
                for operand in operands:
                    visit(operand)
                emit((kind, len(operands)))

        try:
            visit(expression)
        finally:
            visit = None  # type: ignore[assignment]  # It refers to itself, and would wait for the garbage collector.
        return tuple(program), slots, constants

    def _operation(self, node: Component) -> tuple[Callable[..., Any], Sequence[Any]]:
        """The function and operands of a node whose class alone does not settle them."""
        if isinstance(node, nodes.PowExpression):
            base, exponent = node.args
            return (_power(exponent), [base]) if exponent.__class__ in native_numeric_types else (ca.power, node.args)
        if isinstance(node, nodes.InequalityExpression):
            return operator.lt if node.strict else operator.le, node.args
        if isinstance(node, nodes.RangedExpression):
            return _between(*node.strict), node.args
        if isinstance(node, nodes.ExternalFunctionExpression):
            return operation_of(node)
        name = node.getname() if hasattr(node, "getname") else type(node).__name__
        if name in _FUNCTIONS:
            return _FUNCTIONS[name], node.args
        if name in _STEPS and not any(map(self._is_free, nodes.identify_variables(node))):
            self._has_step = True
            return _STEPS[name], node.args
        raise InputError(f"uses the unsupported function {name}. Replace it with a smooth formula.")


def evaluate(program: Program, symbols: Sequence[Symbolic], constants: Sequence[Symbolic | float]) -> Symbolic:
    """The CasADi expression of a shape."""
    stack: list[Any] = []
    kept: list[Any] = []
    remaining = iter(constants)
    for token in program:
        if isinstance(token, int):
            stack.append(symbols[token])
        elif token is CONSTANT:
            stack.append(ca.SX(next(remaining)))
        elif token is _KEEP:
            kept.append(stack[-1])
        elif token[0] is _RECALL:
            stack.append(kept[token[1]])
        else:
            function, count = token
            first = len(stack) - count
            stack[first:] = [function(*stack[first:])]
    return stack.pop()


_kinds: dict[type, Any] = {}


def _classify(node: Component) -> Any:
    if node is None:
        raise InputError("uses a named expression that has no formula. Give it one.")
    if isinstance(node, VarData | ParamData):
        kind: Any = _SYMBOL
    elif isinstance(node, _PyomoUnit | NumericConstant) or not hasattr(node, "is_expression_type"):
        kind = _NUMBER
    elif isinstance(node, NamedExpressionData) or node.is_named_expression_type():
        kind = _NAMED
    else:
        kind = next((_OPERATORS[parent] for parent in type(node).__mro__ if parent in _OPERATORS), _OTHER)
    _kinds[type(node)] = kind
    return kind


def _number(node: Component) -> float:
    return 1.0 if isinstance(node, _PyomoUnit) else float(value(node))


@cache
def _power(exponent: float) -> Callable[[Any], Any]:
    # A literal exponent belongs to the shape: a general power has no derivative at zero, where a square has one.
    return lambda base: base ** float(exponent)


@cache
def _between(strict_low: bool, strict_high: bool) -> Callable[[Any, Any, Any], Any]:
    return lambda low, x, high: (low < x if strict_low else low <= x) * (x < high if strict_high else x <= high)


def _terms(node: Component) -> Iterator[Component]:
    """Terms that add up to the expression."""
    if isinstance(node, NamedExpressionData):
        yield from _terms(node.expr)
    elif isinstance(node, nodes.SumExpression):
        for operand in node.args:
            yield from _terms(operand)
    elif isinstance(node, nodes.NegationExpression):
        yield from (-term for term in _terms(node.args[0]))
    elif isinstance(node, nodes.ProductExpression) and not nodes.numvalue.is_potentially_variable(node.args[0]):
        yield from (node.args[0] * term for term in _terms(node.args[1]))
    elif isinstance(node, nodes.DivisionExpression) and not nodes.numvalue.is_potentially_variable(node.args[1]):
        yield from (term / node.args[1] for term in _terms(node.args[0]))
    else:
        yield node
