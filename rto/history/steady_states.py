"""The steady states of a history: the means of its steady periods, or its rows as they stand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from rto.data.plant_data import PlantData
from rto.data.rebuilding import Rebuilt
from rto.data.steady_periods import steady_periods
from rto.data.steady_state import SteadyStateTest, as_test
from rto.history.compression import compression_errors
from rto.model.sensors import SensorSet
from solvers.errors import InputError, Notice

_MOST_PERIODS = 100_000


class SteadyStates(NamedTuple):
    """The periods and their mean readings, a row each; the warnings so far; and compression's errors, by tag."""

    periods: pd.DataFrame
    means: pd.DataFrame
    warnings: list[Notice]
    errors: Mapping[str, float]


def steady_states(
    data: PlantData, sensors: SensorSet, test: SteadyStateTest | str | None, key_tags: Sequence[str] | None
) -> SteadyStates:
    """Without a test, or without times, each row is a steady state."""
    if test is None or data.table.index.name != "time" or len(data.table) == 1:
        states = _rows(data, sensors)
    else:
        states = _periods(data, sensors, test, key_tags)
    if (count := len(states.means)) > _MOST_PERIODS:
        raise InputError(f"The data hold {count:,} steady states, and the limit is {_MOST_PERIODS:,}. Split them.")
    return states


def _rows(data: PlantData, sensors: SensorSet) -> SteadyStates:
    table, notices = Rebuilt(data, sensors).rows()
    index = table.index.rename("period")
    return SteadyStates(pd.DataFrame(index=index), table.set_axis(index), [*data.warnings, *notices], {})


def _periods(
    data: PlantData, sensors: SensorSet, test: SteadyStateTest | str, key_tags: Sequence[str] | None
) -> SteadyStates:
    if (rows := len(Rebuilt(data, sensors).timeline)) < (window := as_test(test).window):
        raise InputError(
            f"The data have {rows} rows, and the steady-state test needs {window}. If each row is a steady "
            "state, give test=None. Otherwise give the test a shorter window=, or storage= if the tags are compressed."
        )
    found = steady_periods(data, sensors, test=test, key_tags=key_tags)
    if not len(found):
        raise InputError(f"{found.warnings[-1]} If each row is a steady state, give test=None.")
    errors = compression_errors(found, sensors)
    return SteadyStates(found.table.drop(columns="start"), found.means, list(found.warnings), errors)
