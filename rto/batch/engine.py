"""Run a study at each of a table's points, keeping what is finished."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

import pandas as pd
import pyarrow as pa

from rto.batch.plan import Plan
from rto.batch.points import as_points
from rto.batch.result import SweepResult
from rto.batch.rows import POINT, Rows
from rto.batch.shipping import Job
from rto.batch.store import Memory
from rto.batch.stored_sweep import StoredSweep
from rto.batch.study import VERDICT, Study
from rto.batch.workers import check_workers, finished
from rto.report.files import PathLike
from solvers.errors import InputError, Notice, listing


def run_study(
    study: Study,
    points: Any,
    *,
    workers: Any = 1,
    store: PathLike | None = None,
    progress: Callable[[int], object] | None = None,
    restart: bool = False,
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
    stored = None if store is None else StoredSweep(store, study, plan, restart)
    done, memory = stored.done if stored else {}, Memory()
    warnings = [*study.warnings, *(stored.warnings if stored else ())]
    count = resumed = sum(done.values())
    progress = progress or (lambda _: None)
    progress(count)

    other_versions: set[str] = set()
    job = Job(study, watched=stored is not None and stored.fingerprint.has_own_code)
    left = (((number, rows), points.take(rows)) for number, rows in plan.chunks(done))
    with (
        closing(stored) if stored else nullcontext(),
        finished(job, left, workers if count < len(points) else 1) as new,
    ):
        for (number, rows), chunk in new:
            # The inputs make a stored chunk readable on its own.
            given = {POINT: rows} | {name: column.take(rows) for name, column in inputs.items()}
            found = {name: chunk.table[name] for name in chunk.table.column_names if name not in given}
            if stored:
                stored.write(number, pa.table(given | found), chunk.outside)
            else:
                memory.write(number, pa.table(given | found))
            other_versions.update(chunk.other_versions)
            count += len(rows)
            progress(count)
    if other_versions:
        warnings.append(Notice("other-versions", f"A worker has {listing(sorted(other_versions))}."))
    return SweepResult(study, Rows(plan, stored.chunks if stored else memory), resumed, warnings)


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
