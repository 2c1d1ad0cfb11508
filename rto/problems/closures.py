"""Equations among disturbances and parameters alone, such as feed fractions that sum to one.

They bind a problem that estimates those inputs. A problem that is given them has nothing left to solve them for.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from pyomo.core.expr.numvalue import native_types

from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component


def split_closures(
    flowsheet: Flowsheet, constraints: Iterable[Component], free: Sequence[Component]
) -> tuple[list[Component], list[Component]]:
    """The constraints to solve, and the closures whose inputs are all given."""
    view = view_of(flowsheet)
    given = set(map(id, [*view.disturbances, *view.parameters])) - set(map(id, free))
    limits = set(map(id, view.limits))
    solved: list[Component] = []
    closures: list[Component] = []
    for constraint in constraints:
        closure = len(given) > 1 and id(constraint) not in limits and _is_closure(constraint, given)
        (closures if closure else solved).append(constraint)
    return solved, closures


def _is_closure(constraint: Component, given: set[int]) -> bool:
    found = set()
    for variable in _variables(constraint.expr):  # Nearly always, the first one settles it.
        if id(variable) not in given:
            return False
        found.add(id(variable))
    return len(found) > 1 and constraint.expr.nargs() == 2 and constraint.equality


def _variables(expression: Component) -> Iterator[Component]:
    stack = [expression]
    while stack:
        node = stack.pop()
        if node.__class__ not in native_types:
            if node.is_expression_type():
                stack.extend(node.args)
            elif node.is_variable_type():
                yield node
