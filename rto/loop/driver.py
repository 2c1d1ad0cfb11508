"""The closed loop: read the plant, pass the cycle through its stages, send the setpoints."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np

from rto.case import Case, as_case
from rto.loop.catalog import build, name_of
from rto.loop.parts import checked, counted
from rto.loop.plant import Conditions, Plant
from rto.loop.problems import Optimizer, Problems, value_of
from rto.loop.record import Record
from rto.loop.result import LoopResult
from rto.loop.signals import Schedule
from rto.loop.stages import ADVICE, FAILED, HELD, IMPLEMENTED, Cycle, Stage
from rto.loop.warm import restart
from rto.names import items
from rto.problems.program import Program, number
from solvers.errors import InputError, SolveError, listing

# A stage, its name, or a mapping of "name" and options.
Choice = Stage | str | Mapping[str, Any]

_MOST_CYCLES = 10_000_000


class Loop:
    """A real-time optimizer on a plant. It is compiled once, and each run is independent of those before it.

    Args:
        case: the model, the plant and the sensors.
        method: of estimation, as for `Estimation`.
        validation: stages that judge the readings.
        update: the stage that updates the model, or several in order. By default "fit"; but "none" for modifier
            adaptation, which leaves the parameters alone.
        adaptation: the stage that optimizes.
        analysis: stages that judge or temper the new setpoints.
        plant: what to run on. By default the case's plant, simulated at steady state.
    """

    def __init__(
        self,
        case: Case,
        *,
        method: str = "evm",
        validation: Choice | Sequence[Choice] = (),
        update: Choice | Sequence[Choice] | None = None,
        adaptation: Choice = "two-step",
        analysis: Choice | Sequence[Choice] = (),
        plant: Plant | str | Mapping[str, Any] = "steady",
    ) -> None:
        self.case = as_case(case)
        if update is None:
            first = adaptation[0] if isinstance(adaptation, list | tuple) and adaptation else adaptation
            update = build("adaptation", first, Stage)._update
        chosen = {"validation": validation, "update": update, "adaptation": adaptation, "analysis": analysis}
        self._stages = {
            kind: [copy(build(kind, one, Stage)) for one in (given if isinstance(given, list | tuple) else [given])]
            for kind, given in chosen.items()
        }
        if lacking := [kind for kind in ("update", "adaptation") if not self._stages[kind]]:
            raise InputError(f"A loop needs a stage for {listing(lacking)}.")
        self.stages: list[Stage] = [stage for stages in self._stages.values() for stage in stages]
        self.plant: Plant = copy(build("plant", plant, Plant))
        self._problems = problems = Problems(case, method)
        for part in (self.plant, *self.stages):
            part.prepare(problems)
        held = [value for part in (problems, self.plant, *self.stages) for value in vars(part).values()]
        programs = [value.program if isinstance(value, Optimizer) else value for value in held]
        self._solvers = list({id(p): p.solver for p in programs if isinstance(p, Program)}.values())
        self._anchors = [solver.last for solver in self._solvers]

    def run(
        self,
        cycles: int = 100,
        *,
        seed: int = 0,
        noise: float = 1.0,
        scenario: str | Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
        start: Mapping[str, float] | str | None = None,
        implementation_error: bool = False,
        warmup: int = 0,
        progress: Callable[[int], object] | None = None,
    ) -> LoopResult:
        """Run the loop. A cycle that fails is recorded, and holds the setpoints.

        Args:
            cycles: how many, the warm-up included.
            seed: fixes every random number.
            noise: scales the simulated sensors' noise. The estimator goes on using the stated sigmas.
            scenario: the plant's inputs, which the optimizer is not told: one of the case's by name, or numbers and
                signals (`Step`, `Ramp`, `Wander`, a function of time) by the plant's names.
            overrides: inputs and limits that both the model and the plant take, such as prices. Numbers or signals.
            start: the first setpoints by name, or "optimum" for the plant's. By default, those in its flowsheet.
            implementation_error: whether controllers hold the readings, and not the true values, at the setpoints.
            warmup: how many first cycles the statistics leave out.
            progress: called with the number of cycles done, now and then.
        """
        problems, names = self._problems, self.case.model._names
        if isinstance(start, str) and start != "optimum":
            raise InputError(f'start must be setpoints by name, or "optimum"; got {start!r}.')
        if not (start is None or isinstance(start, str)):
            start = {names.of(names.find(name)): number(name, value) for name, value in items(start, "start")}
        conditions = Conditions(
            cycles=counted("cycles", cycles, 1, _MOST_CYCLES),
            seed=counted("seed", seed),
            noise=checked("noise", noise),
            scenario=self.case._scenario(scenario),
            overrides={k if isinstance(k, str) else names.of(k): v for k, v in items(overrides, "overrides")},
            start=start,
            implementation_error=bool(implementation_error),
            warmup=counted("warmup", warmup, 0, cycles - 1),
        )
        times = self.plant._interval * np.arange(cycles)
        known = Schedule(conditions.overrides, lambda name: value_of(problems.optimizer.program, name), times, seed)
        problems.set(known[0])
        for solver, anchor in zip(self._solvers, self._anchors, strict=True):
            restart(solver, anchor, anchor)
        record = Record(problems, cycles, seed, self.plant._start(problems, conditions))
        for stage in self.stages:
            stage.start()
        began = perf_counter()
        self._cycles(record, known, 0, cycles)
        seconds = perf_counter() - began
        texts = {"status": record.status, "stage": record.stage, "reason": record.reason}
        return LoopResult(self._about(conditions, record), record.columns(0, cycles), texts, seconds)

    def _cycles(self, record: Record, known: Schedule, first: int, end: int) -> None:
        problems, plant = self._problems, self.plant
        steps = [(name_of(stage), stage.step) for stage in self.stages]
        sent, estimates, readings = record[record.setpoints], record[record.estimates], record[record.readings]
        current = sent[first - 1].copy() if first else record.start
        for k in range(first, end):
            if known.changes[k]:
                problems.set(known[k])
            cycle, stage = Cycle(k, current, problems, plant, record), "plant"
            try:
                plant._read(cycle)
                for stage, step in steps:  # noqa: B007
                    step(cycle)
                    if cycle.status is not IMPLEMENTED:
                        break
                if cycle.status is not HELD:
                    decided, stage = "" if cycle.status is IMPLEMENTED else stage, "plant"
                    self._send(cycle)
                    stage = decided
            except (SolveError, OSError) as error:
                cycle.status = FAILED
                cycle.note(str(error))
            if cycle.status is HELD or cycle.status is FAILED:
                cycle.setpoints = current
            plant._wait(cycle)
            sent[k] = current = cycle.setpoints
            seen = cycle.__dict__
            readings[k], estimates[k] = seen.get("readings", np.nan), seen.get("estimates", np.nan)
            record.status[k], record.reason[k] = cycle.status, cycle.reason
            record.stage[k] = stage or ("plant" if cycle.status is FAILED else "")

    def _send(self, cycle: Cycle) -> None:
        """Whatever the stages did, nothing leaves that is not a number within its bounds."""
        setpoints, lower, upper = cycle.setpoints, self._problems.lower, self._problems.upper
        if np.count_nonzero((setpoints >= lower) & (setpoints <= upper)) < len(lower):
            if not np.isfinite(setpoints).all():
                raise SolveError("A stage proposed setpoints that are not finite.")
            cycle.setpoints = np.clip(setpoints, lower, upper)
            if not np.allclose(cycle.setpoints, setpoints, rtol=1e-7):
                cycle.note("The setpoints were cut back to their bounds.")
        self.plant._send(cycle)
        if self.plant.advisory:
            cycle.status = ADVICE

    def _about(self, conditions: Conditions, record: Record) -> dict[str, Any]:
        """What a result needs besides its cycles."""
        problems, model = self._problems, self.case.model
        estimated = zip(record.estimates, [*model._parameters, *model._disturbances], strict=True)
        return {
            "settings": {"case": self.case.description, **vars(conditions)},
            "doubts": [doubt for part in (self.plant, *self.stages) for doubt in part.doubts()],
            "sign": self.case.plant._sign,
            "tags": list(problems.tags),
            "setpoints": list(problems.setpoints),
            "setpoint columns": list(record.setpoints),
            "estimate columns": list(record.estimates),
            "limits": self.case.plant.limits,
            "bounds": {name: [b for b in c.bounds if b is not None] for name, c in estimated if c.is_variable_type()},
        }
