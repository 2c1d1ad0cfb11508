"""A problem on a flowsheet, compiled. It translates between the modeller's names and the solver's arrays."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pyomo.core import Expression, Param, Var
from scipy import sparse

from rto.model.block_state import BlockState
from rto.model.flowsheet import Flowsheet
from rto.model.names import Component, Reference, items
from rto.model.pickling import recipes
from rto.model.snapshot import Snapshot, snapshot_of
from rto.problems.closures import split_closures
from rto.problems.curve_ranges import outside_curves
from rto.problems.input_bounds import InputBounds
from solvers.compile.components import Bounded, IsFree, as_pyomo_reads, with_data_as_bound
from solvers.compile.expressions import Expressions
from solvers.compile.nlp import Nlp, Range
from solvers.compile.piecewise import LookUp, look_ups
from solvers.compile.shapes import Readings
from solvers.errors import InputError, Notice, listing
from solvers.margins import margin_notices
from solvers.newton.active_set import Override
from solvers.newton.warm_start import load_corrector
from solvers.sensitivity import Linearization
from solvers.solution import Solution
from solvers.solver import Solver

# A name for one bound of a variable or limit is its own name followed by one of these.
SIDES = (".lb", ".ub")


class Program:
    """The free variables x and the data p of one problem, with the solver that remembers its last solution.

    Args:
        flowsheet: whose inputs are data, unless they are in `free`.
        constraints: the flowsheet's, and any that the problem adds.
        objective, sign, free, bounds: as for `Nlp`.
        extra: a separate Pyomo model that holds what the problem adds. Its mutable parameters come first in p.

    Attributes:
        snapshot, flowsheet, names: the flowsheet as it was when this was built.
        arguments: those with which this, or a subclass, was built. A program is pickled as these, and built again.
        part_of: or else the object that builds it when that is unpickled, and its attribute there.
    """

    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    part_of: tuple[object, str] | None = None

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        program = super().__new__(cls)
        program.arguments = arguments, options
        return program

    def __init__(
        self,
        flowsheet: Flowsheet,
        constraints: Iterable[Component],
        objective: Component = 0.0,
        *,
        sign: int = 1,
        free: Sequence[Component] = (),
        fixed: Sequence[Component] = (),
        bounds: Mapping[int, Range] | None = None,
        extra: Any = None,
    ) -> None:
        self.snapshot = snapshot = snapshot_of(flowsheet)
        self.flowsheet, self.names, self.extra, self.bounds = snapshot.flowsheet, snapshot.names, extra, bounds or {}
        added = [] if extra is None else list(extra.component_data_objects(Param))
        outer = set(map(id, snapshot.outer()))
        fixed = [*added, *fixed, *(given for given in snapshot.inputs() if id(given) not in outer)]
        constraints, self.closures = split_closures(self.flowsheet, constraints, free)
        self.closure_sides = [side for closure in self.closures for side in closure.expr.args]
        self.nlp = Nlp(
            constraints,
            objective,
            sign=sign,
            free=free,
            fixed=fixed,
            spare=snapshot.outer(),
            bounds=bounds,
            name=self.names.of,
            read_constraint=partial(_read_constraint, set(map(id, snapshot.limits))),
            as_built=snapshot.state.as_they_were,
            readings=_readings_of(snapshot),
        )
        _owners[self.nlp] = weakref.ref(self)
        self.input_bounds = InputBounds(self.nlp)
        self.solver = Solver(self.nlp)
        load_corrector()  # A problem is built to be solved again and again, and no re-solve should wait for this.
        # Components that take the place of a name in overrides, by the `id` of what the name means.
        self.stand_ins: dict[int, Component] = {}
        self._rows: dict[str, tuple[int, ...]] = {}
        self._named: dict[str, Quantities] = {}
        self._quantities: dict[tuple[int, ...], Quantities] = {}

    def solve(self, overrides: Any = None) -> Solution:
        p, bounds = self.apply(overrides)
        return self.solver.solve(p, override=Override.of(bounds))

    def apply(self, overrides: Any) -> tuple[np.ndarray, dict[int, float]]:
        """The parameters under these overrides, and the bounds that they set, by entry."""
        p, bounds, known = self.nlp.p.copy(), {}, self._rows
        size = len(p)
        # This runs on every solve, so the usual case of floats by known name takes no function call.
        for name, value in overrides.items() if overrides.__class__ is dict else items(overrides, "overrides"):
            if value.__class__ is not float or not math.isfinite(value):
                value = number(name, value)
            for row in (name.__class__ is str and known.get(name)) or self.rows(name):
                if row < size:
                    p[row] = value
                else:
                    bounds[row - size] = value
        return p, bounds

    def rows(self, reference: Reference) -> tuple[int, ...]:
        """Where an input stands in p followed by the lower and upper bounds: the rows of a change."""
        if not isinstance(reference, str):
            return self._locate(reference)
        if reference not in self._rows:
            self._rows[reference] = self._locate(reference)
        return self._rows[reference]

    def item(self, component: Component) -> int | None:
        """The number of a variable or constraint in the problem, if it is one."""
        position = self.nlp.position.get(id(component))
        if position is not None:
            return position if position < self.nlp.n else None
        return self._constraint_items.get(id(component))

    def quantities(self, expressions: Sequence[Component]) -> Quantities:
        """These variables, parameters or expressions, compiled."""
        key = tuple(map(id, expressions))
        if key not in self._quantities:
            if len(self._quantities) > 256:
                self._quantities.clear()
            self._quantities[key] = Quantities(self.nlp, expressions)
        return self._quantities[key]

    def named(self, reference: Reference) -> Quantities:
        """One quantity, compiled. Pyomo is slow to look up a name, so it is asked only once."""
        if not isinstance(reference, str):
            return self.quantities([self.names.find(reference)])
        if reference not in self._named:
            self._named[reference] = self.quantities([self.names.find(reference)])
        return self._named[reference]

    def derivatives(
        self, linear: Linearization, of: Sequence[Component], wrt: Sequence[Reference], side: int = 0
    ) -> np.ndarray:
        """The derivatives at a linearized solution of these quantities (rows) in these inputs or bounds."""
        change = linear.unit_changes([self.rows(reference) for reference in wrt])
        is_objective = np.array([quantity is self.nlp.objective for quantity in of], dtype=bool)
        if not is_objective.any():
            return linear.total_derivative(change, self.quantities(of).jacobians, side)
        found = np.tile(linear.objective_derivative(change, side), (len(of), 1))
        if others := [quantity for quantity in of if quantity is not self.nlp.objective]:
            found[~is_objective] = linear.total_derivative(change, self.quantities(others).jacobians, side)
        return found

    def input_faults(self, solution: Solution) -> list[Notice]:
        """Warnings of given inputs that break their bounds or a closure, and of formulas at the edge of their range."""
        given = [*self.snapshot.warnings(), *self.input_bounds.notices(solution), *self.broken_closures(solution)]
        return [*given, *self.at_edges(solution)]

    def at_edges(self, solution: Solution) -> list[Notice]:
        """Warnings of curves that are used outside their points, and of bounds on which the model is undefined."""
        outside = outside_curves(self.curves, self.curve_arguments.values(solution)) if self.curves else []
        return outside + margin_notices(solution)

    @cached_property
    def curves(self) -> list[LookUp]:
        """Each use of an `rto.Curve`."""
        return look_ups(self.nlp)

    @cached_property
    def curve_arguments(self) -> Quantities:
        return Quantities(self.nlp, [use.argument for use in self.curves])

    def broken_closures(self, solution: Solution) -> list[Notice]:
        """A warning that names each closure that the given inputs do not meet."""
        if not self.closures:
            return []
        left, right = self.quantities(self.closure_sides).values(solution).reshape(-1, 2).T
        broken = np.flatnonzero(~np.isclose(left, right, rtol=1e-6, atol=1e-9))
        gaps = [f"{self.names.of(self.closures[i])} by {abs(left[i] - right[i]):.3g}" for i in broken]
        return [Notice("broken-closure", f"The inputs break {listing(gaps)}.")] if gaps else []

    @cached_property
    def everything(self) -> tuple[pd.Index, Quantities]:
        """Each variable, mutable parameter and named expression of the flowsheet that has a value here."""
        symbols = [c for c in self.names.members(Var, Param) if id(c) in self.nlp.position]
        expressions = list(self.names.members(Expression))
        try:
            quantities = Quantities(self.nlp, symbols + expressions)
        except InputError:
            expressions = list(filter(self.compiles, expressions))
            quantities = Quantities(self.nlp, symbols + expressions)
        return pd.Index([self.names.of(c) for c in symbols + expressions]), quantities

    @cached_property
    def _constraint_items(self) -> dict[int, int]:
        return {id(constraint): self.nlp.n + i for i, constraint in enumerate(self.nlp.constraints)}

    def compiles(self, expression: Component) -> bool:
        try:
            self.nlp.read([expression], str)
        except InputError:
            return False
        return True

    def _locate(self, reference: Reference) -> tuple[int, ...]:
        nlp, size = self.nlp, len(self.nlp.p)
        side = SIDES.index(reference[-3:]) if isinstance(reference, str) and reference.endswith(SIDES) else None
        component = self.names.find(reference if side is None else reference[:-3], "input")
        if id(component) in self.stand_ins:
            component = self.stand_ins[id(component)]
        name, item = self.names.of(component), self.item(component)
        if item is None and side is None and id(component) in nlp.position:
            return (nlp.position[id(component)] - nlp.n,)
        if item is not None:
            entries = tuple(size + entry for entry in nlp.entries(item))
            if side is not None:
                return (entries[side],)
            if item >= nlp.n:
                lower, upper = nlp.bounds(nlp.p)[:, item]
                if -math.inf < lower < upper < math.inf:
                    raise InputError(f"{name} has two bounds. Say which: {name}.lb or {name}.ub.")
                if lower == upper and (given := self._given_side(item)):
                    raise InputError(f"{name} is an equation that is written against {given}. Set that instead.")
                return tuple(entry for entry, b in zip(entries, (lower, upper), strict=True) if math.isfinite(b))
            if id(component) in set(map(id, self.snapshot.inputs())):
                return entries
        reason = "is not part of this problem" if item is None and not component.is_expression_type() else "is computed"
        raise InputError(
            f"{name} {reason}, so it cannot be set. Set an input, a fixed variable or a mutable parameter."
        )

    def _given_side(self, item: int) -> str:
        """The fixed variable that stands alone on one side of an equation, where a new bound would be added to it."""
        constraint = self.nlp.constraints[item - self.nlp.n]
        if any(constraint is limit for limit in self.snapshot.limits) or constraint.expr.nargs() != 2:
            return ""
        given = (side for side in constraint.expr.args if self.nlp.position.get(id(side), -1) >= self.nlp.n)
        return next((self.names.of(side) for side in given if side.is_variable_type()), "")


def _read_constraint(limits: set[int], constraint: Component, is_free: IsFree) -> Bounded:
    """Equations keep Pyomo's form, which is quicker to solve. The bound of anything else can be set, and is priced."""
    is_restriction = id(constraint) in limits or not constraint.equality
    return (with_data_as_bound if is_restriction else as_pyomo_reads)(constraint, is_free)


_owners: weakref.WeakKeyDictionary[Nlp, weakref.ref[Program]] = weakref.WeakKeyDictionary()
_readings: weakref.WeakKeyDictionary[Snapshot, Readings] = weakref.WeakKeyDictionary()


def _readings_of(snapshot: Snapshot) -> Readings:
    """The problems of one snapshot read each of its constraints once between them."""
    if snapshot not in _readings:
        _readings[snapshot] = Readings([*snapshot.equations(), *snapshot.limits])
    return _readings[snapshot]


def _recipe(program: Program) -> tuple[Any, ...]:
    if program.part_of:
        return getattr, program.part_of
    arguments, options = program.arguments
    arguments = tuple(program.flowsheet if isinstance(given, Flowsheet) else given for given in arguments)
    # An `id` means nothing in a copy, so the bounds go with their variables.
    bounds = [(v, options["bounds"][id(v)]) for v in program.nlp.variables if id(v) in (options.get("bounds") or ())]
    return _rebuilt, (type(program), arguments, options, bounds, program.snapshot.state, program.solver.options)


def _rebuilt(kind: type[Program], arguments: Any, options: Any, bounds: Any, state: BlockState, ipopt: Any) -> Program:
    with state.restored():
        program = kind(*arguments, **options | ({"bounds": {id(v): sides for v, sides in bounds}} if bounds else {}))
    program.solver.options = ipopt
    return program


def _part_of_its_program(nlp: Nlp) -> tuple[Any, ...]:
    program = _owners[nlp]() if nlp in _owners else None
    if program is None:
        raise TypeError("cannot pickle a solution without its problem")
    return getattr, (program, "nlp")


recipes[Program], recipes[Nlp] = _recipe, _part_of_its_program
recipes[Linearization] = lambda linear: (Linearization, (linear.solution,))


class Quantities:
    """Values and derivatives of some variables, parameters or expressions at a solution."""

    def __init__(self, nlp: Nlp, expressions: Sequence[Component]) -> None:
        self.nlp, self.expressions = nlp, list(expressions)
        # A plain symbol needs no compiling.
        self._source = np.array([nlp.position.get(id(e), -1) for e in expressions], dtype=int)
        computed = np.flatnonzero(self._source < 0)
        self._source[computed] = len(nlp.position) + np.arange(len(computed))
        self._computed: Expressions | None = None
        if len(computed):
            shapes = nlp.read([expressions[i] for i in computed.tolist()], lambda row: self._describe(computed[row]))
            self._computed = Expressions(shapes, nlp.position, nlp.n)
        self._in_x = bool((self._source < nlp.n).all())

    def values(self, solution: Solution) -> np.ndarray:
        if self._in_x:
            return solution.y[self._source]
        x, p = solution.x, solution.p
        return np.concatenate([x, p, self._computed.values.vector(x, p)] if self._computed else [x, p])[self._source]

    def values_many(self, xs: np.ndarray, ps: np.ndarray) -> np.ndarray:
        """A row of values for each row of `xs` and `ps`."""
        return np.hstack([xs, ps, self._computed.values_many(xs, ps)] if self._computed else [xs, ps])[:, self._source]

    def jacobians(self, solution: Solution) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The partial derivatives in x, and in p."""
        x, p, computed = solution.x, solution.p, self._computed
        rows = [sparse.eye_array(len(x) + len(p))]
        if computed:
            rows.append(sparse.hstack([computed.jacobian(x, p), computed.parameter_jacobian(x, p)]))
        whole = sparse.vstack(rows, format="csr")[self._source]
        return whole[:, : len(x)], whole[:, len(x) :]

    def _describe(self, row: int) -> str:
        expression = self.expressions[row]
        return self.nlp.name(expression) if hasattr(expression, "parent_block") else "An expression"


recipes[Quantities] = lambda quantities: (Quantities, (quantities.nlp, quantities.expressions))


def number(name: object, value: Any) -> float:
    """A finite float, or an error that names it."""
    try:
        if not isinstance(value, str | bytes) and math.isfinite(converted := float(value)):
            return converted
    except (TypeError, ValueError):
        pass
    raise InputError(f"The value of {name} must be a finite number; got {value!r}.")
