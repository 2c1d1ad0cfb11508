"""What a flowsheet's names mean, and the units that they are in, for people to read."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from pyomo.core import Constraint, Expression, Objective, Param, Var

from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component
from rto.model.sensors import Sensor
from rto.model.units import declared_units

# A column that is named with one of these before a model's name is in that quantity's units.
_PREFIXED = re.compile(r"(?:computed|estimated|last|margin|move of|optimal|plant|settled|sigma|true|violation) (.+)")


class Label(NamedTuple):
    description: str = ""
    units: str = ""
    replaces_name: bool = False  # For a name that is the study's own, such as "mean_loss".


_found: WeakKeyDictionary[Flowsheet, dict[str, Label]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Labels:
    """`labels[name]` is empty for a name that is not known.

    Attributes:
        objective: "profit" or "cost".
        flowsheet: where to look up the names that are not in `known`.
    """

    objective: str = "profit"
    objective_units: str = ""
    known: Mapping[str, Label] = field(default_factory=dict)
    flowsheet: Flowsheet | None = None

    def __getitem__(self, name: object) -> Label:
        if not isinstance(name, str):
            return Label()
        if name in self.known:
            return self.known[name]
        if name == "objective":
            return Label(self.objective, self.objective_units, replaces_name=True)
        if prefixed := _PREFIXED.fullmatch(name):
            return Label(units=self[prefixed[1]].units)
        if self.flowsheet is None:
            return Label()
        found = _found.setdefault(self.flowsheet, {})
        if name not in found:
            found[name] = self._look_up(self.flowsheet, name)
        return found[name]

    def with_money(self, columns: Mapping[str, str]) -> Labels:
        """These labels, and plain words for a study's own columns that are in the objective's units."""
        own = {name: Label(words, self.objective_units, replaces_name=True) for name, words in columns.items()}
        return replace(self, known={**self.known, **own})

    def _look_up(self, flowsheet: Flowsheet, name: str) -> Label:
        view = view_of(flowsheet)
        component = view.names.lookup(name.removesuffix(".lb").removesuffix(".ub"))
        if getattr(component, "ctype", None) not in (Var, Param, Expression, Objective, Constraint):
            return Label()
        description = " ".join((component.parent_component().doc or "").split())
        if component is view.objective:
            return Label(description, self.objective_units)
        if component.is_indexed():
            return Label(description)
        return Label(description, _short_units(component.body if component.ctype is Constraint else component))

    def stored(self, names: Iterable[str]) -> dict[str, Any]:
        """The labels of these names as plain data, from which `restored` makes them again."""
        labels = {name: list(label) for name in names if any(label := self[name])}
        return {"objective": self.objective, "objective units": self.objective_units, "names": labels}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Labels:
        known = {name: Label(*label) for name, label in stored["names"].items()}
        return cls(stored["objective"], stored["objective units"], known)


def labels_of(flowsheet: Flowsheet, sensors: Iterable[Sensor] = ()) -> Labels:
    """A tag gets its variable's description, and its sensor's units. A tag that is also a name stays the model's."""
    view = view_of(flowsheet)
    own = Labels(view.objective_word, view.objective_units or _money_units(view.objective), flowsheet=flowsheet)
    tags = {sensor.tag: sensor for sensor in sensors if sensor.tag != sensor.variable}
    return Labels(own.objective, own.objective_units, _sensor_labels(own, tags.values()), flowsheet)


def reading_labels(flowsheet: Flowsheet, sensors: Iterable[Sensor]) -> Labels:
    """For tables of readings, in which every tag is in its sensor's units."""
    own = labels_of(flowsheet)
    return Labels(own.objective, own.objective_units, _sensor_labels(own, sensors), flowsheet)


def _sensor_labels(labels: Labels, sensors: Iterable[Sensor]) -> dict[str, Label]:
    found = {}
    for sensor in sensors:
        description, units, _ = labels[sensor.variable]
        variable = "" if sensor.tag == sensor.variable else sensor.variable
        found[sensor.tag] = Label(", ".join(filter(None, (variable, description))), sensor.units or units)
    return found


def _money_units(objective: Component) -> str:
    """The objective's own units. Pyomo has no currency, so most models leave theirs as "1/h", which says too little."""
    units = "" if objective is None else _short_units(objective)
    return "" if units.startswith("1/") else units


def _short_units(quantity: Component) -> str:
    """Such as "kg/h"."""
    if "pint" not in sys.modules:  # Then no model has units, and asking would cost a slow import.
        return ""
    from pyomo.core.base.units_container import units

    try:
        declared = declared_units(quantity)
        return f"{units.pint_registry.Unit(declared):~P}".replace("Δ°", "°") if declared else ""
    except Exception:  # Pyomo and Pint raise many types when the units of an expression disagree.
        return ""
