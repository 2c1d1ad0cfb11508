"""Every reason to doubt a finished run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from rto.loop.cycle import FAILED, HELD
from rto.loop.log import RunLog
from rto.loop.record import TOO_NARROW
from rto.loop.uncertainty import Z95
from rto.report.result import as_notice
from rto.report.text import amount
from solvers.errors import Notice, listing

_MISSED = 0.15  # The share of cycles in which a 95 % band may miss.
_FLAGGED = {
    "balances open": "the readings broke the model's linear balances. A meter is biased or one of those equations is "
    "wrong, so do not trust the estimates",
    "meter believed": "a meter was believed against the model. Check it: if it has failed, the plant is off its "
    "optimum, and may be off specification",
    "back off capped": "the back-off was less than asked for, as all of it would have halved a setpoint",
    "outside curve": "the optimum used a curve outside its points",
    "undefined on bound": "the optimum was kept just off a bound on which the model is undefined",
    "choice not proved": "the choice of whole numbers was not proved to be the best",
}
_NEGLIGIBLE = 1e-5  # Of the optimal objective.


def run_warnings(log: RunLog) -> list[Notice]:
    counted = log.table.iloc[log.warmup :]
    from_the_parts = map(as_notice, log.about.get("warnings", ()))
    checks = (_of_the_cycles, _of_the_fits, _of_the_plant, _of_the_profit, _of_the_bands)
    return [*from_the_parts, *(notice for check in checks for notice in check(log, counted))]


def _of_the_cycles(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    if log.cycles < log.settings["cycles"]:
        yield Notice("stopped-early", f"The run stopped after {log.cycles:,} of {log.settings['cycles']:,} cycles.")
    if len(failed := table[table.status == FAILED]):
        first = f"The first, cycle {failed.index[0]}: {failed.reason.iloc[0]}"
        yield Notice("failed", f"{len(failed):,} of {len(table):,} cycles failed, and held the setpoints. {first}")
    # An optimizer that found no move worth making has done its job.
    if len(table) and table.status.isin([HELD, FAILED]).all() and "expected gain" not in table:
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
    for column, what in _FLAGGED.items():
        if column in table and (count := int(table[column].sum())):
            words = f"In {count:,} of {len(table):,} cycles {what}. The reason column says more."
            yield Notice(column.replace(" ", "-"), words)
    if "misfit" in table and (count := int(table.misfit.sum())):
        yield Notice(
            "misfit",
            f"In {count:,} of {len(table):,} cycles the readings contradicted the model, as they had from the start, "
            "so only the gross errors that began later could be found. The model's structure, the sigmas or several "
            'meters are wrong. The adaptation "auto" allows for a wrong structure.',
        )


def _of_the_plant(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    total = len(table)
    if count := int(table.unreached.sum()):
        yield Notice("unreached", f"The plant could not reach its setpoints in {count:,} of {total:,} cycles.")
    if counts := _counts(log.violations.iloc[log.warmup :].gt(0).sum().to_dict(), table):
        yield Notice("limit-broken", f"The plant broke limits: {counts}. No profit from that counts as a gain.")
    simulated = log.setpoint_columns and "true objective" in log.numbers
    if simulated and (count := total - len(log.counted(log.loss))):
        yield Notice(
            "loss-unknown", f"The loss is unknown in {count:,} of {total:,} cycles, which the mean leaves out."
        )


def _of_the_profit(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    """Never moving is no rival where it breaks limits that the run keeps."""
    known = ~np.isnan(log.loss + log.fixed_loss)
    known[: log.warmup] = False
    if not known.any() or log.fixed_off_specification[known].sum() > log.off_specification[known].sum():
        return
    loss, fixed = log.loss[known].mean(), log.fixed_loss[known].mean()
    if loss - fixed > _NEGLIGIBLE * np.abs(log.numbers["optimal objective"][known]).mean():
        units = log.labels.objective_units
        fixed = fixed if abs(fixed) > 1e-6 * abs(loss) else 0.0
        yield Notice(
            "worse-than-fixed",
            f"This run did worse than never moving: it lost {amount(loss, units)} on average, and the first setpoints "
            f"would have lost {amount(fixed, units)}.",
        )


def _of_the_bands(log: RunLog, table: pd.DataFrame) -> Iterator[Notice]:
    """A simulated plant's optimum is known, so the bands are checked against it. Elsewhere the misfit must tell."""
    if "sigma objective" not in table or not len(table := table[table["sigma objective"].notna()]):
        return
    if "optimal objective" in table:
        missed = {name: _missed(table, name) for name in (*log.setpoint_columns, "objective")}
        # A short run misses by chance more often.
        allowed = max(_MISSED * len(table), 2)
        if counts := _counts({name: count for name, count in missed.items() if count > allowed}, table):
            yield Notice("bands-miss", f"The 95 % bands do not hold. They missed the plant's optimum: {counts}.")
    elif TOO_NARROW in table and (count := int(table[TOO_NARROW].sum())) > _MISSED * len(table):
        yield Notice(
            "bands-miss",
            f"The 95 % bands do not hold: they take the model's structure as right, and in {count:,} of {len(table):,} "
            'cycles it was seen not to be. Those of the adaptation "auto" allow for that.',
        )


def _missed(table: pd.DataFrame, name: str) -> int:
    computed, sigma, optimal = (table[f"{kind} {name}"] for kind in ("computed", "sigma", "optimal"))
    return int(((computed - optimal).abs() > Z95 * sigma + 1e-6 * optimal.abs() + 1e-12).sum())


def _counts(cycles: Mapping[str, int], table: pd.DataFrame) -> str:
    """Such as "A in 3, B in 1 of 20 cycles"; or nothing if every count is zero."""
    each = listing(f"{name} in {count:,}" for name, count in cycles.items() if count)
    return each and f"{each} of {len(table):,} cycles"
