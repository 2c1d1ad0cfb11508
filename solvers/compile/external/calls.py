"""What a call of a Pyomo `ExternalFunction` becomes: one of our own formulas, or else a callback."""

# ruff: noqa: SLF001  Pyomo has no public way to ask an external function what it is.

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import casadi as ca
from pyomo.common.fileutils import find_library
from pyomo.core.base.external import AMPLExternalFunction, PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue, native_types

from solvers.compile.external.callback import Callback
from solvers.compile.external.cubic import cube_root, highest_root, lowest_root
from solvers.compile.external.helmholtz.functions import fluid_named, helmholtz_function
from solvers.compile.external.taylor import pairs
from solvers.compile.types import Component, Symbolic
from solvers.errors import InputError

Operation = Callable[..., Symbolic]
# A call's arguments, with None for each that is an operand of the operation.
Literals = tuple[Any, ...]

_ROOTS: dict[str, Operation] = {"cbrt": cube_root, "cubic_root_l": lowest_root, "cubic_root_h": highest_root}
_ROOT_LIBRARIES = ("functions", "cubic_roots")
_HELMHOLTZ_LIBRARY = "general_helmholtz_external"

# A kernel does not keep its callbacks alive, so they stay here for as long as their function exists.
_python_callbacks: weakref.WeakKeyDictionary[Component, dict[Literals, Operation]] = weakref.WeakKeyDictionary()


def operation_of(call: Component) -> tuple[Operation, list[Component]]:
    """The operation and its operands. Calls that differ only in their operands get the same operation."""
    function = call._fcn
    arguments = [argument.value if isinstance(argument, NonNumericValue) else argument for argument in call.args]
    if is_built_in(function):
        return built_in(function, arguments)
    is_python = isinstance(function, PythonCallbackFunction)
    if is_python:
        arguments[-1] = arguments[-1].value  # The function's number in Pyomo's registry.
    literals = tuple(argument if type(argument) in native_types else None for argument in arguments)
    operands = [argument for argument, literal in zip(arguments, literals, strict=True) if literal is None]
    if not is_python:
        return _library_callback(function._library, function._function, literals), operands
    known = _python_callbacks.setdefault(function, {})
    if literals not in known:
        order = 2 if function._fgh or (function._grad and function._hess) else 1 if function._grad else 0
        known[literals] = _callback(function.name, weakref.proxy(function), literals, order)
    return known[literals], operands


def is_built_in(function: Component) -> bool:
    """Whether it is one of IDAES's, which we work out ourselves.

    A root is the same from any source. A Helmholtz library that the user has is used, so that it has the last word.
    """
    if not isinstance(function, AMPLExternalFunction):
        return False
    name, library = function._function, function._library
    if name in _ROOTS:
        return library is None or Path(library).stem in _ROOT_LIBRARIES
    missing = library is None or (Path(library).stem == _HELMHOLTZ_LIBRARY and not Path(library).is_file())
    return missing and helmholtz_function(name) is not None


def built_in(function: Component, arguments: Sequence[Any]) -> tuple[Operation, list[Any]]:
    """The formula of a function that `is_built_in`, and those of its arguments that are not text."""
    texts = tuple(argument for argument in arguments if isinstance(argument, str))
    return _formula(function._function, texts), [argument for argument in arguments if not isinstance(argument, str)]


@cache
def _formula(name: str, texts: tuple[str, ...]) -> Operation:
    if name in _ROOTS:
        return _ROOTS[name]
    function = helmholtz_function(name)
    if function is None or not texts:
        raise InputError(f"calls the Helmholtz function {name} without the name of a fluid.")
    return partial(function, fluid_named(*texts))


@cache
def _library_callback(library: str | None, name: str, literals: Literals) -> Operation:
    if library is None or find_library(library) is None:
        missing = "its library" if library is None else f"its library {library}"
        raise InputError(f"calls the external function {name}, but {missing} cannot be found. Install it.")
    function = AMPLExternalFunction(library=library, function=name)
    try:
        function.load_library()
    except (OSError, AttributeError) as error:
        raise InputError(f"calls the external function {name}, but {library} cannot be loaded: {error}") from None
    if name not in function._known_functions:
        raise InputError(f"calls the external function {name}, which is not in {library}.")
    return _callback(name, function, literals, order=2)


def _callback(name: str, function: Component, literals: Literals, order: int) -> Operation:
    places = [i for i, literal in enumerate(literals) if literal is None]
    if not places:
        return lambda: ca.SX(function.evaluate(literals))
    fixed = [literal is not None for literal in literals]
    packed = pairs(len(literals))
    entries = [packed.index((places[i], places[j])) for i, j in pairs(len(places))]

    def evaluate(numbers: list[float], derivatives: int) -> tuple[float, Any, Any]:
        remaining = iter(numbers)
        arguments = [next(remaining) if literal is None else literal for literal in literals]
        value, gradient, hessian = function.evaluate_fgh(arguments, fixed, derivatives)
        return value, gradient and [gradient[i] for i in places], hessian and [hessian[i] for i in entries]

    return Callback(name, evaluate, len(places), order).apply
