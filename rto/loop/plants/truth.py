"""What only a simulation knows: the plant's true state, and its true optimum."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from rto.loop.cycle import Cycle, context_of
from rto.loop.link import Conditions
from rto.loop.plants.settling import Settling, outputs
from rto.loop.problems import applicable, economics, value_of
from rto.loop.record import FIXED, excess
from rto.loop.signals import Schedule
from rto.loop.warm_starts import borrowed, freeze, restart, thaw
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from rto.model.names import Component
from rto.model.sensors import noise_of
from rto.model.snapshot import as_built, frozen
from rto.model.units import conversion
from rto.problems.program import SIDES, Program
from rto.problems.simulation import Simulation, program_of
from solvers.errors import InputError, SolveError, listing, unknown
from solvers.newton.active_set import Override
from solvers.solution import Solution

_REACHED = 1e-3  # In sigmas.
_MEMORY = ("outputs", "best", "time", "targets", "centres", "missed", "doubt")


class Truth:
    """Attributes:
    outputs: the plant's steady state, as `Settling.outputs` orders it. NaN if it has none.
    best: the optimal setpoints and objective, then the values of the estimated and the moving inputs.
    controlled, controls: the setpoints that have a sensor, and that sensor. `gains` and `offsets` convert to it.
    """

    targets: np.ndarray | None
    centres: np.ndarray | None
    _earnings: tuple[float, bool] | None

    def __init__(self, case: Case) -> None:
        self.case, plant, sensors = frozen(case), case.plant, list(case.sensors)
        self.names = names = list(case.design.setpoints or ())
        sent = [PlantView(case).component(name) for name in names]
        self.economics = economics(plant)
        self._anchors: list[tuple[Program, Solution | None]] = []
        objective = view_of(plant).objective
        self._optimal = self.economics.quantities([*sent, 0.0 if objective is None else objective])
        self._reached = slice(len(sensors), len(sensors) + len(names))

        reads = {sensor.variable: i for i, sensor in reversed(list(enumerate(sensors)))}
        self.controlled = np.array([i for i, name in enumerate(names) if name in reads], dtype=int)
        self.controls = np.array([reads[names[i]] for i in self.controlled], dtype=int)
        units = [conversion(sensors[j], sent[i]) for i, j in zip(self.controlled, self.controls, strict=True)]
        self.gains, self.offsets = np.array(units).reshape(-1, 2).T
        # The setpoints that are the plant's own inputs, and their places in the optimization.
        own = {id(c): item for item, c in enumerate(view_of(plant).setpoints)}
        self._own = [i for i, c in enumerate(sent) if id(c) in own]
        self._own_items = [own[id(sent[i])] for i in self._own]
        self._lower, self._upper = np.full(len(sent), -np.inf), np.full(len(sent), np.inf)

        nominal = self._anchor(self.economics) or self.simulation.solver.last
        if nominal is None:
            raise SolveError(f"The plant has no steady state as it is written. {self._failure}")
        point = self._values(nominal, outputs(case))
        self.sigmas = 0.01 * np.where(point[self._reached] == 0, 1.0, np.abs(point[self._reached]))
        stated = noise_of(case.sensors).sigmas(point[: len(sensors)])[self.controls] / np.abs(self.gains)
        self.sigmas[self.controlled[stated > 0]] = stated[stated > 0]
        self.direct = Settling(case, self.sigmas, direct=True)
        self._nearest: Settling | None = None
        self._near = nominal
        with suppress(SolveError):
            self.direct.settle(point[self._reached], self._centres(nominal), nominal)
        self._anchors.append((self.direct, self.direct.solver.last))

        roles = [f"true {name}" for name in (*names, "objective")]
        limits = [f"{row} {name}" for row in ("lower", "value", "upper") for name in plant.limits]
        self._columns = (*roles, *limits)

    @cached_property
    def simulation(self) -> Program:
        """The plant at its own setpoints. Most runs never need it."""
        with as_built(self.case.plant):
            program = program_of(Simulation(self.case.plant))
        self._anchor(program)
        return program

    def start(self, conditions: Conditions, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Put the plant in its first state. Returns the setpoints and the windows' centres there."""
        case, economics = self.case, self.economics
        for program, anchor in self._anchors:
            restart(program.solver, anchor, anchor)
        if self._nearest:
            restart(self._nearest.solver, None, None)
        self.direct.solver.expect(len(times))
        inputs = {**self._shared(conditions.overrides), **conditions.scenario}
        if moved := [name for name in conditions.scenario if name in case.plant.setpoints]:
            raise InputError(f"The scenario sets {listing(moved)}, which the loop moves. Use start= for a first value.")
        self._schedule = Schedule(inputs, lambda name: value_of(economics, name), times, conditions.seed)
        shown = {name: case.aliases.get(name, name) for name in case.model.parameters + case.model.disturbances}
        shown |= {name: name for name in self._schedule.moving if name not in shown.values()}
        shown = {name: theirs for name, theirs in shown.items() if applicable(economics, {theirs: 0})}
        self._shown = [economics.rows(name)[0] for name in shown.values()]
        self._best_columns = (*(f"optimal {n}" for n in (*self.names, "objective")), *(f"true {n}" for n in shown))
        self._set(0)
        self._optimize()
        self._baseline: list[tuple[float, bool]] = []  # Since the last record: see `_unmoved_earnings`.
        try:
            self._start = setpoints, centres = self._first(conditions.start)
            self.settle(setpoints, centres)
        except SolveError as error:
            raise SolveError(f"The plant has no steady state to start from. {error}") from None
        return setpoints, self.centres

    def move_to(self, time: int) -> None:
        """Give the plant its inputs at this time."""
        if self._schedule.changes[time] and time != self.time:
            self._set(time)
            self._optimize()
        if self.names:
            self._baseline.append(self._unmoved_earnings())

    def follow(self, time: int) -> None:
        """The same, without the optimum and the other accounts that only a study needs. The last inputs stay."""
        if time < len(self._schedule.changes) and self._schedule.changes[time]:
            self._set(time)

    def settle(self, targets: np.ndarray, centres: np.ndarray | None) -> None:
        if self.targets is not None and targets.tobytes() == self.targets.tobytes() and centres is None:
            return
        program, asked = self.direct, targets
        self.missed = ""
        outside = np.count_nonzero(targets < self._lower) or np.count_nonzero(targets > self._upper)
        try:
            state = program.settle(np.clip(targets, self._lower, self._upper) if outside else targets, centres)
        except SolveError:
            program = self._nearest_program()
            try:
                state = program.settle(targets, centres, self.direct.solver.last or self._near)
            except SolveError:
                self.outputs, self.targets = np.full(len(self._columns) + len(self.case.sensors), np.nan), None
                raise
        self.outputs, self.centres = program.outputs.values(state), centres
        self.targets = targets
        if outside or not program.is_square:
            reached = self.outputs[self._reached]
            missed = np.flatnonzero(np.abs(reached - asked) > _REACHED * self.sigmas)
            self.missed = listing(f"{self.names[i]} is {reached[i]:.6g} for {asked[i]:.6g}" for i in missed)

    def record(self, cycle: Cycle, outputs: np.ndarray, mean_best: float | None = None) -> None:
        record = context_of(cycle).record
        cycle.record(self._columns, outputs[self._reached.start :])
        for column, bound in self._moved:
            record[self._columns][cycle.number, self._columns.index(column)] = bound
        cycle.record(self._best_columns, self.best)
        if mean_best is not None:
            record[self._best_columns][cycle.number, len(self.names)] = mean_best
        if self._baseline:
            objectives, off_specification = zip(*self._baseline, strict=True)
            cycle.record(FIXED, (sum(objectives) / len(objectives), any(off_specification)))
            self._baseline = []
        if self.missed:
            cycle.note(f"Not reached: {self.missed}.")
            cycle.record("unreached", 1.0)
        if self.doubt:
            cycle.note(self.doubt)

    def state(self) -> dict[str, Any]:
        programs = [self.economics, self.direct, *filter(None, [self._nearest])]
        starts = [[freeze(program.solver.first), freeze(program.solver.last)] for program in programs]
        return {**{name: getattr(self, name) for name in _MEMORY}, "starts": starts}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._set(state["time"])
        vars(self).update({name: state[name] for name in _MEMORY})
        programs = [self.economics, self.direct, *([self._nearest_program()] if len(state["starts"]) > 2 else [])]
        for program, starts in zip(programs, state["starts"], strict=True):
            restart(program.solver, *(thaw(program.nlp, start) for start in starts))

    def _unmoved_earnings(self) -> tuple[float, bool]:
        """The objective now if the first setpoints had never been changed, and whether a limit would be broken."""
        if self._earnings is None:
            self._earnings = self._judged(self._unmoved())
        return self._earnings

    def _judged(self, outputs: np.ndarray | None) -> tuple[float, bool]:
        if outputs is None:
            return np.nan, False
        row = outputs[self._reached.start :].copy()
        for column, bound in self._moved:
            row[self._columns.index(column)] = bound
        objective, limits = row[len(self.names)], row[len(self.names) + 1 :].reshape(3, -1)
        return float(objective), bool(excess(*limits).any())

    def _unmoved(self) -> np.ndarray | None:
        """The outputs at the first setpoints, if the plant has a steady state there."""
        setpoints, centres = self._start
        with suppress(SolveError), borrowed(self.direct.solver, dict(self._anchors)[self.direct]):
            return self.direct.outputs.values(self.direct.settle(np.clip(setpoints, self._lower, self._upper), centres))
        nearest = self._nearest_program()
        with suppress(SolveError), borrowed(nearest.solver, None):
            return nearest.outputs.values(nearest.settle(setpoints, centres, self._near))
        return None

    def _set(self, time: int) -> None:
        self._earnings = None
        self.time, self.targets, self._inputs = time, None, self._schedule[time]
        for program in filter(None, (self.direct, self._nearest)):
            program.set(self._inputs)
        self._given = p, bounds = self.economics.apply(self._inputs)
        sides = self.economics.nlp.bounds(p)
        sides.reshape(-1)[list(bounds)] = list(bounds.values())
        self._lower[self._own], self._upper[self._own] = sides[:, self._own_items]
        # An override moves a limit's bound in the optimization alone, so the record must take it from there.
        limits, size = view_of(self.case.plant).limits, sides.shape[1]
        self._moved = [
            (self._columns[len(self._columns) - (3 - 2 * side) * len(limits) + i], bounds[side * size + item])
            for i, item in enumerate(map(self.economics.item, limits) if bounds else ())
            for side in (0, 1)
            if item is not None and side * size + item in bounds
        ]

    def _optimize(self) -> None:
        p, bounds = self._given
        try:
            self._optimum: Solution | None = self.economics.solver.solve(p, override=Override.of(bounds))
            optimal, self.doubt = self._optimal.values(self._optimum), ""
        except SolveError as error:
            self._optimum, optimal = None, np.full(len(self.names) + 1, np.nan)
            self.doubt = f"The plant's own optimum is unknown, and so is the loss. {error}"
        self.best = np.concatenate([optimal, p[self._shown]])

    def _nearest_program(self) -> Settling:
        if self._nearest is None:
            with as_built(self.case.plant):
                self._nearest = Settling(self.case, self.sigmas, direct=False)
            self._nearest.set(self._inputs)
        return self._nearest

    def _anchor(self, program: Program) -> Solution | None:
        """Solve a problem as it is written. Every run starts from that solution."""
        try:
            program.solve()
        except SolveError as error:
            self._failure = str(error)
        self._anchors.append((program, program.solver.last))
        return program.solver.last

    def _first(self, start: Mapping[str, float] | str | None) -> tuple[np.ndarray, np.ndarray | None]:
        """The first setpoints, and the centres of the windows."""
        given = start if isinstance(start, Mapping) else {}
        for name in given.keys() - set(self.names):
            raise unknown("setpoint", name, self.names)
        sent = [PlantView(self.case).component(name) for name in self.names]
        if start == "optimum":
            state = self._optimum or self.economics.solve(self._inputs)
            return self._values(state, sent), self._centres(state)
        if len(self._own) == len(sent) and not self.case.design.windows:
            written, centres = self.economics.nlp.x[self._own_items], None
            written = np.where(np.isnan(written), self._values(self._near, sent), written)
        else:
            try:
                state = self.simulation.solve(applicable(self.simulation, self._inputs))
            except SolveError:  # The written setpoints do not suit this scenario.
                state = self._near
            written, centres = self._values(state, sent), self._centres(state)
        return np.array([given.get(*pair) for pair in zip(self.names, written, strict=True)], dtype=float), centres

    def _values(self, state: Solution, quantities: list[Component]) -> np.ndarray:
        program = self.economics if state.nlp is self.economics.nlp else self.simulation
        return program.quantities(quantities).values(state)

    def _centres(self, state: Solution) -> np.ndarray | None:
        kept = [PlantView(self.case).component(name) for name in self.case.design.windows]
        return self._values(state, kept) if kept else None

    def _shared(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """The overrides that the plant has too, under its own names. The model alone may have some parameters."""
        shared = {}
        for name, given in overrides.items():
            stem, side = (name[:-3], name[-3:]) if name.endswith(SIDES) else (name, "")
            theirs = self.case.aliases.get(stem, stem) + side
            with suppress(InputError):
                self.economics.rows(theirs)
                shared[theirs] = given
        return shared
