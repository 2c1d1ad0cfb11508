"""A simulated plant that is at steady state whenever it is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rto.loop.catalog import build
from rto.loop.cycle import FAILED, Cycle
from rto.loop.lifecycle import checked
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant
from rto.loop.plants.faults import Fault
from rto.loop.plants.instruments import Instruments
from rto.loop.plants.truth import Truth
from rto.loop.problems import Problems
from rto.model.sensors import noise_of
from rto.problems.program import Program
from solvers.errors import SolveError


@dataclass(kw_only=True)
class SteadyPlant(Plant):
    """The case's plant, simulated. It settles between one cycle and the next.

    Args:
        faults: `SensorBias` and `SensorFailure` objects.
        autocorrelation: of each sensor's noise from one sample to the next. The variance stays as stated.
    """

    faults: Sequence[Fault | Mapping[str, Any]] = ()
    autocorrelation: float = 0.0

    def prepare(self, problems: Problems) -> None:
        checked("autocorrelation", self.autocorrelation, -1, 1, strict=True)
        self._link = self._simulated(problems)

    def state(self) -> dict[str, Any]:
        return {**super().state(), **self._link.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        own = self._link.state().keys()
        self._link.restore({name: state[name] for name in own})
        super().restore({name: value for name, value in state.items() if name not in own})

    def _simulated(self, problems: Problems) -> SteadyLink:
        return SteadyLink(self, problems, Truth(problems.case))

    def _connect(self, problems: Problems) -> Link:
        return self._link


class SteadyLink(Link):
    """Attributes:
    setpoints, centres: what the controllers were last sent, and the centres of the design's windows.
    """

    memory: ClassVar[tuple[str, ...]] = ("setpoints", "centres")  # The attributes that a stored run keeps.

    def __init__(self, plant: SteadyPlant, problems: Problems, truth: Truth) -> None:
        faults = plant.faults if isinstance(plant.faults, list | tuple) else [plant.faults]
        self._faults = [build("fault", fault, Fault) for fault in faults]
        for fault in self._faults:
            noise_of(problems.sensors).index(fault.tag)
        self._truth, self._sensors, self._autocorrelation = truth, problems.sensors, plant.autocorrelation

    def state(self) -> dict[str, Any]:
        memory = {name: getattr(self, name) for name in self.memory}
        return {**memory, "truth": self._truth.state(), "last": self._instruments.last}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._truth.restore(state["truth"])
        self._instruments.last = state["last"]
        for name in self.memory:
            setattr(self, name, state[name])

    def programs(self) -> list[Program]:
        return [self._truth.economics]

    def start(self, conditions: Conditions) -> np.ndarray:
        return self._begin(conditions, np.arange(conditions.cycles, dtype=float), 1.0)

    def _begin(self, conditions: Conditions, times: np.ndarray, interval: float) -> np.ndarray:
        seed, noise = conditions.seed, conditions.noise
        self._instruments = Instruments(self._sensors, self._faults, seed, noise, self._autocorrelation, interval)
        self._imperfect = conditions.implementation_error
        self.setpoints, self.centres = self._truth.start(conditions, times)
        return self.setpoints

    def read(self, cycle: Cycle) -> None:
        cycle.readings = self._instruments.read(self._truth.outputs[: len(self._sensors)], cycle.number)

    def send(self, cycle: Cycle) -> None:
        self.setpoints = cycle.setpoints
        if self.centres is not None and cycle.optimum is not None:
            self.centres = cycle.optimizer.windows.values(cycle.optimum)

    def wait(self, cycle: Cycle) -> None:
        self._settle(cycle, cycle.number, cycle.number + 1)
        self._truth.record(cycle, self._truth.outputs)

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
