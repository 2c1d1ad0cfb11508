"""Turn readings by tag into an array in the sensors' order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from rto.model.names import items
from rto.model.sensors import SensorSet, noise_of
from solvers.errors import InputError, listing


def as_array(sensors: SensorSet, readings: Any) -> np.ndarray:
    """From a dict or Series. NaN, None and an absent tag all mean a missing reading."""
    if isinstance(readings, pd.Series):
        _check_unique(readings.index)
    array, position = np.full(len(sensors), np.nan), noise_of(sensors).position
    for tag, reading in items(readings, "readings"):
        index = position.get(tag) if tag.__class__ is str else None
        if reading.__class__ is not float or math.isinf(reading):
            reading = _number(reading, repr(str(tag)))
        array[noise_of(sensors).index(str(tag)) if index is None else index] = reading
    if np.isnan(array).all():
        raise InputError(f"There are no readings. Give a number for some of {listing(sensors.tags)}.")
    return array


def as_rows(sensors: SensorSet, readings: pd.DataFrame) -> np.ndarray:
    """From a table with a column for each tag: a row for each steady state."""
    _check_unique(readings.columns)
    array = np.full((len(readings), len(sensors)), np.nan)
    for tag, column in readings.items():
        index = noise_of(sensors).index(str(tag))
        array[:, index] = [_number(reading, f"{str(tag)!r} in row {row}") for row, reading in column.items()]
    if np.isnan(array).all():
        raise InputError(f"There are no readings. Give a column of numbers for some of {listing(sensors.tags)}.")
    return array


def _check_unique(tags: pd.Index) -> None:
    if tags.has_duplicates:
        raise InputError(f"The readings have {listing(map(str, tags[tags.duplicated()].unique()))} twice. Keep one.")


def _number(reading: Any, where: str) -> float:
    if reading is None or reading is pd.NA:
        return math.nan
    try:
        if not isinstance(reading, str | bytes | bool | np.bool_) and not math.isinf(converted := float(reading)):
            return converted
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The reading of {where} must be a finite number, or NaN or None if missing; got {reading!r}.")
