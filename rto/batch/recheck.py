"""Tell whether stored rows are still right by computing them again, where a digest cannot say."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from time import monotonic
from typing import Any

import numpy as np
import pyarrow as pa

from rto.batch.plan import Plan
from rto.batch.store import Folder
from rto.batch.study import Study

SECONDS = 30.0  # After this, no further chunk is begun.
_TOLERANCE, _ROUND_OFF = 1e-5, 1e-7  # Of a column's largest value; and what a solver leaves in place of zero.


def recheck(study: Study, plan: Plan, chunks: Folder, done: Iterable[int]) -> tuple[list[str], int]:
    """The columns that come out otherwise now, and how many rows there was no time for."""
    left = dict(plan.chunks(set(range(plan.count)) - set(done)))
    end = monotonic() + SECONDS
    for number in np.random.default_rng(0).permutation(list(left)).tolist():
        points = plan.points.take(left.pop(number))
        fresh = _figures(study.run(points))
        if columns := differing(_figures(chunks.read(number, list(fresh))), fresh):
            # What differs from one call to the next, such as the time taken, says nothing.
            unrepeatable = differing(_figures(study.run(points)), fresh)
            if columns := [name for name in columns if name not in unrepeatable]:
                return columns, 0
        if monotonic() > end:
            break
    return [], sum(map(len, left.values()))


def differing(stored: Mapping[str, Any], fresh: Mapping[str, Any]) -> list[str]:
    """Of the columns that both have, those that differ by more than two solves of one problem can."""
    return [name for name in stored if name in fresh and not _agree(np.asarray(stored[name]), np.asarray(fresh[name]))]


def _agree(stored: np.ndarray, fresh: np.ndarray) -> bool:
    if not (stored.dtype.kind in "fiu" and fresh.dtype.kind in "fiu"):
        return np.array_equal(stored, fresh)
    size = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return np.allclose(stored, fresh, rtol=0, atol=_TOLERANCE * size + _ROUND_OFF, equal_nan=True)


def _figures(table: pa.Table) -> dict[str, np.ndarray]:
    """All but the remarks, whose wording can change."""
    return {name: table[name].to_numpy() for name in table.column_names if name not in ("reason", "active")}
