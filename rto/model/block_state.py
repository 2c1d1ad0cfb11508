"""A record of all that can be edited in a Pyomo model, without a copy of the model.

Pyomo's expression trees never change. An edit only points a component at another value, bound or tree, switches it on
or off, or adds or removes one. So references to what each component holds are a complete record, and a cheap one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from operator import attrgetter, is_
from typing import Any

from pyomo.core import Block, Constraint, Expression, Objective, Param, Var
from pyomo.core.expr.numvalue import native_types

from rto.model.names import Component

_EDITABLE = (Var, Param, Constraint, Expression, Objective, Block)


class BlockState:
    """What a model holds now."""

    def __init__(self, model: Component) -> None:
        self.model = model
        # Each block, with its components and their names.
        self._contents = [
            (block, [(component.local_name, component) for component in block.component_objects(descend_into=False)])
            for block in model.block_data_objects()
        ]
        editable = [c for _, named in self._contents for _, c in named if _is_editable(c)]
        self._members = [(component, dict(_data(component))) for component in editable if component.is_indexed()]
        self._holders = editable + [member for _, members in self._members for member in members.values()]
        self._held = [_getter(type(holder))(holder) for holder in self._holders]
        self._named = [member for c in editable if c.ctype in (Expression, Objective) for member in _data(c).values()]
        self._formulas = [member.expr for member in self._named]

    def same_as(self, other: BlockState) -> bool:
        ours, theirs = list(self._references()), list(other._references())
        return len(ours) == len(theirs) and all(map(is_, ours, theirs))

    def as_they_were(self, expressions: Sequence[Component]) -> Sequence[Component]:
        """The expressions, with each named expression in them standing for the formula that it had."""
        if all(member.expr is formula for member, formula in zip(self._named, self._formulas, strict=True)):
            return expressions
        formulas, rebuilt = dict(zip(map(id, self._named), self._formulas, strict=True)), {}

        def rebuild(node: Component) -> Component:
            if node.__class__ in native_types or not node.is_expression_type():
                return node
            if not node.is_named_expression_type():
                return node.create_node_with_local_data(tuple(map(rebuild, node.args)))
            if id(node) not in rebuilt:
                rebuilt[id(node)] = Expression(expr=rebuild(formulas.get(id(node), node.expr)))
                rebuilt[id(node)].construct()
            return rebuilt[id(node)]

        return list(map(rebuild, expressions))

    def place(self, component: Component) -> tuple[Component, str] | None:
        """The block that held a component, and its name there."""
        return self._places.get(id(component))

    def removed(self) -> list[Component]:
        """The components that have since left the model."""
        return [c for _, named in self._contents for _, c in named if c.model() is not self.model]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Undo later edits for a while. This is for a private copy, unpickled together with the record."""
        now = BlockState(self.model)
        self.restore()
        try:
            yield
        finally:
            if not now.same_as(self):
                now.restore()

    def restore(self) -> None:
        """Undo later edits in a private copy."""
        for block, named in self._contents:
            present = list(block.component_objects(descend_into=False))
            if list(map(id, present)) != [id(component) for _, component in named]:
                for component in present:  # All of them, because their order is that of the equations.
                    block.del_component(component)
                for name, component in named:
                    block.add_component(name, component)
        for component, members in self._members:
            _data(component).clear()
            _data(component).update(members)
        for holder, held in zip(self._holders, self._held, strict=True):
            for field, value in zip(_fields(type(holder)), held, strict=True):
                object.__setattr__(holder, field, value)

    def _references(self) -> Iterator[Any]:
        yield from (component for _, named in self._contents for _, component in named)
        yield from self._holders
        yield from (value for held in self._held for value in held)

    @cached_property
    def _places(self) -> dict[int, tuple[Component, str]]:
        return {id(component): (block, name) for block, named in self._contents for name, component in named}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_places"}


def _is_editable(component: Component) -> bool:
    is_constant = component.ctype is Param and not component.mutable
    return component.ctype in _EDITABLE and not (is_constant or component.is_reference())


def _data(component: Component) -> dict[Any, Component]:
    return component._data  # noqa: SLF001  Pyomo's public ways to the members create those that are missing.


@cache
def _fields(kind: Any) -> tuple[str, ...]:
    """The attributes in which a component, or one of its members, keeps what can be edited."""
    slots = [slot for slot in kind.__auto_slots__.slots if slot not in ("_stale", "_index")]
    return tuple(slots or (["_active"] if hasattr(kind, "deactivate") else []))


@cache
def _getter(kind: Any) -> Any:
    fields = _fields(kind)
    return attrgetter(*fields) if len(fields) > 1 else lambda holder: tuple(getattr(holder, f) for f in fields)
