"""Pickle a flowsheet as its variables and equations alone, and a compiled problem as what it takes to build it again.

IDAES blocks and expanded arcs cannot be pickled as they are. Nor is there any need: the classes, options and rules that
built a model have done their work. So each block travels as a plain Pyomo block, under the same name.
"""

from __future__ import annotations

import io
import pickle
import weakref
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Self

import cloudpickle
from pyomo.common.config import ConfigBase
from pyomo.core.base.block import Block, BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.component import Component, ComponentBase
from pyomo.core.base.global_set import GlobalSetBase
from pyomo.core.base.units_container import _PyomoUnit, units

_RULES = {"_rule", "_rule_init", "_rule_bounds", "_private_data"}
_BLOCK_FIELDS = {*vars(ScalarBlock()), "_active", "statistics", "config", "solutions"}


# What `dumps` returns in place of `__reduce__`, for a class that only it can pickle, and for the subclasses.
recipes: dict[type, Callable[[Any], tuple[Any, ...]]] = {}


class Portable:
    """Pickles by `dumps` whichever pickler is asked, and without its caches."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return pickle.loads, (dumps(self),)

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}

    def __copy__(self) -> Self:
        twin = _empty(type(self))
        vars(twin).update(vars(self))
        return twin


def reduced(value: Any) -> Any:
    """What to build an object again from, in the form of `__reduce__`."""
    for kind in type(value).__mro__:
        if kind in recipes:
            return recipes[kind](value)
    return (_empty, (type(value),), value.__getstate__()) if isinstance(value, Portable) else value.__reduce_ex__(4)


def dumps(value: Any) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        # Pint is slow to spell a unit, and an IDAES model holds thousands of equal ones.
        self._spelled = cache(lambda unit: (str(unit), _definitions(unit)))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, (Portable, *recipes)):
            return reduced(value)
        if isinstance(value, Block | BlockData):
            return _block(value)
        if isinstance(value, Component) and not isinstance(value, GlobalSetBase):
            return _empty, (type(value),), _without_rules(value.__getstate__())
        if isinstance(value, _PyomoUnit):
            return _unit, self._spelled(value._pint_unit)  # noqa: SLF001 - Pyomo has no public way to the Pint unit.
        if isinstance(value, weakref.ref):
            return (type(None), ()) if value() is None else (weakref.ref, (value(),))
        if isinstance(value, ConfigBase):
            return type(None), ()
        return super().reducer_override(value)


def _empty(kind: type) -> Any:
    return object.__new__(kind)


def _without_rules(state: Any) -> Any:
    if isinstance(state, list) and isinstance(state[-1], dict):
        return [*state[:-1], {name: None if name in _RULES else field for name, field in state[-1].items()}]
    return state


def _block(block: Any) -> tuple[Any, ...]:
    kind: Any = type(block)
    if not kind.__module__.startswith("pyomo.core."):
        kind = _plain_kind(block)
    *slots, fields = _without_rules(BlockData.__getstate__(block))
    slots = dict(zip(type(block).__auto_slots__.slots, slots, strict=True))
    kept = {
        name: field
        for name, field in fields.items()
        if name in _BLOCK_FIELDS or isinstance(field, ComponentBase | str | int | float)
    }
    return _empty, (kind,), [*(slots[name] for name in kind.__auto_slots__.slots), kept]


def _plain_kind(block: Any) -> type:
    if not isinstance(block, BlockData):
        return IndexedBlock
    return ScalarBlock if isinstance(block, Block) else BlockData


def _definitions(unit: Any) -> dict[str, str]:
    """How to define each factor of a unit, should it be the modeller's own, such as a currency."""
    from pint.util import to_units_container  # Slow to import, and needed only for a model with units.

    registry = units.pint_registry
    definitions: dict[str, str] = {}
    for name in to_units_container(unit):
        size, root = registry.get_root_units(name, check_nonmult=False)
        bases = to_units_container(root)
        definitions |= {base: str(registry.get_dimensionality(base)) for base in bases}
        definitions.setdefault(name, f"{size!r} * {root}" if bases else repr(size))
    return definitions


def _unit(name: str, definitions: dict[str, str]) -> Any:
    registry = units.pint_registry
    for factor, definition in definitions.items():
        if factor not in registry:
            registry.define(f"{factor} = {definition}")
    return _PyomoUnit(registry.Unit(name), registry)
