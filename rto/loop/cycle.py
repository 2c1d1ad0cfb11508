"""One pass of the loop: what its stages know, and what they decide."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rto.loop.noise import generator
from rto.loop.observation import Observation
from rto.loop.problems import Optimizer, Problems
from rto.loop.record import Record
from rto.loop.uncertainty import Uncertainty, propagated
from solvers.errors import SensitivityError
from solvers.newton.active_set import Override
from solvers.solution import Solution

IMPLEMENTED, HELD, FAILED, PROBE, ADVICE = "implemented", "held", "failed", "probe", "advice"


class Cycle:
    """What one cycle knows so far. Replace its arrays; never write into them.

    Attributes:
        number: counts from zero.
        problems: the loop's compiled problems, with the names behind each array.
        readings: in the order of `problems.tags` and in the sensors' units, NaN where missing or dropped.
        samples: the raw samples behind the readings, oldest first, if the plant gives any.
        current: the setpoints in force, in the order of `problems.setpoints`. A move starts from these.
        fit: the solution of `problems.fit`, if the estimates came from one.
        estimates: the parameters, then the disturbances, in the order of `problems.estimated`.
        optimizer, optimum: the problem that was optimized, and its solution.
        setpoints: what will be sent.
        status: "implemented" until a stage decides otherwise.
    """

    fit: Solution | None = None
    samples: np.ndarray | None = None
    readings: np.ndarray
    estimates: np.ndarray
    optimizer: Optimizer
    optimum: Solution | None = None
    status = IMPLEMENTED
    reason = ""

    def __init__(self, number: int, current: np.ndarray, problems: Problems, plant: PlantSide, record: Record) -> None:
        self.number, self.problems = number, problems
        self._context = CycleContext(plant, record)
        self.current = self.setpoints = current

    @property
    def operating_point(self) -> np.ndarray:
        """The setpoints under which the readings were taken: `current`, unless a sample came late.

        A late sample comes with the other readings of its own time, so that the cycle sees one steady state.
        """
        earlier = self._context.earlier
        return self.current if earlier is None else earlier.setpoints

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `estimates`: what a stage has set, or else that of `fit`."""
        if self._context.covariance is None:
            self._context.covariance = self.problems.covariance(self.fit, self.readings)
        return self._context.covariance

    @covariance.setter
    def covariance(self, covariance: np.ndarray) -> None:
        self._context.covariance = covariance

    @property
    def uncertainty(self) -> Uncertainty:
        """The `covariance` and `sigmas` of the optimal setpoints followed by the objective, and their sources."""
        if self._context.uncertainty is None:
            if self.optimum is None:
                raise SensitivityError("Nothing was optimized in this cycle, so there is no confidence interval.")
            self._context.uncertainty = propagated(self, {}, self._context.covariance)
        return self._context.uncertainty

    @uncertainty.setter
    def uncertainty(self, uncertainty: Uncertainty) -> None:
        self._context.uncertainty = uncertainty

    def drop(self, sensor: int, why: str) -> None:
        """Leave out the reading at this position, and record that."""
        tag = self.problems.tags[sensor]
        self.readings, self.fit = self.readings.copy(), None
        self.readings[sensor] = np.nan
        self.note(f"{why}: {tag}.")
        self.record(f"dropped {tag}", 1.0)
        self._context.dropped = [*self._context.dropped, (tag, why)]

    def optimize(self, optimizer: Optimizer | None = None, added: np.ndarray | None = None) -> Solution:
        """Optimize at `estimates`, and propose the result as `setpoints`.

        Args:
            optimizer: a modified problem, in place of the model's own.
            added: the values of that problem's own parameters.
        """
        start = None if optimizer else self._context.near
        self.optimizer = optimizer = optimizer or self.problems.optimizer
        earlier = self._context.earlier
        estimates = self.estimates if earlier is None else self.estimates + earlier.change
        self.optimum = optimum = optimizer.solve(estimates, added, start)
        self.setpoints = optimizer.setpoints.values(optimum)
        return optimum

    def reoptimize(self, bounds: Mapping[int, float]) -> None:
        """Solve this cycle's optimization again with other bounds, by entry, and propose the result."""
        assert self.optimum is not None
        if before := self.optimum.active.bounds.override:
            bounds = {**dict(zip(before.entries.tolist(), before.values.tolist(), strict=True)), **bounds}
        solver = self.optimizer.program.solver
        self.optimum = solver.solve(self.optimum.p, start=self.optimum, override=Override.of(bounds))
        self.setpoints = self.optimizer.setpoints.values(self.optimum)

    def hold(self, reason: str) -> None:
        """End the cycle after this stage, and leave the setpoints as they are."""
        self.status = HELD
        self.note(reason)

    def probe(self, setpoints: np.ndarray, reason: str) -> None:
        """End the cycle after this stage, and send these setpoints with no analysis but move limits and steadiness.

        A probe is a cycle like any other, so its lost profit counts. The next cycle reads its effect.
        """
        self.status, self.setpoints = PROBE, setpoints
        self.note(reason)

    def note(self, text: str) -> None:
        """Add a sentence to this cycle's `reason`."""
        self.reason = f"{self.reason} {text}" if self.reason else text

    def record(self, columns: str | tuple[str, ...], values: Any) -> None:
        """Put a number in a column of the table, or an array in several. Other cycles show NaN there."""
        record = self._context.record
        record[columns][self.number - record.first] = values

    def past(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The operating points and the validated readings of up to `count` earlier cycles, oldest first."""
        return self._context.record.past(self.number, count)

    def random(self, key: str) -> np.random.Generator:
        """Random numbers that depend on the run's seed, this cycle and the key, and on nothing else."""
        return generator(self._context.record.seed, f"stage {key}", self.number)


class PlantSide(Protocol):
    """What a stage may ask of the plant. Every `Link` gives it."""

    advisory: bool
    period: float | None

    def read_again(self, cycle: Cycle) -> np.ndarray | None: ...


@dataclass(frozen=True)
class EarlierState:
    """The steady state to which a cycle's readings belong, if that is not the present one."""

    setpoints: np.ndarray
    change: np.ndarray  # In each estimated quantity since then, as far as the readings show it.


@dataclass(slots=True)
class CycleContext:
    """A cycle as the built-in stages and plants need it, beyond what a user's stage sees."""

    plant: PlantSide
    record: Record
    covariance: np.ndarray | None = None  # Of the estimates, once a stage has set it or asked for it.
    uncertainty: Uncertainty | None = None  # Likewise, of the optimum.
    near: Solution | None = None  # A better start for the model's own optimization than its last solution.
    observation: Observation | None = None
    window: tuple[np.ndarray, np.ndarray] | None = None  # The least and most that a watched plant may be sent.
    earlier: EarlierState | None = None
    best: np.ndarray | None = None  # The setpoints of a recorded "expected gain", if they are not the optimum's.
    dropped: Sequence[tuple[str, str]] = ()  # Each tag, and why.
    # For an update that follows the plant in time: each late sample's cycle, sensor and value; and how many cycles late
    # one may yet come.
    late: Sequence[tuple[int, int, float]] = ()
    lateness: int = 0


def context_of(cycle: Cycle) -> CycleContext:
    return cycle._context  # noqa: SLF001
