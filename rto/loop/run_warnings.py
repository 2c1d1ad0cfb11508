"""Every reason to doubt a finished run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from rto.loop.cycle import FAILED, HELD
from rto.loop.log import RunLog
from rto.report.result import as_notice
from solvers.errors import Notice, listing


def run_warnings(log: RunLog) -> list[Notice]:
    counted = log.table.iloc[log.warmup :]
    from_the_parts = map(as_notice, log.about.get("warnings", ()))
    return [*from_the_parts, *_of_the_cycles(log, counted), *_of_the_fits(log, counted), *_of_the_plant(log, counted)]


def _of_the_cycles(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    if log.cycles < log.settings["cycles"]:
        yield Notice("stopped-early", f"The run stopped after {log.cycles:,} of {log.settings['cycles']:,} cycles.")
    if len(failed := table[table.status == FAILED]):
        first = f"The first, cycle {failed.index[0]}: {failed.reason.iloc[0]}"
        yield Notice("failed", f"{len(failed):,} of {len(table):,} cycles failed, and held the setpoints. {first}")
    if len(table) and table.status.isin([HELD, FAILED]).all():
        yield Notice("never-moved", "No cycle changed the setpoints.")


def _of_the_fits(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    on_bound = {
        name: int(np.isclose(table[name].to_numpy()[:, None], bounds, rtol=1e-7, atol=1e-12).any(axis=1).sum())
        for name, bounds in log.about["bounds"].items()
    }
    if counts := _counts(on_bound, table):
        yield Notice("on-bound", f"Estimates ended on a bound: {counts}. Those cycles count like the rest.")
    if counts := _counts(log.dropped().sort_values(ascending=False, kind="stable").to_dict(), table):
        yield Notice("readings-dropped", f"Readings were dropped: {counts}.")
    if "misfit" in table and (count := int(table.misfit.sum())):
        yield Notice(
            "misfit",
            f"In {count:,} of {len(table):,} cycles the readings contradicted the model, as they had from the start, "
            "so gross errors went unchecked. The model's structure, the sigmas or several meters are wrong.",
        )


def _of_the_plant(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    total = len(table)
    if count := int(table.unreached.sum()):
        yield Notice("unreached", f"The plant could not reach its setpoints in {count:,} of {total:,} cycles.")
    if counts := _counts(log.violations.iloc[log.warmup :].gt(0).sum().to_dict(), table):
        yield Notice("limit-broken", f"The plant broke limits: {counts}. That can make the loss negative.")
    simulated = log.setpoint_columns and "true objective" in log.numbers
    if simulated and (count := total - len(log.counted(log.loss))):
        yield Notice(
            "loss-unknown", f"The loss is unknown in {count:,} of {total:,} cycles, which the mean leaves out."
        )


def _counts(cycles: Mapping[str, int], table: pd.DataFrame) -> str:
    """Such as "A in 3, B in 1 of 20 cycles"; or nothing if every count is zero."""
    each = listing(f"{name} in {count:,}" for name, count in cycles.items() if count)
    return each and f"{each} of {len(table):,} cycles"
