"""Make equal parts of a CasADi expression one and the same, so that they are computed once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import casadi as ca

from solvers.compile.types import Function, Symbolic


def without_repeats(expression: Symbolic) -> Symbolic:
    """The same matrix of expressions.

    CasADi's own pass writes out the whole of a subroutine for each call that it meets. With steam tables that takes
    longer than all else together, so an expression with calls is rebuilt here, one instruction at a time.
    """
    symbols = ca.symvar(expression)
    function = ca.Function("graph", [ca.vertcat(ca.SX(0, 1), *symbols)], [expression])
    if not function.get_function():
        return ca.cse(expression)
    entries = dict(_rebuilt(function, symbols))
    return ca.SX(expression.sparsity(), ca.vertcat(*(entries[i] for i in range(expression.nnz()))))


def _rebuilt(function: Function, symbols: list[Symbolic]) -> Iterator[tuple[int, Symbolic]]:
    """Each nonzero of the function's result, after its position."""
    nodes = function.instructions_sx()
    values: list[Symbolic] = []
    known: dict[Hashable, int] = {}  # Where each distinct instruction's results begin among the values.
    registers: dict[int, int] = {}
    for k in range(function.n_instructions()):
        operation, inputs, outputs = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if operation == ca.OP_OUTPUT:
            yield outputs[1], values[registers[inputs[0]]]
            continue
        # What tells two instructions of one operation apart, besides their operands.
        detail: Any = None
        if operation == ca.OP_INPUT:
            detail, inputs = inputs[1], []
        elif operation == ca.OP_CONST:
            detail = function.instruction_constant(k).hex()
        elif operation == ca.OP_CALL:
            detail = nodes[k].which_function().name()
        key = operation, detail, *(registers[register] for register in inputs)
        if key not in known:
            known[key] = len(values)
            operands = [values[registers[register]] for register in inputs]
            if operation == ca.OP_CALL:
                values += ca.vertsplit(nodes[k].which_function()(ca.vertcat(*operands)))
            elif operands:
                values.append((ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands))
            else:
                values.append(symbols[detail] if operation == ca.OP_INPUT else nodes[k])
        for offset, register in enumerate(outputs):
            registers[register] = known[key] + offset
