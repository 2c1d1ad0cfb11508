"""Would an error in the model explain a misfit as well as a biased meter does?

Balances are sums of products in which no variable multiplies itself, and are taken as right. Every other equation is a
*correlation*, such as a rate law, an equilibrium or a pump curve, and may be wrong. So a suspect meter's likelihood
ratio (see `glr`) is set against that of an error in each correlation, with the other suspects compensated for.

A mistake in an indexed constraint would be in all its members, and not on one tray alone. Such a family therefore
scores what a quarter of its members reach.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from scipy import sparse

from rto.fitting.formulation import Formulation
from rto.fitting.glr import biases
from rto.fitting.linearization import WeightedLinearization

_SPENT = 1e-7  # A hypothesis with less of its information left says the same as the other suspects.
_DECISIVE = 6.0  # A bias must lower the chi-square by this much more than its rival, which makes it 20 times as likely,
_SHARE = 0.2  # and by this share more, since an error in one equation is never quite the model's real fault.


class Correlations:
    """The equations of a fit that are not balances."""

    def __init__(self, fit: Formulation) -> None:
        variables = set(map(id, fit.nlp.variables))
        curved = [i for i, equation in enumerate(fit.equations) if not is_balance(equation.body, variables)]
        self._rows = len(fit.terms) + np.array(curved, dtype=int)
        self._families: dict[str, list[int]] = defaultdict(list)
        for place, i in enumerate(curved):
            self._families[fit.names.of(fit.equations[i].parent_component())].append(place)

    def rivals(self, linear: WeightedLinearization, suspects: Sequence[int]) -> list[str]:
        """For each of these sensors, the correlation that could stand in for its bias; or "" if there is none.

        The readings must be able to tell their biases apart, as they can those that GLR accepts.
        """
        count = len(suspects)
        if not (count and self._families):
            return [""] * count
        errors = sparse.eye_array(len(linear.used), format="csr")[self._rows]
        signatures = sparse.vstack([biases(linear)[suspects], errors], format="csr")
        scores, information = linear.signature_test(signatures)
        testable = linear.detects(signatures, information)
        shared = linear.signature_covariance(signatures, signatures[:count])
        covariance = np.linalg.inv(shared[:count])  # Of the biases.
        sizes, overlaps = covariance @ scores[:count], shared @ covariance
        scores_left, left = scores - shared @ sizes, information - (overlaps * shared).sum(axis=1)

        found = []
        for size, variance, overlap in zip(sizes, covariance.diagonal(), overlaps.T, strict=True):
            # Put back what this one bias explained.
            d, c = scores_left + overlap * size / variance, left + overlap**2 / variance
            ratios = np.divide(d**2, c, out=np.zeros_like(c), where=testable & (c > _SPENT * information))[count:]
            reached = {name: np.sort(ratios[rows])[3 * len(rows) // 4] for name, rows in self._families.items()}
            best = max(reached, key=reached.__getitem__)
            own = size**2 / variance
            found.append(best if own - reached[best] < max(_DECISIVE, _SHARE * own) else "")
        return found


def is_balance(expression: Any, variables: Collection[int]) -> bool:
    """Whether it is linear in each of these variables, given by their ids, when the others are held."""

    def before(_parent: Any, child: Any, _place: int) -> tuple[bool, set[int] | None]:
        if hasattr(child, "is_expression_type") and child.is_expression_type():
            return True, None
        return False, {id(child)} if id(child) in variables else set()

    def combine(node: Any, parts: list[set[int] | None]) -> set[int] | None:
        """The variables in a node, or None if it is curved in one."""
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        inside: set[int] = set().union(*known)
        if isinstance(node, ProductExpression):
            return None if known[0] & known[1] else inside
        if isinstance(node, DivisionExpression):
            return None if known[1] else inside
        is_linear = isinstance(node, SumExpression | NegationExpression) or node.is_named_expression_type()
        return inside if is_linear or not inside else None

    if not expression.is_expression_type():
        return True
    return StreamBasedExpressionVisitor(beforeChild=before, exitNode=combine).walk_expression(expression) is not None
