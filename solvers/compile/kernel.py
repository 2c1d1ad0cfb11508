"""One formula, or one of its derivatives, as a function from numbers to numbers. Problems share kernels."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from solvers.compile.machine_kernel import MachineKernel, UnsupportedError
from solvers.compile.types import Function, Symbolic

# Measured seconds. Only their ratios matter, and those vary little between processors.
_TO_INTERPRET, _TO_CALL = 3.5e-9, 8e-6  # For each instruction, and for each call from machine code.
_TO_COMPILE, _TO_LINK = 12e-6, 3e-3  # For each instruction, and for each kernel.


class Kernel:
    """Args:
    inputs: a column of symbols.
    result: a matrix of expressions. Its nonzeros are the outputs.

    Attributes:
        rows, columns: where each output stands in that matrix.
        has_calls, calls_python: whether it calls other functions, such as steam tables; and whether any is a callback.
    """

    def __init__(self, inputs: Symbolic, result: Symbolic) -> None:
        self.function = ca.Function("kernel", [inputs], [result])
        self.rows, self.columns = (np.array(index, dtype=int) for index in result.sparsity().get_triplet())
        self.width, self._length = inputs.numel(), self.function.n_instructions()
        callees = self.function.find_functions(-1)
        self.has_calls, self.calls_python = bool(callees), not all(callee.is_a("SXFunction") for callee in callees)
        self._machine_code: dict[int, MachineKernel | None] = {}

    def machine_code(self, lanes: int) -> MachineKernel | None:
        """None if only the interpreter can run it."""
        if lanes not in self._machine_code:
            try:
                self._machine_code[lanes] = None if self.calls_python else MachineKernel(self.function, lanes)
            except UnsupportedError:
                self._machine_code[lanes] = None
        return self._machine_code[lanes]

    def seconds_to_compile(self, lanes: int) -> float:
        """Subroutines do not count: they are compiled once, for all the kernels that will ever call them."""
        return 0.0 if lanes in self._machine_code else _TO_LINK + _TO_COMPILE * self._length

    def seconds_to_interpret(self, count: int) -> float:
        return _TO_CALL + _TO_INTERPRET * count * self._run_length

    @cached_property
    def _run_length(self) -> int:
        return self._length if self.calls_python else _run_length(self.function)


def _run_length(function: Function) -> int:
    """How many instructions one evaluation takes, with those of its subroutines."""
    lengths = {subroutine.name(): _run_length(subroutine) for subroutine in function.find_functions(0)}
    total = function.n_instructions()
    if not lengths:
        return total
    nodes = function.instructions_sx()
    calls = (k for k in range(total) if function.instruction_id(k) == ca.OP_CALL)
    return total + sum(lengths[nodes[k].which_function().name()] for k in calls)


class Interpreter:
    """CasADi's interpreter, bound to two arrays so that nothing is converted: write `inputs`, `run`, read `outputs`.

    Args:
        count: how many sets of inputs, one after the other, it takes at a time.
    """

    def __init__(self, function: Function, count: int = 1) -> None:
        if count > 1:
            function = function.map(count)
        self.inputs, self.outputs = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
        self._buffer, self.run = function.buffer()
        if self.inputs.size:
            self._buffer.set_arg(0, self.inputs.data)
        if self.outputs.size:
            self._buffer.set_res(0, self.outputs.data)
