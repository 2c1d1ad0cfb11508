"""A simulated plant that takes time to settle, and whose signals are sampled."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rto.loop.cycle import FAILED, Cycle
from rto.loop.lifecycle import by_name, checked, counted
from rto.loop.link import Conditions
from rto.loop.plants.steady import SteadyLink, SteadyPlant
from rto.loop.plants.truth import Truth
from rto.loop.problems import Problems
from solvers.errors import InputError, SolveError

_MOST_SAMPLES = 50_000_000


@dataclass(kw_only=True)
class LaggedPlant(SteadyPlant):
    """The case's plant between two first-order lags. All times, the signals' and faults' too, share one unit.

    The controllers bring each setpoint in with a lag. At every sample the flowsheet is solved for the values reached
    and the present disturbances, so a swing unit takes up the balance at once. The readings follow that state with a
    second lag. A cycle's loss is the mean over its samples, and its violations are the worst.

    Args:
        period: the time from one cycle to the next: a whole number of intervals, as is `delay`.
        interval: the time between samples.
        lag: the controllers' time constant: one for all, or by setpoint.
        sensor_lag: the readings' time constant: one for all, or by tag.
        delay: the time that a cycle takes from reading the plant to sending the setpoints.
        history: how many past samples a cycle sees.
        faults, autocorrelation: as for `SteadyPlant`.
    """

    period: float = 60.0
    interval: float = 1.0
    lag: float | Mapping[str, float] = 10.0
    sensor_lag: float | Mapping[str, float] = 0.0
    delay: float = 0.0
    history: int = 200

    def _simulated(self, problems: Problems) -> LaggedLink:
        return LaggedLink(self, problems, Truth(problems.case))


class LaggedLink(SteadyLink):
    """Attributes:
    reached: the setpoints as far as the controllers have brought them in.
    sensed: the measured quantities, after the sensors' lags and before their errors.
    time: how many samples have passed.
    samples: the latest readings, oldest first.
    """

    memory = (*SteadyLink.memory, "reached", "sensed", "time", "samples")

    def __init__(self, plant: LaggedPlant, problems: Problems, truth: Truth) -> None:
        self._step = checked("interval", plant.interval, strict=True)  # The time between samples.
        self.period = self.interval = checked("period", plant.period, self._step)
        self._samples = self._whole("period", plant.period)
        self._late = self._whole("delay", checked("delay", plant.delay, 0, plant.period))
        self._history = counted("history", plant.history, 1, 100_000)
        with np.errstate(divide="ignore"):
            self._slow = np.exp(-self._step / by_name("lag", plant.lag, problems.setpoints, 0.0))
            self._stale = np.exp(-self._step / by_name("sensor_lag", plant.sensor_lag, problems.tags, 0.0))
        super().__init__(plant, problems, truth)
        self._objective = len(problems.tags) + len(problems.setpoints)

    def _whole(self, name: str, time: float) -> int:
        if not math.isclose(count := time / self._step, round(count), rel_tol=1e-6):
            raise InputError(f"{name} must be a whole number of intervals of {self._step:g}; got {time:g}.")
        return round(count)

    def start(self, conditions: Conditions) -> np.ndarray:
        if (count := conditions.cycles * self._samples) > _MOST_SAMPLES:
            raise InputError(f"This run has {count:,} samples; the most is {_MOST_SAMPLES:,}. Lengthen the interval.")
        self.reached = self._begin(conditions, np.round(self._step * np.arange(count), 9), self._step)
        self._instruments.origin = self._history
        self.sensed, self.time = self._truth.outputs[: len(self._sensors)], 0
        # The plant was steady before the run.
        self.samples = np.array([self._sample(time) for time in range(-self._history, 0)])
        return self.reached

    def read(self, cycle: Cycle) -> None:
        self._outputs: list[np.ndarray] = []
        self._best: list[float] = []
        cycle.samples, cycle.readings = self.samples, self.samples[-1]
        self._observe(cycle, round((self.time - 1) * self._step, 9), self._step)

    def read_again(self, cycle: Cycle) -> np.ndarray | None:
        self._advance(cycle, self._late)
        return self.samples

    def send(self, cycle: Cycle) -> None:
        self._advance(cycle, self._late)
        super().send(cycle)

    def wait(self, cycle: Cycle) -> None:
        self._operate(cycle)
        self._advance(cycle, self._samples)
        outputs, at = np.array(self._outputs), self._objective
        summary = outputs[-1].copy()
        summary[at] = outputs[:, at].mean()
        limits = outputs[:, at + 1 :].reshape(len(outputs), 3, -1)
        worst = np.maximum(limits[:, 0] - limits[:, 1], limits[:, 1] - limits[:, 2]).argmax(axis=0)
        summary[at + 1 :] = limits[worst, :, np.arange(len(worst))].T.ravel()
        self._truth.record(cycle, summary, float(np.mean(self._best)))
        cycle.record("time", cycle.number * self.interval)

    def tick(self) -> np.ndarray:
        """Let one interval pass outside any loop, and return the readings."""
        self._truth.follow(self.time)
        return self._next_sample()

    def _next_sample(self) -> np.ndarray:
        truth, targets = self._truth, self._targets(self._history + self.time)
        if self.reached is not targets:
            gap = self._slow * (self.reached - targets)
            self.reached = targets if (np.abs(gap) <= 1e-9 * truth.sigmas).all() else targets + gap
        with suppress(SolveError):  # Its outputs are then NaN.
            truth.settle(self.reached, self.centres)
        true = truth.outputs[: len(self._sensors)]
        self.sensed = true + self._stale * np.nan_to_num(self.sensed - true)
        self.time += 1
        return self._sample(self.time - 1)

    def _sample(self, time: int) -> np.ndarray:
        """The readings, this many samples into the run."""
        return self._shown(self.sensed, self._history + time, round(time * self._step, 9))

    def _advance(self, cycle: Cycle, until: int) -> None:
        """Run on until this many samples into the cycle."""
        truth, new = self._truth, []
        for time in range(self.time, cycle.number * self._samples + until):
            truth.move_to(time)
            new.append(self._next_sample())
            self._outputs.append(truth.outputs)
            self._best.append(truth.best[len(self.setpoints)])
        if new:
            self.samples = np.vstack([self.samples, new])[-self._history :]
        if until == self._samples and np.isnan([outputs[self._objective] for outputs in self._outputs]).any():
            cycle.status, cycle.setpoints, self.setpoints = FAILED, cycle.current, cycle.current
            cycle.note("The plant had no solution during this period, and returns to its last setpoints.")
