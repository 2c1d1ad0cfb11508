"""The protocol of a stage, the cycle that stages pass along, and the simplest stages.

A cycle reads the plant, then calls its stages in this order:

    validation   may drop readings, or hold
    update       sets `cycle.estimates`, and `cycle.fit` or `cycle.covariance`
    adaptation   calls `cycle.optimize`, or `cycle.probe`
    analysis     may change `cycle.setpoints`, or hold

It stops at the first stage that holds, probes or raises `SolveError`. `catalog.py` gives stages their names.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rto.loop.catalog import FULL
from rto.loop.lifecycle import Part
from rto.loop.noise import generator
from rto.loop.uncertainty import Uncertainty
from solvers.errors import SensitivityError
from solvers.newton.active_set import Override
from solvers.solution import Solution

if TYPE_CHECKING:
    from rto.loop.plant import Plant
    from rto.loop.problems import Optimizer, Problems
    from rto.loop.record import Record

IMPLEMENTED, HELD, FAILED, PROBE, ADVICE = "implemented", "held", "failed", "probe", "advice"


class Stage(Part, ABC):
    """One step of a cycle. A new stage implements `step`, and `start` if it remembers anything."""

    _update: ClassVar[str] = "fit"  # The model update that an adaptation stage gets by default.
    _full: ClassVar[Mapping[str, tuple[str, ...]]] = FULL  # And the stages that `full=True` puts around it.
    _guards: ClassVar[bool] = False  # Whether probes pass through this stage too.

    def start(self) -> None:
        """Set the memory as it is before the first cycle. Called before every run."""

    @abstractmethod
    def step(self, cycle: Cycle) -> None:
        """Do this stage's work on the cycle."""


class Cycle:
    """What one cycle knows so far. Replace its arrays; never write into them.

    Attributes:
        number: counts from zero.
        problems: the loop's compiled problems, with the names behind each array.
        readings: in the order of `problems.tags` and in the sensors' units, NaN where missing or dropped.
        samples: the raw samples behind the readings, oldest first, if the plant gives any.
        current: the setpoints under which the readings were taken, in the order of `problems.setpoints`.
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
    _covariance: np.ndarray | None = None
    _uncertainty: Uncertainty | None = None
    _near: Solution | None = None  # A better start for the model's own optimization than its last solution.

    def __init__(self, number: int, current: np.ndarray, problems: Problems, plant: Plant, record: Record) -> None:
        self.number, self.problems, self._plant, self._record = number, problems, plant, record
        self.current = self.setpoints = current

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `estimates`: what a stage has set, or else that of `fit`."""
        if self._covariance is None:
            self._covariance = self.problems.covariance(self.fit, self.readings)
        return self._covariance

    @covariance.setter
    def covariance(self, covariance: np.ndarray) -> None:
        self._covariance = covariance

    @property
    def uncertainty(self) -> Uncertainty:
        """The `covariance` and `sigmas` of the optimal setpoints followed by the objective, and their sources."""
        if self._uncertainty is None:
            if self.optimum is None:
                raise SensitivityError("Nothing was optimized in this cycle, so there is no confidence interval.")
            self._uncertainty = Uncertainty(self, {}, self._covariance)
        return self._uncertainty

    @uncertainty.setter
    def uncertainty(self, uncertainty: Uncertainty) -> None:
        self._uncertainty = uncertainty

    def drop(self, sensor: int, why: str) -> None:
        """Leave out the reading at this position, and record that."""
        tag = self.problems.tags[sensor]
        self.readings, self.fit = self.readings.copy(), None
        self.readings[sensor] = np.nan
        self.note(f"{why}: {tag}.")
        self.record(f"dropped {tag}", 1.0)

    def optimize(self, optimizer: Optimizer | None = None, added: np.ndarray | None = None) -> Solution:
        """Optimize at `estimates`, and propose the result as `setpoints`.

        Args:
            optimizer: a modified problem, in place of the model's own.
            added: the values of that problem's own parameters.
        """
        start = None if optimizer else self._near
        self.optimizer = optimizer = optimizer or self.problems.optimizer
        self.optimum = optimum = optimizer.solve(self.estimates, added, start)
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
        self._record[columns][self.number] = values

    def past(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The setpoints in force and the validated readings of up to `count` earlier cycles, oldest first."""
        return self._record.past(self.number, count)

    def random(self, key: str) -> np.random.Generator:
        """Random numbers that depend on the run's seed, this cycle and the key, and on nothing else."""
        return generator(self._record.seed, f"stage {key}", self.number)


@dataclass
class NoUpdate(Stage):
    """Keep the model's given parameters and disturbances: the optimizer runs without feedback."""

    def step(self, cycle: Cycle) -> None:
        cycle.estimates = given = cycle.problems.given
        cycle.covariance = np.zeros((len(given), len(given)))


@dataclass
class TwoStep(Stage):
    """Optimize the updated model as it is."""

    def step(self, cycle: Cycle) -> None:
        cycle.optimize()


@dataclass
class Monitor(Stage):
    """Optimize nothing: only follow the plant with the model. This suits a case without setpoints."""

    _full: ClassVar[Mapping[str, tuple[str, ...]]] = {**FULL, "analysis": ()}

    def step(self, cycle: Cycle) -> None:
        if len(cycle.setpoints):
            cycle.hold("Monitoring only.")
