"""A plant's history, played back. The loop advises, and nothing moves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData
from rto.data.playback import Playback, playback
from rto.data.reader import OPTIONS, as_plant_data, read_data
from rto.data.units import unlike_model
from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import counted
from rto.loop.link import Conditions, Link
from rto.loop.observation import Observation
from rto.loop.plant import Plant
from rto.loop.problems import Problems
from rto.model.durations import seconds
from rto.model.sensors import SensorSet, noise_of
from rto.report.files import PathLike
from solvers.errors import InputError, Notice, listing, unknown


@dataclass
class ReplayPlant(Plant):
    """Recorded readings, a cycle every so many rows. Cycles that would move the plant have the status "advice".

    Args:
        data: a historian file, what `read_data` returned, or a DataFrame. Without times, each row is a steady state.
            A mapping gives a file's "path" and the options of `read_data`.
        every: the rows from one cycle to the next, or the time, such as "30min". Compressed tags are first rebuilt
            to a row a scan.
        history: how many past rows a cycle sees, for its steady-state test.
    """

    data: PathLike | PlantData | pd.DataFrame | Mapping[str, Any]
    every: int | str = 1
    history: int = 200

    advisory: ClassVar[bool] = True

    def prepare(self, problems: Problems) -> None:
        counted("history", self.history, 1, 100_000)
        sensors = problems.sensors
        data = _read_file(self.data, sensors) if isinstance(self.data, Mapping) else as_plant_data(self.data, sensors)
        shown = playback(data, sensors)
        self._link = ReplayLink(self, data.table, shown, problems)
        self._warnings = unlike_model(data.units, sensors, problems.case.model) + data.warnings + shown.warnings

    def warnings(self) -> list[Notice]:
        return list(self._warnings)

    def _connect(self, problems: Problems) -> Link:
        return self._link


def _read_file(given: Mapping[str, Any], sensors: SensorSet) -> PlantData:
    options = {key.replace("-", "_"): value for key, value in given.items()}
    for option in options.keys() - {"path", *OPTIONS}:
        raise unknown("option of the data", option, OPTIONS)
    if "path" not in options:
        raise InputError('The data need a path, as in {"path": "export.csv", "decimal": ","}.')
    return read_data(options.pop("path"), sensors=sensors, **options)


def _rows_in(every: int | str, times: pd.Index) -> int:
    """The rows from one cycle to the next. A time is counted in the usual step between rows."""
    if not isinstance(every, str):
        counted("every", every, 1)
        return every
    period = seconds(every, "every")
    if isinstance(times, pd.RangeIndex) or len(times) < 2:  # Each row is a steady state.
        return 1
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(f"The data have no dates by which to count {every}. Give the replay's every= in rows.")
    return max(1, round(period / times.to_series().diff().median().total_seconds()))


class ReplayLink(Link):
    advisory = True

    def __init__(self, plant: ReplayPlant, table: pd.DataFrame, shown: Playback, problems: Problems) -> None:
        self._problems, self._every, self._history = problems, _rows_in(plant.every, shown.table.index), plant.history
        self._shown, self._values = shown, shown.table.to_numpy(float)
        self.is_watched = shown.taken is not None
        # The readings themselves identify the data, wherever they came from.
        readings = table.to_numpy(float) if len(table) == len(shown.table) else self._values
        self._digest = sha256(readings.tobytes()).hexdigest()[:16]
        self.length = len(self._values) // self._every
        if not self.length:
            raise InputError(f"The data have {len(self._values)} rows, fewer than every={plant.every}.")
        times = shown.table.index
        self._is_timed = not isinstance(times, pd.RangeIndex)
        if isinstance(times, pd.DatetimeIndex):
            self.clock = str(times.tz or "")
            times = (times - pd.Timestamp(0, tz=times.tz and "UTC")).total_seconds()
        self._times = np.asarray(times, dtype=float)

    def identity(self) -> dict[str, Any]:
        return {"data": f"sha256:{self._digest}"}

    def start(self, conditions: Conditions) -> np.ndarray:
        plain, names = Conditions(conditions.cycles), ("noise", "scenario", "start", "implementation_error")
        if given := [name for name in names if getattr(conditions, name) != getattr(plain, name)]:
            raise InputError(f"Recorded data cannot be changed by {listing(given)}. That needs a simulated plant.")
        return np.full(len(self._problems.setpoints), np.nan)

    def read(self, cycle: Cycle) -> None:
        end = (cycle.number + 1) * self._every
        cycle.readings = self._values[end - 1]
        if self._is_timed:
            cycle.samples = self._values[max(end - self._history, 0) : end]
            cycle.record("time", self._times[end - 1])
        # Advice was not taken, so moves are measured from where the plant really is.
        cycle.current = cycle.problems.setpoints_read(cycle.readings)
        if (taken := self._shown.taken) is not None:
            times, before = self._shown.times, end - 1 - self._every
            context_of(cycle).observation = Observation(
                time=times[end - 1],
                since=times[before] if before >= 0 else np.nextafter(0, -1),
                sampled=taken[end - 1],
                spacing=times[end - 1] - times[max(end - 2, 0)],
                delays=noise_of(self._problems.sensors).delay,
            )

    def send(self, cycle: Cycle) -> None:
        pass
