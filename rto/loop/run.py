"""One run of a loop: its cycles, in batches between which it can be stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from rto.loop.cycle import ADVICE, FAILED, HELD, IMPLEMENTED, PROBE, Cycle, context_of
from rto.loop.encoding import decoded, encoded
from rto.loop.journal import Journal
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant
from rto.loop.problems import Problems, value_of
from rto.loop.record import Record, own_columns
from rto.loop.result import LoopResult
from rto.loop.safeguards.pipeline import Pipeline
from rto.loop.signals import Overrides
from rto.loop.stages import Stage, traits_of
from rto.loop.store import Store
from rto.loop.warm_starts import WarmStarts
from solvers.discrete.choice import Chosen
from solvers.errors import InputError, SolveError
from solvers.solution import Solution

_BATCH = 0.1  # Seconds between reports of progress.
_CHECKPOINT = 1.0  # Seconds of work that a kill can lose, besides the batch in hand. No move of a real plant is lost.


@dataclass(frozen=True, eq=False)
class LoopParts:
    """A compiled loop, as a run and the rest of the package need it."""

    problems: Problems
    plant: Plant
    link: Link
    stages: Mapping[str, list[Stage]]  # By kind, in the order of a cycle.
    pipeline: Pipeline
    starts: WarmStarts


class Run:
    """Args:
    is_endless: whether it goes on after `conditions.cycles`, which is then how many cycles the record has room for.
        Nor does it end when a stage refuses what the plant gave it: that cycle fails.

    Attributes:
        done: how many cycles have run.
        latest: the last of them.
    """

    latest: Cycle

    def __init__(self, parts: LoopParts, conditions: Conditions, *, is_endless: bool = False) -> None:
        problems, link, pipeline = parts.problems, parts.link, parts.pipeline
        self.problems, self.link, self.pipeline, self.starts = problems, link, pipeline, parts.starts
        stages = [stage for group in parts.stages.values() for stage in group]
        self._remembering = (parts.plant, *stages)
        self._steps = [(name, _failing(stage) if is_endless else stage.step) for name, stage in pipeline.steps]
        self._guards = [
            step for step, (_, stage) in zip(self._steps, pipeline.steps, strict=True) if traits_of(stage).guards
        ]
        self._may_doubt = problems.has_choices or problems.optimizer.program.curves
        self.done, self.seconds = 0, 0.0
        self.known = Overrides(
            conditions.overrides,
            partial(value_of, problems.optimizer.program),
            count=None if is_endless else conditions.cycles,
            interval=link.interval,
            seed=conditions.seed,
            is_real=link.is_real,
        )
        if pipeline.operators:
            pipeline.operators.planned = self.known.__getitem__
        problems.set(self.known.planned[0])
        _check_start(problems, conditions)
        problems.is_noisy = conditions.noise > 0
        self.starts.reset()
        pipeline.starts.reset()
        self.record = _empty_record(problems, conditions)
        link.journal = None
        self.record.start = link.start(conditions)
        for stage in (*stages, *pipeline.safeguards):
            stage.start()

    def memory(self) -> Any:
        """All that the next cycle needs, as JSON."""
        memory = [self.record.start, self.starts.state(), *(part.state() for part in self._remembering)]
        if safeguards := self.pipeline.safeguards:
            memory.append([self.pipeline.starts.state(), *(stage.state() for stage in safeguards)])
        return encoded(memory, self.starts.problems)

    def recall(self, memory: Sequence[Any]) -> None:
        self.record.start, starts, *memories = decoded(memory, self.starts.problems)
        self.starts.restore(starts)
        if len(memories) > len(self._remembering):  # Version 1 had no safeguards.
            starts, *states = memories.pop()
            self.pipeline.starts.restore(starts)
            for stage, state in zip(self.pipeline.safeguards, states, strict=True):
                stage.restore(state)
        for part, state in zip(self._remembering, memories, strict=True):
            part.restore(state)

    def resume(self, store: Store, head: Mapping[str, Any]) -> None:
        with store.reading():
            store.recheck(head, self.record, self.advance)
            store.fill(self.record, head)
            self.done, self.seconds = head["cycles"], head["seconds"]
            self.problems.set(self.known.planned[self.done - 1])
            self.recall(head["memory"])
            self.link.resume(self.record.start, self._last_in_force(store))

    def finish(
        self, about: Mapping[str, Any], store: Store | None, progress: Callable[[int], object] | None
    ) -> LoopResult:
        total, size, stored_at = self.record.cycles, 1, -np.inf
        if store and self.link.is_real:
            self.link.journal = Journal(store.folder)
        self.starts.expect(total - self.done)
        while self.done < total:
            began = perf_counter()
            self.advance(min(size, total - self.done))
            taken = perf_counter() - began
            self.seconds += taken
            if not self.link.is_real:
                size = 2 * size if taken < _BATCH / 2 else max(1, int(size * _BATCH / taken))
            has_moved = self.link.is_real and self.latest.status not in (HELD, ADVICE)
            if store and (self.done == total or has_moved or self.seconds - stored_at >= _CHECKPOINT):
                store.write(about, self.record, self.done, self.seconds, self.memory())
                stored_at = self.seconds
            if progress:
                progress(self.done)
        return LoopResult(about, *self.record.contents(0, total), self.seconds)

    def advance(self, count: int) -> None:
        """Run this many cycles."""
        problems, link, record = self.problems, self.link, self.record
        sent, estimates, readings = record[record.setpoints], record[record.estimates], record[record.readings]
        first = self.done - record.first
        last = sent[first - 1].copy() if first else record.start
        for row in range(first, first + count):
            # On a watched plant, a safeguard sets the overrides together with the operators' own.
            if not link.is_watched and self.known.changes[row]:
                problems.set(self.known[row])
            cycle = Cycle(record.first + row, last, problems, link, record)
            stage = self._decide(cycle)
            if cycle.status is HELD or cycle.status is FAILED:
                cycle.setpoints = last if link.advisory else cycle.current  # Advice stands until there is new.
            link.wait(cycle)
            sent[row] = last = cycle.setpoints
            # A cycle that ended early has neither.
            readings[row], estimates[row] = getattr(cycle, "readings", np.nan), getattr(cycle, "estimates", np.nan)
            record.status[row], record.reason[row] = cycle.status, cycle.reason
            record.stage[row] = stage or ("plant" if cycle.status is FAILED else "")
        self.done, self.latest = self.done + count, cycle

    def _decide(self, cycle: Cycle) -> str:
        """Read, pass the cycle through its stages, and send. Returns the name of the stage that ended it early."""
        stage = "plant"
        try:
            self.link.read(cycle)
            if self.link.is_watched:
                cycle.record(self.record.in_force, cycle.current)
            for name, step in self._steps:
                if cycle.status is not IMPLEMENTED:
                    break
                stage = name
                step(cycle)
            if cycle.optimum is not None and (self._may_doubt or cycle.optimum.active.bounds.has_margins):
                _note_doubts(cycle, cycle.optimum)
            if cycle.status is PROBE:
                stage = self._guard(cycle) or stage
            if cycle.status is not HELD:
                decided, stage = "" if cycle.status is IMPLEMENTED else stage, "plant"
                self._send(cycle)
                stage = "plant" if cycle.status is HELD else decided
        except (SolveError, OSError, np.linalg.LinAlgError) as error:
            cycle.status = FAILED
            cycle.note(str(error) or type(error).__name__)
        return stage

    def _guard(self, cycle: Cycle) -> str:
        """A probe skips results analysis, but not the stages that protect the plant. Returns the one that held it."""
        for name, step in self._guards:
            step(cycle)
            if cycle.status is HELD:
                return name
        return ""

    def _send(self, cycle: Cycle) -> None:
        """Whatever the stages did, nothing leaves that is not a number within its bounds."""
        setpoints = cycle.setpoints
        lower, upper = context_of(cycle).window or (self.problems.lower, self.problems.upper)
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

    def _last_in_force(self, store: Store) -> np.ndarray:
        """The setpoints after the last stored cycle, as far as the store knows them."""
        record, row = self.record, self.done - 1
        sent = record[record.setpoints][row]
        if self.link.is_real and (move := Journal(store.folder).last) and move["cycle"] > row:
            return np.full(len(sent), np.nan)
        unreached = "unreached" in record and record["unreached"][row] == 1
        if record.in_force in record and (unreached or record.status[row] not in (IMPLEMENTED, PROBE)):
            return record[record.in_force][row]
        return sent


def _failing(stage: Stage) -> Callable[[Cycle], None]:
    """The stage's step, in which bad input fails the cycle only. The plant's next data may be sound again."""

    def step(cycle: Cycle) -> None:
        try:
            stage.step(cycle)
        except InputError as error:
            raise SolveError(str(error)) from error

    return step


def _note_doubts(cycle: Cycle, optimum: Solution) -> None:
    """Record an optimum at the edge of a formula's range, or whose choice of whole numbers is not proved."""
    doubts = optimum.doubts() if isinstance(optimum, Chosen) else []
    for doubt in (*doubts, *cycle.optimizer.program.at_edges(optimum)):
        cycle.note(doubt)
        cycle.record(doubt.kind.replace("-", " "), 1.0)


def _check_start(problems: Problems, conditions: Conditions) -> None:
    start = conditions.start if isinstance(conditions.start, Mapping) else {}
    for name, lower, upper in zip(problems.setpoints, problems.lower, problems.upper, strict=True):
        if name in start and not lower - 1e-7 * abs(lower) <= start[name] <= upper + 1e-7 * abs(upper):
            raise InputError(f"start puts {name} at {start[name]:g}, outside its bounds of {lower:g} and {upper:g}.")


def _empty_record(problems: Problems, conditions: Conditions) -> Record:
    record = Record(conditions.cycles)
    record.seed = conditions.seed
    record.setpoints = own_columns("setpoint", problems.setpoints)
    record.estimates = own_columns("estimated", problems.estimated)
    record.readings = tuple(f"reading {tag}" for tag in problems.tags)
    record.in_force = tuple(f"in force {name}" for name in problems.setpoints)
    record.sampled_at = tuple(f"sampled at {name}" for name in problems.setpoints)
    return record
