"""A vector of compiled expressions, with exact sparse derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np
from scipy import sparse

from solvers.compile.kernel import Kernel, compiled
from solvers.compile.shapes import Shapes, evaluate
from solvers.compile.types import Function, Symbolic

# Up to this many operations, all rows form one graph, in which they share their common parts. Beyond it,
# differentiating that graph takes longer than it saves.
_FUSE_BELOW = 150_000
_FUSE_SYMBOLS = 2_500  # That time also grows with the square of the number of symbols.
_LONG = 40  # Operations in a term that is worth leaving out when its row is not needed.

Kind = Literal["x", "p"]


@dataclass
class _Group:
    """One formula, evaluated once for each line of `columns`, `data` and `rows`. If `optional`, only when needed."""

    x: Symbolic
    p: Symbolic
    constants: Symbolic
    body: Symbolic
    columns: dict[Kind, np.ndarray]
    data: np.ndarray
    rows: np.ndarray
    optional: bool

    def symbols(self, kind: Kind) -> Symbolic:
        return self.x if kind == "x" else self.p

    @cached_property
    def formula(self) -> Function:
        return compiled([self.x, self.p, self.constants], [ca.densify(self.body)])

    @cached_property
    def weights(self) -> Symbolic:
        return ca.SX.sym("weight", self.body.numel())

    @cached_property
    def gradient(self) -> Symbolic:
        return ca.gradient(ca.dot(self.weights, self.body), self.x)


class Matrix:
    """A compiled sparse matrix of fixed pattern. Its entries are sorted by row, then column."""

    def __init__(
        self,
        groups: list[_Group],
        shape: tuple[int, int],
        part: Callable[[_Group], tuple[Symbolic, Symbolic, Symbolic]],
    ):
        self.shape = shape
        self._parts = []
        keys = [np.zeros(0, dtype=np.int64)]
        for group in groups:
            local, rows, columns = part(group)
            if local.nnz():
                i, j = local.sparsity().get_triplet()
                keys.append((rows[:, i].astype(np.int64) * shape[1] + columns[:, j]).ravel())
                gathers = [np.ascontiguousarray(a).ravel() for a in (*group.columns.values(), group.rows)]
                symbols = [group.x, group.p, group.weights, group.constants]
                arrays = [*(np.zeros(a.size) for a in gathers), group.data]
                self._parts.append(
                    (Kernel(compiled(symbols, [local]), arrays, len(group.rows)), gathers, group.optional)
                )
        entries, self._target = np.unique(np.concatenate(keys), return_inverse=True)
        self.rows, self.columns = (a.astype(np.int32) for a in np.divmod(entries, max(shape[1], 1)))
        self._pointers = np.searchsorted(self.rows, np.arange(shape[0] + 1)).astype(np.int32)

    def entries(
        self, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None, needed: np.ndarray | None = None
    ) -> np.ndarray:
        """The entries. Those that come from rows which `needed` marks as false may be incomplete."""
        results = []
        for kernel, gathers, optional in self._parts:
            if optional and needed is not None and not np.count_nonzero(needed[gathers[2]]):
                kernel.outputs[0].fill(0.0)
            else:
                for source, gather, array in zip((x, p, weights), gathers, kernel.inputs, strict=False):
                    if source is not None and array.size:
                        source.take(gather, None, array, "clip")
                kernel.run()
            results.append(kernel.outputs[0])
        if not results:
            return np.zeros(0)
        return np.bincount(self._target, results[0] if len(results) == 1 else np.concatenate(results))

    def vector(
        self, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None, needed: np.ndarray | None = None
    ) -> np.ndarray:
        """A matrix of one column, as a dense vector."""
        entries = self.entries(x, p, weights, needed)
        if len(entries) == self.shape[0]:
            return entries
        vector = np.zeros(self.shape[0])
        vector[self.rows] = entries
        return vector

    def __call__(self, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None) -> sparse.csr_array:
        return sparse.csr_array((self.entries(x, p, weights), self.columns.copy(), self._pointers.copy()), self.shape)


class Expressions:
    """Rows r(x, p), compiled. Each derivative is built when first used.

    Args:
        shapes: the rows.
        position: where each symbol, by `id`, stands in x followed by p.
        n: the length of x.
        optional: which rows are often not needed, such as inequalities.

    Attributes:
        optional: those of them that are long enough to be left out.
        is_fused: whether the rows are few enough to be one graph.
    """

    def __init__(self, shapes: Shapes, position: Mapping[int, int], n: int, optional: np.ndarray | None = None) -> None:
        self.n_rows = shapes.n_rows
        self._size: dict[Kind, int] = {"x": n, "p": len(position) - n}
        self._groups = _groups(shapes, position, n, np.zeros(self.n_rows, bool) if optional is None else optional)
        operations = sum(len(program) * len(found.rows) for program, found in shapes.instances.items())
        self.is_fused = operations < _FUSE_BELOW and len(position) < _FUSE_SYMBOLS
        if self.is_fused:
            # Optional rows are mostly one formula on many trays, which is quicker to differentiate as it is.
            main, apart = ([group for group in self._groups if group.optional is kind] for kind in (False, True))
            self._groups = [self._fused(main)] if main else []
            self._groups += apart if len(apart) < 4 else [self._fused(apart)]
        left_out = [row for group in self._groups if group.optional for row in group.rows.ravel()]
        self.optional = np.unique(np.array(left_out, dtype=int))

    def symbolic(self, x: Symbolic, p: Symbolic, whole: bool = True) -> Symbolic:
        """The rows, as CasADi expressions of these symbols. Unless `whole`, the optional ones are incomplete."""
        return self._sum([group for group in self._groups if whole or not group.optional], x, p)

    def values_many(self, xs: np.ndarray, ps: np.ndarray) -> np.ndarray:
        """The rows' values at each line of `xs` and `ps`."""
        values = np.zeros((self.n_rows, len(xs)))
        for group in self._groups:
            taken = [source[:, group.columns[kind]] for source, kind in ((xs, "x"), (ps, "p"))]  # type: ignore[index]
            arrays = [np.ascontiguousarray(a, dtype=float) for a in (*taken, np.tile(group.data, (len(xs), 1)))]
            kernel = Kernel(group.formula, arrays, len(xs) * len(group.rows))
            kernel.run()
            terms = group.rows.size
            summing = sparse.csc_array((np.ones(terms), group.rows.ravel(), np.arange(terms + 1)), (self.n_rows, terms))
            values += summing @ kernel.outputs[0].reshape(len(xs), terms).T
        return values.T

    @cached_property
    def values(self) -> Matrix:
        return Matrix(self._groups, (self.n_rows, 1), lambda g: (g.body, g.rows, _first_column(g)))

    @cached_property
    def gradient(self) -> Matrix:
        """The gradient in x of the weighted sum of the rows."""
        return Matrix(self._groups, (self._size["x"], 1), lambda g: (g.gradient, g.columns["x"], _first_column(g)))

    @cached_property
    def gradient_and_values(self) -> Matrix:
        """`gradient` followed by `values`, for little more than the cost of the first."""
        n = self._size["x"]

        def part(group: _Group) -> tuple[Symbolic, Symbolic, Symbolic]:
            rows = np.hstack([group.columns["x"], n + group.rows])
            return ca.vertcat(group.gradient, group.body), rows, _first_column(group)

        return Matrix(self._groups, (n + self.n_rows, 1), part)

    @cached_property
    def jacobian(self) -> Matrix:
        return self._jacobian("x")

    @cached_property
    def parameter_jacobian(self) -> Matrix:
        return self._jacobian("p")

    @cached_property
    def hessian(self) -> Matrix:
        """The Hessian in x of the weighted sum of the rows: one triangle's worth of entries, in either triangle."""

        def part(group: _Group) -> tuple[Symbolic, Symbolic, Symbolic]:
            local = ca.jacobian(group.gradient, group.x, {"symmetric": True}) if group.x.numel() else ca.SX(0, 0)
            return ca.tril(local), group.columns["x"], group.columns["x"]

        return Matrix(self._groups, (self._size["x"], self._size["x"]), part)

    @cached_property
    def mixed_hessian(self) -> Matrix:
        """The derivative in p of `gradient`."""
        shape = (self._size["x"], self._size["p"])
        return Matrix(self._groups, shape, lambda g: (ca.jacobian(g.gradient, g.p), g.columns["x"], g.columns["p"]))

    def _jacobian(self, kind: Kind) -> Matrix:
        shape = (self.n_rows, self._size[kind])
        return Matrix(self._groups, shape, lambda g: (ca.jacobian(g.body, g.symbols(kind)), g.rows, g.columns[kind]))

    def _fused(self, groups: list[_Group]) -> _Group:
        x, p = (ca.SX.sym(kind, size) for kind, size in self._size.items())
        columns = {kind: np.arange(size)[None] for kind, size in self._size.items()}
        rows = np.unique(np.concatenate([group.rows.ravel() for group in groups]))
        body = ca.cse(self._sum(groups, x, p)[rows.tolist()])
        return _Group(x, p, ca.SX.sym("c", 0), body, columns, np.zeros((1, 0)), rows[None], groups[0].optional)

    def _sum(self, groups: list[_Group], x: Symbolic, p: Symbolic) -> Symbolic:
        rows = [ca.SX(0)] * self.n_rows
        for group in groups:
            count = len(group.rows)
            taken = [_columns(source, group.columns[kind]) for source, kind in ((x, "x"), (p, "p"))]  # type: ignore[index]
            result = group.formula.map(count)(*taken, ca.DM(group.data.T) if group.data.size else ca.DM(0, count))
            for row, term in zip(group.rows.ravel(), ca.densify(result).nonzeros(), strict=True):
                rows[row] = rows[row] + ca.SX(term)
        return ca.vertcat(ca.SX(0, 1), *rows)


def _groups(shapes: Shapes, position: Mapping[int, int], n: int, optional: np.ndarray) -> list[_Group]:
    groups = []
    for program, found in shapes.instances.items():
        rows = np.array(found.rows)[:, None]
        columns = np.fromiter(map(position.__getitem__, found.symbols), int).reshape(len(rows), -1)
        data = np.array(found.constants).reshape(len(rows), -1)
        # Instances of a shape may still differ in which of its symbols are variables.
        free, skipped = columns < n, optional[found.rows] & (len(program) > _LONG)
        left = np.ones(len(rows), dtype=bool)
        while left.any():
            first = left.argmax()
            pattern = free[first]
            alike = (free == pattern).all(axis=1) & (skipped == skipped[first])
            left &= ~alike
            varies = (data[alike] != data[alike][0]).any(axis=0)
            symbols = [ca.SX.sym("s") for _ in pattern]
            constants = [ca.SX.sym("c") if v else float(c) for v, c in zip(varies, data[alike][0], strict=True)]
            groups.append(
                _Group(
                    x=_stack(symbols, pattern),
                    p=_stack(symbols, ~pattern),
                    constants=_stack(constants, varies),
                    body=evaluate(program, symbols, constants),
                    columns={"x": columns[alike][:, pattern], "p": columns[alike][:, ~pattern] - n},
                    data=np.ascontiguousarray(data[alike][:, varies]),
                    rows=rows[alike],
                    optional=bool(skipped[first]),
                )
            )
    return groups


def _stack(items: list[Symbolic], chosen: np.ndarray) -> Symbolic:
    return ca.vertcat(ca.SX(0, 1), *(item for item, keep in zip(items, chosen, strict=True) if keep))


def _columns(source: Symbolic, index: np.ndarray) -> Symbolic:
    """The entries of `source` at each line of `index`, side by side."""
    count, width = index.shape
    return ca.reshape(source.nz[index.ravel().tolist()], width, count) if width else ca.SX(0, count)


def _first_column(group: _Group) -> np.ndarray:
    return np.zeros((len(group.rows), 1), dtype=int)
