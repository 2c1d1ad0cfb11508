"""A simulated plant that is at steady state whenever it is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rto.loop.catalog import build
from rto.loop.cycle import FAILED, Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant
from rto.loop.plants.console import Console, Episode, Laboratory, RefusedMoves
from rto.loop.plants.faults import Fault, SensorFailure
from rto.loop.plants.instruments import Instruments
from rto.loop.plants.truth import Truth
from rto.loop.problems import Problems
from rto.model.sensors import delay_of, noise_of
from rto.problems.program import Program
from solvers.errors import Notice, SolveError, listing


@dataclass(kw_only=True)
class SteadyPlant(Plant):
    """The case's plant, simulated. It settles between one cycle and the next.

    Args:
        faults: those of sensors (`SensorBias`, `SensorFailure`), and what a control system adds (`Laboratory`,
            `ManualSetpoint`, `OperatorLimit`, `RefusedMoves`, `FrozenLink`).
        autocorrelation: of each sensor's noise from one sample to the next. The variance stays as stated.
    """

    faults: Sequence[Fault | Episode | Mapping[str, Any]] = ()
    autocorrelation: float = 0.0

    def prepare(self, problems: Problems) -> None:
        checked("autocorrelation", self.autocorrelation, -1, 1, strict=True)
        self._link = self._simulated(problems)

    def warnings(self) -> list[Notice]:
        if not (prompt := self._link.not_delayed):
            return []
        words = (
            f"This simulated plant reports {listing(prompt)} at once, though the sensor has a delay. To rehearse that, "
            "add the fault rto.Laboratory, or --fault laboratory:tag=...,every=...,delay=..., in the plant's time unit."
        )
        return [Notice("delay-not-simulated", words)]

    def state(self) -> dict[str, Any]:
        return {**super().state(), **self._link.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        own = self._link.state().keys() & state.keys()
        self._link.restore({name: state[name] for name in own})
        super().restore({name: value for name, value in state.items() if name not in own})

    def _simulated(self, problems: Problems) -> SteadyLink:
        return SteadyLink(self, problems, Truth(problems.case))

    def _connect(self, problems: Problems) -> Link:
        return self._link


class SteadyLink(Link):
    """Attributes:
    setpoints, centres: what the controllers were last sent, and the centres of the design's windows.
    console: the control system, if the plant's faults call for one.
    not_delayed: the tags whose sensor has a delay that is not simulated.
    """

    memory: ClassVar[tuple[str, ...]] = ("setpoints", "centres")  # The attributes that a stored run keeps.

    def __init__(self, plant: SteadyPlant, problems: Problems, truth: Truth) -> None:
        faults = plant.faults if isinstance(plant.faults, list | tuple) else [plant.faults]
        built = [fault if isinstance(fault, Episode) else build("fault", fault, Fault) for fault in faults]
        self._faults = [fault for fault in built if isinstance(fault, Fault)]
        episodes = [episode for episode in built if isinstance(episode, Episode)]
        self.console = Console(episodes, problems) if episodes else None
        self.is_watched = bool(episodes)
        self.may_miss = self.is_watched or any(isinstance(fault, SensorFailure) for fault in built)
        slow = {episode.tag for episode in episodes if isinstance(episode, Laboratory)}
        self.not_delayed = [sensor.tag for sensor in problems.sensors if delay_of(sensor) and sensor.tag not in slow]
        for fault in self._faults:
            noise_of(problems.sensors).index(fault.tag)
        self._truth, self._sensors, self._autocorrelation = truth, problems.sensors, plant.autocorrelation

    def state(self) -> dict[str, Any]:
        memory = {name: getattr(self, name) for name in self.memory}
        if self.console:
            memory["console"] = self.console.state()
        return {**memory, "truth": self._truth.state(), "last": self._instruments.last}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._truth.restore(state["truth"])
        self._instruments.last = state["last"]
        if self.console:
            self.console.restore(state["console"])
        for name in self.memory:
            setattr(self, name, state[name])

    def programs(self) -> list[Program]:
        return [self._truth.economics]

    def start(self, conditions: Conditions) -> np.ndarray:
        return self._begin(conditions, np.arange(conditions.cycles, dtype=float), 1.0)

    def _begin(self, conditions: Conditions, times: np.ndarray, interval: float) -> np.ndarray:
        seed, noise = conditions.seed, conditions.noise
        self._instruments = Instruments(self._sensors, self._faults, seed, noise, self._autocorrelation, interval)
        if self.console:
            self.console.start()
        self._imperfect = conditions.implementation_error
        self.setpoints, self.centres = self._truth.start(conditions, times)
        return self.setpoints

    def read(self, cycle: Cycle) -> None:
        cycle.readings = self._shown(self._truth.outputs[: len(self._sensors)], cycle.number, cycle.number)
        self._observe(cycle, cycle.number, 0.0)

    def send(self, cycle: Cycle) -> None:
        if self.advisory:
            return
        if self.console and self.console.is_in(RefusedMoves, cycle.number * self.interval):
            cycle.record("unreached", 1.0)
            raise PermissionError("The control system refused the move.")
        self.setpoints = cycle.setpoints
        if self.centres is not None and cycle.optimum is not None:
            self.centres = cycle.optimizer.windows.values(cycle.optimum)

    def wait(self, cycle: Cycle) -> None:
        self._operate(cycle)
        self._settle(cycle, cycle.number, cycle.number + 1)
        self._truth.record(cycle, self._truth.outputs)

    def _shown(self, true: np.ndarray, sample: int, time: float) -> np.ndarray:
        readings = self._instruments.read(true, sample)
        return self.console.show(readings, time) if self.console else readings

    def _observe(self, cycle: Cycle, time: float, spacing: float) -> None:
        """Give the cycle what a control system tells besides the readings. The last of those is from `time`."""
        if self.console:
            observation = self.console.observe(cycle.number * self.interval, time, self.interval, spacing)
            context_of(cycle).observation = observation
            self.advisory = bool(len(self.setpoints) and self.console.off(cycle.number * self.interval).all())
            cycle.current = cycle.setpoints = self.setpoints

    def _operate(self, cycle: Cycle) -> None:
        if self.console:
            self.setpoints = self.console.operate(self.setpoints, cycle.number * self.interval)
            cycle.setpoints = cycle.setpoints if self.advisory else self.setpoints

    def _settle(self, cycle: Cycle, time: int, sample: int) -> None:
        """Find the steady state under the inputs at this time, as the controllers will see it at this sample."""
        truth = self._truth
        truth.move_to(time)
        try:
            truth.settle(self._targets(sample), self.centres)
        except SolveError as error:
            cycle.status = FAILED
            cycle.note(f"The plant has no steady state at these setpoints, and keeps its last. {error}")
            self.setpoints, self.centres = cycle.current, truth.centres
            cycle.setpoints = cycle.current
            with suppress(SolveError):
                truth.settle(self._targets(sample), self.centres)

    def _targets(self, sample: int) -> np.ndarray:
        """Controllers hold the readings at the setpoints, so the true values are off by the sensors' errors."""
        if not self._imperfect:
            return self.setpoints
        truth = self._truth
        near = np.zeros(len(self._sensors))
        near[truth.controls] = truth.gains * self.setpoints[truth.controlled] + truth.offsets
        targets = self.setpoints.copy()
        targets[truth.controlled] -= self._instruments.errors(near, sample)[truth.controls] / truth.gains
        return targets
