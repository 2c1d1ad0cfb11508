"""What every problem does with its arguments: it reads them once, and remembers them as they were."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from functools import wraps
from inspect import signature
from threading import RLock
from typing import Any, Concatenate, ParamSpec, TypeVar

from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, too_late
from rto.model.pickling import Portable, recipes
from rto.model.snapshot import as_built, frozen, snapshot_of

Problem = TypeVar("Problem")
Built = TypeVar("Built", bound="FixedOptions")
Found = TypeVar("Found")
Given = ParamSpec("Given")


class FixedOptions(Portable):
    """Refuses an assignment that could have no effect, such as `problem.prior = ...` after it was compiled.

    It is pickled as its arguments, and built again from them. A user's own subclass may add attributes of its own.
    """

    _arguments: tuple[tuple[Any, ...], dict[str, Any]] | None = None  # Once it is built.

    def __init_subclass__(cls) -> None:
        if "__init__" not in vars(cls):
            return
        build = cls.__init__

        @wraps(build)
        def __init__(self: FixedOptions, *arguments: Any, **options: Any) -> None:
            arguments, options = tuple(map(_listed, arguments)), {k: _listed(v) for k, v in options.items()}
            self._arguments = None
            build(self, *arguments, **options)
            if type(self).__init__ is __init__:  # Not while a subclass is still at work.
                self._arguments = tuple(map(_as_it_is, arguments)), {k: _as_it_is(v) for k, v in options.items()}

        cls.__init__ = __init__  # type: ignore[assignment]

    def __setattr__(self, name: str, value: object) -> None:
        if self._arguments is not None and not name.startswith("_") and not self._may_set(name):
            raise too_late(self, name)
        super().__setattr__(name, value)

    def _may_set(self, name: str) -> bool:
        if callable(getattr(type(self), name, None)):
            return True  # A method can be replaced.
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("rto."))
        return ours is not type(self) and name not in signature(ours).parameters


def in_turn(method: Callable[Concatenate[Problem, Given], Found]) -> Callable[Concatenate[Problem, Given], Found]:
    """For a method that keeps its work in the problem: threads that share the problem call it one at a time."""

    @wraps(method)
    def locked(problem: Problem, /, *arguments: Given.args, **options: Given.kwargs) -> Found:
        with vars(problem).setdefault("_turn", RLock()):
            return method(problem, *arguments, **options)

    return locked


def arguments_of(problem: FixedOptions) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Those with which it was built, with each flowsheet and case frozen."""
    return problem._arguments or ((), {})  # noqa: SLF001


def with_argument(problem: Built, name: str, value: Any) -> Built | None:
    """The problem built again with another value of one argument; None if its class takes no such argument."""
    arguments, options = arguments_of(problem)
    given = signature(type(problem)).bind(*arguments, **options)
    if name not in given.arguments:
        return None
    given.arguments[name] = value
    return _built_again(type(problem), given.args, given.kwargs)


def case_of(problem: FixedOptions) -> Case:
    """The case of a loop or a design study, as it was when that was built."""
    arguments, options = arguments_of(problem)
    cases = (given for given in (*arguments, *options.values()) if isinstance(given, Case))
    return next(cases, None) or frozen(problem.case)  # type: ignore[attr-defined]  # A subclass may make its own.


def _listed(argument: Any) -> Any:
    return list(argument) if isinstance(argument, Iterator) else argument


def _as_it_is(argument: Any) -> Any:
    if isinstance(argument, Flowsheet):
        return snapshot_of(argument).flowsheet
    if isinstance(argument, Case):
        return frozen(argument)
    return copy(argument) if isinstance(argument, dict | list) else argument


def _recipe(problem: FixedOptions) -> tuple[Any, ...]:
    return _built_again, (type(problem), *arguments_of(problem))


def _built_again(kind: type, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    given = [*arguments, *options.values()]
    of_cases = [flowsheet for case in given if isinstance(case, Case) for flowsheet in (case.model, case.plant)]
    with as_built(*of_cases, *(flowsheet for flowsheet in given if isinstance(flowsheet, Flowsheet))):
        return kind(*arguments, **options)


recipes[FixedOptions] = _recipe
