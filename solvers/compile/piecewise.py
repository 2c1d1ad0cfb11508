"""Find where a problem is defined piece by piece: smoothly, by a table, or with a kink."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types

from solvers.compile.nlp import Nlp
from solvers.compile.types import Component

_KINKED = (
    nodes.Expr_ifExpression,
    nodes.AbsExpression,
    nodes.numeric_expr.MaxExpression,
    nodes.numeric_expr.MinExpression,
)


class TableEnd(float):
    """The first or last x of a table. It marks a look-up in an ordinary expression, through cloning and pickling."""

    any_made = False  # Until then, no model needs searching.

    def __new__(cls, value: float) -> TableEnd:
        TableEnd.any_made = True
        return super().__new__(cls, value)


RegisterNumericType(TableEnd)


@dataclass(frozen=True, eq=False)
class LookUp:
    """One use of a table, in the constraint or objective called `where`."""

    where: str
    argument: Component
    first: float
    last: float


def look_up(argument: Component, first: float, last: float, inside: Component, outside: Component) -> Component:
    """The expression that is `inside` while the argument lies within the table, and else `outside`."""
    within = nodes.RangedExpression((TableEnd(first), argument, TableEnd(last)), (False, False))
    return nodes.Expr_ifExpression((within, inside, outside))


def look_ups(nlp: Nlp) -> list[LookUp]:
    found = []
    for row, node in _nodes(nlp) if TableEnd.any_made else ():
        if _is_look_up(node):
            first, argument, last = node.args[0].args
            found.append(LookUp(_row_name(nlp, row), argument, float(first), float(last)))
    return found


def kinked_rows(nlp: Nlp) -> list[str]:
    """The constraints, and the objective, whose slope can jump as the variables move."""
    rows: dict[int, None] = {}
    for row, node in _nodes(nlp):
        if isinstance(node, _KINKED) and not _is_look_up(node):
            switch = node.args[0] if isinstance(node, nodes.Expr_ifExpression) else node
            if any(nlp.position.get(id(variable), nlp.n) < nlp.n for variable in nodes.identify_variables(switch)):
                rows[row] = None
    return [_row_name(nlp, row) for row in rows]


def _nodes(nlp: Nlp) -> Iterator[tuple[int, Component]]:
    """Each operation once, with the first row that it stands in. Of a look-up, only the argument is entered."""
    seen: dict[int, Component] = {}  # Holds the nodes too, so that no `id` is reused.
    for row, parts in enumerate([*nlp.ranges, [nlp.objective]]):
        stack = list(parts)
        while stack:
            node = stack.pop()
            if node.__class__ in native_types or id(node) in seen or not node.is_expression_type():
                continue
            seen[id(node)] = node
            yield row, node
            stack.extend(node.args[:1] if _is_look_up(node) else node.args)


def _is_look_up(node: Component) -> bool:
    condition = node.args[0] if isinstance(node, nodes.Expr_ifExpression) else None
    return isinstance(condition, nodes.RangedExpression) and isinstance(condition.args[0], TableEnd)


def _row_name(nlp: Nlp, row: int) -> str:
    return nlp.item_name(nlp.n + row) if row < nlp.m else "the objective"
