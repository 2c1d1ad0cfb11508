"""The plant that a user writes, and the link that drives it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import ClassVar

import numpy as np
import pandas as pd

from rto.data.reading import Reading
from rto.loop.cycle import Cycle, context_of
from rto.loop.in_force import SetpointsInForce
from rto.loop.journal import APPLIED, UNKNOWN
from rto.loop.lifecycle import Part
from rto.loop.link import Conditions, Link
from rto.loop.observation import Observation
from rto.loop.problems import Problems
from rto.loop.snapshot import Snapshot, as_snapshot, by_setpoint, in_seconds, told_in, usable
from rto.model.case import Case
from rto.model.sensors import Sensor, SensorSet, noise_of
from solvers.errors import InputError, listing

_JUST_NOW = 60.0  # Seconds by which a sample may be older than a run's first read, and still count.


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
        """The readings by tag, or recent samples with a column a tag, oldest first. Leave out what is missing.

        A `Snapshot` can also give qualities, time stamps, the setpoints in force, their states, limits and prices.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement read().")

    def send(self, setpoints: dict[str, float]) -> str | None:
        """Apply setpoints, by name. Returns a sentence for the record if some were refused or not reached."""
        raise NotImplementedError(f"{type(self).__name__} must implement send().")

    def _more_sensors(self, problems: Problems) -> list[Sensor]:
        return []

    def _connect(self, problems: Problems) -> Link:
        """Called once, after `prepare`. The simulated plants have links of their own, which work on arrays alone."""
        return PlantLink(self, problems)


def problems_for(plant: Plant, case: Case, method: str) -> Problems:
    """The case's problems. If its sensors leave an input undetermined, what else the plant can tell is added."""
    problems = Problems(case, method)
    if not problems.blind or not (added := plant._more_sensors(problems)):  # noqa: SLF001
        return problems
    sensors = SensorSet([*case.sensors, *added], case.sensors.correlation)
    return Problems(case.with_design(replace(case.design, sensors=sensors)), method)


def link_to(plant: Plant, problems: Problems) -> Link:
    return plant._connect(problems)  # noqa: SLF001


class PlantLink(Link):
    """Drives a plant through its `start`, `read` and `send`, and turns names into arrays and back."""

    is_real = is_watched = may_miss = True

    def __init__(self, plant: Plant, problems: Problems) -> None:
        self.plant, self.problems = plant, problems
        self.delays = noise_of(problems.sensors).delay  # From each sample to its stamp.

    def start(self, conditions: Conditions) -> np.ndarray:
        known = self.plant.start(conditions)
        self.advisory, self.period = self.plant.advisory, getattr(self.plant, "period", None)
        first = by_setpoint({} if known is None else dict(known), self.problems.setpoints, np.nan)
        self.in_force = SetpointsInForce(self.problems, first)
        self._last_read = math.nan
        return first

    def resume(self, first: np.ndarray, last: np.ndarray) -> None:
        now = self.in_force.values
        # A simulator with a memory gives its first setpoints again, and only then is restored.
        remembered = np.isnan(now) | ((now == first) & bool(self.plant.state()))
        self.in_force = SetpointsInForce(self.problems, np.where(remembered, last, now))

    def read(self, cycle: Cycle) -> None:
        cycle.current = commanded = self.in_force.values
        snapshot = self._snapshot()
        cycle.readings, cycle.samples = self._readings(snapshot), self._samples(snapshot.samples)
        self._find_setpoints(cycle, snapshot)
        observation = context_of(cycle).observation = self._observation(snapshot, commanded)
        if (differs := np.abs(cycle.current - commanded) > 1e-6 * np.abs(commanded)).any():
            observation.settled = observation.time  # Nobody knows just when they changed.
            names = self.problems.setpoints
            found = (
                f"{names[i]} is at {cycle.current[i]:.6g}, not {commanded[i]:.6g}" for i in np.flatnonzero(differs)
            )
            cycle.note(f"In force: {listing(found)}.")

    def read_again(self, cycle: Cycle) -> np.ndarray | None:
        return None if cycle.samples is None else self._samples(self._snapshot().samples)

    def send(self, cycle: Cycle) -> None:
        if not self.advisory:
            self._move(cycle, self.movable(cycle))
        elif self.plant.advisory:  # Such a plant shows the advice. Any other is switched off, and is sent nothing.
            self._report(cycle, self.plant.send(self.movable(cycle)))

    def movable(self, cycle: Cycle) -> dict[str, float]:
        """The new values of the setpoints that are on."""
        observation = context_of(cycle).observation
        assert observation is not None and observation.off is not None
        proposed = zip(self.problems.setpoints, cycle.setpoints.tolist(), observation.off, strict=True)
        return {name: value for name, value, is_off in proposed if not is_off}

    def _move(self, cycle: Cycle, setpoints: dict[str, float]) -> None:
        if self.journal:
            self.journal.sending(cycle.number, self._by_name(cycle.current), setpoints)
        remark = self.plant.send(dict(setpoints))
        if self.journal:
            self.journal.sent(dict.fromkeys(setpoints, f"{UNKNOWN}: {remark}" if remark else APPLIED))
        if not remark:
            self.in_force.accept(cycle.setpoints)
        self._report(cycle, remark)

    def _report(self, cycle: Cycle, remark: str | None) -> None:
        if remark:
            cycle.note(str(remark))
            cycle.record("unreached", 1.0)

    def _snapshot(self) -> Snapshot:
        return as_snapshot(self.plant.read(), type(self.plant).__name__)

    def _readings(self, snapshot: Snapshot) -> np.ndarray:
        given, tags = snapshot.readings, self.problems.tags
        if given and not any(tag in given for tag in tags):
            kind, found = type(self.plant).__name__, listing(map(str, given))
            raise InputError(f"{kind}.read() gave {found}, but the sensors' tags are {listing(tags)}.")
        return np.array([usable(given.get(tag)) for tag in tags])

    def _samples(self, table: pd.DataFrame | None) -> np.ndarray | None:
        if table is None:
            return None
        table = table.reindex(columns=list(self.problems.tags))
        if any(kind.kind != "f" for kind in set(table.dtypes)):
            table = table.apply(pd.to_numeric, errors="coerce")
        samples = table.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(samples), samples, np.nan)

    def _find_setpoints(self, cycle: Cycle, snapshot: Snapshot) -> None:
        names = self.problems.setpoints
        stated = by_setpoint(snapshot.setpoints, names, np.nan)
        shown = self.in_force.update(stated, cycle.readings)
        cycle.current = cycle.setpoints = self.in_force.values
        unread = [
            name for name, value in zip(names, stated, strict=True) if name in snapshot.setpoints and np.isnan(value)
        ]
        if unread:
            cycle.hold(f"The setpoint in force cannot be read: {listing(unread)}.")
            return
        if self.journal and self.journal.is_open:
            cycle.note(self.journal.settle(self._by_name(shown)))
        if jumped := [name for name, doubt in zip(names, self.in_force.unconfirmed, strict=True) if doubt]:
            cycle.hold(f"The reading of {listing(jumped)} has left its setpoint. One more reading must confirm that.")

    def _observation(self, snapshot: Snapshot, commanded: np.ndarray) -> Observation:
        names, now = self.problems.setpoints, in_seconds(time.time() if snapshot.time is None else snapshot.time)
        since, self._last_read = self._last_read, now
        if not since < now:  # Where the plant was before the first read, nobody knows.
            is_in_seconds = snapshot.time is None or isinstance(snapshot.time, datetime)
            since = np.nextafter(now - _JUST_NOW * is_in_seconds, -np.inf)
        readings = map(snapshot.readings.get, self.problems.tags)
        stamps = [in_seconds(reading.time) if isinstance(reading, Reading) else math.nan for reading in readings]
        states = snapshot.on if isinstance(snapshot.on, Mapping) else dict.fromkeys(names, snapshot.on)
        off = ~(np.abs(by_setpoint(states, names, 1.0)) > 0)
        is_switched_off = bool(names) and bool(off.all())
        self.advisory = self.plant.advisory or is_switched_off
        return Observation(
            time=now,
            since=since,
            spacing=_spacing(snapshot.samples),
            sampled=np.array(stamps) - self.delays,
            delays=self.delays,
            commanded=commanded,
            off=off & (not is_switched_off),
            told=told_in(snapshot),
        )

    def _by_name(self, setpoints: np.ndarray) -> dict[str, float]:
        return dict(zip(self.problems.setpoints, setpoints.tolist(), strict=True))


def _spacing(samples: pd.DataFrame | None) -> float:
    if samples is None or len(samples) < 2 or not isinstance(samples.index, pd.DatetimeIndex):
        return 0.0
    return (samples.index[-1] - samples.index[0]).total_seconds() / (len(samples) - 1)
