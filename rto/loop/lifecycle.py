"""What stages and plants have in common: options, a life cycle, and a memory that can be saved."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from rto.loop.problems import Problems
from solvers.errors import InputError, unknown


class Part:
    """A loop works on its own shallow copy of each part, so one object can serve several loops.

    A part's *options* are its dataclass fields. Its *memory* is every other attribute whose name has no leading
    underscore: numbers, text, None, arrays, solutions, lists or dicts of these, and other parts. The memory is saved
    with a stored run, as is the warm start of each `Program` that is an attribute. Keep whatever else does not change
    private.
    """

    def prepare(self, problems: Problems) -> None:
        """Check the options against the case, and compile. Called once. A solve here is every run's warm start."""

    def warnings(self) -> Sequence[str]:
        """What `prepare` found that makes any run's result doubtful, for its warnings."""
        return []

    def state(self) -> dict[str, Any]:
        """The memory, for resuming."""
        options = options_of(self)
        memory = {name: value for name, value in vars(self).items() if name[0] != "_" and name not in options}
        return {name: value.state() if isinstance(value, Part) else value for name, value in memory.items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up a saved memory. Called after `start`. Tuples and deques come back as they were."""
        for name, value in state.items():
            if isinstance(part := vars(self).get(name), Part):
                part.restore(value)
            else:
                vars(self)[name] = value


def options_of(part: object) -> dict[str, Any]:
    return {field.name: getattr(part, field.name) for field in fields(part)} if is_dataclass(part) else {}


def checked(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """A finite number from `low` to `high`, or strictly between them; else an error that names it."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if is_number and (low < value < high if strict else low <= value <= high):
        return float(value)
    if high < math.inf:
        wanted = f" {'strictly ' * strict}between {low:g} and {high:g}"
    else:
        wanted = "" if low == -math.inf else f" above {low:g}" if strict else f", {low:g} or more"
    raise InputError(f"{name} must be a finite number{wanted}; got {value!r}.")


def by_name(option: str, given: Any, names: Sequence[str], default: float) -> np.ndarray:
    """A number, zero or more, for each name: from one for all, or from a mapping that may leave some out."""
    if not isinstance(given, Mapping):
        return np.full(len(names), default if given is None else checked(option, given))
    for name in given.keys() - set(names):
        raise InputError(f"{option}: {unknown('name', name, names)}")
    return np.array([checked(f"{option} of {n}", given[n]) if n in given else default for n in names], dtype=float)


def counted(name: str, value: Any, low: int = 0, high: int = 2**63 - 1) -> int:
    """A whole number from `low` to `high`; else an error that names it."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    wanted = f", {low} or more" if high == 2**63 - 1 else f" from {low} to {high:,}"
    raise InputError(f"{name} must be a whole number{wanted}; got {value!r}.")
