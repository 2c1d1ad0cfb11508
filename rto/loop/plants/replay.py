"""A plant's history, played back. The loop advises, and nothing moves."""

from __future__ import annotations

from dataclasses import dataclass
from hashlib import sha256
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData
from rto.data.reader import as_plant_data, read_data
from rto.data.units import unlike_model
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import counted
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant
from rto.loop.problems import Problems
from rto.report.files import PathLike
from solvers.errors import InputError, Notice, listing


@dataclass
class ReplayPlant(Plant):
    """Recorded readings, a cycle every so many rows. Cycles that would move the plant have the status "advice".

    Args:
        data: a historian file, what `read_data` returned, or a DataFrame. Without times, each row is a steady state.
        every: the rows from one cycle to the next.
        history: how many past rows a cycle sees, for its steady-state test.
    """

    data: PathLike | PlantData | pd.DataFrame
    every: int = 1
    history: int = 200

    advisory: ClassVar[bool] = True

    def prepare(self, problems: Problems) -> None:
        counted("every", self.every, 1)
        counted("history", self.history, 1, 100_000)
        sensors = problems.sensors
        if isinstance(self.data, PlantData | pd.DataFrame):
            data = as_plant_data(self.data, sensors)
        else:
            data = read_data(self.data, sensors=sensors)
        self._link = ReplayLink(self, data.table, problems)
        self._warnings = unlike_model(data.units, sensors, problems.case.model) + data.warnings

    def warnings(self) -> list[Notice]:
        return list(self._warnings)

    def _connect(self, problems: Problems) -> Link:
        return self._link


class ReplayLink(Link):
    advisory = True

    def __init__(self, plant: ReplayPlant, table: pd.DataFrame, problems: Problems) -> None:
        self._problems, self._every, self._history = problems, plant.every, plant.history
        self._values = table.reindex(columns=list(problems.tags)).to_numpy(float)
        self.length = len(self._values) // plant.every
        if not self.length:
            raise InputError(f"The data have {len(self._values)} rows, fewer than every={plant.every}.")
        times = table.index
        self._is_timed = not isinstance(times, pd.RangeIndex)
        if isinstance(times, pd.DatetimeIndex):
            self.clock = str(times.tz or "")
            times = (times - pd.Timestamp(0, tz=times.tz and "UTC")).total_seconds()
        self._times = np.asarray(times, dtype=float)

    def identity(self) -> dict[str, Any]:
        # The readings themselves identify the data, wherever they came from.
        return {"data": f"sha256:{sha256(self._values.tobytes()).hexdigest()[:16]}"}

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

    def send(self, cycle: Cycle) -> None:
        pass
