"""What the components of a Pyomo block state: each is understood, or refused by name."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from pyomo.core.expr import EqualityExpression, RangedExpression
from pyomo.core.expr.numvalue import native_types

from solvers.compile.types import Component
from solvers.errors import InputError, listing

# A constraint as lower <= body <= upper. A missing bound is None.
Bounded = tuple[Component, Component, Component]
IsFree = Callable[[Component], bool]

# Types go by name, so that their packages need not be imported. These are read, or state nothing by themselves.
_KNOWN = {
    *("Block", "Var", "Param", "Expression", "Constraint", "Objective", "Suffix", "ExternalFunction", "Port"),
    *("Set", "RangeSet", "SetOf", "ContinuousSet", "BooleanVar", "Connector", "BuildAction", "BuildCheck"),
}
_CHOICE = (
    "Write the choice with a Binary setpoint; or fix each indicator_var and call "
    'TransformationFactory("gdp.fix_disjuncts").apply_to(model).'
)
_DISCRETIZE = 'First call TransformationFactory("dae.collocation").apply_to(model), or "dae.finite_difference".'
_GREY_BOX = "Write the equations in Pyomo, or call the code as an ExternalFunction."
# What is wrong with each of the others, and what to do.
_REFUSED = {
    "Arc": (
        "These arcs have no equations yet",
        'First call TransformationFactory("network.expand_arcs").apply_to(model).',
    ),
    "SOSConstraint": (
        "Special ordered sets (SOS), which Piecewise also makes, cannot be solved",
        "For a curve through points use rto.Curve, and for a choice a Binary setpoint.",
    ),
    "Disjunction": ("Disjunctions cannot be solved", _CHOICE),
    "Disjunct": ("Disjuncts cannot be solved", _CHOICE),
    "LogicalConstraint": ("Logical constraints cannot be solved", "Write them as limits on Binary setpoints."),
    "Complementarity": (
        "Complementarity conditions cannot be solved",
        "Write each as a smooth minimum of its two sides a and b: a + b == sqrt((a - b)**2 + 1e-8).",
    ),
    "DerivativeVar": ("These derivatives have not been discretized", _DISCRETIZE),
    "Integral": ("These integrals have not been discretized", _DISCRETIZE),
    "ExternalGreyBoxBlock": ("Grey-box blocks cannot be solved", _GREY_BOX),
}


def require_known(block: Component, name: Callable[[Component], str] = str) -> None:
    """Raise if the block has an active component that a solve would ignore."""
    found: dict[str, list[str]] = {}
    for component in block.component_objects(active=True):
        kind = component.ctype.__name__
        if kind == "Suffix" and component.local_name == "sosno" and len(component):
            found.setdefault("SOSConstraint", []).append(name(component))
        elif kind not in _KNOWN and (members := [m for m in _members(component) if _states_something(m, kind)]):
            found.setdefault(kind, []).extend([name(component)] if kind == "DerivativeVar" else map(name, members))
    if "Disjunction" in found:
        found.pop("Disjunct", None)
    if found:
        raise InputError(" ".join(_refusal(kind, names) for kind, names in found.items()))


def _members(component: Component) -> list[Component]:
    return list(component.values()) if component.is_indexed() else [component]


def _states_something(member: Component, kind: str) -> bool:
    if kind == "DerivativeVar":
        return not member.fixed  # A fixed one is a number like any other, as in a steady state.
    return member.active


def _refusal(kind: str, names: list[str]) -> str:
    unheard_of = f"Components of type {kind} cannot be solved", "Write them as Constraints, or deactivate them."
    problem, advice = _REFUSED.get(kind, unheard_of)
    return f"{problem}: {listing(names)}. {advice}"


def symbols_in(*expressions: Component) -> Iterator[Component]:
    """The variables and mutable parameters of some expressions, each once."""
    stack, seen = list(expressions), set()
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            stack.extend(node.args)
        elif node.is_variable_type() or (node.is_parameter_type() and not node.is_constant()):
            yield node


def as_pyomo_reads(constraint: Component, is_free: IsFree) -> Bounded:
    """A constraint in Pyomo's standard form, unless that would take a parameter that is solved for as a bound."""
    if constraint.expr.__class__ is RangedExpression:
        return constraint.expr.args
    lower, body, upper = constraint.to_bounded_expression()
    is_plain = lower.__class__ in native_types and upper.__class__ in native_types
    if is_plain or not (_varies(lower, is_free) or _varies(upper, is_free)):
        return lower, body, upper
    return with_data_as_bound(constraint, is_free)


def with_data_as_bound(constraint: Component, is_free: IsFree) -> Bounded:
    """A constraint whose given side is its bound, be that a number, a parameter, a fixed variable or a formula of them.

    Pyomo reads `u >= spec` as spec - u <= 0 when spec is a fixed variable. Setting that bound would add to spec, and
    its multiplier would have the other sign.
    """
    if constraint.expr.__class__ is RangedExpression:
        return constraint.expr.args
    left, right = constraint.expr.args
    is_equation = constraint.expr.__class__ is EqualityExpression
    left_varies, right_varies = _varies(left, is_free), _varies(right, is_free)
    if left_varies and right_varies:
        return (0 if is_equation else None), left - right, 0
    if left_varies:
        return (right if is_equation else None), left, right
    if right_varies:
        return left, right, (left if is_equation else None)
    return constraint.to_bounded_expression()


def _varies(expression: Component, is_free: IsFree) -> bool:
    return any(map(is_free, symbols_in(expression)))
