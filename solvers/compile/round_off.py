"""The round-off in a problem's rows and in their gradient, by stochastic arithmetic (Vignes 1993).

Digits are lost where the terms of a sum cancel. So a second copy of the formulas multiplies each term of each sum, at
any depth, by a factor of its own, 1 + h sin(c t). At t = 0 it is the formula itself. How far it moves at other t, over
h, is the size of the terms that went into it.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from solvers.compile.expressions import Expressions
from solvers.compile.matrix import finite_or_zero
from solvers.compile.nlp import Nlp
from solvers.compile.shapes import CONSTANT, Instances, Program, add
from solvers.compile.types import Symbolic

_JITTER = 1e-11
_SAMPLES = (1.0, 2.0, 3.0)  # Values of t. In any one, the moves of two terms may happen to cancel.
_ROUND_OFF = 3e-14  # Of the terms: about a hundred units in their last place.
_T = -1  # Stands for t among the `id`s of the symbols.


class RoundOff:
    def __init__(self, nlp: Nlp) -> None:
        shapes = copy(nlp.shapes)
        shapes.instances = dict(_jittered(program, found) for program, found in shapes.instances.items())
        self._rows = Expressions(shapes, {**nlp.position, _T: len(nlp.position)}, nlp.n, is_seldom_used=True)

    def of_rows(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return _round_off(self._rows.values.vector, x, p, None)

    def of_gradient(self, x: np.ndarray, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _round_off(self._rows.gradient.vector, x, p, weights)


_compiled: WeakKeyDictionary[Expressions, RoundOff] = WeakKeyDictionary()


def round_off_of(nlp: Nlp) -> RoundOff:
    """A problem's, compiled when first asked for."""
    if nlp.rows not in _compiled:
        _compiled[nlp.rows] = RoundOff(nlp)
    return _compiled[nlp.rows]


def _round_off(
    vector: Callable[..., np.ndarray], x: np.ndarray, p: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    exact, *moved = (vector(x, np.append(p, t), weights) for t in (0.0, *_SAMPLES))
    terms = np.abs(moved - exact).max(axis=0) / _JITTER
    return _ROUND_OFF * finite_or_zero(terms)


def _jittered(program: Program, found: Instances) -> tuple[Program, Instances]:
    """A shape and its instances, with t as a last symbol, and a constant c for each term."""
    count = len(found.rows)
    t = len(found.symbols) // count
    tokens, places, constants = [], [], 0
    # A long row is the sum of several instances, so the whole is a term too.
    for token in (*program, (add, 1)):
        constants += token is CONSTANT
        if isinstance(token, tuple) and token[0] is add:
            tokens += [*[CONSTANT] * token[1], t, (_jittered_sum, 2 * token[1] + 1)]
            places += [constants] * token[1]
        else:
            tokens.append(token)
    symbols = np.insert(np.reshape(found.symbols, (count, t)).astype(int), t, _T, axis=1)
    rates = np.random.default_rng(0).uniform(0, 1000, (count, len(places)))
    numbers = np.insert(np.reshape(found.constants, (count, constants)).astype(float), places, rates, axis=1)
    return tuple(tokens), Instances(found.rows, symbols.ravel().tolist(), numbers.ravel().tolist())


def _jittered_sum(*operands: Symbolic) -> Symbolic:
    count, times = len(operands) // 2, partial(ca.SX.binary, ca.OP_MUL)
    terms, rates, t = operands[:count], operands[count:-1], operands[-1]
    waves = (ca.SX.unary(ca.OP_SIN, times(rate, t)) for rate in rates)
    factors = (add(ca.SX(1), times(ca.SX(_JITTER), wave)) for wave in waves)
    return add(*map(times, terms, factors))
