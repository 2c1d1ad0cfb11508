"""The plant that a user writes, and the link that drives it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import Part
from rto.loop.link import Conditions, Link
from rto.loop.problems import Problems
from solvers.errors import InputError, listing, unknown


class Plant(Part):
    """The other side of the loop. To connect your own, implement `read` and `send`.

    Either may raise `OSError` or `rto.SolveError`: the cycle is recorded as failed, and the loop goes on.
    """

    # Whether setpoints go to the operators as advice, and move nothing.
    advisory: ClassVar[bool] = False

    def start(self, conditions: Conditions) -> Mapping[str, float] | None:
        """Get ready for a run. Returns the setpoints in force, by name, if they are known."""
        return None

    def read(self) -> Mapping[str, float] | pd.DataFrame:
        """The readings by tag, or recent samples with a column a tag, oldest first. Leave out what is missing."""
        raise NotImplementedError(f"{type(self).__name__} must implement read().")

    def send(self, setpoints: dict[str, float]) -> str | None:
        """Apply setpoints, by name. Returns a sentence for the record if some could not be reached."""
        raise NotImplementedError(f"{type(self).__name__} must implement send().")

    def _connect(self, problems: Problems) -> Link:
        """Called once, after `prepare`. The simulated plants have links of their own, which work on arrays alone."""
        return PlantLink(self, problems)


def link_to(plant: Plant, problems: Problems) -> Link:
    return plant._connect(problems)  # noqa: SLF001


class PlantLink(Link):
    """Drives a plant through its `start`, `read` and `send`, and turns names into arrays and back."""

    def __init__(self, plant: Plant, problems: Problems) -> None:
        self.plant, self.problems = plant, problems

    def start(self, conditions: Conditions) -> np.ndarray:
        known, names = self.plant.start(conditions), self.problems.setpoints
        self.advisory, self.period = self.plant.advisory, getattr(self.plant, "period", None)
        known = {} if known is None else dict(known)
        for name in known.keys() - set(names):
            raise unknown("setpoint", name, names)
        return np.array([known.get(name, np.nan) for name in names], dtype=float)

    def read(self, cycle: Cycle) -> None:
        given, tags, kind = self.plant.read(), self.problems.tags, type(self.plant).__name__
        if not isinstance(given, pd.DataFrame | pd.Series | Mapping):
            raise InputError(f"{kind}.read() must return readings by tag; got {type(given).__name__}.")
        table = given if isinstance(given, pd.DataFrame) else pd.DataFrame([dict(given)])
        if len(table.columns) and not table.columns.isin(tags).any():
            found = listing(map(str, table.columns))
            raise InputError(f"{kind}.read() gave {found}, but the sensors' tags are {listing(tags)}.")
        numeric = table.reindex(columns=list(tags)).apply(pd.to_numeric, errors="coerce")
        samples = numeric.to_numpy(float, na_value=np.nan)
        samples = np.where(np.isfinite(samples), samples, np.nan)
        cycle.samples = samples if given is table else None
        cycle.readings = samples[-1] if len(samples) else np.full(len(tags), np.nan)
        if (unset := np.isnan(cycle.current)).any():
            cycle.current = np.where(unset, self.problems.setpoints_read(cycle.readings), cycle.current)

    def read_again(self, cycle: Cycle) -> np.ndarray | None:
        if cycle.samples is None:
            return None
        later = Cycle(cycle.number, cycle.current, self.problems, self, context_of(cycle).record)
        self.read(later)
        return later.samples

    def send(self, cycle: Cycle) -> None:
        remark = self.plant.send(dict(zip(self.problems.setpoints, cycle.setpoints.tolist(), strict=True)))
        self.advisory = self.plant.advisory
        if remark:
            cycle.note(str(remark))
            cycle.record("unreached", 1.0)
