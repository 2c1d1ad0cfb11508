"""A loop that runs on a live plant without end, in constant memory.

Its folder holds:

    moves.jsonl            the journal of moves
    memory.json            what the stages have learned
    cycles-2026-03-02.csv  a row for each of that day's cycles
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rto.loop.analysis.moves import MoveLimit
from rto.loop.driver import Loop, parts_of
from rto.loop.encoding import described
from rto.loop.journal import Journal
from rto.loop.link import Conditions
from rto.loop.run import LoopParts, Run
from rto.loop.screening.steady_state import SteadyState
from rto.loop.store import Store
from rto.online.link import OpcUaLink
from rto.online.logbook import Logbook
from rto.online.memory import Memory, Unusable
from rto.online.status import Status, Watch
from solvers.errors import InputError, Notice

_ROOM = 1000  # Cycles in the record. When it is full, the older half goes.


class Service:
    """Attributes:
    status: how things stand after the latest cycle. It is replaced whole, so any thread may read it.
    """

    status: Status

    def __init__(self, loop: Loop, folder: Path, *, overrides: Mapping[str, Any], seed: int = 0) -> None:
        self._parts, self._folder = parts_of(loop), folder
        assert isinstance(self._parts.link, OpcUaLink)
        self._link = self._parts.link
        self._conditions = Conditions(cycles=_ROOM, seed=seed, overrides=overrides)
        self._memory, self._logbook = Memory(folder, _identity(self._parts, self._link)), Logbook(folder)

    @contextmanager
    def started(self, *, afresh: bool = False) -> Iterator[None]:
        """Claim the folder, connect, and take up the stored memory unless `afresh`."""
        with Store(self._folder).claimed():
            try:
                journal = Journal(self._folder, before_move=lambda: self._remember(self._run.done + 1))
                remarks = self._resume(afresh)
                last_move = journal.last["cycle"] if journal.last else -1
                self._run.done = self._run.record.first = max(self._memory.cycles, last_move + 1)
                self._link.journal = journal
                self._watch = Watch(self._link, [*warnings_of(self._parts), *remarks])
                self.status = self._watch.status
                yield
            finally:
                self._link.stop()

    def cycle(self) -> Status:
        """Wait for the next period, and run one cycle."""
        run = self._run
        if run.done - run.record.first == _ROOM:
            run.record.forget(_ROOM // 2)
        run.advance(1)
        self._remember(run.done)
        self._logbook.add(*self._watch.follow(run.latest))
        self.status = self._watch.status.warned(self._logbook.problem)
        return self.status

    def _remember(self, cycles: int) -> None:
        """Also called before each move, so that after a kill the readings behind that move are not news again."""
        self._memory.write(cycles, self._run.memory())

    def _resume(self, afresh: bool) -> list[Notice]:
        self._run = Run(self._parts, self._conditions, is_endless=True)
        try:
            if (memory := self._memory.read()) is not None and not afresh:
                self._recall(memory)
        except Unusable as reason:
            self._run = Run(self._parts, self._conditions, is_endless=True)
            return [Notice("memory-lost", f"This run started without what the last had learned: {reason}.")]
        return []

    def _recall(self, memory: Any) -> None:
        try:
            self._run.recall(memory)
        except (InputError, ValueError, KeyError, TypeError, IndexError, AttributeError):
            raise Unusable(f"{self._memory.path.name} does not fit this version's stages") from None


def warnings_of(parts: LoopParts) -> list[str]:
    """What is doubtful about running these stages on a live plant."""
    assert isinstance(parts.link, OpcUaLink)
    stages = [stage for group in parts.stages.values() for stage in group]
    warnings = [words for part in (parts.plant, *stages) for words in part.warnings()]
    if not parts.plant.advisory and not any(isinstance(stage, MoveLimit) for stage in stages):
        words = 'Nothing limits the size of a move. Add the analysis stage "move-limit".'
        warnings.append(Notice("no-move-limit", words))
    if not parts.link.gateway.timing.interval and any(isinstance(stage, SteadyState) for stage in stages):
        words = "The plant is taken to be steady in every cycle. To test that, give it an interval between samples."
        warnings.append(Notice("no-samples", words))
    return warnings


def _identity(parts: LoopParts, link: OpcUaLink) -> dict[str, Any]:
    """Neither the mode nor the analysis's numbers are in it, so that what advice has learned serves the closed loop."""
    readings = [(address.name, node) for address, node in link.gateway.ids.items() if address.role == "reading"]
    stages = described(parts.stages)
    stages["analysis"] = [stage["name"] for stage in stages["analysis"]]
    return {
        "case": [parts.problems.fingerprint([]), parts.problems.method],
        "stages": stages,
        "nodes": hashlib.sha256(repr(readings).encode()).hexdigest()[:16],
    }
