"""One run of a loop: its cycles, in batches between which it can be stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from rto.loop.catalog import name_of
from rto.loop.cycle import ADVICE, FAILED, HELD, IMPLEMENTED, PROBE, Cycle
from rto.loop.encoding import decoded, encoded
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant
from rto.loop.problems import Problems, value_of
from rto.loop.record import Record, own_columns
from rto.loop.result import LoopResult
from rto.loop.signals import Schedule
from rto.loop.stages import Stage, traits_of
from rto.loop.store import Store
from rto.loop.warm_starts import WarmStarts
from solvers.discrete.choice import Chosen
from solvers.errors import InputError, SolveError
from solvers.solution import Solution

_BATCH = 0.1  # Seconds between reports of progress.
_CHECKPOINT = 1.0  # Seconds of work that a kill can lose, besides the batch in hand.


@dataclass(frozen=True, eq=False)
class LoopParts:
    """A compiled loop, as a run and the rest of the package need it."""

    problems: Problems
    plant: Plant
    link: Link
    stages: Mapping[str, list[Stage]]  # By kind, in the order of a cycle.
    starts: WarmStarts


class Run:
    def __init__(self, parts: LoopParts, conditions: Conditions) -> None:
        problems, link, starts = parts.problems, parts.link, parts.starts
        self.problems, self.plant, self.link, self.starts = problems, parts.plant, link, starts
        self.stages = stages = [stage for group in parts.stages.values() for stage in group]
        self.done, self.seconds = 0, 0.0
        times, economics = link.interval * np.arange(conditions.cycles), problems.optimizer.program
        self.known = Schedule(conditions.overrides, lambda name: value_of(economics, name), times, conditions.seed)
        problems.set(self.known[0])
        start = conditions.start if isinstance(conditions.start, Mapping) else {}
        for name, lower, upper in zip(problems.setpoints, problems.lower, problems.upper, strict=True):
            if name in start and not lower - 1e-7 * abs(lower) <= start[name] <= upper + 1e-7 * abs(upper):
                raise InputError(
                    f"start puts {name} at {start[name]:g}, outside its bounds of {lower:g} and {upper:g}."
                )
        problems.is_noisy = conditions.noise > 0
        starts.reset()
        self.record = record = Record(conditions.cycles)
        record.seed, record.start = conditions.seed, link.start(conditions)
        record.setpoints = own_columns("setpoint", problems.setpoints)
        record.estimates = own_columns("estimated", problems.estimated)
        record.readings = tuple(f"reading {tag}" for tag in problems.tags)
        for stage in stages:
            stage.start()

    def resume(self, store: Store, head: Mapping[str, Any]) -> None:
        with store.reading():
            store.fill(self.record, head)
            self.done, self.seconds = head["cycles"], head["seconds"]
            self.problems.set(self.known[self.done - 1])
            self.record.start, starts, *memories = decoded(head["memory"], self.starts.problems)
            self.starts.restore(starts)
            for part, memory in zip((self.plant, *self.stages), memories, strict=True):
                part.restore(memory)

    def finish(
        self, about: Mapping[str, Any], store: Store | None, progress: Callable[[int], object] | None
    ) -> LoopResult:
        total, size, stored_at = self.record.cycles, 1, -np.inf
        while self.done < total:
            end, began = min(self.done + size, total), perf_counter()
            self._cycles(self.done, end)
            taken = perf_counter() - began
            self.done, self.seconds = end, self.seconds + taken
            size = 2 * size if taken < _BATCH / 2 else max(1, int(size * _BATCH / taken))
            if store and (end == total or self.seconds - stored_at >= _CHECKPOINT):
                memory = [self.record.start, self.starts.state(), *(p.state() for p in (self.plant, *self.stages))]
                store.write(about, self.record, end, self.seconds, encoded(memory, self.starts.problems))
                stored_at = self.seconds
            if progress:
                progress(end)
        return LoopResult(about, *self.record.contents(0, total), self.seconds)

    def _cycles(self, first: int, end: int) -> None:
        problems, link, record, changes = self.problems, self.link, self.record, self.known.changes
        steps = [(name_of(stage), stage.step) for stage in self.stages]
        sent, estimates, readings = record[record.setpoints], record[record.estimates], record[record.readings]
        doubtful = problems.has_choices or problems.optimizer.program.curves
        current = sent[first - 1].copy() if first else record.start
        for k in range(first, end):
            if changes[k]:
                problems.set(self.known[k])
            cycle, stage = Cycle(k, current, problems, link, record), "plant"
            try:
                link.read(cycle)
                if problems.has_choices:
                    problems.follow_choice(cycle.current)
                for stage, step in steps:  # noqa: B007
                    step(cycle)
                    if cycle.status is not IMPLEMENTED:
                        break
                if cycle.optimum is not None and doubtful:
                    _note_doubts(cycle, cycle.optimum)
                if cycle.status is PROBE:
                    stage = self._guard(cycle) or stage
                if cycle.status is not HELD:
                    decided, stage = "" if cycle.status is IMPLEMENTED else stage, "plant"
                    self._send(cycle)
                    stage = decided
            except (SolveError, OSError, np.linalg.LinAlgError) as error:
                cycle.status = FAILED
                cycle.note(str(error) or type(error).__name__)
            if cycle.status is HELD or cycle.status is FAILED:
                cycle.setpoints = current
            link.wait(cycle)
            sent[k] = current = cycle.setpoints
            # A cycle that ended early has neither.
            readings[k], estimates[k] = getattr(cycle, "readings", np.nan), getattr(cycle, "estimates", np.nan)
            record.status[k], record.reason[k] = cycle.status, cycle.reason
            record.stage[k] = stage or ("plant" if cycle.status is FAILED else "")

    def _guard(self, cycle: Cycle) -> str:
        """A probe skips results analysis, but not the stages that protect the plant. Returns the one that held it."""
        for stage in self.stages:
            if traits_of(stage).guards:
                stage.step(cycle)
                if cycle.status is HELD:
                    return name_of(stage)
        return ""

    def _send(self, cycle: Cycle) -> None:
        """Whatever the stages did, nothing leaves that is not a number within its bounds."""
        setpoints, lower, upper = cycle.setpoints, self.problems.lower, self.problems.upper
        if np.count_nonzero((setpoints > lower) & (setpoints < upper)) < len(lower):
            if not np.isfinite(setpoints).all():
                raise SolveError("A stage proposed setpoints that are not finite.")
            cycle.setpoints = np.clip(setpoints, lower, upper)
            if (np.abs(cycle.setpoints - setpoints) > 1e-7 * np.abs(setpoints)).any():
                cycle.note("The setpoints were cut back to their bounds.")
        if self.problems.has_choices and (cycle.setpoints[self.problems.is_whole] % 1).any():
            raise SolveError("A stage proposed a fraction for a setpoint that takes whole numbers.")
        self.link.send(cycle)
        if self.link.advisory:
            cycle.status = ADVICE


def _note_doubts(cycle: Cycle, optimum: Solution) -> None:
    """Record an optimum that uses a curve outside its points, or whose choice of whole numbers is not proved."""
    doubts = optimum.doubts() if isinstance(optimum, Chosen) else []
    for doubt in (*doubts, *cycle.optimizer.program.outside_curves(optimum)):
        cycle.note(doubt)
        cycle.record(doubt.kind.replace("-", " "), 1.0)
