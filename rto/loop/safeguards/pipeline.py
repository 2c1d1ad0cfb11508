"""The order of a cycle's stages, with the safeguards in their places."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from rto.loop.analysis.moves import MoveLimit
from rto.loop.catalog import name_of
from rto.loop.cycle import Cycle
from rto.loop.key_readings import KeyReadings
from rto.loop.link import Link
from rto.loop.problems import Problems
from rto.loop.safeguards.absences import Absences
from rto.loop.safeguards.expected_readings import ExpectedReadings
from rto.loop.safeguards.held_values import HeldValues
from rto.loop.safeguards.late_samples import LateSamples, SampleQueue
from rto.loop.safeguards.operators import Operators
from rto.loop.screening.instruments import Repeats
from rto.loop.stages import Monitor, Stage, traits_of
from rto.loop.warm_starts import WarmStarts


@dataclass
class Pipeline:
    """Attributes:
    steps: every stage in order, with the name under which the table shows it.
    safeguards: those of them that the loop was not given.
    starts: the warm starts of the safeguards' own problems.
    """

    steps: list[tuple[str, Stage]] = field(default_factory=list)
    safeguards: list[Stage] = field(default_factory=list)
    operators: Operators | None = None
    starts: WarmStarts = field(default_factory=lambda: WarmStarts([]))

    def add(self, stages: list[Stage]) -> None:
        self.steps += [(name_of(stage), stage) for stage in stages]

    def guard(self, name: str, *stages: Stage) -> None:
        self.steps += [(name, stage) for stage in stages]
        self.safeguards += stages


class _FollowChoice(Stage):
    def step(self, cycle: Cycle) -> None:
        cycle.problems.follow_choice(cycle.current, cycle.operating_point)


def assemble(problems: Problems, link: Link, stages: Mapping[str, list[Stage]]) -> Pipeline:
    """A plain simulated plant needs no safeguard, and pays for none."""
    pipeline, keys = Pipeline(), KeyReadings(problems)
    validation, update, adaptation = stages["validation"], stages["update"], stages["adaptation"]
    update_remembers = any(traits_of(stage).remembers for stage in update) or traits_of(adaptation[0]).estimates
    on_samples = max((i + 1 for i, stage in enumerate(validation) if traits_of(stage).sees_samples), default=0)
    if link.is_watched:
        expected = ExpectedReadings(problems)
        pipeline.starts = WarmStarts(filter(None, [expected.program]))
        held = HeldValues(problems, expected, any(traits_of(stage).remembers for stage in (*update, *adaptation)))
        queue = SampleQueue(problems, held)
        follows_time = any(traits_of(stage).follows_time for stage in update)
        late = LateSamples(
            problems,
            expected,
            held,
            queue,
            keys=None if follows_time else keys,
            follows_time=follows_time,
            needs_steadiness=on_samples > 0,
        )
        move_limits = [stage for group in stages.values() for stage in group if isinstance(stage, MoveLimit)]
        pipeline.operators = Operators(problems, move_limits)
        pipeline.guard("readings", held, queue)
        pipeline.guard("operators", pipeline.operators)
        pipeline.add(validation[:on_samples])
        pipeline.guard("readings", late)
        validation = validation[on_samples:]
    elif link.may_miss and not link.advisory and traits_of(adaptation[0]).estimates:
        pipeline.guard("readings", Repeats(problems))  # A simulated plant whose meters can fail.
    if problems.has_choices:
        pipeline.steps.append(("plant", _FollowChoice()))
    pipeline.add([*validation, *update])
    moves = not all(isinstance(stage, Monitor) for stage in adaptation)
    if moves and (link.may_miss or (stages["validation"] and update_remembers)):
        pipeline.guard("readings", Absences(problems, keys if update_remembers else None))
    pipeline.add([*adaptation, *stages["analysis"]])
    return pipeline
