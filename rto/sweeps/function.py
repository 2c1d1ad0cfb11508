"""The user's own function as a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rto.batch.study import VERDICT, Study
from rto.report.result import Result, fields_of


class FunctionStudy(Study):
    """Args:
    function: takes a point as a dict, and returns figures by name, or a result whose single figures are kept.
    options: keyword arguments for every call.
    """

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.function, self.options = function, dict(options)
        self.title = getattr(function, "__name__", "function").strip("<>")

    def solve(self, point: dict[str, Any]) -> Mapping[str, Any]:
        found = self.function(point, **self.options)
        if isinstance(found, Result):
            fields = fields_of(found)
            figures = {name: value for name, value in fields.items() if isinstance(value, Real | str)}
            found = {**figures, "reason": " ".join(found.warnings), "active": ", ".join(fields.get("active", []))}
        if not isinstance(found, Mapping | pd.Series):
            raise TypeError(f"{self.title} must return figures by name, as a dict; got {type(found).__name__}.")
        row = {str(name): value.item() if isinstance(value, np.generic) else value for name, value in found.items()}
        for name, value in row.items():
            if not isinstance(value, str if name in VERDICT else Real | str | None):
                raise TypeError(f"{self.title} returned {type(value).__name__} for {name!r}, which no cell can hold.")
            if name in point and value != point[name] and not (isinstance(value, Real) and _close(value, point[name])):
                raise TypeError(f"{self.title} returned a new value for the input {name!r}. Give it another name.")
        if "point" in row:
            raise TypeError(f"{self.title} returned 'point', which sweeps keep for the row's number. Rename it.")
        return row


def _close(value: Any, given: Any) -> bool:
    return isinstance(given, Real) and bool(np.isclose(value, float(given), rtol=1e-9, atol=0, equal_nan=True))
