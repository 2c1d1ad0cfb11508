"""What each method minimizes, and under which constraints, in Pyomo.

With model f(x) = 0, readings z of h(x), and their covariance Q:

    evm                      min (h - z)' Q^-1 (h - z)      with f = 0
    least-squares            min f' f                       with h = z
    weighted-least-squares   min f' (f_z Q f_z')^-1 f       with h = z
    back-substitution        f = 0 for just enough of f     with h = z
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core import Constraint, Var, quicksum
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_sd

from rto.fitting.terms import Terms
from rto.model.names import Component
from rto.model.sensors import Sensor
from rto.model.units import as_read, conversion
from solvers.errors import InputError, listing

METHODS = ("evm", "least-squares", "weighted-least-squares", "back-substitution")
WEIGHING = ("evm", "weighted-least-squares")  # Those that use the sigmas.


@dataclass
class Criterion:
    """A method's problem. The Pyomo model `extra`, which has `reading` and `weight`, gains what it needs.

    Attributes:
        objective: what is minimized.
        equations: the model's equations as the method uses them, in their order.
        matched: by term, the constraint that ties the model to its reading.
        auxiliary: the variables that the method adds. With them at zero, `equations` are the model's own.
    """

    objective: Component
    equations: list[Component]
    matched: dict[int, Component]
    auxiliary: list[Component]


def criterion(method: str, extra: Component, equations: list[Component], terms: Terms, meters: list[int]) -> Criterion:
    """The problem of one of `METHODS`. `meters` are the terms that read a variable directly."""
    if method == "evm":
        return error_in_variables(extra, equations, terms.all.tags, terms.read, terms.exact)
    if method == "weighted-least-squares":
        return weighted_equation_error(extra, equations, list(terms.all), terms.quantities, meters)
    advice = 'Use method="evm" or "weighted-least-squares".'
    if terms.prior.components:
        raise InputError(f"Method {method!r} has no sigmas to weigh a prior against. {advice}")
    if twice := [name for name, count in Counter(sensor.variable for sensor in terms.sensors).items() if count > 1]:
        raise InputError(f"Method {method!r} takes readings as exact, but {listing(twice)} has two. {advice}")
    return equation_error(extra, equations, terms.all.tags, terms.read)


def error_in_variables(
    extra: Component, equations: list[Component], tags: list[str], measured: list[Component], exact: np.ndarray
) -> Criterion:
    """Weighted squared errors of the readings, with the equations met."""
    errors = [value - extra.reading[i] for i, value in enumerate(measured)]
    matched = _match(extra, tags, {i: errors[i] for i in np.flatnonzero(exact).tolist()})
    return Criterion(_weighted_squares(extra, errors), equations, matched, [])


def equation_error(
    extra: Component, equations: list[Component], tags: list[str], measured: list[Component]
) -> Criterion:
    """Squared residuals of the equations, with the readings met."""
    rows = range(len(equations))
    extra.residual = Var(rows, initialize=0.0)
    extra.relaxed = Constraint(rows, rule=lambda _, i: _residual(equations[i]) - extra.residual[i] == 0)
    matched = _match(extra, tags, {i: value - extra.reading[i] for i, value in enumerate(measured)})
    residuals = list(extra.residual.values())
    return Criterion(_weighted_squares(extra, residuals), list(extra.relaxed.values()), matched, residuals)


def weighted_equation_error(
    extra: Component,
    equations: list[Component],
    terms: Sequence[Sensor],
    quantities: list[Component],
    direct: Sequence[int],
) -> Criterion:
    """The residuals f weighted by the inverse of f_z Q f_z', with the `direct` terms' variables at their readings.

    That is the least d' Q^-1 d with f + f_z d = 0, a form which stays sparse and needs no inverse.
    """
    extra.adjustment = Var(range(len(terms)), initialize=0.0)
    adjustments = list(extra.adjustment.values())
    moves = {id(quantities[i]): adjustments[i] / conversion(terms[i], quantities[i])[0] for i in direct}

    def adjusted(expression: Component) -> Component:
        try:
            slopes = reverse_sd(expression)
        except DifferentiationException as error:
            raise InputError(f'Weighted least squares cannot use this model ({error}). Use method="evm".') from None
        return expression + sum(slope * moves[id(symbol)] for symbol, slope in slopes.items() if id(symbol) in moves)

    errors = [adjusted(as_read(*pair) - extra.reading[i]) for i, pair in enumerate(zip(terms, quantities, strict=True))]
    extra.relaxed = Constraint(range(len(equations)), rule=lambda _, i: adjusted(_residual(equations[i])) == 0)
    matched = _match(extra, [term.tag for term in terms], {i: e - adjustments[i] for i, e in enumerate(errors)})
    return Criterion(_weighted_squares(extra, adjustments), list(extra.relaxed.values()), matched, adjustments)


def _match(extra: Component, tags: list[str], errors: dict[int, Component]) -> dict[int, Component]:
    """Constraints that hold these errors at zero. They go by tag, which is how a failed solve names them."""
    by_tag = {tags[i]: error for i, error in errors.items()}
    extra.exact_reading = Constraint(list(by_tag), rule=lambda _, tag: by_tag[tag] == 0)
    return dict(zip(errors, extra.exact_reading.values(), strict=True))


def _residual(equation: Component) -> Component:
    _, body, target = equation.to_bounded_expression()
    return body - target


def _weighted_squares(extra: Component, errors: list[Component]) -> Component:
    return quicksum(
        w * errors[i] ** 2 if i == j else 2 * w * errors[i] * errors[j] for (i, j), w in extra.weight.items()
    )
