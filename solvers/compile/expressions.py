"""A vector of compiled expressions, with exact sparse derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from solvers.compile.dense_hessian import DenseFormula, DensePart, dense_formula
from solvers.compile.formula import Group, fuse, shape_formula, symbolic_rows
from solvers.compile.kernel import Interpreter, Kernel
from solvers.compile.matrix import Matrix, Part, Point
from solvers.compile.shapes import Shapes
from solvers.compile.types import Symbolic

# Up to this many operations, the rows form one formula, in which they share their common parts. Beyond it,
# differentiating that formula takes longer than it saves.
_FUSE_BELOW = 150_000
_FUSE_SYMBOLS = 2_500  # That time also grows with the square of the number of symbols.
_WORTH_SHARING = 5_000  # Operations in the equations that several problems of a flowsheet may have in common.
_LONG = 40  # Operations in a term that is worth leaving out when its row is not needed.

# What a row is to its problem.
EQUATION, INEQUALITY, OTHER = range(3)

# A group's kernel, and the rows and columns of the matrix that those of the kernel's result stand for.
Placed = tuple[Kernel, np.ndarray, np.ndarray | None]


class Expressions:
    """Rows r(x, p), compiled. Each derivative is built when first used.

    Args:
        shapes: the rows.
        position: where each symbol, by `id`, stands in x followed by p.
        n: the length of x.
        roles: of each row. Equations are shared with other problems, and long inequalities are optional.
        is_seldom_used: whether they will be evaluated too few times to repay fusing them.

    Attributes:
        optional: the rows that are left out when they are not needed.
    """

    def __init__(
        self,
        shapes: Shapes,
        position: Mapping[int, int],
        n: int,
        roles: np.ndarray | None = None,
        is_seldom_used: bool = False,
    ) -> None:
        self.n_rows = shapes.n_rows
        self._n, self._parameters = n, len(position) - n
        groups: tuple[list[Group], ...] = [], [], []
        for role, group in _groups(shapes, position, n, np.full(self.n_rows, EQUATION) if roles is None else roles):
            groups[role].append(group)
        equations, optional, others = groups
        operations = _operations(shapes)
        is_small = operations < _FUSE_BELOW and len(position) < _FUSE_SYMBOLS
        if operations < _WORTH_SHARING:
            equations, others = equations + others, []
        if not is_seldom_used:
            equations, others = _fused(equations, is_small), _fused(others, is_small)
            # Optional rows are mostly one formula on many trays, which is quicker to differentiate as it is.
            optional = optional if len(optional) < 4 else _fused(optional, is_small)
        self._groups, self._first_optional = [*equations, *others, *optional], len(equations) + len(others)
        self.optional = np.unique(np.concatenate([np.zeros(0, dtype=int), *(g.rows.ravel() for g in optional)]))
        self.point = Point(n, self.n_rows, self._parameters, self._groups)

    def symbolic(self, x: Symbolic, p: Symbolic) -> Symbolic:
        """The rows, as CasADi expressions of these symbols."""
        return symbolic_rows(self._groups, x, p, self.n_rows)

    def values_many(self, xs: np.ndarray, ps: np.ndarray) -> np.ndarray:
        """The rows' values at each line of `xs` and `ps`."""
        values = np.zeros((self.n_rows, len(xs)))
        constants = self.point.numbers[self._n + self.n_rows + self._parameters :]
        numbers = np.hstack([xs, values.T, ps, np.tile(constants, (len(xs), 1))])
        for group, sources in zip(self._groups, self.point.sources, strict=True):
            interpreter = Interpreter(group.formula.values.function, len(xs) * len(sources))
            interpreter.inputs[:] = numbers[:, sources].ravel()
            interpreter.run()
            terms = group.rows.size
            adding = sparse.csc_array((np.ones(terms), group.rows.ravel(), np.arange(terms + 1)), (self.n_rows, terms))
            values += adding @ interpreter.outputs.reshape(len(xs), terms).T
        return values.T

    @cached_property
    def values(self) -> Matrix:
        return self._matrix(self.n_rows, None, lambda g: (g.formula.values, g.rows, None))

    @cached_property
    def optional_values(self) -> Matrix:
        """Zero in the other rows."""
        return self._matrix(self.n_rows, None, lambda g: (g.formula.values, g.rows, None), first=self._first_optional)

    @cached_property
    def gradient_and_values(self) -> Matrix:
        """The gradient in x of the weighted sum of the rows, followed by their values."""

        def place(group: Group) -> Placed:
            return group.formula.gradient_and_values, np.hstack([group.x, self._n + group.rows]), None

        return self._matrix(self._n + self.n_rows, None, place)

    @cached_property
    def gradient(self) -> Matrix:
        return self._matrix(self._n, None, lambda g: (g.formula.gradient, g.x, None))

    @cached_property
    def jacobian(self) -> Matrix:
        return self._matrix(self.n_rows, self._n, lambda g: (g.formula.jacobian, g.rows, g.x))

    @cached_property
    def parameter_jacobian(self) -> Matrix:
        return self._matrix(self.n_rows, self._parameters, lambda g: (g.formula.parameter_jacobian, g.rows, g.p))

    @cached_property
    def hessian(self) -> Matrix:
        """The lower triangle of the Hessian in x of the weighted sum of the rows."""
        parts = self._parts(lambda g: (g.formula.hessian, g.x, g.x))
        parts = [(part, np.maximum(i, j), np.minimum(i, j)) for part, i, j in parts]
        for group, sources in zip(self._groups, self.point.sources, strict=True):
            if isinstance(group.formula, DenseFormula):
                dense = DensePart(group.formula, self.point, sources, group.x)
                parts.append((dense, *dense.places()))
        return Matrix(self.point, (self._n, self._n), parts, dense=False)

    @cached_property
    def mixed_hessian(self) -> Matrix:
        """The derivative in p of the gradient."""
        return self._matrix(self._n, self._parameters, lambda g: (g.formula.mixed_hessian, g.x, g.p))

    def _matrix(self, height: int, width: int | None, place: Callable[[Group], Placed], first: int = 0) -> Matrix:
        """The matrix that the groups add up to, from the `first` on. Without a width, it is a dense vector."""
        shape = (height, 1 if width is None else width)
        return Matrix(self.point, shape, self._parts(place, first), dense=width is None)

    def _parts(self, place: Callable[[Group], Placed], first: int = 0) -> list[tuple[Part, np.ndarray, np.ndarray]]:
        parts = []
        for k in range(first, len(self._groups)):
            group, sources = self._groups[k], self.point.sources[k]
            kernel, rows, columns = place(group)
            if len(kernel.rows):
                part = Part(kernel, self.point, sources, group.rows if k >= self._first_optional else None)
                i, j = rows[:, kernel.rows], np.array(0) if columns is None else columns[:, kernel.columns]
                parts.append((part, i, j))
        return parts


def shared_expressions(
    shapes: Shapes, position: Mapping[int, int], n: int, roles: np.ndarray | None = None
) -> Expressions:
    """Small problems of one form get one object. IDAES initializes a flowsheet through hundreds, of a few forms."""
    build = partial(Expressions, shapes, position, n, roles)
    if _operations(shapes) >= _WORTH_SHARING:
        return build()
    occurrences = (
        (program, tuple(found.rows), tuple(map(position.__getitem__, found.symbols)), tuple(found.constants))
        for program, found in shapes.instances.items()
    )
    place = _place_of((n, len(position), shapes.n_rows, None if roles is None else roles.tobytes(), *occurrences))
    if not place:
        place.append(build())
    return place[0]


@lru_cache(128)
def _place_of(form: tuple[object, ...]) -> list[Expressions]:
    """Where the expressions of this form are kept, once they have been built."""
    return []


def _operations(shapes: Shapes) -> int:
    return sum(len(program) * len(found.rows) for program, found in shapes.instances.items())


def _groups(shapes: Shapes, position: Mapping[int, int], n: int, roles: np.ndarray) -> Iterator[tuple[int, Group]]:
    """The occurrences of each shape, sorted by the role of their row and by which of their symbols are variables."""
    is_long = np.zeros(shapes.n_rows, dtype=bool)
    for program, found in shapes.instances.items():
        is_long[found.rows] |= len(program) > _LONG
    roles = np.where((roles == INEQUALITY) & ~is_long, OTHER, roles)
    for program, found in shapes.instances.items():
        rows, role = np.array(found.rows)[:, None], roles[found.rows]
        columns = np.fromiter(map(position.__getitem__, found.symbols), int).reshape(len(rows), -1)
        data = np.array(found.constants).reshape(len(rows), -1)
        is_variable, left = columns < n, np.ones(len(rows), dtype=bool)
        while left.any():
            first = left.argmax()
            pattern = is_variable[first]
            alike = (is_variable == pattern).all(axis=1) & (role == role[first])
            left &= ~alike
            varies = (data[alike] != data[first]).any(axis=0)
            constants = tuple(None if v else c for v, c in zip(varies.tolist(), data[first].tolist(), strict=True))
            x, p = columns[alike][:, pattern], columns[alike][:, ~pattern] - n
            shape = program, tuple(pattern.tolist()), constants
            formula = dense_formula(*shape, x) or shape_formula(*shape)
            yield role[first], Group(formula, x, p, data[alike][:, varies], rows[alike])


def _fused(groups: list[Group], is_small: bool) -> list[Group]:
    """Even in a large problem, equations should share a costly subroutine, such as a flash.

    Formulas that call Python stay apart, so that the others can become machine code. So do those with dense Hessians.
    """
    together: list[Group] = []
    apart: list[Group] = []
    for group in groups:
        kernel = group.formula.values
        joins = (is_small or kernel.has_calls) and not (kernel.calls_python or isinstance(group.formula, DenseFormula))
        (together if joins else apart).append(group)
    return [fuse(together), *apart] if together else apart
