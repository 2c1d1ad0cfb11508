"""Whether the units of measurement agree within each equation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Param, Var
from pyomo.core.base.units_container import InconsistentUnitsError, UnitsError, units
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.util.check_units import assert_units_equivalent

from rto.checks.findings import ERROR, Finding
from rto.model.flowsheet import Flowsheet, view_of

_ADVICE = (
    "Give each variable and constant its units, and use pyomo.environ.units.convert between like ones. Otherwise the "
    "numbers are combined as they stand."
)


def declares_units(flowsheet: Flowsheet) -> bool:
    return any(c.get_units() is not None for c in flowsheet.block.component_objects((Var, Param)))


def check_units(flowsheet: Flowsheet) -> Iterator[Finding]:
    """One finding for each kind of clash."""
    name = view_of(flowsheet).names.of
    subjects = [(c, _sides(c)) for c in (*view_of(flowsheet).equations(), *view_of(flowsheet).limits)]
    if view_of(flowsheet).objective is not None:
        subjects.append((view_of(flowsheet).objective, [view_of(flowsheet).objective]))
    clashes: dict[str, list[str]] = {}
    for subject, sides in subjects:
        if clash := _clash(sides):
            label = name(subject) if hasattr(subject, "parent_block") else f"the {view_of(flowsheet).objective_word}"
            clashes.setdefault(clash, []).append(label)
    for clash, names in clashes.items():
        yield Finding("units", ERROR, f"Inconsistent units ({clash}) in", tuple(names), _ADVICE)


def _sides(constraint: Any) -> list[Any]:
    """A side that is a bare number is in the units of the other, as a variable's bound is."""
    return [side for side in constraint.expr.args if side is not None and type(side) not in native_numeric_types]


def _clash(sides: list[Any]) -> str | None:
    try:
        found = [units.get_units(side) for side in sides]
    except InconsistentUnitsError as error:
        return str(error).rpartition(": ")[2].rstrip(".").replace("not compatible with", "against")
    except UnitsError:
        return "a function or an exponent needs a dimensionless argument"
    try:
        if len(found) > 1:
            assert_units_equivalent(*found)
    except UnitsError:
        return " against ".join(dict.fromkeys(map(str, found)))
    return None
