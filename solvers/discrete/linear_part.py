"""What the linear constraints alone say of a choice: which flows it shuts, and whether it can be feasible at all.

With the choice held, mass balances and load ranges are linear: lower <= A x + b <= upper. If those rows have no
solution, neither has the problem, which a linear program proves in far less time than Ipopt takes to give up.

Limits such as `least * on <= flow` and `flow <= most * on` meet when `on` is zero, often at the flow's own bound too.
Constraints that meet have no unique multipliers, which slows Newton's method and spoils shadow prices. So such a flow
is held at zero by its bounds, and those limits are dropped.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types
from scipy import sparse

from solvers.compile.expressions import Expressions
from solvers.compile.nlp import Nlp
from solvers.compile.types import Component

_NONLINEAR = 2
_INFEASIBLE = 2  # The status that SciPy gives.


class LinearPart:
    """Its methods take the bounds of all items, in which the choice is held."""

    def __init__(self, nlp: Nlp, whole: np.ndarray) -> None:
        self._nlp, self._whole = nlp, whole
        continuous = set(map(id, nlp.variables)) - {id(nlp.variables[item]) for item in whole}
        degree = _degrees(continuous)
        linear = [row for row, (_, body, _) in enumerate(nlp.ranges) if degree(body) < _NONLINEAR]
        self._items = nlp.n + np.array(linear, dtype=int)
        self._rows = Expressions(nlp.read([nlp.ranges[row][1] for row in linear], str), nlp.position, nlp.n)

        # The rows that tie one continuous variable to the choice, and that variable's entry in the Jacobian.
        pattern = self._rows.jacobian
        switch = np.isin(pattern.columns, whole)
        switches, flows = (np.bincount(pattern.rows[kind], minlength=len(linear)) for kind in (switch, ~switch))
        self._entries = np.flatnonzero(((switches > 0) & (flows == 1))[pattern.rows] & ~switch)
        self._ties, self._flows = pattern.rows[self._entries], pattern.columns[self._entries]

    def with_flows_shut(self, bounds: np.ndarray, p: np.ndarray) -> np.ndarray:
        origin, items = self._origin(bounds), self._items[self._ties]
        offsets = self._rows.values.vector(origin, p)[self._ties]
        slopes = self._rows.jacobian.entries(origin, p)[self._entries]
        with np.errstate(all="ignore"):  # A slope of zero says nothing of the flow.
            least, most = np.where(slopes == 0, np.nan, np.sort((bounds[:, items] - offsets) / slopes, axis=0))
        lower, upper = bounds[:, : self._nlp.n].copy()
        np.fmax.at(lower, self._flows, least)
        np.fmin.at(upper, self._flows, most)
        shut = (slopes != 0) & (lower[self._flows] == 0) & (upper[self._flows] == 0)
        bounds = bounds.copy()
        bounds[:, self._flows[shut]] = 0.0
        bounds[:, items[shut]] = [[-np.inf], [np.inf]]
        return bounds

    def is_infeasible(self, bounds: np.ndarray, p: np.ndarray) -> bool:
        from scipy.optimize import Bounds, LinearConstraint, milp

        origin, n = self._origin(bounds), self._nlp.n
        matrix = self._rows.jacobian(origin, p)
        sides = bounds[:, self._items] - (self._rows.values.vector(origin, p) - matrix @ origin)
        if not len(self._items) or np.isnan(sides).any() or not np.isfinite(matrix.data).all():
            return False
        # The linear solver drops tiny coefficients, so it must not judge a row that has any.
        sizes = np.abs(matrix).max(axis=1).toarray().ravel()
        matrix = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ matrix
        judged = np.ones(len(sizes), dtype=bool)
        judged[matrix.tocoo().row[(matrix.data != 0) & (np.abs(matrix.data) < 1e-7)]] = False
        rows = LinearConstraint(matrix[judged], *(sides / np.where(sizes > 0, sizes, 1.0))[:, judged])
        return milp(np.zeros(n), constraints=rows, bounds=Bounds(*bounds[:, :n])).status == _INFEASIBLE

    def _origin(self, bounds: np.ndarray) -> np.ndarray:
        x = np.zeros(self._nlp.n)
        x[self._whole] = bounds[0, self._whole]
        return x


def _degrees(variables: set[int]) -> Callable[[Component], int]:
    """The function that gives an expression's degree in the variables with these `id`s: 0, 1, or more."""
    known: dict[int, int] = {}

    def degree(node: Component) -> int:
        if node.__class__ in native_types or not node.is_expression_type():
            return int(id(node) in variables)
        if id(node) not in known:
            parts = [degree(operand) for operand in node.args]
            if isinstance(node, nodes.ProductExpression):
                known[id(node)] = sum(parts)
            elif isinstance(node, nodes.DivisionExpression):
                known[id(node)] = _NONLINEAR if parts[1] else parts[0]
            elif isinstance(node, nodes.SumExpression | nodes.NegationExpression) or node.is_named_expression_type():
                known[id(node)] = max(parts, default=0)
            else:
                known[id(node)] = _NONLINEAR if any(parts) else 0
        return known[id(node)]

    return degree
