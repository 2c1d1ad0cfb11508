"""Whether a problem's given inputs lie within their own bounds and domains. No solver looks at those."""

from __future__ import annotations

import math

import numpy as np
from pyomo.core import value

from solvers.compile.components import symbols_in
from solvers.compile.nlp import Nlp, domain_of, is_discrete, own_bounds
from solvers.errors import Notice, listing
from solvers.solution import Solution

_SLACK = 1e-8  # IDAES bounds an absent flow or species at 1e-20 or so, and users give it as zero.


class InputBounds:
    """The bounds of each entry of p, as they are when the problem is built."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        sides = [own_bounds(symbol) for symbol in nlp.parameters]
        self._lower = np.array([_number(lower, -math.inf) for lower, _ in sides])
        self._upper = np.array([_number(upper, math.inf) for _, upper in sides])
        self._whole = np.array([is_discrete(symbol) and _is_whole(symbol) for symbol in nlp.parameters], dtype=bool)
        # A bound that is a formula of other data is judged only while those data have their own values.
        self._rests_on = {
            i: [nlp.position[id(symbol)] - nlp.n for symbol in symbols_in(*pair) if id(symbol) in nlp.position]
            for i, pair in enumerate(sides)
            if any(hasattr(side, "is_expression_type") for side in pair)
        }

    def broken(self, ps: np.ndarray) -> np.ndarray:
        """For each row of parameters, which of them lie outside."""
        outside = _outside(ps, self._lower, self._upper) | (self._whole & (ps % 1 > 0))
        for i, others in self._rests_on.items():
            outside[:, i] &= (ps[:, others] == self._nlp.p[others]).all(axis=1)
        return outside

    def notices(self, solution: Solution) -> list[Notice]:
        """A warning that names each such input, and each setpoint that is held beyond a bound."""
        nlp = self._nlp
        found = {nlp.name(nlp.parameters[i]): solution.p[i] for i in np.flatnonzero(self.broken(solution.p[None])[0])}
        found |= {nlp.item_name(i): solution.x[i] for i in self.held_outside(solution)}
        return [outside_bounds([f"{name} = {given:.6g}" for name, given in found.items()])] if found else []

    def held_outside(self, solution: Solution) -> list[int]:
        """The variables that an override holds where their own bounds do not allow."""
        nlp, bounds = self._nlp, solution.active.bounds
        if bounds.override is None:
            return []
        held = (bounds.lower == bounds.upper)[: nlp.n]
        return np.flatnonzero(held & _outside(solution.x, *nlp.bounds(solution.p)[:, : nlp.n])).tolist()


def outside_bounds(inputs: list[str]) -> Notice:
    return Notice("input-out-of-bounds", f"These inputs lie outside their own bounds or domain: {listing(inputs)}.")


def _outside(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    slack = _SLACK * np.maximum(np.abs(values), 1.0)
    return (values < lower - slack) | (values > upper + slack)


def _number(bound: object, missing: float) -> float:
    number = None if bound is None else value(bound, exception=False)
    return missing if number is None else float(number)


def _is_whole(symbol: object) -> bool:
    return domain_of(symbol).get_interval()[2] == 1
