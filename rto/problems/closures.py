"""Equations among disturbances and parameters alone, such as feed fractions that sum to one.

They bind a problem that estimates those inputs. A problem that is given them has nothing left to solve them for.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component
from solvers.compile.components import symbols_in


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
    count = 0
    for symbol in symbols_in(constraint.expr):  # Nearly always, the first one settles it.
        if id(symbol) in given:
            count += 1
        elif symbol.is_variable_type():
            return False
    return count > 1 and constraint.expr.nargs() == 2 and constraint.equality
