"""Modifier adaptation, and Roberts' ISOPE (Koninckx 1988, section 3.5.3.4).

A model of the wrong structure has the wrong optimum however well it is fitted. So the mismatch m(u) between plant and
model is learned for the cost and for each limit, and its expansion around the present setpoints u0 is added to them:

    minimize    cost(u) + m(u0) + m'(u0) (u - u0) + (u - u0)' m''(u0) (u - u0) / 2
    subject to  the limits, modified in the same way, and |u - u0| <= radius.

Where this problem leaves u at u0, the plant's own optimality conditions hold.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rto.loop.adaptation.gradients import Differences, Gradients, Regression
from rto.loop.adaptation.model_response import ModelResponse
from rto.loop.adaptation.modified_problem import ModifiedProblem
from rto.loop.adaptation.observability import Observability
from rto.loop.adaptation.plant_performance import PlantPerformance
from rto.loop.adaptation.probing import Optimum
from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from rto.model.flowsheet import view_of
from rto.model.names import items
from solvers.errors import InputError, Notice, SolveError, listing, unknown
from solvers.newton.active_set import FREE

_GRADIENTS = ("auto", "past", "perturbations")
_MOST_SETPOINTS = 50
_CAUTION = 0.125


@dataclass(kw_only=True)
class ModifierAdaptation(Stage):
    """Optimize the model with modifiers that give its cost and limits the values, slopes and curvature of the plant's.

    Args:
        gradients: where the plant's come from. "auto": from past operating points, with a probe whenever one is worth
            its cost. "past": from past operating points, with probes only at the start and after the plant changes.
            "perturbations": from central differences around every new operating point.
        radius: of the trust region, in scales. It grows up to fourfold on a long straight way.
        probe: the largest probe, or the size of a perturbation, in scales.
        back_off: how many standard deviations of its modifier to keep clear of each limit.
        scales: by setpoint, a change that alters the plant a great deal. By default they come from the model.
    """

    gradients: str = "auto"
    radius: float = 0.25
    probe: float = 0.2
    back_off: float = 1.645
    scales: Mapping[str, float] = field(default_factory=dict)

    # A test against a wrong model would blame sound meters, and the modifiers already average the noise.
    _traits = Traits(update="none", validation=("screen", "steady-state"), analysis=("still-steady",))

    def prepare(self, problems: Problems) -> None:
        self._check(problems)
        self._problems, self._size = problems, len(problems.setpoints)
        self._response = response = ModelResponse(problems)
        self._simulation = response.program  # The driver saves the warm start of each program that it finds here.
        self._performance = PlantPerformance(problems, response)
        for name, scale in items(self.scales, "scales"):
            if name not in problems.setpoints:
                raise unknown("setpoint", name, problems.setpoints)
            response.scales[problems.setpoints.index(name)] = checked(f"The scale of {name}", scale, strict=True)
        self._scales = response.scales[: self._size]
        self._sensing = sensing = Observability(problems, self._performance)
        self._coordinates = np.concatenate([np.arange(self._size), self._size + sensing.disturbances])

        local = response.expand(response.inputs)
        sizes = np.linalg.norm(local.gradients, axis=1) + np.linalg.norm(local.hessians, 2, axis=(1, 2)) / 2
        self._sizes = np.where(sizes > 1e-6 * np.abs(local.values), sizes, 0.1 * np.abs(local.values))
        self._sizes[self._sizes == 0] = 1.0
        self._optimizer = ModifiedProblem(problems, self._scales, self._sizes)
        with suppress(SolveError):
            unmodified = Quadratic.zero(len(sizes), self._size)
            self._optimizer.solve(
                problems.given, self._optimizer.added(1e-3, response.inputs[: self._size], unmodified)
            )

    def start(self) -> None:
        given = (self._size, self._sensing.functions, self.probe)
        self._learner: Gradients = (
            Differences(*given)
            if self.gradients == "perturbations"
            else Regression(*given, probing=self.gradients == "auto")
        )
        self.centre: np.ndarray | None = None  # The optimum, while the plant is away on a probe.
        self.heading = np.zeros(self._size)  # The last move, if the trust region cut it short.
        self.reach = self.radius

    def state(self) -> dict[str, Any]:
        return {**super().state(), "learned": self._learner.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        memory = dict(state)
        self._learner.restore(memory.pop("learned"))
        super().restore(memory)

    def warnings(self) -> list[Notice]:
        return self._sensing.warnings

    def step(self, cycle: Cycle) -> None:
        problems, size, sensing = self._problems, self._size, self._sensing
        if lacking := sensing.lacking(cycle.readings):
            return cycle.hold(f"Without the readings that are missing, the sensors cannot give {lacking}.")
        setpoints, found, sigmas = self._performance.measure(cycle.readings, cycle.current, sensing.targets)
        if not np.isfinite(setpoints).all():
            cycle.note("The setpoints in force are unknown, so the model is optimized as it is.")
            cycle.optimize()
            return None

        # The mismatch is always against the model's given parameters, so that past records stay true.
        count = len(sensing.functions)
        inputs = np.concatenate([setpoints, problems.given])
        inputs[self._coordinates[size:]] = found[count:]
        sizes = self._sizes[sensing.functions]
        mismatch = found[:count] - self._response.values(inputs)[sensing.functions]
        if sensing.functions[0] == 0:
            cycle.record("measured objective", view_of(problems.case.model).sign * found[0])
        if request := self._learner.learn(cycle, self._point(inputs), mismatch / sizes, sigmas[:count] / sizes):
            step, reason = request
            target = np.clip(setpoints + step * self._scales, problems.lower, problems.upper)
            return cycle.probe(target, reason) if step.any() else cycle.hold(reason)

        estimates = cycle.estimates.copy()
        estimates[sensing.disturbances] = found[count:]
        cycle.estimates = estimates
        kept = np.setdiff1d(np.arange(len(estimates)), self._optimizer.updated)
        inputs[size + kept] = problems.given[kept]
        inputs[:size] = np.clip(setpoints if self.centre is None else self.centre, problems.lower, problems.upper)
        inputs[:size] = self._optimize(cycle, inputs)
        self.centre = None
        if not context_of(cycle).plant.advisory:
            self._probe(cycle, inputs)
        return None

    def _check(self, problems: Problems) -> None:
        if self.gradients not in _GRADIENTS:
            raise unknown("source of gradients", self.gradients, _GRADIENTS)
        checked("radius", self.radius, strict=True)
        checked("probe", self.probe, strict=True)
        checked("back_off", self.back_off, 0, 10)
        if not 0 < len(problems.setpoints) <= _MOST_SETPOINTS:
            raise InputError(
                f"Adaptation takes 1 to {_MOST_SETPOINTS} setpoints; this case has {len(problems.setpoints)}."
            )

    def _point(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs / self._response.scales)[self._coordinates]

    def _mismatch(self, cycle: Cycle, inputs: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        """The learned mismatch in the model's units, and its standard deviations. Zero for what is not learned."""
        learned, sigmas = self._learner.expand(cycle, self._point(inputs))
        spread = np.diag(self._sizes)[:, self._sensing.functions]
        return learned.combined(spread), spread @ sigmas

    def _optimize(self, cycle: Cycle, inputs: np.ndarray) -> np.ndarray:
        """Solve the modified problem in a trust region around these inputs' setpoints."""
        optimizer, size = self._optimizer, self._size
        modifiers, sigmas = self._mismatch(cycle, inputs)
        updated = inputs.copy()
        updated[size + optimizer.updated] = cycle.estimates[optimizer.updated]
        if (updated != inputs).any():
            modifiers += self._response.expand(inputs) - self._response.expand(updated)
        values = self._response.values(updated)[1:] + modifiers.values[1:]
        sides, bounds = optimizer.nearer_sides(values)
        self._record(cycle, modifiers)
        modifiers = replace(modifiers, values=modifiers.values + self.back_off * sigmas * np.append(0, sides))
        # Until there is a first gradient, only a broken limit is reason to go far on the model's word.
        broken = (sides * (values - bounds) > 3 * sigmas[1:]).any()
        reach = self.reach if broken or self._learner.has_gradient else _CAUTION * self.reach
        try:
            optimum = cycle.optimize(optimizer, optimizer.added(reach, inputs[:size], modifiers))
        except SolveError:  # A bound of the model may lie beyond the trust region.
            optimum = cycle.optimize(optimizer, optimizer.added(max(4 * self.reach, 1), inputs[:size], modifiers))
        if (exceeded := optimizer.exceeded(optimum)).any():
            names = listing(np.array(self._problems.case.model.limits)[exceeded])
            cycle.note(f"No setpoints within the trust region meet {names}; these come nearest.")

        move = (cycle.setpoints - inputs[:size]) / self._scales
        heading = np.where(np.abs(move) > 0.999 * self.reach, np.sign(move), 0.0)
        if (heading * self.heading < 0).any():
            self.reach /= 2
        elif (heading * self.heading).any():
            self.reach = min(2 * self.reach, 4 * self.radius)
        elif not heading.any():
            self.reach = min(2 * self.reach, self.radius)
        self.heading = heading
        return cycle.setpoints

    def _probe(self, cycle: Cycle, inputs: np.ndarray) -> None:
        assert cycle.optimum is not None
        centre = cycle.setpoints
        for step in self._learner.probes(cycle, lambda: self._optimum(cycle, inputs))[:3]:
            tried = inputs.copy()
            tried[: self._size] = np.clip(centre + step * self._scales, self._problems.lower, self._problems.upper)
            with suppress(SolveError):  # Never send the plant where the model has no steady state.
                self._response.solve(tried, bounded=True)
                self.centre = centre
                return cycle.probe(tried[: self._size], "Probing the plant's gradients.")
        return None

    def _optimum(self, cycle: Cycle, inputs: np.ndarray) -> Optimum:
        assert cycle.optimum is not None
        problems, size, setpoints = self._problems, self._size, cycle.setpoints
        local = self._response.expand(inputs) + self._mismatch(cycle, inputs)[0]
        sides, bounds = self._optimizer.nearer_sides(local.values[1:])
        local = replace(local, values=local.values - np.append(0, bounds))
        local = local.combined(np.diag(np.append(1, np.where(sides == 0, 1, sides)) / self._sizes))
        outside = np.concatenate([problems.lower - setpoints, setpoints - problems.upper]) / np.tile(self._scales, 2)
        local = Quadratic(
            np.nan_to_num(np.append(local.values, outside), neginf=-1e6),
            np.vstack([local.gradients, -np.eye(size), np.eye(size)]),
            np.concatenate([local.hessians, np.zeros((2 * size, size, size))]),
        )
        active = np.concatenate([[False], cycle.optimum.active.side[self._optimizer.limits] != FREE, outside > -1e-7])
        return Optimum(self._point(inputs), local, active, self.back_off * np.abs(np.append(0, sides)))

    def _record(self, cycle: Cycle, modifiers: Quadratic) -> None:
        model = self._problems.case.model
        signs = np.append(view_of(model).sign, np.ones(len(model.limits)))
        for k in self._sensing.functions:
            name = ("objective", *model.limits)[k]
            columns = (f"modifier {name}", *(f"modifier d {name} / d {s}" for s in self._problems.setpoints))
            cycle.record(columns, signs[k] * np.append(modifiers.values[k], modifiers.gradients[k] / self._scales))


@dataclass(kw_only=True)
class Isope(ModifierAdaptation):
    """Integrated system optimization and parameter estimation: the modifiers correct a model refitted every cycle.

    The options are those of `ModifierAdaptation`.
    """

    _traits = Traits(update="fit", validation=("screen", "steady-state"), analysis=("still-steady",))
