"""Closed-loop runs of a case's designs, on the sweep machinery. All designs meet the same noise."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from rto.batch.engine import run_study
from rto.batch.study import Study
from rto.design import omissions
from rto.loop.cycle import FAILED, Cycle
from rto.loop.driver import Loop
from rto.loop.record import own_columns
from rto.loop.result import log_of
from rto.loop.stages import Stage
from rto.loop.statistics import standard_error
from rto.model.case import Case
from solvers.errors import Notice

LEAST_CYCLES = 10
MOST_CYCLES = 1_000_000
# These runs start at the optimum of a plant that does not change, where never moving cannot be beaten.
_UNTOLD = ("worse-than-fixed", *omissions.KINDS)


@dataclass(frozen=True)
class Run:
    """One closed-loop run.

    Attributes:
        design: a key of the study's cases.
        start: the first setpoints, if not the plant's optimum.
        frozen: whether the setpoints stay as they start, so that only the plant is simulated.
    """

    design: str
    inputs: Mapping[str, Any]
    cycles: int
    seed: int
    warmup: int = 0
    implementation_error: bool = False
    start: Sequence[float] | None = None
    frozen: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """What a run gave after its warm-up, a row a cycle. If it could not start, `reason` says why and all is empty.

    Attributes:
        sent, applied: the setpoints as the optimizer gave them, and as the plant held them.
        optimum: the plant's own best setpoints.
        failed, unreached, exceeded: how many cycles failed, missed a setpoint, or broke a limit.
    """

    losses: np.ndarray = field(default_factory=lambda: np.zeros(0))
    sent: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    applied: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    optimum: np.ndarray = field(default_factory=lambda: np.zeros(0))
    failed: int = 0
    unreached: int = 0
    exceeded: int = 0
    warnings: Sequence[Notice] = ()
    reason: str = ""


class _Steer(Stage):
    """Sends a run's own setpoints, for as long as it asks. The plant gets there from its optimum, on that branch."""

    _run: Run

    def follow(self, run: Run) -> None:
        self._run = run

    def step(self, cycle: Cycle) -> None:
        run = self._run
        if run.start is not None and (run.frozen or cycle.number == 0):
            cycle.probe(np.array(run.start), "The study chose these setpoints.")


class Runs(Study):
    """Keeps each design's loop compiled from one batch of runs to the next."""

    title = "design simulation"

    def __init__(self, cases: Mapping[str, Case], method: str, overrides: Mapping[str, float], noise: float) -> None:
        self.cases, self.method, self.overrides, self.noise = dict(cases), method, dict(overrides), noise
        self.runs: list[Run] = []

    def simulate(self, runs: Sequence[Run], workers: Any, progress: Callable[[int], object] | None) -> list[Trace]:
        if not runs:
            return []
        self.runs = list(runs)
        table = run_study(self, pd.DataFrame({"run": range(len(runs))}), workers=workers, progress=progress).table
        return [_trace(row) for row in table.to_dict("records")]

    def solve(self, point: dict[str, Any]) -> dict[str, Any]:
        run = self.runs[int(point["run"])]
        if run.design not in self._loops:
            self._loops[run.design] = Loop(self.cases[run.design], method=self.method, validation=_Steer())
        loop = self._loops[run.design]
        cast(_Steer, loop.stages[0]).follow(run)
        result = loop.run(
            run.warmup + run.cycles,
            seed=run.seed,
            noise=self.noise,
            scenario=run.inputs,
            overrides=self.overrides,
            start="optimum",
            implementation_error=run.implementation_error,
            warmup=run.warmup,
        )
        table, names = result.table.iloc[run.warmup :], list(result.setpoints.index)
        return {
            "losses": log_of(result).shortfall[run.warmup :].tolist(),
            "sent": table[list(own_columns("setpoint", names))].to_numpy().ravel().tolist(),
            "applied": table[[f"true {name}" for name in names]].to_numpy().ravel().tolist(),
            "optimum": table[[f"optimal {name}" for name in names]].iloc[-1].tolist(),
            "failed": int((table["status"] == FAILED).sum()),
            "unreached": int(table["unreached"].sum()),
            "exceeded": int((table.filter(regex="^violation ") > 0).any(axis=1).sum()),
            "warnings": json.dumps(
                [(warning.kind, warning) for warning in result.warnings if warning.kind not in _UNTOLD]
            ),
        }

    @cached_property
    def _loops(self) -> dict[str, Loop]:
        return {}


def _trace(row: Mapping[Any, Any]) -> Trace:
    if row["status"] == FAILED:
        return Trace(warnings=[Notice("run-failed", row["reason"])], reason=row["reason"])
    losses, sent, applied, optimum = (np.array(row[k], dtype=float) for k in ("losses", "sent", "applied", "optimum"))
    sent, applied = sent.reshape(len(losses), -1), applied.reshape(len(losses), -1)
    failed, unreached, exceeded = (int(row[name]) for name in ("failed", "unreached", "exceeded"))
    warnings = [Notice(kind, words) for kind, words in json.loads(row["warnings"])]
    return Trace(losses, sent, applied, optimum, failed, unreached, exceeded, warnings)


def mean_and_error(losses: np.ndarray) -> tuple[float, float]:
    """The mean of a series and its standard error, leaving out cycles whose loss is unknown."""
    known = losses[np.isfinite(losses)]
    return (float(known.mean()), standard_error(known)) if len(known) else (math.nan, math.nan)


def blend(weights: Sequence[float], traces: Sequence[Trace]) -> np.ndarray:
    """The weighted loss of each cycle. Runs share their noise, so errors must be taken from this, and not added."""
    if any(trace.reason for trace in traces):
        return np.zeros(0)
    return np.asarray(weights) @ np.array([trace.losses for trace in traces])
