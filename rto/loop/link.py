"""The loop's end of its connection to a plant, real or simulated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rto.loop.cycle import Cycle
from rto.loop.journal import Journal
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


class Link(ABC):
    """A `Plant` is what a user chooses or writes. Its link is what the loop drives, in arrays.

    Each cycle calls `read`, then `send` unless the cycle holds, then `wait`.
    """

    advisory = False  # Whether setpoints go to the operators as advice, and move nothing.
    period: float | None = None  # The time from one cycle to the next, if the plant has a clock of its own.
    interval = 1.0  # The same for signals, which count cycles if it has none.
    length: int | None = None  # The most cycles that it can serve.
    clock: str | None = None  # If the "time" it records is in seconds since 1970: the time zone, or "".
    may_miss = False  # Whether readings can be missing.
    is_watched = False  # Whether samples can be old or late, or operators can intervene. Each read is then observed.
    is_real = False  # Whether it lives outside this program: its future is unknown, and its moves are final.
    journal: Journal | None = None  # Of a real plant's moves, while the run is stored.

    @abstractmethod
    def start(self, conditions: Conditions) -> np.ndarray:
        """Get ready for a run. Returns the setpoints in force, NaN where they are unknown."""

    @abstractmethod
    def read(self, cycle: Cycle) -> None:
        """Set the cycle's readings, and its samples if there are any.

        A watched link also sets the setpoints in force, and leaves an `Observation` in the cycle's context.
        """

    @abstractmethod
    def send(self, cycle: Cycle) -> None:
        """Apply the cycle's setpoints."""

    def read_again(self, cycle: Cycle) -> np.ndarray | None:
        """The samples as they are once the cycle's computing is done, or None if there are none."""
        return None

    def wait(self, cycle: Cycle) -> None:
        """Let the time pass until the next cycle, and record what is known of the truth."""
        return

    def resume(self, first: np.ndarray, last: np.ndarray) -> None:
        """Go on from a stored run, which began with the setpoints `first` and knew `last` to be in force at its end."""
        return

    def stop(self) -> None:
        """The run has ended, in whatever way."""
        return

    def programs(self) -> list[Program]:
        """The problems that define the plant, for telling whether a stored run had the same one."""
        return []

    def identity(self) -> dict[str, Any]:
        """Settings to store in place of the plant's options of the same names."""
        return {}
