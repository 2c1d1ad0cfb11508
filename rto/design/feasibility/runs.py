"""Lost profit against execution period and against noise, in the simulated loop (Koninckx 1988, 5.5)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rto.batch.engine import run_study
from rto.batch.study import Study
from rto.design.feasibility.gain import Gain
from rto.design.inputs import in_plant
from rto.design.simulation import mean_and_error
from rto.loop.cycle import FAILED, HELD, Cycle
from rto.loop.driver import Loop
from rto.loop.noise import generator
from rto.loop.result import log_of
from rto.loop.stages import Stage
from rto.model.case import Case

_WARMUP = 5
_AGES = (np.arange(2000) + 0.5) / 2000


@dataclass(frozen=True)
class Run:
    """Attributes:
    period: from one execution to the next. Infinite for the fixed policy, and zero if the inputs stay nominal.
    noise: a factor on the sensors' noise.
    """

    period: float = 0.0
    noise: float = 1.0


def staleness(period: float, delay: float, time_constant: float) -> float:
    """The mean square change of a wandering input since the setpoints' data were read, over its variance."""
    memory = np.exp(-(delay + period * _AGES) / time_constant)
    # The correlation of two uniform variables whose normal parents have that correlation.
    return float(2 * (1 - 6 / np.pi * np.arcsin(memory / 2)).mean())


class _Pace(Stage):
    """Lets the optimizer execute in every cycle or every other, or sends the fixed policy in its place."""

    _every: int
    _policy: np.ndarray | None

    def follow(self, every: int, policy: np.ndarray | None) -> None:
        self._every, self._policy = every, policy

    def step(self, cycle: Cycle) -> None:
        if cycle.number == 0:
            self._first = cycle.current
        if self._policy is not None:
            cycle.probe(self._first * self._policy[cycle.number], "The fixed policy.")
        elif (cycle.number + 1) % self._every:
            cycle.hold("Between executions.")


class Runs(Study):
    """All runs meet the same random numbers.

    The plant is solved twice a period, however long that is: when the optimizer reads it, and at a random time while
    the setpoints from that reading are in force. Only the second counts towards the loss.

    Attributes:
        varied: the plant's name for each input that it shares with the model.
    """

    title = "feasibility simulation"

    def __init__(
        self, case: Case, gain: Gain, options: Mapping[str, Any], timing: tuple[float, float], cycles: int, seed: int
    ) -> None:
        self.case, self.options, self.cycles, self.seed = case, dict(options), cycles, seed
        self.time_constant, self.delay = timing
        self.overrides, self.ranges, self.ratios = dict(gain.optimum.overrides), dict(gain.ranges), dict(gain.ratios)
        self.nominal = dict(zip(gain.names, gain.nominal.tolist(), strict=True))
        self.varied = {name: theirs for name in gain.names if (theirs := in_plant(case, name))}
        self.runs: list[Run] = []

    def simulate(self, runs: Sequence[Run], workers: Any, progress: Callable[[int], object] | None) -> pd.DataFrame:
        """A row for each run."""
        self.runs = list(runs)
        table = run_study(self, pd.DataFrame({"run": range(len(runs))}), workers=workers, progress=progress).table
        figures = table.reindex(columns=["simulated_loss", "standard_error", "held", "exceeded"])
        remarks = table.reindex(columns=["remarks"])["remarks"]
        return figures.assign(reason=remarks.where(table["status"] != FAILED, table["reason"])).reset_index(drop=True)

    def solve(self, point: dict[str, Any]) -> dict[str, Any]:
        run = self.runs[int(point["run"])]
        every = 2 if 0 < run.period < math.inf else 1
        steps = every * (_WARMUP + self.cycles)
        paths = self._paths(run.period, steps) if run.period else {}
        policy = None
        if run.period == math.inf:
            followed = [self.ratios.get(name, "") for name in self.case.design.setpoints or ()]
            policy = np.array([paths[n] / self.nominal[n] if n in paths else np.ones(steps) for n in followed]).T
        cast(_Pace, self._loop.stages[0]).follow(every, policy)
        # What the loop does not estimate, such as a price, the optimizer is told as it was at the reading.
        told = {name: np.roll(path, 1) for name, path in paths.items() if name not in self.case.updates}
        result = self._loop.run(
            steps,
            seed=self.seed,
            noise=run.noise,
            scenario={self.varied[name]: _signal(path) for name, path in paths.items()},
            overrides={**self.overrides, **{name: _signal(path) for name, path in told.items()}},
            start="optimum",
        )
        table = result.table.iloc[every * _WARMUP + every - 1 :: every]
        mean, error = mean_and_error(log_of(result).shortfall[table.index])
        failed = table[(table["status"] == FAILED) | table["loss"].isna() | table["unreached"]]
        remarks = f"{len(failed)} of {len(table)} cycles went wrong. {failed['reason'].iloc[0]}" if len(failed) else ""
        return {
            "simulated_loss": mean,
            "standard_error": error,
            "held": float((table["status"] == HELD).mean()),
            "exceeded": float((table.filter(regex="^violation ") > 0).any(axis=1).mean()),
            "remarks": remarks,
        }

    def _paths(self, period: float, steps: int) -> dict[str, np.ndarray]:
        """Each input at each step. It starts nominal, and then wanders evenly over its range."""
        if period == math.inf:
            return {name: self._spread(name, self._normals(name, steps)) for name in self.varied}
        readings = period * np.arange(steps // 2)
        ages = self.delay + period * generator(self.seed, "ages", 0).random(len(readings))
        times = np.column_stack([readings, readings + ages]).ravel()
        order = np.argsort(times, kind="stable")
        memory, paths = np.exp(-np.diff(times[order]) / self.time_constant), {}
        for name in self.varied:
            normals = self._normals(name, steps)
            for k, kept in enumerate(memory, start=1):
                normals[k] = kept * normals[k - 1] + math.sqrt(1 - kept**2) * normals[k]
            paths[name] = self._spread(name, normals[np.argsort(order)])
        return paths

    def _normals(self, name: str, steps: int) -> np.ndarray:
        return generator(self.seed, f"input {name}", 0).standard_normal(steps)

    def _spread(self, name: str, normals: np.ndarray) -> np.ndarray:
        low, high = self.ranges[name]
        return np.append(self.nominal[name], low + (high - low) * ndtr(normals[1:]))

    @cached_property
    def _loop(self) -> Loop:
        return Loop(self.case, validation=_Pace(), **self.options)


def _signal(path: np.ndarray) -> Callable[[float], float]:
    return lambda step: float(path[int(step)])
