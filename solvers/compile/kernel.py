"""Call a CasADi function on NumPy arrays without converting anything."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from solvers.compile.types import Function, Symbolic


def compiled(symbols: Sequence[Symbolic], results: Sequence[Symbolic]) -> Function:
    return ca.Function("kernel", list(symbols), list(results), {"cse": True})


class Kernel:
    """A function bound to its arrays: write `inputs` in place, call `run`, read `outputs`.

    Args:
        function: from `compiled`. Of its outputs the nonzeros are kept, column by column.
        inputs: the array to read each input from.
        count: how many sets of inputs, one after the other, each array holds.
    """

    def __init__(self, function: Function, inputs: Sequence[np.ndarray], count: int = 1):
        if count > 1:
            function = function.map(count)
        self.inputs = list(inputs)
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self.run = function.buffer()
        for arrays, bind in ((self.inputs, self._buffer.set_arg), (self.outputs, self._buffer.set_res)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.reshape(-1).data)
