"""A plant model, and the part that each of its variables plays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any

from pyomo.core import Constraint, Expression, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import NumericValue

from rto.model.names import Component, Names, Reference, items
from rto.model.sensors import Sensors, SensorSet, as_sensor_set
from rto.model.whole_numbers import checked_switching_costs, whole_numbered
from solvers.compile.components import Bounded, require_known, symbols_in, with_data_as_bound
from solvers.errors import InputError, Notice, listing


class Flowsheet:
    """A Pyomo block or IDAES flowsheet, ready for every study. The block is never modified.

    With setpoints, disturbances and parameters given, the block's equations should determine everything else. Each
    problem reads the block's values and bounds when it is built. Bounds hold in every problem, so keep them for what
    is physically possible or sensible, and declare operating restrictions that can be active as `limits`.

    Args:
        block: the model. Its own objectives are ignored.
        setpoints: what the optimizer moves. Like the next two: Vars or mutable Params, or their names. A setpoint
            may be binary, or an integer with bounds.
        disturbances: inputs that the world sets.
        parameters: what estimation updates.
        profit: the expression to maximize.
        cost: the expression to minimize, in place of `profit`.
        objective_units: the units of that profit or cost, such as "EUR/h", for reports.
        limits: constraints that bind the optimizer only, while they are active. A real plant can violate them.
        dynamics: for a model with dynamics, the variable that holds each state's time derivative, by the state's name.
            Steady-state problems hold these derivatives at their value in the block, which should be zero.
        switching_costs: for binary and integer setpoints, by name: what a change of one must gain to be made, in
            the objective's units.
    """

    def __init__(
        self,
        block: Any,
        *,
        setpoints: Iterable[Reference] = (),
        disturbances: Iterable[Reference] = (),
        parameters: Iterable[Reference] = (),
        profit: Any = None,
        cost: Any = None,
        limits: Iterable[Reference] = (),
        dynamics: Mapping[Reference, Reference] | None = None,
        switching_costs: Mapping[Reference, float] | None = None,
        objective_units: str = "",
    ) -> None:
        if not isinstance(block, BlockData) or not block.parent_component().is_constructed():
            raise InputError(f"A flowsheet is made from a concrete Pyomo model or block; got {type(block).__name__}.")
        if profit is not None and cost is not None:
            raise InputError("Give either profit= or cost=, not both.")
        if not isinstance(objective_units, str):
            raise InputError(f'objective_units= takes text, such as "EUR/h"; got {objective_units!r}.')
        self.block = block
        names = Names(block)
        pairs = list(items(dynamics, "dynamics=", "a dict of derivatives by state"))
        objective = cost if profit is None else profit
        moved = names.expand(setpoints, "variable")
        self._view = view = FlowsheetView(
            names,
            setpoints=moved,
            disturbances=names.expand(disturbances, "variable"),
            parameters=names.expand(parameters, "variable"),
            declared_limits=names.expand(limits, "constraint"),
            states=names.expand([state for state, _ in pairs], "variable"),
            rates=names.expand([rate for _, rate in pairs], "variable"),
            objective=names.find(objective) if isinstance(objective, str | ComponentBase) else objective,
            sign=1 if profit is None else -1,
            switching_costs=checked_switching_costs(switching_costs, moved, names),
            objective_units=objective_units.strip(),
        )
        if objective is not None and not isinstance(view.objective, NumericValue):
            raise InputError(
                f"{view.objective_word}= takes one Pyomo expression, or its name; got {type(objective).__name__}."
            )

        roles = Counter([*self.setpoints, *self.disturbances, *self.parameters, *self.limits])
        if repeated := [name for name, count in roles.items() if count > 1]:
            raise InputError(f"{listing(repeated)} is listed twice. Give each component one role.")
        if len(view.states) != len(view.rates):
            raise InputError("Each state in dynamics= needs one derivative, with the same index.")
        require_known(block, names.of)

    @property
    def setpoints(self) -> list[str]:
        """The names of the setpoints."""
        return self._view.names.of_each(self._view.setpoints)

    @property
    def disturbances(self) -> list[str]:
        """The names of the disturbances."""
        return self._view.names.of_each(self._view.disturbances)

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters."""
        return self._view.names.of_each(self._view.parameters)

    @property
    def limits(self) -> list[str]:
        """The names of the limits."""
        return self._view.names.of_each(self._view.limits)

    def __setattr__(self, name: str, value: object) -> None:
        if "_view" in vars(self) and name in (*signature(Flowsheet).parameters, "objective"):
            raise too_late(self, name)
        super().__setattr__(name, value)

    @property
    def objective_units(self) -> str:
        """The units of the profit or cost, as they were given."""
        return self._view.objective_units

    def __repr__(self) -> str:
        roles = {role: getattr(self, role) for role in ("setpoints", "disturbances", "parameters", "limits")}
        return f"Flowsheet({'; '.join(f'{role}: {listing(names)}' for role, names in roles.items() if names)})"


@dataclass(eq=False)
class FlowsheetView:
    """A flowsheet as the rest of the package needs it: Pyomo components where the user sees names."""

    names: Names
    setpoints: list[Component]
    disturbances: list[Component]
    parameters: list[Component]
    declared_limits: list[Component]
    states: list[Component]
    rates: list[Component]  # Each state's time derivative.
    objective: Component  # None if the flowsheet has neither a profit nor a cost.
    sign: int  # Problems minimize sign * objective.
    switching_costs: list[float]  # One for each setpoint.
    objective_units: str
    latest: FlowsheetView | None = field(default=None, init=False)  # The last snapshot taken of it.

    @property
    def objective_word(self) -> str:
        return "profit" if self.sign < 0 else "cost"

    @property
    def limits(self) -> list[Component]:
        """The limits that are active, in blocks that are."""
        return [limit for limit in self.declared_limits if _is_active(limit)]

    @property
    def whole(self) -> list[Component]:
        """The setpoints that take whole numbers."""
        return whole_numbered(self.setpoints, self.names)

    def limit_ranges(self) -> list[Bounded]:
        """Each limit's lower bound, body and upper bound. A side that the optimizer cannot move is a bound."""
        moved = set(map(id, self.setpoints))
        given = set(map(id, [*self.disturbances, *self.parameters, *self.rates]))

        def is_free(symbol: Component) -> bool:
            return id(symbol) in moved or (id(symbol) not in given and not symbol.is_fixed())

        return [with_data_as_bound(limit, is_free) for limit in self.limits]

    def equations(self) -> list[Component]:
        """The active constraints that the plant itself obeys."""
        limits = set(map(id, self.limits))
        return [c for c in self.names.block.component_data_objects(Constraint, active=True) if id(c) not in limits]

    def inputs(self) -> list[Component]:
        """Everything that a simulation takes as given."""
        given = [c for c in self.names.members(Var, Param) if not c.is_variable_type() or c.fixed]
        return [*self.setpoints, *self.disturbances, *self.parameters, *self.rates, *given, *self.outer()]

    def outer(self) -> list[Component]:
        """The data that the objective, limits and named expressions take from outside the block, such as prices."""
        block = self.names.block
        data = block.model().component_objects((Var, Param))
        if block is block.model() or all(_is_within(component, block) for component in data):
            return []
        read = [self.objective, *(limit.expr for limit in self.declared_limits), *self.names.members(Expression)]
        return [symbol for symbol in symbols_in(*read) if symbol.is_fixed() and not _is_within(symbol, block)]

    def warnings(self) -> list[Notice]:
        """Of what the model states and every problem ignores."""
        if not (names := [constraint.name for constraint in self._stranded()]):
            return []
        words = (
            f"These constraints are outside the flowsheet's block, and so are ignored: {listing(names)}. "
            "Move them into it, list them under limits=, or deactivate them."
        )
        return [Notice("outside-the-block", words)]

    def _stranded(self) -> list[Component]:
        """The active constraints outside the block that are on its variables alone."""
        block = self.names.block
        if block is block.model():
            return []
        limits = set(map(id, self.declared_limits))
        others = (c for c in block.model().component_objects(Constraint, active=True) if not _is_within(c, block))

        def is_ours(constraint: Component) -> bool:
            variables = [s for s in symbols_in(constraint.expr) if _is_within(s, block) or not s.is_fixed()]
            return bool(variables) and all(_is_within(variable, block) for variable in variables)

        return [c for other in others for c in other.values() if c.active and id(c) not in limits and is_ours(c)]

    def resolve(self, sensors: Sensors) -> SensorSet:
        """The same sensors, with each variable checked and given by its name here."""
        sensors = as_sensor_set(sensors)
        renamed = {}
        for sensor in sensors:
            try:
                name = self.names.of(self.names.find(sensor.variable))
            except InputError as error:
                raise InputError(f"Sensor {sensor.tag!r}: {error}") from None
            default = not isinstance(sensor.variable, str) and sensor.tag == str(sensor.variable)
            renamed[sensor.tag] = replace(sensor, variable=name, tag=name if default else sensor.tag)
        correlation = {(renamed[a].tag, renamed[b].tag): value for (a, b), value in sensors.correlation.items()}
        return SensorSet(renamed.values(), correlation)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest": None}


def _ancestors(component: Component) -> Iterator[Component]:
    while (component := component.parent_block()) is not None:
        yield component


def _is_within(component: Component, block: Component) -> bool:
    return any(ancestor is block for ancestor in _ancestors(component))


def _is_active(limit: Component) -> bool:
    return limit.active and all(block.active for block in _ancestors(limit))


def view_of(flowsheet: Flowsheet) -> FlowsheetView:
    return flowsheet._view  # noqa: SLF001  The one way in, which keeps it off the public interface.


def with_view(flowsheet: Flowsheet, view: FlowsheetView) -> Flowsheet:
    """A flowsheet of the same block that answers from another view."""
    twin = copy(flowsheet)
    twin._view = view  # noqa: SLF001
    return twin


def too_late(built: object, option: str) -> AttributeError:
    """The error for an assignment that nothing would read."""
    kind = type(built).__name__
    return AttributeError(f"Setting {option} on a built {kind} would have no effect. Build another {kind} instead.")


def as_flowsheet(flowsheet: object) -> Flowsheet:
    if not isinstance(flowsheet, Flowsheet):
        advice = "Pass its .model or .plant." if hasattr(flowsheet, "plant") else "Wrap a block: rto.Flowsheet(block)."
        raise InputError(f"Expected an rto.Flowsheet, got {type(flowsheet).__name__}. {advice}")
    return flowsheet
