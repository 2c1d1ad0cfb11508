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

import numpy as np

from rto.loop.adaptation.corrected_model import CorrectedModel, require_defined
from rto.loop.adaptation.gradients import Differences, Gradients, Regression
from rto.loop.adaptation.probing import Optimum
from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems
from rto.loop.screening.usual_residuals import UsualResiduals
from rto.loop.stages import Stage, Traits
from rto.model.flowsheet import view_of
from solvers.errors import InputError, Notice, SolveError, unknown

_GRADIENTS = ("auto", "past", "perturbations")
_CAUTION = 0.125
_ALPHA = 1e-3  # Of the test for a failed meter.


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

    # It tests the meters by itself, and the modifiers already average the noise.
    _traits = Traits(update="none", validation=("screen", "steady-state"), analysis=("still-steady",))

    def prepare(self, problems: Problems) -> None:
        if self.gradients not in _GRADIENTS:
            raise unknown("source of gradients", self.gradients, _GRADIENTS)
        checked("radius", self.radius, strict=True)
        checked("probe", self.probe, strict=True)
        checked("back_off", self.back_off, 0, 10)
        self._corrected = corrected = CorrectedModel(problems, self.scales, problems.case.updates)
        # The driver saves the warm start of each program that it finds here.
        self._simulation, self._optimizer = corrected.response.program, corrected.problem
        self._problems, self._size = problems, corrected.size
        self._response, self._sensing = corrected.response, corrected.observability
        self._sensing.require_gradients()
        self._coordinates = np.concatenate([np.arange(self._size), self._size + self._sensing.disturbances])

    def start(self) -> None:
        given = (self._size, self._sensing.functions, self.probe)
        self.learned: Gradients = (
            Differences(*given)
            if self.gradients == "perturbations"
            else Regression(*given, probing=self.gradients == "auto")
        )
        self.centre: np.ndarray | None = None  # The optimum, while the plant is away on a probe.
        self.heading = np.zeros(self._size)  # The last move, if the trust region cut it short.
        self.reach = self.radius
        self.usual = UsualResiduals(self._problems, self._problems.fit, _ALPHA)
        self.doubts_meters = False

    def warnings(self) -> list[Notice]:
        return list(self._sensing.warnings.values())

    def step(self, cycle: Cycle) -> None:
        problems, size, sensing = self._problems, self._size, self._sensing
        if self.doubts_meters:
            self._drop_failed(cycle)
        if lacking := sensing.lacking(cycle.readings, sensing.targets):
            return cycle.hold(lacking)
        setpoints, found, sigmas = self._corrected.performance.measure(
            cycle.readings, cycle.operating_point, sensing.targets
        )
        if not np.isfinite(setpoints).all():
            cycle.note("The setpoints in force are unknown, so the model is optimized as it is.")
            cycle.optimize()
            return None

        # The mismatch is always against the model's given parameters, so that past records stay true.
        count = len(sensing.functions)
        inputs = np.concatenate([setpoints, problems.given])
        inputs[self._coordinates[size:]] = found[count:]
        sizes = self._corrected.sizes[sensing.functions]
        mismatch = found[:count] - self._response.values(inputs)[sensing.functions]
        require_defined(mismatch, sigmas)
        if sensing.functions[0] == 0:
            cycle.record("measured objective", view_of(problems.case.model).sign * found[0])
        if request := self.learned.learn(cycle, self._point(inputs), mismatch / sizes, sigmas[:count] / sizes):
            step, reason = request
            self.doubts_meters |= not step.any()
            target = np.clip(setpoints + step * self._corrected.scales, problems.lower, problems.upper)
            return cycle.probe(target, reason) if step.any() else cycle.hold(reason)

        if not self.doubts_meters:
            self.usual.accept(cycle.readings)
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

    def _drop_failed(self, cycle: Cycle) -> None:
        """After a surprise, see whether one failed meter explains it. It is left out until it reads as it used to."""
        suspects = []
        if cycle.problems.method == "evm":
            with suppress(SolveError, InputError):
                suspects = self.usual.failures(cycle.readings)
        self.doubts_meters = len(suspects) == 1
        for sensor in suspects[0].group if self.doubts_meters else ():
            cycle.drop(sensor, "Gross error")

    def _point(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs / self._response.scales)[self._coordinates]

    def _mismatch(self, cycle: Cycle, inputs: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        """The learned mismatch in the model's units, and its standard deviations. Zero for what is not learned."""
        learned, sigmas = self.learned.expand(cycle, self._point(inputs))
        spread = np.diag(self._corrected.sizes)[:, self._sensing.functions]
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
        self._corrected.record(cycle, modifiers)
        modifiers = replace(modifiers, values=modifiers.values + self.back_off * sigmas * np.append(0, sides))
        # Until there is a first gradient, only a broken limit is reason to go far on the model's word.
        broken = (sides * (values - bounds) > 3 * sigmas[1:]).any()
        reach = self.reach if broken or self.learned.has_gradient else _CAUTION * self.reach
        try:
            cycle.optimize(optimizer, optimizer.added(reach, inputs[:size], modifiers))
        except SolveError:  # A bound of the model may lie beyond the trust region.
            cycle.optimize(optimizer, optimizer.added(max(4 * self.reach, 1), inputs[:size], modifiers))
        self._corrected.note_unmet(cycle)

        move = (cycle.setpoints - inputs[:size]) / self._corrected.scales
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
        def optimum() -> Optimum:
            assert cycle.optimum is not None
            local = self._response.expand(inputs) + self._mismatch(cycle, inputs)[0]
            return self._corrected.optimum(cycle.optimum, cycle.setpoints, self._point(inputs), local, self.back_off)

        steps = self.learned.probes(cycle, optimum)
        if (target := self._corrected.first_feasible(cycle.setpoints, steps, inputs[self._size :])) is not None:
            self.centre = cycle.setpoints
            cycle.probe(target, "Probing the plant's gradients.")


@dataclass(kw_only=True)
class Isope(ModifierAdaptation):
    """Integrated system optimization and parameter estimation: the modifiers correct a model refitted every cycle.

    The options are those of `ModifierAdaptation`.
    """

    _traits = Traits(update="fit", validation=("screen", "steady-state"), analysis=("still-steady",))
