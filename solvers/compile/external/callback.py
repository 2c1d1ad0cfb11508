"""An external function that a kernel calls through Pyomo: one written in Python, or one in the user's own library."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from solvers.compile.external.taylor import from_coefficients, pairs, unique, unused_derivatives
from solvers.compile.types import Symbolic

# Takes the numbers, and how many derivatives to give. Returns the value, the gradient and the packed Hessian.
Evaluate = Callable[[list[float], int], tuple[float, Any, Any]]

_STEP = 1e-3  # Relative. Differences of fourth order then keep about 12 digits.
_LEAST_SIZE = 1e-2  # An argument that is smaller than this steps as if it were this large, if the function allows.


class Callback(ca.Callback):
    """Gives a kernel the value and two derivatives. Those beyond the function's own `order` come from differences."""

    def __init__(self, name: str, evaluate: Evaluate, size: int, order: int) -> None:
        super().__init__()
        self._name, self._evaluate, self._size, self._order = name, evaluate, size, order
        self._reported = False
        self.construct(unique("callback"), {"enable_fd": True})
        self._kept = unused_derivatives(self)

    def apply(self, *arguments: Symbolic) -> Symbolic:
        return from_coefficients(self)(ca.vertcat(*arguments))

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(math.comb(self._size + 2, 2))

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[memoryview], results: Sequence[memoryview]) -> int:
        x = np.frombuffer(arguments[0]).copy()
        np.frombuffer(results[0])[:] = self._coefficients(x)
        return 0

    def _coefficients(self, x: np.ndarray) -> np.ndarray:
        own = self._own(x, self._order)
        if self._order == 2:
            return own
        gradient = own[1:] if self._order == 1 else self._gradient(x)
        hessian = _differences(self._gradient, x)
        return np.array([own[0], *gradient, *((hessian[i, j] + hessian[j, i]) / 2 for i, j in pairs(self._size))])

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        if self._order > 0:
            return self._own(x, 1)[1:]
        return _differences(lambda point: self._own(point, 0), x)[:, 0]

    def _own(self, x: np.ndarray, order: int) -> np.ndarray:
        """The function's value and its derivatives up to this order, or NaN if it fails here."""
        try:
            return np.hstack(self._evaluate(x.tolist(), order)[: order + 1], dtype=float)
        except Exception as error:  # Nothing can be raised through a kernel.
            if not (self._reported or isinstance(error, ArithmeticError | ValueError)):
                logging.getLogger("pyomo.solvers").error("The external function %s failed: %r", self._name, error)
                self._reported = True
            return np.full(math.comb(self._size + order, order), math.nan)


def _differences(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """A row of derivatives for each argument."""
    rows = []
    for size, unit in zip(np.abs(x), np.eye(len(x)), strict=True):
        row = _difference(function, x, unit, _STEP * max(size, _LEAST_SIZE))
        if 0 < size < _LEAST_SIZE and not np.isfinite(row).all():
            row = _difference(function, x, unit, _STEP * size)
        rows.append(row)
    return np.array(rows)


def _difference(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, unit: np.ndarray, h: float) -> np.ndarray:
    near = function(x + h * unit) - function(x - h * unit)
    far = function(x + 2 * h * unit) - function(x - 2 * h * unit)
    return (8 * near - far) / (12 * h)
