"""Lengths of time, as people write them."""

from __future__ import annotations

import math
import re
from datetime import timedelta
from numbers import Real

from solvers.errors import InputError

Duration = str | float | timedelta

_UNITS = {
    "ms|msecs?|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "m|mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86_400.0,
}
_TERM = r"(\d+(?:[.,]\d*)?|[.,]\d+) *([a-z]+),? *"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"


def unit_seconds(unit: str) -> float:
    """The seconds in a unit of time such as "min"; NaN if it is none."""
    return next((size for names, size in _UNITS.items() if re.fullmatch(names, unit.lower())), math.nan)


def seconds(duration: Duration, name: str) -> float:
    """The seconds in "4h", "1 h 30 min", "04:00:00", a timedelta, or a number of seconds. `name` is for the error."""
    total = math.nan
    if isinstance(duration, timedelta):
        total = duration.total_seconds()
    elif isinstance(duration, str):
        total = _parse(duration.strip().lower())
    elif isinstance(duration, Real) and not isinstance(duration, bool):
        total = float(duration)
    if not 0 <= total < math.inf:
        raise InputError(f"{name} must be a length of time, zero or more, such as '4h' or '90min'; got {duration!r}.")
    return total


def _parse(text: str) -> float:
    match = re.fullmatch(f"(?P<terms>(?:{_TERM})*)(?P<clock>{_CLOCK})?", text)
    if not (text and match):
        return math.nan
    terms = re.findall(_TERM, match["terms"])
    total = sum(float(count.replace(",", ".")) * unit_seconds(unit) for count, unit in terms)
    clock = match["clock"].split(":") if match["clock"] else []
    return total + sum(float(part) * size for part, size in zip(clock, (3600, 60, 1), strict=False))
