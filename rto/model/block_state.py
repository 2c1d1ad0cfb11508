"""A record of all that can be edited in a Pyomo model, without a copy of the model.

Pyomo's expression trees never change. An edit only points a component at another value, bound or tree, switches it on
or off, or adds or removes one. So references to what each component holds are a complete record, and a cheap one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from itertools import chain
from operator import attrgetter, is_
from typing import Any

from pyomo.core import Block, Constraint, Expression, Objective, Param, Var
from pyomo.core.expr.numvalue import native_types

from rto.model.names import Component

_EDITABLE = (Var, Param, Constraint, Expression, Objective, Block)
_restoring = threading.RLock()

# For each component or member, the values of its `_fields`.
Held = list[tuple[Any, ...]]


class BlockState:
    """What a model holds now."""

    def __init__(self, model: Component) -> None:
        self.model = model
        self._contents = [(c, block, c.local_name) for block, c in _contents(model)]
        self._holders = _holders([component for component, _, _ in self._contents])
        self._held = _read(self._holders)
        self._named = [h for h in self._holders if h.ctype in (Expression, Objective) and not h.is_indexed()]
        self._formulas = [named.expr for named in self._named]

    def is_current(self) -> bool:
        """Whether nothing has been edited, added or removed."""
        components = [component for _, component in _contents(self.model)]
        recorded = [component for component, _, _ in self._contents]
        return _same(components, recorded) and _same(_holders(components), self._holders) and self.is_held()

    def is_held(self) -> bool:
        """Whether each recorded component still holds what it did."""
        return _same(list(chain.from_iterable(_read(self._holders))), list(chain.from_iterable(self._held)))

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Let each component hold what it did, and then give back the edits. An unedited model is not touched."""
        with _restoring:
            pairs = zip(self._holders, self._held, _read(self._holders), strict=True)
            edits = [(holder, then, now) for holder, then, now in pairs if not _same(then, now)]
            try:
                for holder, then, _ in edits:
                    _write(holder, then)
                yield
            finally:
                for holder, _, now in edits:
                    _write(holder, now)

    def as_they_were(self, expressions: Sequence[Component]) -> Sequence[Component]:
        """The expressions, with each named expression in them standing for the formula that it had."""
        if _same([named.expr for named in self._named], self._formulas):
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
        return [component for component, _, _ in self._contents if component.model() is not self.model]

    @cached_property
    def _places(self) -> dict[int, tuple[Component, str]]:
        return {id(component): (block, name) for component, block, name in self._contents}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_places"}


def _contents(model: Component) -> Iterator[tuple[Component, Component]]:
    for block in model.block_data_objects():
        yield from ((block, component) for component in block.component_objects(descend_into=False))


def _holders(components: list[Component]) -> list[Component]:
    """The components that can be edited, and their members."""
    editable = [c for c in components if c.ctype in _EDITABLE and not c.is_reference()]
    editable = [c for c in editable if c.ctype is not Param or c.mutable]
    return editable + [member for c in editable if c.is_indexed() for member in c.values()]


def _read(holders: list[Component]) -> Held:
    return [_getter(holder.__class__)(holder) for holder in holders]


def _write(holder: Component, values: tuple[Any, ...]) -> None:
    for field, value in zip(_fields(holder.__class__), values, strict=True):
        object.__setattr__(holder, field, value)


def _same(ours: Sequence[Any], theirs: Sequence[Any]) -> bool:
    """By identity, because `==` between Pyomo's objects makes an equation."""
    return len(ours) == len(theirs) and (all(map(is_, ours, theirs)) or all(map(_is_same, ours, theirs)))


def _is_same(ours: Any, theirs: Any) -> bool:
    """Numbers go by value, since pickling makes each anew."""
    return ours is theirs or (isinstance(ours, int | float) and type(ours) is type(theirs) and ours == theirs)


@cache
def _fields(kind: Any) -> tuple[str, ...]:
    """The attributes in which a component, or one of its members, keeps what can be edited."""
    slots = [slot for slot in kind.__auto_slots__.slots if slot != "_stale"]
    return tuple(slots or (["_active"] if hasattr(kind, "deactivate") else []))


@cache
def _getter(kind: Any) -> Callable[[Component], tuple[Any, ...]]:
    fields = _fields(kind)
    return attrgetter(*fields) if len(fields) > 1 else lambda holder: tuple(getattr(holder, f) for f in fields)
