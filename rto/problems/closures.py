"""Equations among disturbances and parameters alone, such as feed fractions that sum to one.

They bind a problem that estimates those inputs. A problem that is given them has nothing left to solve them for.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.expr.numvalue import native_types

from rto.model.flowsheet import Flowsheet, view_of
from solvers.errors import Notice, listing
from solvers.solution import Solution

if TYPE_CHECKING:
    from rto.problems.program import Program


def split_closures(
    flowsheet: Flowsheet, constraints: Iterable[Any], free: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """The constraints to solve, and the closures whose inputs are all given."""
    given = set(map(id, [*view_of(flowsheet).disturbances, *view_of(flowsheet).parameters])) - set(map(id, free))
    limits = set(map(id, view_of(flowsheet).limits))
    solved: list[Any] = []
    closures: list[Any] = []
    for constraint in constraints:
        closure = len(given) > 1 and id(constraint) not in limits and _is_closure(constraint, given)
        (closures if closure else solved).append(constraint)
    return solved, closures


def broken_closures(program: Program, solution: Solution) -> list[Notice]:
    """A warning that names each closure that the given inputs do not meet."""
    if not program.closures:
        return []
    left, right = program.quantities(program.closure_sides).values(solution).reshape(-1, 2).T
    broken = np.flatnonzero(~np.isclose(left, right, rtol=1e-6, atol=1e-9))
    gaps = [f"{program.names.of(program.closures[i])} by {abs(left[i] - right[i]):.3g}" for i in broken]
    return [Notice("broken-closure", f"The inputs break {listing(gaps)}.")] if gaps else []


def _is_closure(constraint: Any, given: set[int]) -> bool:
    found = set()
    for variable in _variables(constraint.expr):  # Nearly always, the first one settles it.
        if id(variable) not in given:
            return False
        found.add(id(variable))
    return len(found) > 1 and constraint.expr.nargs() == 2 and constraint.equality


def _variables(expression: Any) -> Iterator[Any]:
    stack = [expression]
    while stack:
        node = stack.pop()
        if node.__class__ not in native_types:
            if node.is_expression_type():
                stack.extend(node.args)
            elif node.is_variable_type():
                yield node
