"""Find a block's components by name, and name them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.core import Constraint, Expression, Objective, Param, Var
from pyomo.core.base.component import ComponentBase

from solvers.errors import InputError, listing, unknown

# A scalar Pyomo component or expression. Pyomo ships no types for them.
Component = Any
# A name relative to the block, or the Pyomo component itself.
Reference = Any

_TYPES = {
    "variable": (Var, Param),
    "quantity": (Var, Param, Expression, Objective),
    "constraint": (Constraint,),
    "input": (Var, Param, Expression, Constraint),
}


class Names:
    def __init__(self, block: Any) -> None:
        self.block = block

    def of(self, component: Component) -> str:
        """The name of a component: relative to the block if it is inside, else in full."""
        parent = component.parent_block()
        while parent is not None and parent is not self.block:
            parent = parent.parent_block()
        return component.getname(fully_qualified=True, relative_to=parent)

    def of_each(self, components: Iterable[Component]) -> list[str]:
        return [self.of(component) for component in components]

    def find(self, reference: Reference, kind: str = "quantity") -> Component:
        """The one scalar component that a reference means."""
        component = self._component(reference, kind)
        if component.is_indexed():
            members = listing((self.of(member) for member in component.values()), 3)
            raise InputError(f"{self.of(component)} is indexed. Name one of its members: {members}.")
        return component

    def expand(self, references: Reference | Iterable[Reference], kind: str = "quantity") -> list[Component]:
        """The scalar components that these references mean; an indexed one stands for all its members."""
        found = [self._component(reference, kind) for reference in several(() if references is None else references)]
        return [
            member for component in found for member in (component.values() if component.is_indexed() else [component])
        ]

    def members(self, *types: type) -> Iterator[Component]:
        """The block's scalar components of these types, without the parameters that cannot change."""
        for component in self.block.component_objects(types, active=None):
            if component.ctype is Param:
                if component.mutable:
                    yield from component.values()
            elif not component.is_reference():
                yield from component.values()

    def owns(self, component: Component) -> bool:
        """Whether a component is in the block's model."""
        return component.model() is self.block.model()

    def _component(self, reference: Reference, kind: str) -> Any:
        component = self.lookup(reference) if isinstance(reference, str) else reference
        if isinstance(reference, str) and component is None:
            raise unknown(kind, reference, map(self.of, self.members(*_TYPES[kind])))
        if not isinstance(component, ComponentBase) or (component.ctype is Param and not _is_mutable(component)):
            use = "a Constraint of the block" if kind == "constraint" else "a Var, a Param with mutable=True"
            raise InputError(f"{reference} is not {_a(kind)} of the flowsheet. Use {use}, or the name of one.")
        if component.ctype not in _TYPES[kind]:
            raise InputError(f"{self.of(component)} is of type {component.ctype.__name__}, where {_a(kind)} is needed.")
        if not self.owns(component):
            raise InputError(f"{component} belongs to another Pyomo model. Give its name as text instead.")
        return component

    def lookup(self, name: str) -> Any:
        for block in (self.block, self.block.model()):
            try:
                component = block.find_component(name.replace(", ", ","))
            except (OSError, KeyError, ValueError, TypeError, AttributeError, IndexError, AssertionError):  # No name.
                return None
            if component is not None:
                return component
        return None


def _is_mutable(parameter: Any) -> bool:
    return parameter.parent_component().mutable


def _a(kind: str) -> str:
    return f"an {kind}" if kind == "input" else f"a {kind}"


def several(given: Any) -> list[Any]:
    """A list of what was given, whether that is one thing or many."""
    return [given] if isinstance(given, str | ComponentBase) or not isinstance(given, Iterable) else list(given)


def items(values: Any, what: str, form: str = "a dict or Series of numbers by name") -> Iterable[tuple[Any, Any]]:
    """The pairs in a dict, a Series or a ComponentMap."""
    if values is None:
        return ()
    if not (isinstance(values, Mapping) or (hasattr(values, "items") and getattr(values, "ndim", 1) == 1)):
        raise InputError(f"Give {what} as {form}; got {type(values).__name__}.")
    return values.items()
