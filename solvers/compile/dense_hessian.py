"""The Hessian of a formula that is nonlinear in a few long sums, such as the square of a total.

Write it as f(x, s), with s = S(x) the sums and G their Jacobian. By the chain rule its Hessian is

    f_xx + sum_j f_sj S_j,xx  +  U G + (U G)',     where U = f_xs + G' f_ss / 2.

The first part is sparse. The second is dense, and to write out its entries takes time in the cube of the number of
variables. But U and G are thin, so they are compiled, and multiplied as matrices.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from solvers.compile.formula import Formula, operands
from solvers.compile.kernel import Interpreter, Kernel
from solvers.compile.matrix import Part, Point
from solvers.compile.shapes import Program, add, evaluate
from solvers.compile.types import Symbolic

_LONG = 16  # Terms in a sum.
_WORTHWHILE = 10_000  # Entries, over the occurrences that take the same variables. Fewer are quicker written out.


class DenseFormula(Formula):
    """Its `hessian` is only the sparse part."""

    def __init__(self, program: Program, is_variable: tuple[bool, ...], constants: tuple[float | None, ...]) -> None:
        x, p, varying, symbols, numbers = operands(is_variable, constants)
        self._s = self._sums = ca.SX(0, 1)
        cut = tuple((self._cut, token[1]) if _is_long_sum(token) else token for token in program)
        self._outer = evaluate(cut, symbols, numbers)
        super().__init__(x, p, varying, self._written_out(self._outer))

    def is_dense(self) -> bool:
        """Whether the second part fills much of the Hessian."""
        width, uses = self._x.numel(), np.array(ca.DM.ones(self._slopes.sparsity())).sum(axis=1)
        pairs = np.array(ca.DM.ones(ca.jacobian(self._pulls, self._s).sparsity()))
        return bool(4 * uses @ pairs @ uses >= width**2)

    @cached_property
    def hessian(self) -> Kernel:
        pulls = ca.SX.sym("pull", self._s.numel())
        gradient = ca.gradient(self._weights * self._outer + ca.dot(pulls, self._sums), self._x)
        whole = ca.jacobian(gradient, self._x, {"symmetric": True})
        return Kernel(self._inputs, self._written_out(ca.substitute(ca.tril(whole), pulls, self._pulls)))

    @cached_property
    def factors(self) -> Kernel:
        """U and G', side by side."""
        mixed = ca.horzcat(*(ca.gradient(pull, self._x) for pull in ca.vertsplit(self._pulls)))
        first = mixed + ca.mtimes(self._slopes.T, ca.jacobian(self._pulls, self._s)) / 2
        return Kernel(self._inputs, ca.densify(ca.horzcat(self._written_out(first), self._slopes.T)))

    @cached_property
    def _pulls(self) -> Symbolic:
        return ca.gradient(self._weights * self._outer, self._s)

    @cached_property
    def _slopes(self) -> Symbolic:
        rows = (ca.sparsify(ca.gradient(total, self._x)).T for total in ca.vertsplit(self._sums))
        return ca.vertcat(ca.SX(0, self._x.numel()), *rows)

    def _cut(self, *terms: Symbolic) -> Symbolic:
        """A new symbol for this sum, unless there is another inside it."""
        total = add(*terms)
        if self._s.numel() and ca.depends_on(total, self._s):
            return total
        symbol = ca.SX.sym("s")
        self._s, self._sums = ca.vertcat(self._s, symbol), ca.vertcat(self._sums, total)
        return symbol

    def _written_out(self, expression: Symbolic) -> Symbolic:
        return ca.substitute(expression, self._s, self._sums)


def dense_formula(
    program: Program, is_variable: tuple[bool, ...], constants: tuple[float | None, ...], x: np.ndarray
) -> DenseFormula | None:
    """The formula of a shape that occurs on these lines of variables, if its Hessian is large and dense."""
    entries = x.size * x.shape[1]
    if entries < _WORTHWHILE or not any(map(_is_long_sum, program)):
        return None
    if entries < _WORTHWHILE * len(np.unique(x, axis=0)):
        return None
    return _if_dense(program, is_variable, constants)


@lru_cache(64)
def _if_dense(
    program: Program, is_variable: tuple[bool, ...], constants: tuple[float | None, ...]
) -> DenseFormula | None:
    formula = DenseFormula(program, is_variable, constants)
    return formula if formula.is_dense() else None


def _is_long_sum(token: object) -> bool:
    return isinstance(token, tuple) and token[0] is add and token[1] >= _LONG


class DensePart(Part):
    """Adds U G + (U G)' to a Hessian. Occurrences on the same variables are multiplied together."""

    def __init__(self, formula: DenseFormula, point: Point, sources: np.ndarray, x: np.ndarray) -> None:
        super().__init__(formula.factors, point, sources, None)
        self._variables, block = np.unique(x, axis=0, return_inverse=True)
        self._members = [np.flatnonzero(block.ravel() == k) for k in range(len(self._variables))]
        self._interpreter = Interpreter(self.kernel.function, self.count)
        self._lower = np.tri(x.shape[1], dtype=bool)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each output, in the lower triangle."""
        rows, columns = (self._variables[:, index] for index in np.nonzero(self._lower))
        return np.maximum(rows, columns), np.minimum(rows, columns)

    def compile(self) -> None:
        """The work is in the products, which NumPy does as fast."""

    def _interpret(self, count: int, sources: np.ndarray, targets: np.ndarray) -> None:
        interpreter, width = self._interpreter, len(self._lower)
        self.point.numbers.take(sources, None, interpreter.inputs, "clip")
        interpreter.run()
        factors = interpreter.outputs.reshape(count, 2, -1, width)
        for members, places in zip(self._members, targets.reshape(len(self._members), -1), strict=True):
            u, g = (factors[members, k].reshape(-1, width) for k in (0, 1))
            np.add.at(self.entries, places, (np.vstack([u, g]).T @ np.vstack([g, u]))[self._lower])
