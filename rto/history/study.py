"""Reconcile, or estimate from, each steady period of a plant's history."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.data.files import Source
from rto.data.plant_data import PlantData
from rto.data.screening import FROZEN, screen
from rto.data.steady_state import SteadyStateTest
from rto.data.units import unlike_model
from rto.fitting.estimation import BOX_DRAPER, Estimation
from rto.fitting.problem import fit_of, keeping_readings, options_of
from rto.fitting.reconciliation import Reconciliation
from rto.history.compression import allowing_for
from rto.history.estimated import EstimatedHistory
from rto.history.mismatch import Mismatch
from rto.history.record import Period, Pooled, record
from rto.history.result import HistoryResult
from rto.history.steady_states import SteadyStates, steady_states
from rto.model.names import Reference
from solvers.errors import InputError, Notice, SolveError

_MOST_POOLED = 20_000  # Variables in the estimation from all periods at once.

LowPass = str | float | Mapping[str, str | float | None] | None


def fit_history(
    problem: Reconciliation | Estimation,
    data: PlantData | Source,
    *,
    overrides: Mapping[Reference, float] | None = None,
    test: SteadyStateTest | str | None = "drift",
    key_tags: Sequence[str] | None = None,
    frozen: int | Mapping[str, int | None] | None = FROZEN,
    progress: Callable[[int, int], None] | None = None,
    low_pass: LowPass = None,
) -> HistoryResult:
    """Screen plant data, find the steady periods, and solve a problem for the mean readings of each.

    A period that fails is recorded, and the rest go on. `SolveError` is raised only if they all fail.

    Args:
        problem: a `Reconciliation` or an `Estimation`.
        data: a file or a DataFrame; or what `read_data` returned, if it needs options.
        overrides: as for the problem's `solve`, in every period.
        test, key_tags: as for `steady_periods`. With `test=None`, or without times, each row is a steady state.
        frozen, low_pass: as for `screen`.
        progress: called after each period with the number done and the total.
    """
    _check(problem)
    fit_of(problem).apply(overrides)  # A wrong name is no fault of any period.
    data, (periods, means, warnings, errors) = prepared(problem, data, test, key_tags, frozen, low_pass)
    problem, widened = allowing_for(errors, problem)
    mismatch, records, latest = Mismatch(problem, overrides), [], None
    for label, row in zip(means.index, means.to_numpy().tolist(), strict=True):
        readings = dict(zip(means.columns, row, strict=True))
        try:
            result = problem.solve(readings, overrides)
            records.append(record(result))
            latest = result
        except (InputError, SolveError) as error:
            records.append(Period(error=error))
        else:
            mismatch.examine(label, readings, result)
        if progress:
            progress(len(records), len(means))
    if latest is None:
        first = records[0].error
        kind = InputError if all(isinstance(period.error, InputError) for period in records) else SolveError
        raise first if len(records) == 1 else kind(f"All {len(records)} periods failed. The first: {first}")
    found = data, periods, means, records, latest, mismatch.findings(), warnings + widened
    if isinstance(problem, Estimation):
        return EstimatedHistory(*found, pooled=_pool(problem, means, records, latest, overrides))
    return HistoryResult(*found)


def prepared(
    problem: Reconciliation | Estimation,
    data: PlantData | Source,
    test: SteadyStateTest | str | None,
    key_tags: Sequence[str] | None,
    frozen: int | Mapping[str, int | None] | None,
    low_pass: LowPass,
) -> tuple[PlantData, SteadyStates]:
    """The screened data, and their steady states."""
    data = screen(data, problem.sensors, frozen=frozen, low_pass=low_pass)
    states = steady_states(data, problem.sensors, test, key_tags)
    units = unlike_model(data.units, problem.sensors, problem.flowsheet)
    return data, states._replace(warnings=units + states.warnings)


def _check(problem: object) -> None:
    if not isinstance(problem, Reconciliation | Estimation):
        raise InputError(f"Expected an rto.Reconciliation or an rto.Estimation, got {type(problem).__name__}.")
    if isinstance(problem, Estimation):
        if not problem.flowsheet.parameters:
            raise InputError("The flowsheet has no parameters to estimate. Declare some, or reconcile instead.")
        if problem.method == BOX_DRAPER or options_of(problem).scale_sigmas:
            raise InputError(
                "Box-Draper and scale_sigmas= estimate the sigmas, which takes many steady states at once. "
                "Use problem.solve(rto.steady_periods(data, sensors).means)."
            )


def _pool(problem: Estimation, means: pd.DataFrame, records: list[Period], latest: Any, overrides: Any) -> Pooled:
    """One set of parameters for all the periods, from the readings that each period's own test let stand."""
    solved = [i for i, period in enumerate(records) if not period.error]
    if len(solved) == 1:
        return Pooled(latest.parameters, latest.covariance, [], latest)
    if problem.method == "back-substitution":
        covariance = sum(records[i].covariance for i in solved) / len(solved) ** 2
        parameters = np.mean([records[i].parameters for i in solved], axis=0)
        names = problem.flowsheet.parameters
        return Pooled(pd.Series(parameters, names), pd.DataFrame(covariance, names, names), [])
    kept = solved[-max(2, _MOST_POOLED // fit_of(problem).nlp.n) :]
    notes = []
    if len(kept) < len(solved):
        notes.append(Notice("latest-periods", f"The overall estimate uses the latest {len(kept):,} periods."))
    readings = means.iloc[kept].mask(np.array([records[i].status == "gross error" for i in kept]))
    # A drift between periods must not cost any more readings.
    together = keeping_readings(problem)
    try:
        result = together.solve(readings, overrides)
        notes += [
            warning for warning in result.warnings if warning.kind in ("undetermined", "held", "plateau", "nonlinear")
        ]
        if stopped := [name for name in result.at_bounds if name in problem.flowsheet.parameters]:
            notes.append(Notice("on-bound", f"The overall estimate is on a bound: {', '.join(stopped)}."))
        if result.p_value < options_of(problem).alpha:
            words = (
                f"No one set of parameters fits all the periods (p = {result.p_value:.2g}), so the overall estimate "
                "is less certain than its standard errors say."
            )
            notes.append(Notice("periods-disagree", words))
        return Pooled(result.parameters, result.covariance, notes, result)
    except (InputError, SolveError) as error:
        failure = Notice("no-overall-estimate", f"No overall estimate. {error}")
        return Pooled(latest.parameters * np.nan, latest.covariance * np.nan, [failure])
