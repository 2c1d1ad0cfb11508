"""Run a study at each of a table's points, keeping what is finished."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from rto.batch.plan import Plan
from rto.batch.points import as_points
from rto.batch.result import SweepResult
from rto.batch.rows import POINT
from rto.batch.store import Folder, Memory
from rto.batch.study import VERDICT, Study
from rto.batch.workers import check_workers, finished
from rto.report.files import PathLike
from solvers.errors import InputError, listing


def run_study(
    study: Study,
    points: Any,
    *,
    workers: Any = 1,
    store: PathLike | None = None,
    progress: Callable[[int], object] | None = None,
) -> SweepResult:
    """Sweep a study. The arguments are those of `rto.sweep`."""
    workers = 1 if workers is None else workers
    check_workers(workers)
    points = as_points(points)
    if odd := [repr(name) for name in points.columns if not isinstance(name, str) or name in (POINT, *VERDICT)]:
        raise InputError(f"A column of the points cannot be named {listing(odd)}. Rename or drop it.")
    points = study.prepare(points)
    inputs = _columns(points)
    plan = Plan.of(points, study.most_points)
    chunks: Folder | Memory = Memory()
    if store is not None:
        chunks = Folder(store, {"study": study.title, **study.settings(), "points": [points, plan.size]})
    done = chunks.done()
    count = resumed = sum(done.values())
    progress = progress or (lambda _: None)
    progress(count)

    left = (((number, rows), points.take(rows)) for number, rows in plan.chunks(done))
    with finished(study, left, workers if count < len(points) else 1) as tables:
        for (number, rows), table in tables:
            # The inputs make a stored chunk readable on its own.
            given = {POINT: rows} | {name: column.take(rows) for name, column in inputs.items()}
            found = {name: table[name] for name in table.column_names if name not in given}
            chunks.write(number, pa.table(given | found))
            count += len(rows)
            progress(count)
    return SweepResult(study, plan, chunks, resumed)


def _columns(points: pd.DataFrame) -> dict[str, pa.Array]:
    """The points as they are stored."""
    columns = {}
    for name in points.columns:
        try:
            columns[name] = pa.array(points[name], from_pandas=True)
            if pa.types.is_nested(columns[name].type):
                raise TypeError
        except (pa.ArrowException, TypeError, OverflowError):
            raise InputError(f"The column {name} of the points must be all numbers or all text.") from None
    return columns
