"""A flowsheet as it was when a problem was built. Later edits of the block reach neither that nor its results.

A problem compiles its equations at once, but much else only when it is asked for. By then the block may have changed.
So names, equations, limits and named expressions come from the snapshot, and a further problem is compiled inside
`as_built`. A copy of the model would do the same, but takes as long to make as the problem does to compile.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import fields

from pyomo.core import Expression, Param, Var
from pyomo.core.base.component_namer import index_repr

from rto.model.block_state import BlockState
from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, FlowsheetView, view_of, with_view
from rto.model.names import Component, Names
from solvers.compile.components import Bounded, require_known
from solvers.errors import InputError, Notice, listing


class Snapshot(FlowsheetView):
    """A view whose answers never change.

    Attributes:
        flowsheet: the *frozen* flowsheet: the original's twin, with this as its view.
        state: the record of the block's whole model.
    """

    def __init__(self, flowsheet: Flowsheet) -> None:
        live = view_of(flowsheet)
        super().__init__(**{field.name: getattr(live, field.name) for field in fields(live) if field.init})
        _require_present(live)
        require_known(flowsheet.block, live.names.of)
        self._limits, self._ranges = live.limits, live.limit_ranges()
        self._equations, self._inputs = live.equations(), live.inputs()
        self._outer, self._warnings = live.outer(), live.warnings()
        self.state = BlockState(flowsheet.block.model())
        self.names = _NamesAsTheyWere(live.names, self.state)
        self.flowsheet = with_view(flowsheet, self)

    @property
    def limits(self) -> list[Component]:
        return self._limits

    def limit_ranges(self) -> list[Bounded]:
        return self._ranges

    def equations(self) -> list[Component]:
        return list(self._equations)

    def inputs(self) -> list[Component]:
        return list(self._inputs)

    def outer(self) -> list[Component]:
        return self._outer

    def warnings(self) -> list[Notice]:
        return self._warnings


def snapshot_of(flowsheet: Flowsheet) -> Snapshot:
    """The flowsheet as it is now. It is the same object for as long as the block is not edited."""
    view = view_of(flowsheet)
    if isinstance(view, Snapshot):
        if not view.state.is_held():
            raise InputError("The block has been edited since this problem was built. Build the problem again.")
        return view
    latest = view.latest
    if not (isinstance(latest, Snapshot) and latest.state.is_current()):
        view.latest = latest = Snapshot(flowsheet)
    return latest


def frozen(case: Case) -> Case:
    """The case with snapshots for its flowsheets."""
    twin = copy(case)
    twin.model = snapshot_of(case.model).flowsheet
    twin.plant = twin.model if case.plant is case.model else snapshot_of(case.plant).flowsheet
    return twin


@contextmanager
def as_built(*flowsheets: Flowsheet) -> Iterator[None]:
    """Within this, the blocks of these frozen flowsheets read as they did. Compile from them here, and nothing else."""
    with ExitStack() as stack:
        for view in {id(view): view for view in map(view_of, flowsheets)}.values():
            if isinstance(view, Snapshot):
                stack.enter_context(view.state.restored())
        yield


def _require_present(view: FlowsheetView) -> None:
    """Assigning a new component under an old name leaves the flowsheet with the old one."""
    roles = [*view.setpoints, *view.disturbances, *view.parameters, *view.declared_limits, view.objective]
    model = view.names.block.model()
    if gone := [str(c) for c in roles if hasattr(c, "model") and c.model() is not model]:
        raise InputError(
            f"{listing(gone)} has been removed from the block, or replaced, since the flowsheet was made. "
            "Make the rto.Flowsheet again."
        )


class _NamesAsTheyWere(Names):
    """Also knows the components that have since been removed or replaced."""

    def __init__(self, live: Names, state: BlockState) -> None:
        super().__init__(live.block)
        self._live, self._state = live, state
        self._members = {types: list(live.members(*types)) for types in ((Var, Param), (Expression,))}

    def of(self, component: Component) -> str:
        if component.model() is self._state.model or not (place := self._place(component)):
            return self._live.of(component)
        block, name = place
        path = "" if block is self.block or block is self._state.model else f"{self.of(block)}."
        is_member = component.parent_component() is not component
        return path + name + (index_repr(component.index()) if is_member else "")

    def members(self, *types: type) -> Iterator[Component]:
        return iter(self._members[types]) if types in self._members else self._live.members(*types)

    def lookup(self, name: str) -> Component:
        found = self._live.lookup(name)
        if found is not None and hasattr(found, "parent_component") and self._place(found):
            return found
        for component in self._state.removed():
            for candidate in (component, *(component.values() if component.is_indexed() else ())):
                if hasattr(candidate, "model") and self.of(candidate) == name.replace(", ", ","):
                    return candidate
        return found

    def owns(self, component: Component) -> bool:
        return self._live.owns(component) or self._place(component) is not None

    def _place(self, component: Component) -> tuple[Component, str] | None:
        return self._state.place(component.parent_component())
