"""Plant data as a control system showed them at the time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData
from rto.data.rebuilding import Rebuilt
from rto.data.signals import LAB, SAMPLED
from rto.model.sensors import SensorSet, delay_of
from solvers.errors import Notice


class Playback(NamedTuple):
    """The values on show at each scan.

    Attributes:
        table: a row a scan. Compressed tags are rebuilt, and a laboratory's result stands until the next is reported.
        times: of the rows, in seconds from the first.
        taken: on that clock, when the sample behind each value was taken. None if no tag has separate samples.
    """

    table: pd.DataFrame
    times: np.ndarray
    taken: np.ndarray | None
    warnings: list[Notice]


def playback(data: PlantData, sensors: SensorSet) -> Playback:
    rebuilt = Rebuilt(data, sensors)
    times = rebuilt.signals.times if rebuilt.signals.full_columns == len(sensors) else rebuilt.timeline
    values, taken = zip(*(_shown(rebuilt, tag, times) for tag in sensors.tags), strict=True)
    table = pd.DataFrame(dict(zip(sensors.tags, values, strict=True)), rebuilt.signals.labels(times))
    has_samples = any(storage.kind == LAB for storage in rebuilt.storage.values())
    return Playback(table, times, np.column_stack(taken) if has_samples else None, rebuilt.assumptions())


def _shown(rebuilt: Rebuilt, tag: str, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tag's value at each time, and when that was true of the plant."""
    storage, delay = rebuilt.storage[tag], delay_of(rebuilt.sensors[tag]) * rebuilt.signals.is_timed
    if storage.is_compressed:
        return rebuilt.at(tag, times - delay), times - delay
    signal = rebuilt.stored(tag)
    last = np.searchsorted(signal.times + delay, times + 1e-7, side="right") - 1
    if storage.kind == SAMPLED:
        last[np.diff(last, prepend=-1) == 0] = -1
    return np.append(signal.values, np.nan)[last], np.append(signal.times, np.nan)[last]
