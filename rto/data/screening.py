"""Checks on one signal at a time: range, frozen values and low-pass filtering."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData, count_table, count_warnings, signals_of
from rto.data.reader import as_plant_data
from rto.data.reading import is_shut
from rto.data.recognition import recognize
from rto.data.signals import GAP, LAB, Storage, sigmas_of, stored_cells, with_cells
from rto.model.sensors import Sensor, Sensors, SensorSet, as_sensor_set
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
            It is raised for signals that usually hold their value, such as analyzers. Exact sensors and shut
            lines never freeze, nor do data without times, whose rows are separate steady states.
        low_pass: the time constant of a first-order filter, for all tags or by tag: a duration such as "5min", or a
            number of readings.
    """
    sensors = as_sensor_set(sensors)
    data = as_plant_data(data, sensors)
    limits, constants = _by_tag(frozen, FROZEN, sensors), _by_tag(low_pass, None, sensors)
    for limit in limits.values():
        if limit is not None and not (isinstance(limit, Real) and not limit < 2):
            raise InputError(f"frozen= must be a number of readings, 2 or more, or None; got {limit!r}.")
    signals = signals_of(data)
    storage = recognize(signals, sensors)
    # A wholly constant tag is stuck if others move; if none does, the data are noise-free.
    can_freeze = signals.is_timed and any(column.min() < column.max() for _, column in data.table.items())

    columns, outages = {}, dict(signals.recording.outages)
    found: dict[str, Counter[str]] = {}
    for sensor in sensors:
        tag, column = sensor.tag, data.table[sensor.tag]
        rows, read = stored_cells(column)
        faults = {"out of range": _out_of_range(read, sensor, signals.is_timed)}
        values = _without(read, faults["out of range"])
        if can_freeze and (limit := limits[tag]) is not None and (sensor.sigma or sensor.relative):
            faults["frozen"] = _frozen(values, limit, sensor, storage[tag])
            values = _without(values, faults["frozen"])
        # A filter would smear each laboratory sample over the next ones' time.
        if (constant := constants[tag]) is not None and (storage[tag].kind != LAB or isinstance(low_pass, Mapping)):
            values = _low_pass(pd.Series(values, column.index[rows]), constant).to_numpy()
        columns[tag] = column if values is read else with_cells(column, values)
        found[tag] = Counter({reason: len(places) for reason, places in faults.items()})
        if len(dropped := np.concatenate(list(faults.values()))):
            dropped = dropped if isinstance(rows, slice) else rows[dropped]
            outages[tag] = np.union1d(outages.get(tag, dropped), dropped)

    earlier = data.bad.to_dict("index")
    bad = count_table({tag: counts + Counter(earlier.get(tag, {})) for tag, counts in found.items()})
    warnings = (*data.warnings, *count_warnings(count_table(found), _ADVICE))
    recording = replace(signals.recording, outages=outages, storage=storage)
    return PlantData(pd.DataFrame(columns, data.table.index, copy=False), bad, data.units, warnings, recording)


def _by_tag(option: T | Mapping[str, T], default: T, sensors: SensorSet) -> dict[str, T]:
    if isinstance(option, Mapping):
        return dict.fromkeys(sensors.tags, default) | {sensors[tag].tag: value for tag, value in option.items()}
    return dict.fromkeys(sensors.tags, option)


def _without(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    if len(places):
        values = values.copy()
        values[places] = np.nan
    return values


def _out_of_range(values: np.ndarray, sensor: Sensor, is_timed: bool) -> np.ndarray:
    """The places of readings outside the sensor's range. The noise of a shut line about zero is not."""
    if sensor.range is None:
        return np.zeros(0, dtype=int)
    low, high = sensor.range
    places = np.flatnonzero((values < low) | (values > high))
    if low == 0 and is_timed and len(places):
        noise = 3 * sigmas_of(sensor, np.nan_to_num(values))[places]
        around = np.nanmedian(values[np.clip(places[:, None] + np.arange(-2, 3), 0, len(values) - 1)], axis=1)
        places = places[(np.abs(values[places]) > noise) | (np.abs(around) > noise)]
    return places


def _frozen(values: np.ndarray, limit: int, sensor: Sensor, storage: Storage) -> np.ndarray:
    """The places of readings in a run of equal values that is too long for this signal, unless its line is shut."""
    if not _has_run(~(np.abs(values[1:] - values[:-1]) > 0), limit - 1):
        return np.zeros(0, dtype=int)
    present = np.flatnonzero(~np.isnan(values))
    readings = values[present]
    starts = np.flatnonzero(np.diff(readings, prepend=np.nan))
    runs = np.diff(starts, append=len(readings))
    if not (runs >= limit).any() or (storage.kind == LAB and len(runs) == 1):
        return np.zeros(0, dtype=int)
    if storage.is_compressed:
        longest = GAP * storage.usual_hold / storage.interval
    else:
        longest = _HOLDS * np.quantile(runs, 0.9, method="lower") if len(runs) > 1 else 0
    shut = is_shut(readings[starts], sigmas_of(sensor, readings)[starts], np.quantile(np.abs(readings[starts]), 0.9))
    return present[np.repeat((runs >= max(limit, longest)) & ~shut, runs)]


def _has_run(flags: np.ndarray, length: float) -> bool:
    places, ahead = np.flatnonzero(flags), int(min(length - 1, len(flags)))
    return bool((places[ahead:] - places[: max(len(places) - ahead, 0)] == ahead).any())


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
