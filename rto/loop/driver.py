"""The closed loop: read the plant, pass the cycle through its stages, send the setpoints."""

from __future__ import annotations

import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

from rto.loop.catalog import build, name_of
from rto.loop.encoding import described
from rto.loop.lifecycle import checked, counted, options_of
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant, link_to, problems_for
from rto.loop.problems import Optimizer
from rto.loop.provenance import Provenance
from rto.loop.record import Record
from rto.loop.result import LoopResult
from rto.loop.run import LoopParts, Run
from rto.loop.safeguards.pipeline import assemble
from rto.loop.stages import Monitor, NoUpdate, Stage, Traits, traits_of
from rto.loop.store import Store
from rto.loop.warm_starts import WarmStarts
from rto.model.case import Case, PlantView, as_case
from rto.model.flowsheet import view_of
from rto.model.labels import labels_of, reading_labels
from rto.model.names import items
from rto.model.options import FixedOptions, case_of, in_turn
from rto.problems.program import Program, number
from rto.report.files import PathLike
from solvers.errors import InputError, Notice, listing
from solvers.ipopt import backend

# A stage, its name, or a mapping of "name" and options.
Choice = Stage | str | Mapping[str, Any]

_MOST_CYCLES = 10_000_000


class Loop(FixedOptions):
    """A real-time optimizer on a plant. It is compiled once, and each run is independent of those before it.

    Args:
        case: the model, the plant and the sensors.
        method: of estimation, as for `Estimation`.
        full: make the default validation and analysis those of a complete on-line optimizer. Otherwise there are none.
        validation: stages that judge the readings.
        update: the stage that updates the model, or several in order. By default "fit"; but "none" for modifier
            adaptation, which leaves the parameters alone.
        adaptation: the stage that optimizes.
        analysis: stages that judge or temper the new setpoints.
        plant: what to run on. By default the case's plant, simulated at steady state.

    Attributes:
        stages, plant: the loop's own copies, in the state that the last run left them in.
    """

    def __init__(
        self,
        case: Case,
        *,
        method: str = "evm",
        full: bool = False,
        validation: Choice | Sequence[Choice] | None = None,
        update: Choice | Sequence[Choice] | None = None,
        adaptation: Choice = "two-step",
        analysis: Choice | Sequence[Choice] | None = None,
        plant: Plant | str | Mapping[str, Any] = "steady",
    ) -> None:
        self.case = as_case(case)
        if not isinstance(full, bool):
            raise InputError(f"full must be true or false; got {full!r}.")
        optimizing = _built("adaptation", adaptation)
        usual = traits_of(optimizing[0]) if optimizing else Traits()
        if not full:
            usual = replace(usual, validation=(), analysis=())
        stages = {
            "validation": _built("validation", usual.validation if validation is None else validation),
            "update": _built("update", usual.update if update is None else update),
            "adaptation": optimizing,
            "analysis": _built("analysis", usual.analysis if analysis is None else analysis),
        }
        if lacking := [kind for kind in ("adaptation", "update") if not stages[kind]]:
            raise InputError(f"A loop needs a stage for {listing(lacking)}.")
        self._estimates_all = usual.estimates
        if usual.estimates and not all(isinstance(stage, NoUpdate) for stage in stages["update"]):
            raise InputError(
                f"The adaptation {name_of(optimizing[0])!r} updates the model by itself. Leave out update=."
            )
        if not case.model.setpoints and not all(isinstance(stage, Monitor) for stage in optimizing):
            raise InputError(
                "This flowsheet has nothing to optimize. Give rto.Flowsheet setpoints= and profit= or cost=; or, only "
                'to follow the plant with the model, choose the adaptation "none".'
            )
        self.stages: list[Stage] = [stage for group in stages.values() for stage in group]
        self.plant: Plant = copy(build("plant", plant, Plant))
        self._unprepared = [copy(part) for part in (self.plant, *self.stages)]
        problems = problems_for(self.plant, case, method)
        for part in (self.plant, *self.stages):
            part.prepare(problems)
        held = [value for part in (problems, self.plant, *self.stages) for value in vars(part).values()]
        programs = [value.program if isinstance(value, Optimizer) else value for value in held]
        starts = WarmStarts([program for program in programs if isinstance(program, Program)])
        link = link_to(self.plant, problems)
        self._parts = LoopParts(problems, self.plant, link, stages, assemble(problems, link, stages), starts)
        chosen = {**stages, "plant": {"name": name_of(self.plant), **options_of(self.plant), **link.identity()}}
        self._settings = {"case": case.description, "method": method, **described(chosen)}
        self._as_built = self._choices()
        self._fingerprint = problems.fingerprint(link.programs())

    @in_turn
    def run(
        self,
        cycles: int | None = None,
        *,
        seed: int = 0,
        noise: float = 1.0,
        scenario: str | Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
        start: Mapping[str, float] | str | None = None,
        implementation_error: bool = False,
        warmup: int = 0,
        out: PathLike | None = None,
        resume: bool | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> LoopResult:
        """Run the loop. A cycle that fails is recorded, and holds the setpoints.

        Args:
            cycles: how many, the warm-up included. By default 100, or all of a replayed history.
            seed: fixes every random number.
            noise: scales the simulated sensors' noise. The estimator goes on using the stated sigmas.
            scenario: the plant's inputs, which the optimizer is not told: one of the case's by name, or numbers and
                signals (`Step`, `Ramp`, `Wander`, a function of time) by the plant's names.
            overrides: inputs and limits that both the model and the plant take, such as prices. Numbers or signals.
            start: the first setpoints by name, or "optimum" for the plant's. By default, those in its flowsheet.
            implementation_error: whether controllers hold the readings, and not the true values, at the setpoints.
            warmup: how many first cycles the statistics leave out.
            out: a folder in which to store the run as it goes.
            resume: True goes on from the run in `out`, if there is one, and False replaces it. By default a finished
                run is replaced and an unfinished one is an error. A finished run is kept until the new one is.
            progress: called with the number of cycles done, now and then.
        """
        names, cycles = view_of(self.case.model).names, length_of(self._parts.link, cycles)
        if isinstance(start, str) and start != "optimum":
            raise InputError(f'start must be setpoints by name, or "optimum"; got {start!r}.')
        if not (start is None or isinstance(start, str)):
            start = {names.of(names.find(name)): number(name, value) for name, value in items(start, "start")}
        if implementation_error not in (True, False):
            raise InputError(f"implementation_error must be true or false; got {implementation_error!r}.")
        if resume and out is None:
            raise InputError("resume=True needs out=, the folder of the run.")
        conditions = Conditions(
            cycles=cycles,
            seed=counted("seed", seed),
            noise=checked("noise", noise),
            scenario=PlantView(self.case).scenario(
                scenario if isinstance(scenario, str) else dict(items(scenario, "scenario"))
            ),
            overrides={k if isinstance(k, str) else names.of(k): v for k, v in items(overrides, "overrides")},
            start=start,
            implementation_error=bool(implementation_error),
            warmup=counted("warmup", warmup, 0, cycles - 1),
        )
        with ExitStack() as ending:
            store = None if out is None else Store(out)
            if store:  # Before the plant is touched, which another run may be moving.
                ending.enter_context(store.claimed())
            ending.callback(self._parts.link.stop)
            run = Run(self._parts, conditions)
            about = self._about(conditions, run.record)
            if store:
                parts = None if self._parts.link.is_real else self._unprepared
                provenance = Provenance(case_of(self), parts, conditions)
                if head := store.earlier(about, provenance, resume):
                    run.resume(store, head)
                    about["warnings"] += provenance.adopt(head)
                ending.callback(store.close)
                ending.enter_context(provenance.watching())
            return run.finish(about, store, progress)

    def _warnings(self, conditions: Conditions) -> list[Notice]:
        case = self.case
        warnings = [_as_notice(words) for part in (self.plant, *self.stages) for words in part.warnings()]
        built = case_of(self)
        warnings += dict.fromkeys([*view_of(built.model).warnings(), *view_of(built.plant).warnings()])
        ignored = [
            name for name in self._parts.problems.estimated if name not in case.updates and not self._estimates_all
        ]
        if unseen := [name for name in ignored if case.aliases.get(name, name) in conditions.scenario]:
            words = (
                f"The scenario changes {listing(unseen)}, but the case's updates= keeps that estimate from the "
                "optimizer. To announce the change, give it as an override."
            )
            warnings.append(Notice("estimate-kept-back", words))
        now = self._choices()
        if late := [name for (owner, name), then in self._as_built.items() if now.get((owner, name), then) != then]:
            words = f"{listing(late)} was set after the loop was built, and may have had no effect. Build another Loop."
            warnings.append(Notice("option-set-late", words))
        return warnings

    def _choices(self) -> dict[tuple[int, str], Any]:
        """The list of stages, and each option of a bundled part, by the `id` of its owner and its name."""
        ours = filter(_is_ours, (self.plant, *self.stages))
        options = {(id(part), name): value for part in ours for name, value in options_of(part).items()}
        # An `id` shows that a function was replaced, and a description that a dict or list was edited.
        seen = {key: (id(value), described(value)) for key, value in options.items()}
        return {(id(self), "stages"): list(map(id, self.stages)), **seen}

    def _about(self, conditions: Conditions, record: Record) -> dict[str, Any]:
        """What a result needs besides its cycles."""
        problems, model = self._parts.problems, self.case.model
        estimated = zip(record.estimates, [*view_of(model).parameters, *view_of(model).disturbances], strict=True)
        names, sensors = [*problems.setpoints, *problems.estimated], case_of(self).sensors
        labels = labels_of(model).stored(names)
        labels["names"] |= labels_of(self.case.plant).stored(case_of(self).plant.limits)["names"]
        return {
            "labels": labels,
            "reading labels": reading_labels(model, sensors).stored(problems.tags),
            "settings": {**self._settings, **described(vars(conditions))},
            "versions": _versions(),
            "fingerprint": self._fingerprint,
            "warnings": self._warnings(conditions),
            "sign": view_of(self.case.plant).sign,
            "clock": self._parts.link.clock,
            "tags": list(problems.tags),
            "setpoints": list(problems.setpoints),
            "setpoint columns": list(record.setpoints),
            "estimates": list(problems.estimated),
            "estimate columns": list(record.estimates),
            "limits": case_of(self).plant.limits,
            "bounds": {name: [b for b in c.bounds if b is not None] for name, c in estimated if c.is_variable_type()},
        }


def _is_ours(part: object) -> bool:
    """A user's own stage may keep what it remembers in a field."""
    return type(part).__module__.startswith("rto.")


def parts_of(loop: Loop) -> LoopParts:
    return loop._parts  # noqa: SLF001


def length_of(link: Link, cycles: int | None) -> int:
    """How many cycles a run has, if this many were asked for."""
    if cycles is None:
        return link.length or 100
    return counted("cycles", cycles, 1, link.length or _MOST_CYCLES)


def _built(kind: str, given: Choice | Sequence[Choice]) -> list[Stage]:
    return [copy(build(kind, one, Stage)) for one in (given if isinstance(given, list | tuple) else [given])]


def _as_notice(words: str) -> Notice:
    """A user's own stage or plant warns in plain text."""
    return words if isinstance(words, Notice) else Notice("general", words)


@cache
def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("pyomo-rto", "pyomo", "casadi", "numpy", "scipy")}
    return {"python": platform.python_version(), **packages, "ipopt": backend()}
