"""What a loop needs of a plant, real or simulated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from rto.loop.lifecycle import Part
from solvers.errors import InputError, listing, unknown

if TYPE_CHECKING:
    from rto.loop.problems import Problems
    from rto.loop.stages import Cycle
    from rto.problems.program import Program


@dataclass(frozen=True)
class Conditions:
    """What differs from one run of a loop to the next. `Loop.run` describes each."""

    cycles: int
    seed: int = 0
    noise: float = 1.0
    scenario: Mapping[str, Any] = field(default_factory=dict)
    overrides: Mapping[str, Any] = field(default_factory=dict)
    start: Mapping[str, float] | str | None = None
    implementation_error: bool = False
    warmup: int = 0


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

    # The driver calls the methods below. The simulated plants replace them, to work on arrays alone.

    _interval = 1.0  # The time from one cycle to the next.
    _length: int | None = None  # The most cycles that it can serve.
    _clock: str | None = None  # If the "time" it records is in seconds since 1970: the time zone, or "".

    def _programs(self) -> list[Program]:
        """The problems that define it, for telling whether a stored run had the same plant."""
        return []

    def _start(self, problems: Problems, conditions: Conditions) -> np.ndarray:
        known = self.start(conditions)
        for name in dict(known).keys() - set(problems.setpoints) if known is not None else ():
            raise unknown("setpoint", name, problems.setpoints)
        return np.array([np.nan if known is None else known.get(name, np.nan) for name in problems.setpoints], float)

    def _read(self, cycle: Cycle) -> None:
        """Set the cycle's readings, and its samples if there are any."""
        given, tags = self.read(), cycle.problems.tags
        if not isinstance(given, pd.DataFrame | pd.Series | Mapping):
            raise InputError(f"{type(self).__name__}.read() must return readings by tag; got {type(given).__name__}.")
        table = given if isinstance(given, pd.DataFrame) else pd.DataFrame([dict(given)])
        if len(table.columns) and not table.columns.isin(tags).any():
            found = listing(map(str, table.columns))
            raise InputError(f"{type(self).__name__}.read() gave {found}, but the sensors' tags are {listing(tags)}.")
        samples = (
            table.reindex(columns=list(tags)).apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        )
        samples = np.where(np.isfinite(samples), samples, np.nan)
        cycle.samples = samples if given is table else None
        cycle.readings = samples[-1] if len(samples) else np.full(len(tags), np.nan)
        if (unset := np.isnan(cycle.current)).any():
            cycle.current = np.where(unset, cycle.problems.setpoints_read(cycle.readings), cycle.current)

    def _read_again(self, cycle: Cycle) -> np.ndarray | None:
        """The samples as they are once the cycle's computing is done, or None if there are none."""
        if cycle.samples is None:
            return None
        later = type(cycle)(cycle.number, cycle.current, cycle.problems, self, cycle._record)
        self._read(later)
        return later.samples

    def _send(self, cycle: Cycle) -> None:
        if remark := self.send(dict(zip(cycle.problems.setpoints, cycle.setpoints.tolist(), strict=True))):
            cycle.note(str(remark))
            cycle.record("unreached", 1.0)

    def _wait(self, cycle: Cycle) -> None:
        """Let the time pass until the next cycle, and record what is known of the truth."""
