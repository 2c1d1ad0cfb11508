"""A nonlinear program, compiled from Pyomo components."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from pyomo.core import Constraint, Objective, maximize
from pyomo.core.expr.numvalue import native_numeric_types
from scipy import sparse

from solvers.compile.components import Bounded, IsFree, as_pyomo_reads, require_known
from solvers.compile.expressions import EQUATION, INEQUALITY, OTHER, shared_expressions
from solvers.compile.shapes import Readings, Shapes
from solvers.compile.types import Component
from solvers.errors import InputError, listing

Range = tuple[Component, Component]


class Nlp:
    """Minimize sign * f(x, p) subject to lower(p) <= (x, g(x, p)) <= upper(p).

    Variables and constraints share one numbering, variables first; we call each of them an *item*. Fixed variables
    and mutable parameters make up p, and can change from one solve to the next. The Pyomo components are only read.

    Args:
        constraints: the constraints.
        objective: the expression f.
        sign: 1 to minimize it, -1 to maximize it.
        free: variables and mutable parameters to solve for, even if fixed. They come first in x.
        fixed: those to take as data, even if not fixed or not used. They come first in p.
        spare: data that expressions read later may need. Those that nothing here uses come last in p.
        bounds: bounds to use in place of a symbol's own, by its `id`. They also replace a discrete domain.
        name: gives a component's name for messages.
        read_constraint: gives a constraint's bounds and body.
        as_built: gives expressions that are read later as they were when this was built.
        readings: those that it shares with other problems on the same constraints.
    """

    def __init__(
        self,
        constraints: Iterable[Component],
        objective: Component = 0.0,
        *,
        sign: int = 1,
        free: Iterable[Component] = (),
        fixed: Iterable[Component] = (),
        spare: Iterable[Component] = (),
        bounds: Mapping[int, Range] | None = None,
        name: Callable[[Component], str] = str,
        read_constraint: Callable[[Component, IsFree], Bounded] = as_pyomo_reads,
        as_built: Callable[[Sequence[Component]], Sequence[Component]] = list,
        readings: Readings | None = None,
    ) -> None:
        self.constraints = list(constraints)
        self.objective, self.sign, self.name, self.as_built = objective, sign, name, as_built
        variables = {id(symbol): symbol for symbol in free}
        parameters = {id(symbol): symbol for symbol in fixed if id(symbol) not in variables}

        def is_free(symbol: Component) -> bool:
            key = id(symbol)
            return key in variables or (key not in parameters and symbol.is_variable_type() and not symbol.fixed)

        self.ranges = ranges = [read_constraint(constraint, is_free) for constraint in self.constraints]
        bodies = [body for _, body, _ in ranges]
        keys = list(map(readings.key, self.constraints, bodies)) if readings else []
        self.shapes = shapes = Shapes([*bodies, objective], self._describe_row, is_free, readings, keys)
        for key, symbol in shapes.symbols.items():
            (variables if is_free(symbol) else parameters)[key] = symbol
        self.variables = list(variables.values())
        self.n, self.m = len(variables), len(ranges)
        self._check_continuous(bounds or {})

        sides = [(bounds or {}).get(key) or own_bounds(symbol) for key, symbol in variables.items()]
        sides += [(lower, upper) for lower, _, upper in ranges]
        formulas = self._split_bounds(sides)
        for key, symbol in formulas.symbols.items():
            if is_free(symbol):
                raise InputError(f"A bound depends on {name(symbol)}, which is solved for. Write two inequalities.")
            parameters[key] = symbol
        parameters |= {id(symbol): symbol for symbol in spare if id(symbol) not in variables}
        self.parameters = list(parameters.values())
        self.position = {key: i for i, key in enumerate([*variables, *parameters])}
        roles = np.append(np.where(np.equal(*self._bounds[:, self.n :]), EQUATION, INEQUALITY), OTHER)
        self.rows = shared_expressions(shapes, self.position, self.n, roles)
        self._bound_formulas = shared_expressions(formulas, self.position, self.n)
        self.has_moving_bounds = formulas.n_rows > 0
        self.moving_parameters = np.array([self.position[key] - self.n for key in formulas.symbols], dtype=int)
        self.p = np.array([_value(symbol) for symbol in self.parameters])
        self.required = np.array([key in shapes.symbols or key in formulas.symbols for key in parameters], dtype=bool)
        self.x = np.array([_value(symbol) for symbol in self.variables])

    @classmethod
    def from_block(cls, block: Component) -> Nlp:
        """The problem that a Pyomo block states with its active constraints and objective."""
        require_known(block)
        objectives = list(block.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"More than one objective is active: {listing(map(str, objectives))}. Keep one.")
        constraints = block.component_data_objects(Constraint, active=True)
        if not objectives:
            return cls(constraints)
        return cls(constraints, objectives[0].expr, sign=-1 if objectives[0].sense == maximize else 1)

    @cached_property
    def has_objective(self) -> bool:
        """Whether there is anything to optimize. If not, the multipliers are zero."""
        return bool((self.rows.jacobian.rows == self.m).any())

    def entries(self, item: int) -> tuple[int, int]:
        """Where an item's lower and upper bounds stand in the flattened `bounds`."""
        return item, item + self.n + self.m

    def item_name(self, item: int) -> str:
        return self.name(self.variables[item] if item < self.n else self.constraints[item - self.n])

    def item_values(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.concatenate([x, self.rows.values.vector(x, p)[:-1]])

    def read(self, expressions: Sequence[Component], describe: Callable[[int], str]) -> Shapes:
        """More expressions of the same x and p."""
        expressions = self.as_built(expressions)
        shapes = Shapes(expressions, describe, lambda symbol: self.position.get(id(symbol), self.n) < self.n)
        if outside := [self.name(symbol) for key, symbol in shapes.symbols.items() if key not in self.position]:
            raise InputError(f"No equation determines {listing(outside)}. Fix it, or add its equation.")
        return shapes

    def bounds(self, p: np.ndarray) -> np.ndarray:
        """The lower bounds of all items, then the upper ones, as two rows."""
        bounds = self._bounds.copy()
        if self.has_moving_bounds:
            bounds.reshape(-1)[self._moving] = self._bound_formulas.values.vector(self.x, p)

        return bounds

    def bound_jacobian(self, p: np.ndarray) -> sparse.csr_array:
        """The derivative in p of the flattened `bounds`."""
        count = len(self._moving)
        spread = sparse.csr_array((np.ones(count), (self._moving, np.arange(count))), (self._bounds.size, count))
        return spread @ self._bound_formulas.parameter_jacobian(self.x, p)

    def weights(self, multipliers: np.ndarray) -> np.ndarray:
        """The weights that sum `rows`, the constraints and then the objective, to the Lagrangian."""
        return np.append(multipliers, float(self.sign))

    def _split_bounds(self, sides: list[Range]) -> Shapes:
        """Store the bounds that are numbers, and return those that are formulas."""
        flat = [lower for lower, _ in sides] + [upper for _, upper in sides]
        self._bounds: np.ndarray = np.repeat([-math.inf, math.inf], len(sides))
        moving = []
        for i, bound in enumerate(flat):
            if bound.__class__ in native_numeric_types:
                self._bounds[i] = bound
            elif bound is not None:
                moving.append(i)
        self._bounds = self._bounds.reshape(2, -1)
        self._moving = np.array(moving, dtype=int)

        def describe(row: int) -> str:
            return f"A bound of {self.item_name(moving[row] % len(sides))}"

        return Shapes([flat[i] for i in moving], describe, lambda _: False)

    def _describe_row(self, row: int) -> str:
        return f"Constraint {self.name(self.constraints[row])}" if row < len(self.constraints) else "The objective"

    def _check_continuous(self, bounds: Mapping[int, Range]) -> None:
        own = [symbol for symbol in self.variables if id(symbol) not in bounds]
        by_domain = {id(domain_of(symbol)): symbol for symbol in own}
        if any(map(is_discrete, by_domain.values())):
            discrete = map(self.name, filter(is_discrete, own))
            raise InputError(
                f"Integer variables cannot be solved for: {listing(discrete)}. "
                "Fix them, give them a real domain, or make them setpoints of an rto.Optimization."
            )


def domain_of(symbol: Component) -> Component:
    return symbol.domain if symbol.is_variable_type() else symbol.parent_component().domain


def is_discrete(symbol: Component) -> bool:
    """Whether a variable or parameter can take only some of the values between its bounds."""
    return not symbol.is_continuous() if symbol.is_variable_type() else domain_of(symbol).isdiscrete()


def own_bounds(symbol: Component) -> Range:
    if symbol.is_variable_type():
        return symbol.lower, symbol.upper
    lower, upper, step = domain_of(symbol).get_interval()
    return (None, None) if step is None else (lower, upper)


def _value(symbol: Component) -> float:
    """A symbol's number, or NaN if it has none."""
    try:
        return float(symbol(exception=False))
    except (TypeError, ValueError):
        return math.nan
