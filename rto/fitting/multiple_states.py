"""Many steady states as one flowsheet: a copy of the model for each, with the parameters and constants shared."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Any as AnySet
from pyomo.core import ConcreteModel, ConstraintList, Expression, Param, Reals, Suffix, Var
from pyomo.core.expr.numvalue import native_types

from rto.fitting.least_squares import LeastSquares
from rto.fitting.prior import Prior
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Names, items
from rto.model.pickling import recipes
from rto.model.sensors import SensorSet
from rto.model.snapshot import as_built
from rto.problems.program import SIDES
from solvers.compile.nlp import own_bounds
from solvers.compile.scaling import declared_sizes
from solvers.errors import InputError

_MOST_VARIABLES = 1_000_000
_ROW = re.compile(r" \(row #(\d+)\)")


class MultipleStates:
    """The fit of `count` steady states. Its sensors are those of `single`, state after state.

    Args:
        single: the fit of one steady state.
        linked: the sensors of one state whose errors a `Noise` may correlate, if not those of `single`.
    """

    def __init__(self, single: LeastSquares, count: int, linked: np.ndarray | None = None) -> None:
        if count * single.nlp.n > _MOST_VARIABLES:
            raise InputError(
                f"{count:,} steady states of {single.nlp.n:,} variables each are more than {_MOST_VARIABLES:,} "
                "variables. Estimate from part of the rows, and pass that result as prior= for the next part."
            )
        self.single, self.count, self._model = single, count, ConcreteModel()
        self._names = names = _CopyNames(self._model)
        # For each state, the copy of each component by its `id`.
        self._copies: list[dict[int, Any]] = [{} for _ in range(count)]
        source, model = view_of(single.flowsheet), self._model
        # Whether a unit without a sensor is on is given, and may differ from state to state.
        self._unread = {id(setpoint) for setpoint in source.whole if single.item(setpoint) is None}
        model.scaling_factor, model.named, model.equation = Suffix(), Expression(AnySet), ConstraintList()
        with PauseGC(), as_built(single.flowsheet):
            self._copy_symbols()
            constraints = [self._copy_constraint(c, state) for state in range(count) for c in single.constraints]
            for expression in single.everything[1].expressions:
                self.copies(expression)
        roles = set(map(id, [*source.setpoints, *source.disturbances, *source.parameters]))
        told = [c for c in map(single.nlp.variables.__getitem__, single.roles.others) if id(c) not in roles]
        flowsheet = Flowsheet(
            model,
            setpoints=self.copies(*(setpoint for setpoint in source.setpoints if id(setpoint) not in self._unread)),
            disturbances=self.copies(*source.disturbances, *told),
            parameters=self.copies(*source.parameters),
        )
        view = view_of(flowsheet)
        view.names = names
        size = len(single.sensors)
        self.fit = LeastSquares(
            flowsheet,
            self._sensors(),
            [*view.parameters, *view.disturbances, *view.setpoints],
            single.method,
            prior=self._prior(),
            equations=None if single.chooses_equations else constraints,
            linked=None if linked is None else [linked + state * size for state in range(count)],
        )
        self.fit.part_of, self.arguments = (self, "fit"), (single, count, linked)

    def copies(self, *components: Any) -> list[Any]:
        """The copies of each component: one if it is shared, else one for each state."""
        found = (self._copy(component, state) for component in components for state in range(self.count))
        return list({id(copy): copy for copy in found}.values())

    def grid(self, components: Sequence[Any]) -> list[Any]:
        """Each state's copy of each component, state after state."""
        return [self._copy(component, state) for state in range(self.count) for component in components]

    def overrides(self, overrides: Any) -> dict[str, Any]:
        """The same overrides, for every state."""
        self.single.apply(overrides)  # Its errors use the user's names.
        copied: dict[str, Any] = {}
        for name, value in items(overrides, "overrides"):
            side = name[-3:] if isinstance(name, str) and name.endswith(SIDES) else ""
            component = self.single.names.find(name[:-3] if side else name, "input")
            copied |= {self._names.of(copy) + side: value for copy in self.copies(component)}
        return copied

    def _copy_symbols(self) -> None:
        single, model, nlp = self.single, self._model, self.single.nlp
        for i, (symbol, value) in enumerate(zip(nlp.parameters, nlp.p.tolist(), strict=True)):
            if symbol.model() is not single.extra:
                units = symbol.parent_component().get_units()
                for state in range(self.count) if id(symbol) in self._unread else [None]:
                    constant = Param(initialize=value, mutable=True, within=Reals, units=units)
                    model.add_component(f"p{i}_{state}", constant)
                    self._register(symbol, constant, state)
        shared, sizes = set(single.roles.parameters.tolist()), declared_sizes(nlp)
        for i, (symbol, value) in enumerate(zip(nlp.variables, nlp.x.tolist(), strict=True)):
            if symbol.model() is single.extra:
                continue
            states = [None] if i in shared else range(self.count)
            variable = Var(range(len(states)), units=symbol.parent_component().get_units())
            model.add_component(f"x{i}", variable)
            bounds = tuple(self._copy(side, 0) for side in single.bounds.get(id(symbol)) or own_bounds(symbol))
            for state, copy in zip(states, variable.values(), strict=True):
                copy.set_value(None if math.isnan(value) else value, skip_validation=True)
                copy.bounds = bounds
                self._register(symbol, copy, state)
            if not math.isnan(sizes[i]):
                model.scaling_factor[variable] = 1 / sizes[i]

    def _copy_constraint(self, constraint: Any, state: int) -> Any:
        lower, body, upper = (self._copy(part, state) for part in constraint.to_bounded_expression())
        copy = self._model.equation.add((body, upper) if constraint.equality else (lower, body, upper))
        self._register(constraint, copy, state)
        return copy

    def _copy(self, node: Any, state: int) -> Any:
        copies = self._copies[state]
        if node.__class__ in native_types or id(node) in copies:
            return copies.get(id(node), node)
        if not node.is_expression_type():
            return node
        if not node.is_named_expression_type():
            return node.create_node_with_local_data(tuple(self._copy(operand, state) for operand in node.args))
        body, named = self._copy(node.expr, state), self._model.named
        named[index := len(named)] = body
        self._register(node, named[index], state)
        return named[index]

    def _register(self, component: Any, copy: Any, state: int | None) -> None:
        for copies in self._copies if state is None else [self._copies[state]]:
            copies[id(component)] = copy
        self._names.add(component, self.single.names, copy, state)

    def _sensors(self) -> SensorSet:
        single, states = self.single, range(self.count)
        read = [single.names.find(sensor.variable) for sensor in single.sensors]
        sensors = [
            replace(sensor, variable=self._names.of(self._copy(component, state)), tag=_in_row(sensor.tag, state))
            for state in states
            for sensor, component in zip(single.sensors, read, strict=True)
        ]
        pairs = single.sensors.correlation.items()
        return SensorSet(sensors, {(_in_row(a, s), _in_row(b, s)): value for s in states for (a, b), value in pairs})

    def _prior(self) -> Prior:
        """A prior on a parameter counts once, and one on a disturbance or setpoint in every state."""
        prior = self.single.prior
        sources, copies = [], []
        for i, component in enumerate(prior.components):
            copies += (found := self.copies(component))
            sources += [i] * len(found)
        lists = ([values[i] for i in sources] for values in (prior.means, prior.sigmas, prior.follows))
        correlation = {(sources.index(i), sources.index(j)): value for (i, j), value in prior.correlation.items()}
        return Prior(copies, *lists, correlation=correlation)  # type: ignore[arg-type, misc]


recipes[MultipleStates] = lambda states: (MultipleStates, states.arguments)  # Its copies are kept by `id`.


class _CopyNames(Names):
    """Calls each copy by the name of its original, followed by its row."""

    def __init__(self, block: Any) -> None:
        super().__init__(block)
        self._originals: dict[int, str] = {}
        self._named: dict[int, str] = {}
        self._copies: dict[str, Any] = {}

    def add(self, original: Any, names: Names, copy: Any, state: int | None) -> None:
        name = self._originals.get(id(original)) or self._originals.setdefault(id(original), names.of(original))
        name = name if state is None else _in_row(name, state)
        self._named[id(copy)], self._copies[name] = name, copy

    def of(self, component: Any) -> str:
        return self._named.get(id(component)) or super().of(component)

    def members(self, *types: type) -> Iterator[Any]:
        return (copy for copy in self._copies.values() if copy.ctype in types)

    def lookup(self, name: str) -> Any:
        return self._copies.get(name)


def _in_row(name: str, state: int) -> str:
    return f"{name} (row #{state})"


def relabelled(text: str, rows: Sequence[Any]) -> str:
    """With each row called by its label in the user's table."""
    return _ROW.sub(lambda match: f" (row {rows[int(match[1])]})", text)
