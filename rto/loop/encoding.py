"""Settings and memories as JSON. Decoding builds only arrays, containers and solutions: it runs nothing."""

from __future__ import annotations

import base64
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from rto.loop.catalog import name_of
from rto.loop.lifecycle import Part, options_of
from rto.loop.warm_starts import freeze, thaw
from solvers.compile.nlp import Nlp
from solvers.errors import InputError
from solvers.solution import Solution


def described(value: Any) -> Any:
    """A setting as plain data, in the form that a study file gives it."""
    if isinstance(value, Part) or (is_dataclass(value) and not isinstance(value, type)):
        return {"name": name_of(value), **described(options_of(value))}
    if hasattr(value, "items") and getattr(value, "ndim", 1) == 1:
        return {str(key): described(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return described(value.tolist())
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value) if isinstance(value, float | PurePath) else getattr(value, "__qualname__", type(value).__name__)


def encoded(value: Any, problems: Sequence[Nlp] = ()) -> Any:
    """`problems` are those whose solutions may occur."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": base64.b64encode(value.tobytes()).decode(), "type": value.dtype.str, "shape": value.shape}
    if isinstance(value, list):
        return [encoded(item, problems) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encoded(list(value), problems)}
    if isinstance(value, deque):
        return {"deque": encoded(list(value), problems), "most": value.maxlen}
    if isinstance(value, Mapping):
        return {"dict": [encoded(list(pair), problems) for pair in value.items()]}
    if isinstance(value, Solution) and value.nlp in problems:
        return {"solution": encoded(freeze(value)), "of": problems.index(value.nlp)}
    raise InputError(
        f"A stage or plant remembers a {type(value).__name__}, which cannot be stored. Keep numbers, text, arrays, "
        "lists and dicts; or start the attribute's name with an underscore if it never changes."
    )


def decoded(value: Any, problems: Sequence[Nlp] = ()) -> Any:
    match value:
        case list():
            return [decoded(item, problems) for item in value]
        case {"float": text}:
            return float(text)
        case {"array": text, "type": kind, "shape": shape}:
            return np.frombuffer(base64.b64decode(text), kind).reshape(shape).copy()
        case {"tuple": items}:
            return tuple(decoded(items, problems))
        case {"deque": items, "most": most}:
            return deque(decoded(items, problems), most)
        case {"dict": pairs}:
            return dict(decoded(pairs, problems))
        case {"solution": frozen, "of": number}:
            return thaw(problems[number], decoded(frozen))
    return value
