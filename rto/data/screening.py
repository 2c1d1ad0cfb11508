"""Checks on one signal at a time: range, frozen values and low-pass filtering."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData, count_table, count_warnings
from rto.data.reader import as_plant_data
from rto.model.sensors import Sensors, SensorSet, as_sensor_set
from solvers.errors import InputError

T = TypeVar("T")

FROZEN = 30
_HOLDS = 5  # A signal that holds its value by nature is frozen only after this many of its usual holds.
_ADVICE = {"frozen": "If a tag is rightly constant, give frozen={tag: None}, or sigma=0 for a setpoint."}


def screen(
    data: PlantData | pd.DataFrame,
    sensors: Sensors,
    *,
    frozen: int | Mapping[str, int | None] | None = FROZEN,
    low_pass: str | float | Mapping[str, str | float | None] | None = None,
) -> PlantData:
    """Make missing the readings that are out of range or frozen, and count them.

    Args:
        data: what `read_data` returned, or a DataFrame.
        sensors: the sensors whose tags are kept. Their `range` gives the limits.
        frozen: the fewest equal readings in a row that count as frozen, for all tags or by tag; None for no check.
            It is raised for signals that usually hold their value, such as analyzers. Exact sensors never freeze,
            nor do data without times, whose rows are separate steady states.
        low_pass: the time constant of a first-order filter, for all tags or by tag: a duration such as "5min", or a
            number of readings.
    """
    sensors = as_sensor_set(sensors)
    data = as_plant_data(data, sensors)
    limits, constants = _by_tag(frozen, FROZEN, sensors), _by_tag(low_pass, None, sensors)
    for limit in limits.values():
        if limit is not None and not (isinstance(limit, Real) and not limit < 2):
            raise InputError(f"frozen= must be a number of readings, 2 or more, or None; got {limit!r}.")
    index = data.table.index
    # A wholly constant tag is stuck if others move; if none does, the data are noise-free.
    is_live = any(column.min() < column.max() for _, column in data.table.items())
    can_freeze = is_live and not isinstance(index, pd.RangeIndex)

    table = np.empty((len(sensors), len(index)))
    found: dict[str, Counter[str]] = {}
    for values, sensor in zip(table, sensors, strict=True):
        values[:] = data.table[sensor.tag]
        low, high = sensor.range or (-math.inf, math.inf)
        faults = {"out of range": (values < low) | (values > high)}
        values[faults["out of range"]] = np.nan
        if can_freeze and (limit := limits[sensor.tag]) is not None and (sensor.sigma or sensor.relative):
            faults["frozen"] = _frozen(values, limit)
            values[faults["frozen"]] = np.nan
        if (constant := constants[sensor.tag]) is not None:
            values[:] = _low_pass(pd.Series(values, index), constant)
        found[sensor.tag] = Counter({reason: int(flags.sum()) for reason, flags in faults.items()})

    bad = count_table({tag: counts + Counter(data.bad.loc[tag].to_dict()) for tag, counts in found.items()})
    warnings = (*data.warnings, *count_warnings(count_table(found), _ADVICE))
    return PlantData(pd.DataFrame(table.T, index, sensors.tags, copy=False), bad, data.units, warnings)


def _by_tag(option: T | Mapping[str, T], default: T, sensors: SensorSet) -> dict[str, T]:
    if isinstance(option, Mapping):
        return dict.fromkeys(sensors.tags, default) | {sensors[tag].tag: value for tag, value in option.items()}
    return dict.fromkeys(sensors.tags, option)


def _frozen(values: np.ndarray, limit: int) -> np.ndarray:
    """Which readings belong to a run of equal values that is too long for this signal."""
    flags = np.zeros(len(values), dtype=bool)
    present = ~np.isnan(values)
    if present.any():
        runs = np.diff(np.flatnonzero(np.diff(values[present], prepend=np.nan, append=np.nan)))
        usual = np.quantile(runs, 0.9, method="lower") if len(runs) > 1 else 0
        flags[present] = np.repeat(runs >= max(limit, _HOLDS * usual), runs)
    return flags


def _low_pass(signal: pd.Series, constant: str | float) -> pd.Series:
    """An exponentially weighted mean of the readings so far. Missing readings stay missing."""
    if isinstance(constant, Real) and 0 < constant < math.inf:
        window = signal.ewm(halflife=constant * math.log(2), ignore_na=True)
    elif not isinstance(constant, Real) and pd.to_timedelta(constant, errors="coerce") >= pd.Timedelta("1ms"):
        if not isinstance(signal.index, pd.DatetimeIndex):
            raise InputError("The data have no times, so give low_pass= as a number of readings.")
        halflife = pd.Timedelta(constant).as_unit("us") * math.log(2)
        window = signal.ewm(halflife=halflife, times=signal.index.tz_convert(None) if signal.index.tz else signal.index)
    else:
        raise InputError(f"low_pass= must be a duration such as '5min' or a number of readings; got {constant!r}.")
    return window.mean().where(signal.notna())
