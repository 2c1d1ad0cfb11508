"""What a sweep needs of a study.

To run something new at many points, subclass `Study`, write `solve`, and pass it to `rto.batch.engine.run_study`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rto.model.labels import Labels
from solvers.errors import InputError, Notice, SolveError

OK, FAILED = "ok", "failed"
# Every row has these, as text.
VERDICT = ("status", "reason", "active")
_MOST_DRAWN = 4


class Study:
    """A recipe that is pickled to each worker once. Keep what is compiled in a `cached_property`: those stay behind.

    Attributes:
        title: what is swept, for people.
        most_points: the largest chunk. A chunk runs on one worker, and is stored when all of it is done.
        warnings: reasons to doubt the whole sweep.
    """

    title = "study"
    most_points = 1
    warnings: tuple[Notice, ...] = ()

    def prepare(self, points: pd.DataFrame) -> pd.DataFrame:
        """Check all the points before any is run, and return them."""
        return points

    def settings(self) -> Mapping[str, Any]:
        """All that the results depend on besides the points, by a name for messages. A resumed sweep must match it."""
        return self.__getstate__()

    def settings_in_v1(self) -> Mapping[str, Any]:
        """What version 1 of the stored format hashed in their place."""
        return self.settings()

    def labels(self) -> Labels:
        """The units and descriptions of the columns."""
        return Labels()

    def main_outputs(self, outputs: Sequence[str]) -> list[str]:
        """Those of the numeric outputs that the report draws, with the most telling first."""
        return list(outputs[:_MOST_DRAWN])

    def solve(self, point: dict[str, Any]) -> Mapping[str, Any]:
        """One point's figures, by column. They must not depend on the points solved before.

        A `SolveError` marks the row as failed; any other error stops the sweep.
        """
        raise NotImplementedError

    def run(self, points: pd.DataFrame) -> pa.Table:
        """A row for each point of a chunk."""
        rows = [self._row(point) for point in points.to_dict("records")]
        names = dict.fromkeys(name for row in rows for name in row)
        return pa.table({str(name): _column(name, [row.get(name) for row in rows]) for name in names})

    def _row(self, point: dict[Any, Any]) -> dict[str, Any]:
        try:
            return {"status": OK, "reason": "", "active": "", **self.solve(point)}
        except SolveError as error:
            return {"status": FAILED, "reason": str(error), "active": ""}

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}


def numbers(points: pd.DataFrame, name: Any) -> np.ndarray:
    """A column as finite floats, or an error that names the first row that is not."""
    column = points[name]
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.array([v if isinstance(v, int | float | np.integer) else np.nan for v in column], dtype=float)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise InputError(
            f"The value of {name} in row {points.index[row]} of the points must be a finite number; "
            f"got {column.iloc[[row]].tolist()[0]!r}."
        )
    return values


def _column(name: object, values: list[Any]) -> pa.Array:
    try:
        return pa.array(values)
    except pa.ArrowException as error:
        raise TypeError(f"A study's {name!r} must be all numbers or all text: {error}") from None
