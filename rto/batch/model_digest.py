"""What a Pyomo model states, as a stream to be hashed. It takes time in proportion to the model's size in memory."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Constraint, Expression, ExternalFunction, Objective, Param, Set, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import ExternalFunctionExpression
from pyomo.core.expr.numvalue import NumericValue, native_types

from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component
from rto.model.snapshot import as_built

# An external function's library and name, or its Python code.
_EXTERNAL = ("_library", "_function", "_fcn", "_grad", "_hess", "_fgh")
# These say how results are shown, and change no number.
_LABELS = ("names", "objective_units")
# What a user hangs on a block, as against what Pyomo and IDAES do.
_DATA = (Real, str, dict, list, tuple, np.ndarray, pd.DataFrame, pd.Series)


def flowsheet_parts(flowsheet: Flowsheet) -> list[Any]:
    """The roles, equations and values, with all that they refer to outside the block."""
    view = view_of(flowsheet)
    roles = {f.name: getattr(view, f.name) for f in fields(view) if f.init and f.name not in _LABELS}
    with as_built(flowsheet):
        inputs = view.inputs()
        reader = _Reader(view.names.of, inputs)
        for role, given in roles.items():
            if members := given if isinstance(given, list) else [given]:  # A later release may add a role.
                reader.parts.append(role)
                reader.read(members)
        reader.read([*view.equations(), *inputs, *view.names.members(Expression)])
        reader.parts.append(flowsheet.limits)
    return reader.parts


def block_parts(model: Component) -> list[Any]:
    """Everything in a model that a function could read, whether or not we could solve it."""
    reader, blocks = _Reader(str, []), [model]
    for block in blocks:
        reader.parts.append(f"{block.name} {block.active}")
        if type(block).__module__.startswith("pyomo."):
            reader.parts.append({k: v for k, v in vars(block).items() if _is_data(k, v)})
        for component in block.component_objects(descend_into=False):
            members = list(component.values()) if component.is_indexed() else [component]
            reader.parts.append(f"{component.local_name} {component.ctype.__name__}")
            if component.is_reference() or not component.is_constructed():
                continue
            if component.ctype in (Var, Param, Constraint, Expression, Objective):
                reader.read(members)
            elif component.ctype is Set:
                reader.parts += [repr(list(member)) if member.isfinite() else str(member) for member in members]
            elif component.ctype is Suffix and component.export_enabled():
                reader.parts += [f"{key} {value}" for key, value in component.items()]
            else:
                blocks += [member for member in members if isinstance(member, BlockData)]
    return reader.parts


def _is_data(name: str, held: Any) -> bool:
    return not name.startswith("_") and name != "doc" and isinstance(held, _DATA)


class _Reader:
    """Writes expressions in prefix order. A part that was met before is written as its number, and not again."""

    def __init__(self, name: Any, inputs: list[Component]) -> None:
        self.parts: list[Any] = []
        self._name, self._inputs = name, set(map(id, inputs))
        self._met: dict[int, tuple[int, Component]] = {}

    def read(self, roots: Iterable[Any]) -> None:
        words, stack = [], list(roots)[::-1]
        while stack:
            node = stack.pop()
            if node.__class__ in native_types:
                words.append(_number(node))
            elif id(node) in self._met:
                words.append(f"#{self._met[id(node)][0]}")
            else:
                self._met[id(node)] = len(self._met), node
                word, operands = self._describe(node)
                words.append(f"{word}/{len(operands)}")
                stack += operands[::-1]
        self.parts.append(" ".join(words))

    def _describe(self, node: Any) -> tuple[str, list[Any]]:
        if isinstance(node, ComponentBase):
            return self._component(node)
        if not isinstance(node, NumericValue) and not hasattr(node, "is_expression_type"):
            self.parts.append(node)
            return "object", []
        if not node.is_expression_type():
            return str(node), []  # A unit, or a constant.
        if isinstance(node, ExternalFunctionExpression):
            function = node._fcn  # noqa: SLF001  Pyomo has no public way to it.
            # Pyomo passes a Python function its own serial number last, which depends on what else was built.
            return "external", [function, *(node.args[:-1] if hasattr(function, "_fgh") else node.args)]
        operation = node.getname() if isinstance(node, NumericValue) else type(node).__name__
        return f"{operation} {getattr(node, 'strict', '')}", list(node.args)

    def _component(self, component: Component) -> tuple[str, list[Any]]:
        name, kind = self._name(component), component.ctype
        if kind is ExternalFunction:
            self.parts.append({field: vars(component).get(field) for field in _EXTERNAL})
            return name, []
        if kind in (Constraint, Expression, Objective):
            return f"{name} {getattr(component, 'active', '')} {getattr(component, 'sense', '')}", [component.expr]
        units, value = component.parent_component().get_units(), component(exception=False)
        if kind is Param:
            return f"{name} {units} {component.parent_component().domain}", [value]
        if value is not None and not (component.fixed or id(component) in self._inputs):
            value = float(f"{value:.6g}")  # Only a start. Its last digits come from whatever initialized it.
        return f"{name} {units} {component.domain} {component.fixed}", [value, component.lower, component.upper]


def _number(value: Any) -> str:
    return repr(float(value)) if isinstance(value, Real) else repr(value)
