"""The values and derivatives of IDAES's external functions for Pyomo itself, as in `pyo.value`, without a library."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import casadi as ca
from pyomo.core.base.external import AMPLExternalFunction

from solvers.compile.external.calls import Operation, built_in
from solvers.compile.external.taylor import coefficients, pairs
from solvers.compile.repeats import without_repeats
from solvers.compile.types import Function
from solvers.errors import InputError


class BuiltInFunction(AMPLExternalFunction):
    """An external function that needs no library. It needs no hook either, so it works in a worker too."""

    def _evaluate(self, args: Sequence[Any], fixed: Any, fgh: int) -> tuple[float, Any, Any]:
        operation, numbers = built_in(self, args)
        found = _compiled(operation, len(numbers), fgh)(numbers).nonzeros()
        if math.isnan(found[0]):
            shown = ", ".join([*(repr(text) for text in args[:1] if isinstance(text, str)), *map(str, numbers)])
            raise InputError(f"{self._function}({shown}) has no value: this state is out of range.")
        # Pyomo expects a derivative in every argument, text included.
        places = [i for i, argument in enumerate(args) if not isinstance(argument, str)]
        gradient = dict(zip(places, found[1:], strict=False))
        hessian = {
            (places[i], places[j]): h for (i, j), h in zip(pairs(len(places)), found[1 + len(places) :], strict=False)
        }
        return (
            found[0],
            [gradient.get(i, 0.0) for i in range(len(args))],
            [hessian.get(pair, 0.0) for pair in pairs(len(args))],
        )


@cache
def _compiled(operation: Operation, size: int, order: int) -> Function:
    x = ca.SX.sym("x", size)
    value = operation(*(x[i] for i in range(size)))
    return ca.Function("value", [x], [without_repeats(ca.densify(coefficients(value, x, order)))])
