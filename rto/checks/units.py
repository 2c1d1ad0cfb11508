"""Whether the units of measurement agree within each equation."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo.core import Param, Var
from pyomo.core.base.units_container import InconsistentUnitsError, UnitsError, units
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.util.check_units import assert_units_equivalent

from rto.checks.findings import ERROR, Finding
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component

_ADVICE = (
    "Give each variable and constant its units, and use pyomo.environ.units.convert between like ones. Otherwise the "
    "numbers are combined as they stand."
)


def declares_units(flowsheet: Flowsheet) -> bool:
    return any(c.get_units() is not None for c in flowsheet.block.component_objects((Var, Param)))


def check_units(flowsheet: Flowsheet) -> Iterator[Finding]:
    """One finding for each kind of clash."""
    view = view_of(flowsheet)
    subjects = [(c, _sides(c)) for c in (*view.equations(), *view.limits)]
    if view.objective is not None:
        subjects.append((view.objective, [view.objective]))
    clashes: dict[str, list[str]] = {}
    for subject, sides in subjects:
        if clash := _clash(sides):
            label = view.names.of(subject) if hasattr(subject, "parent_block") else f"the {view.objective_word}"
            clashes.setdefault(clash, []).append(label)
    for clash, names in clashes.items():
        yield Finding("units", ERROR, f"Inconsistent units ({clash}) in", tuple(names), _ADVICE)


def _sides(constraint: Component) -> list[Component]:
    """A side that is a bare number is in the units of the other, as a variable's bound is."""
    return [side for side in constraint.expr.args if side is not None and type(side) not in native_numeric_types]


def _clash(sides: list[Component]) -> str | None:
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
