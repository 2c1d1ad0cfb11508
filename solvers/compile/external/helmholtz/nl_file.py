"""Read the objectives of an AMPL .nl text file (Gay 2005), which is how IDAES stores a fluid's formulas."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import casadi as ca

from solvers.compile.types import Symbolic
from solvers.errors import InputError

_HEADER_LINES = 10
_SUM = 54
_BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: operator.pow}
_UNARY = {
    **{15: ca.fabs, 16: operator.neg, 37: ca.tanh, 38: ca.tan, 39: ca.sqrt, 40: ca.sinh, 41: ca.sin},
    **{42: ca.log10, 43: ca.log, 44: ca.exp, 45: ca.cosh, 46: ca.cos, 49: ca.atan},
}


def read_objectives(path: Path, variables: Sequence[Symbolic], call: Callable[..., Symbolic]) -> list[Symbolic]:
    """The objectives, in order.

    Args:
        variables: what the file's variables stand for.
        call: gives the result of an external function, from its name and its arguments.
    """
    lines = (line.partition("#")[0].strip() for line in path.read_text("utf-8").splitlines()[_HEADER_LINES:])
    reader = _Reader(lines, variables, call)
    try:
        return reader.objectives()
    except (KeyError, IndexError, ValueError, StopIteration) as error:
        raise InputError(f"{path} cannot be read ({error!r}). Write it again with IDAES's WriteParameters.") from None


class _Reader:
    def __init__(self, lines: Iterator[str], variables: Sequence[Symbolic], call: Callable[..., Symbolic]) -> None:
        self._lines, self._call = lines, call
        self._variables = dict(enumerate(variables))
        self._functions: dict[int, str] = {}

    def objectives(self) -> list[Symbolic]:
        found = {}
        for line in self._lines:
            kind, fields = line[:1], line[1:].split()
            if kind == "F":
                self._functions[int(fields[0])] = fields[-1]
            elif kind == "V":  # A named subexpression.
                self._variables[int(fields[0])] = self._linear_terms(int(fields[1])) + self._expression()
            elif kind == "O":
                found[int(fields[0])] = self._expression()
            elif kind == "G":
                found[int(fields[0])] += self._linear_terms(int(fields[1]))
        return [found[i] for i in range(len(found))]

    def _linear_terms(self, count: int) -> Symbolic:
        terms = [next(self._lines).split() for _ in range(count)]
        return sum(float(factor) * self._variables[int(index)] for index, factor in terms)

    def _expression(self) -> Any:
        """Expressions are written with each operator before its operands."""
        line = next(self._lines)
        kind, rest = line[0], line[1:]
        if kind == "n":
            return ca.SX(float(rest))
        if kind == "v":
            return self._variables[int(rest)]
        if kind == "h":
            return rest.partition(":")[2]
        if kind == "f":
            index, count = map(int, rest.split())
            return self._call(self._functions[index], *self._operands(count))
        if (code := int(rest)) == _SUM:
            return sum(self._operands(int(next(self._lines))))
        return _BINARY[code](*self._operands(2)) if code in _BINARY else _UNARY[code](self._expression())

    def _operands(self, count: int) -> list[Any]:
        return [self._expression() for _ in range(count)]
