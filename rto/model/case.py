"""A study's subject: the model, the plant that it stands for, and the instruments between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from rto.model.flowsheet import Flowsheet, as_flowsheet, too_late, view_of
from rto.model.names import Component, Reference, items
from rto.model.sensors import Sensors, SensorSet, as_sensor_set
from solvers.errors import InputError, listing, unknown

_SCENARIOS = 'a dict of dicts, such as {"rich-feed": {"x_F": 0.2}}'


@dataclass(frozen=True, eq=False)
class Design:
    """A candidate instrumentation: what is measured, and what the controllers hold.

    Args:
        sensors: the sensors, by the model's names.
        setpoints: the quantities whose optimal values are sent to the plant, if not the model's own setpoints.
        windows: for plants with several steady states at the same setpoints: quantities that the plant keeps within
            this fraction of the optimizer's value.
    """

    sensors: Sensors
    _: KW_ONLY
    setpoints: Sequence[Reference] | None = None
    windows: Mapping[str, float] = field(default_factory=dict)


class Case:
    """What a closed-loop or design study needs. Names are the model's, except in `scenarios`.

    Args:
        model: the flowsheet that the optimizer uses.
        plant: the flowsheet that stands in for the real plant. Defaults to the model.
        sensors: the installed sensors, or a `Design` if the plant is sent other setpoints than the model's own.
        aliases: the plant's name for each quantity that it names differently, by the model's name.
        updates: which estimates reach the optimizer. Defaults to all parameters and disturbances.
        designs: candidate designs, or plain sets of sensors, by name.
        scenarios: by name, the values that the plant's inputs take in each.
        description: one line, for reports. Without one, `load_case` gives the name that it was asked for.
    """

    def __init__(
        self,
        model: Flowsheet,
        *,
        plant: Flowsheet | None = None,
        sensors: Sensors | Design = (),
        aliases: Mapping[str, str] | None = None,
        updates: Iterable[Reference] | None = None,
        designs: Mapping[str, Sensors | Design] | None = None,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        description: str = "",
    ) -> None:
        self.model = as_flowsheet(model)
        self.plant = model if plant is None else as_flowsheet(plant)
        self.description = description
        pairs = items(aliases, "aliases=", "a dict of the plant's names by the model's")
        self.aliases = {_name(model, ours): _name(self.plant, theirs) for ours, theirs in pairs}
        self.updates = self._checked_updates(updates)
        self.design = self._checked(sensors)
        self.designs = {
            str(name): self._checked(design) for name, design in items(designs, "designs=", "a dict by name")
        }
        self.scenarios = {
            str(name): {_name(self.plant, key): value for key, value in items(values, "scenarios=", _SCENARIOS)}
            for name, values in items(scenarios, "scenarios=", _SCENARIOS)
        }

    @property
    def sensors(self) -> SensorSet:
        """The installed sensors."""
        return as_sensor_set(self.design.sensors)

    def with_design(self, design: str | Sensors | Design) -> Case:
        """The same case with other instruments: one of `designs` by name, or a new one."""
        if isinstance(design, str) and design not in self.designs:
            raise unknown("design", design, self.designs)
        case = object.__new__(type(self))
        vars(case).update(vars(self), design=self.designs[design] if isinstance(design, str) else self._checked(design))
        return case

    def __setattr__(self, name: str, value: Any) -> None:
        """A case's own attributes can be changed, for the problems that are built from it afterwards."""
        if "scenarios" in vars(self):
            if type(self) is Case and not hasattr(self, name):
                raise too_late(self, name)
            if check := {"updates": self._checked_updates, "design": self._checked}.get(name):
                value = check(value)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        counts = f"{len(self.sensors)} sensors, {len(self.designs)} designs, {len(self.scenarios)} scenarios"
        return f"Case({self.description or repr(self.model)}: {counts})"

    def _checked_updates(self, updates: Iterable[Reference] | None) -> list[str]:
        names, estimated = view_of(self.model).names, self.model.parameters + self.model.disturbances
        chosen = estimated if updates is None else [names.of(c) for c in names.expand(updates, "variable")]
        if others := [name for name in chosen if name not in estimated]:
            raise InputError(f"updates= lists {listing(others)}, but only parameters and disturbances are estimated.")
        return chosen

    def _checked(self, design: Sensors | Design) -> Design:
        """The design with every name checked and spelt out."""
        design = design if isinstance(design, Design) else Design(design)
        model = self.model
        own = design.setpoints is None
        setpoints = (
            model.setpoints
            if own
            else [view_of(model).names.of(c) for c in view_of(model).names.expand(design.setpoints)]
        )
        sensors = view_of(model).resolve(design.sensors)
        windows = {_name(model, name): float(width) for name, width in items(design.windows, "windows=")}
        if len(setpoints) != len(self.plant.setpoints):
            raise InputError(
                f"The plant takes {len(self.plant.setpoints)} setpoints ({listing(self.plant.setpoints)}), "
                f"but would be sent {len(setpoints)} ({listing(setpoints)})."
            )
        if self.plant is not model:
            for name in (*setpoints, *windows, *(sensor.variable for sensor in sensors)):
                PlantView(self).component(name)
        return replace(design, sensors=sensors, setpoints=tuple(setpoints), windows=windows)


@dataclass(frozen=True, eq=False)
class PlantView:
    """A case's plant as the rest of the package needs it: reached by the model's names."""

    case: Case

    def component(self, name: str) -> Component:
        """The plant's component for one of the model's names."""
        try:
            return view_of(self.case.plant).names.find(self.case.aliases.get(name, name))
        except InputError as error:
            raise InputError(f"The plant has no counterpart of {name}. {error} Map it with aliases=.") from None

    def scenario(self, scenario: str | Mapping[str, Any] | None) -> dict[str, Any]:
        """The plant's inputs in a scenario that is given by name or in full."""
        if not isinstance(scenario, str):
            return {_name(self.case.plant, key): value for key, value in items(scenario, "scenario")}
        if scenario not in self.case.scenarios:
            raise unknown("scenario", scenario, self.case.scenarios)
        return self.case.scenarios[scenario]


def _name(flowsheet: Flowsheet, reference: Reference) -> str:
    return view_of(flowsheet).names.of(view_of(flowsheet).names.find(reference))


def as_case(case: object) -> Case:
    if not isinstance(case, Case):
        advice = "Use rto.load_case(name)." if isinstance(case, str) else "Write rto.Case(flowsheet, sensors=...)."
        raise InputError(f"Expected an rto.Case, got {type(case).__name__}. {advice}")
    return case
