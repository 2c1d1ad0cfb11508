"""The problems that a loop solves on the model, compiled once, with arrays in and out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from rto.fitting.estimation import Estimation
from rto.fitting.least_squares import LeastSquares
from rto.fitting.problem import fit_of
from rto.model.case import Case
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.sensors import noise_of
from rto.model.units import conversion
from rto.problems.optimization import Optimization, economics_of
from rto.problems.program import Program
from rto.problems.simulation import Simulation, program_of
from solvers.discrete.choice import ChoiceSolver
from solvers.errors import InputError, SensitivityError, SolveError, listing
from solvers.newton.active_set import Override
from solvers.solution import Solution


class Problems:
    """Attributes:
    case: the case.
    tags, setpoints, estimated: the names behind a cycle's readings, setpoints and estimates.
    fit: the estimation problem. Call `fit.fit(readings, fit_inputs, bounds=fit_bounds)`.
    blind: the inputs that one full set of readings cannot determine. They keep their given values.
    estimates: `estimates.values(solution)` picks the estimates out of a solution of `fit`.
    optimizer: the model's own optimization problem.
    given: the values of the estimated quantities before any update.
    lower, upper: the bounds of the setpoints.
    is_whole: whether each setpoint takes whole numbers. `has_choices` is whether any does.
    unread: by name, those of them that have no sensor, as they were for this cycle's readings. Every fit needs them.
    overrides: the inputs, limits and bounds that the run sets, by name.
    is_noisy: false in a simulated run without noise.
    """

    is_noisy = True

    def __init__(self, case: Case, method: str) -> None:
        model = case.model
        self.case, self.method, self.sensors = case, method, case.sensors
        if not len(self.sensors):
            raise InputError("A loop needs sensors. Give rto.Case sensors=, or choose one of the case's designs.")
        self.tags = tuple(self.sensors.tags)
        self.setpoints = tuple(case.design.setpoints or ())
        self.estimated = (*model.parameters, *model.disturbances)
        self.overrides: dict[str, float] = {}
        self.optimizer = Optimizer(self, economics(model))
        self.fit = fit_of(Estimation(model, self.sensors, method=method))
        self._estimated = [*view_of(model).parameters, *view_of(model).disturbances]
        self.estimates = self.fit.quantities(self._estimated)
        whole = view_of(model).names.of_each(view_of(model).whole)
        self.is_whole, self.has_choices = np.isin(self.setpoints, whole), bool(whole)
        if unsent := [name for name in whole if name not in self.setpoints]:
            raise InputError(f"{listing(unsent)} takes whole numbers, so the design's setpoints must include it.")
        self._whole_order = [self.setpoints.index(name) for name in whole]
        self.unread = {name: value_of(self.fit, name) for name in applicable(self.fit, dict.fromkeys(whole))}
        self.blind: list[str] = []
        self.set({})
        with suppress(SolveError):
            self.optimizer.solve(self.given)
        self.prime(self.fit)
        self.blind = self.undetermined(self.fit.solver.last)

    def prime(self, fit: LeastSquares) -> None:
        """Fit the readings of the model's own optimum, which gives every run the same start."""
        program = self.optimizer.program
        if program.solver.last and not fit.solver.last:
            with suppress(SolveError):
                fit.fit(program.quantities(fit.measured).values(program.solver.last))

    def set(self, overrides: Mapping[str, float]) -> None:
        """Take these values for the model's inputs, limits and bounds."""
        self.overrides, model = dict(overrides), self.case.model
        self.optimizer.refresh()
        program = self.optimizer.program
        self.given = self.optimizer.inputs[[program.rows(name)[0] for name in self.estimated]]
        self.fit_inputs = self.fit.apply(applicable(self.fit, overrides))[0]
        self.fit_bounds = self.fit.apply({name: overrides[name] for name in self.blind if name in overrides})[1]
        bounds = program.nlp.bounds(self.optimizer.inputs)
        if override := self.optimizer.override:
            bounds.reshape(-1)[override.entries] = override.values
        items = [program.item(view_of(model).names.find(name)) for name in self.setpoints]
        ranges = np.array([(-np.inf, np.inf) if item is None else bounds[:, item] for item in items])
        self.lower, self.upper = ranges.reshape(-1, 2).T.copy()

    def follow_choice(self, current: np.ndarray, operating_point: np.ndarray) -> None:
        """Switching costs count from the units that are on now; the fit takes those that were on for its readings."""
        solver = self.optimizer.program.solver
        assert isinstance(solver, ChoiceSolver)
        solver.current = np.rint(current[self._whole_order])
        self.fit_inputs = self.fit_inputs.copy()
        for name in self.unread:
            if not np.isnan(state := operating_point[self.setpoints.index(name)]):
                self.unread[name] = float(np.rint(state))
            self.fit_inputs[self.fit.rows(name)[0]] = self.unread[name]

    def setpoints_read(self, readings: np.ndarray) -> np.ndarray:
        """The setpoints as their sensors read them, in the model's units. NaN for one that has no reading."""
        values = np.full(len(self.setpoints), np.nan)
        for setpoint, sensor, gain, offset in self.controls:
            values[setpoint] = (readings[sensor] - offset) / gain
        return values

    @cached_property
    def controls(self) -> list[tuple[int, int, float, float]]:
        """For each setpoint with a sensor: its position, the sensor's, and the gain and offset of the reading."""
        first = {sensor.variable: (j, sensor) for j, sensor in reversed(list(enumerate(self.sensors)))}
        read = [(i, *first[name]) for i, name in enumerate(self.setpoints) if name in first]
        find = view_of(self.case.model).names.find
        return [(i, j, *conversion(sensor, find(sensor.variable))) for i, j, sensor in read]

    def undetermined(self, fit: Solution | None) -> list[str]:
        """What a solution of `fit` had to take as given, for lack of readings."""
        if fit is None:
            return []
        pattern = self.fit.classification(fit)
        if not (pattern.held.size or pattern.pinned.size):
            return []
        return [fit.nlp.item_name(column) for column in (*pattern.held, *pattern.pinned)]

    def propagation(self, fit: Solution | None, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of a fit's estimates in the readings, and the readings' stated covariance."""
        if fit is None:
            raise SensitivityError("The model update gave no covariance.")
        if self.fit.weighs_readings:
            gains = self.fit.linearize(fit).gain(self.estimates.jacobians(fit)[0])
        else:
            gains = self.fit.gain(fit, self._estimated)
        sigmas = np.nan_to_num(noise_of(self.sensors).sigmas(readings))
        return gains, np.outer(sigmas, sigmas) * self.correlation

    def covariance(self, fit: Solution | None, readings: np.ndarray) -> np.ndarray:
        """The covariance of the estimates in a solution of `fit`."""
        gains, errors = self.propagation(fit, readings)
        return gains @ errors @ gains.T

    def fingerprint(self, others: Sequence[Program]) -> str:
        """Changes with the sensors, and with the data or equations of the model or of these other problems."""
        noise = noise_of(self.sensors)
        parts = [noise.sigma, noise.relative, noise.correlation.data]
        for nlp in (program.nlp for program in (self.optimizer.program, *others)):
            with np.errstate(all="ignore"):  # Away from a solution, where no equation's value is only round-off.
                rows = nlp.rows.values.vector(np.nan_to_num(nlp.x) * np.linspace(1.01, 1.02, nlp.n) + 1e-3, nlp.p)
            parts += [nlp.p, nlp.bounds(nlp.p).ravel(), rows]
        numbers = " ".join(f"{number:.6g}" for number in np.concatenate(parts).tolist())
        variables = [sensor.variable for sensor in self.sensors]
        summary = (self.tags, variables, self.setpoints, self.case.updates, numbers)
        return sha256(repr(summary).encode()).hexdigest()[:16]

    @cached_property
    def correlation(self) -> np.ndarray:
        """That of the sensors' errors, as a dense matrix."""
        return noise_of(self.sensors).correlation.toarray()


class Optimizer:
    """An optimization problem on the model: its own, or a modified one.

    Args:
        program: with the flowsheet's setpoints free, and a constraint for each of its limits last, in their order.
            The mutable parameters of its `extra` block, such as modifiers, are given to `solve` as `added`.

    Attributes:
        setpoints, windows: `.values(solution)` gives the design's setpoints, or the centres of its windows.
    """

    def __init__(self, problems: Problems, program: Program) -> None:
        case, find = problems.case, view_of(problems.case.model).names.find
        self.problems, self.program = problems, program
        self.setpoints = program.quantities([find(name) for name in problems.setpoints])
        self.windows = program.quantities([find(name) for name in case.design.windows])
        self.updated = np.array([problems.estimated.index(name) for name in case.updates], dtype=int)
        self.rows = np.array([program.rows(name)[0] for name in case.updates], dtype=int)
        self.limits = np.arange(-len(case.model.limits), 0) + program.nlp.n + program.nlp.m
        for limit, item in zip(view_of(case.model).limits, self.limits, strict=True):
            program.stand_ins.setdefault(id(limit), program.nlp.constraints[item - program.nlp.n])
        self.refresh()

    def refresh(self) -> None:
        self._overrides = self.problems.overrides
        self.inputs, bounds = self.program.apply(self._overrides)
        self.override = Override.of(bounds)

    def solve(self, estimates: np.ndarray, added: np.ndarray | None = None, start: Solution | None = None) -> Solution:
        if self._overrides is not self.problems.overrides:
            self.refresh()
        p = self.inputs.copy()
        p[self.rows] = estimates[self.updated]
        if added is not None:
            p[: len(added)] = added
        return self.program.solver.solve(p, start=start, override=self.override)


def economics(flowsheet: Flowsheet) -> Program:
    """The optimization problem. A flowsheet without setpoints has only its steady state to offer."""
    if not flowsheet.setpoints:
        return program_of(Simulation(flowsheet))
    program = economics_of(Optimization(flowsheet))
    if isinstance(program.solver, ChoiceSolver):
        program.solver.current = np.full(len(program.whole), np.nan)  # Switching is free until a cycle says from what.
    return program


def applicable(program: Program, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides that are parameters of this problem. A limit's bound, say, is nothing to a simulation."""
    found = {}
    for name, given in overrides.items():
        with suppress(InputError):
            if program.rows(name)[0] < len(program.nlp.p):
                found[name] = given
    return found


def value_of(program: Program, name: str) -> float:
    """The value that an input, a limit or a bound has in a problem as it was compiled."""
    nlp = program.nlp
    return float(np.concatenate([nlp.p, nlp.bounds(nlp.p).ravel()])[program.rows(name)[0]])
