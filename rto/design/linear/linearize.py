"""Find where a design's loop comes to rest without noise, and linearize it there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rto.design.linear.adjoint import adjoint
from rto.design.linear.estimator import estimator_gain
from rto.design.linear.idle import true_values
from rto.design.linear.limits import along_limits, priced_limits, ridden_bounds
from rto.design.linear.loop import LinearLoop, Unusable, spectral_radius
from rto.design.linear.response import HeldPlant, Response
from rto.fitting.estimation import Estimation
from rto.fitting.problem import fit_of
from rto.model.case import Case, PlantView
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from rto.model.units import conversion
from rto.problems.optimization import Economics
from rto.problems.program import SIDES, Program
from solvers.errors import InputError, Notice, SolveError, listing
from solvers.newton.active_set import Override
from solvers.sensitivity import Linearization
from solvers.solution import Solution

_PLAIN_CYCLES = 40
_NEWTON_STEPS = 12
_SETTLED = 1e-8  # The relative move of a setpoint at rest.


@dataclass(frozen=True, eq=False)
class Conditions:
    """The inputs of each problem in one scenario, and the plant's optimum there."""

    plant: np.ndarray
    fit: np.ndarray
    optimizer: np.ndarray
    bounds: Override | None
    best: Solution


@dataclass(frozen=True, eq=False)
class Cycle:
    """One pass without noise: the plant at some setpoints, the fit to its readings, and the new setpoints."""

    plant: Solution
    readings: np.ndarray
    fit: Solution
    optimum: Solution
    setpoints: np.ndarray


class Linearizer:
    """One design's loop, compiled.

    Args:
        case: with the design to study.
        method: the estimator.
        optimizer, plant_optimizer: the compiled optimizations of the model and the plant.
        plants: compiled plants by the names of their setpoints, shared among designs.

    Attributes:
        updates: the estimates that reach the optimizer, as components of the model.
    """

    def __init__(
        self,
        case: Case,
        method: str,
        optimizer: Economics,
        plant_optimizer: Economics,
        plants: dict[tuple[str, ...], HeldPlant],
    ) -> None:
        if not len(case.sensors):
            raise InputError("This case has no sensors. Give rto.Case sensors=, or name one of its designs.")
        self.case, self.optimizer, self.plant_optimizer = case, optimizer, plant_optimizer
        self.setpoints = names = tuple(case.design.setpoints or ())
        if names not in plants:
            plants[names] = HeldPlant(case.plant, [PlantView(case).component(name) for name in names])
        self.plant = plants[names]
        self.fit = fit_of(Estimation(case.model, case.sensors, method=method))

        find = view_of(case.model).names.find
        self._sent = [find(name) for name in names]
        self.updates = [find(name) for name in case.updates]
        self._update_rows = np.array([optimizer.rows(name)[0] for name in case.updates], dtype=int)
        self._measured = [PlantView(case).component(sensor.variable) for sensor in case.sensors]
        self._spans, self._zeros = np.array(list(map(conversion, case.sensors, self._measured))).T

    def conditions(self, overrides: Mapping[str, float], scenario: Mapping[str, float]) -> Conditions:
        """Overrides reach the model, and the plant where it has the same name. A scenario reaches the plant alone."""
        if held := [name for name in (*overrides, *scenario) if name in (*self.case.model.setpoints, *self.setpoints)]:
            raise InputError(f"The loop moves {listing(held)}, so it cannot be set. Set its bound, as {held[0]}.ub.")
        p, bounds = self.optimizer.apply(overrides)
        aliased = {self._alias(name): value for name, value in overrides.items()}
        real = {**_known(self.plant_optimizer, aliased), **scenario}
        best = self.plant_optimizer.solve(real)
        plant = self.plant.apply(_known(self.plant, real))[0]
        fit = self.fit.apply(_known(self.fit, overrides))[0]
        return Conditions(plant, fit, p, Override.of(bounds), best)

    def best_setpoints(self, conditions: Conditions) -> np.ndarray:
        """The setpoints at the plant's own optimum."""
        return self.plant_optimizer.quantities(self.plant.sent).values(conditions.best)

    def settle(self, conditions: Conditions) -> Cycle:
        """The cycle that repeats itself."""
        setpoints, last = self.best_setpoints(conditions), None
        for count in range(_PLAIN_CYCLES):
            try:
                last = self.cycle(conditions, setpoints, last)
            except (SolveError, Unusable):
                if count < 3:
                    raise
                break
            if self._at_rest(setpoints, last):
                return last
            setpoints = last.setpoints
        # Newton's method also finds a point of rest that the loop creeps towards, or runs away from.
        setpoints, last = self.best_setpoints(conditions), None
        for _ in range(_NEWTON_STEPS):
            last = self.cycle(conditions, setpoints, last)
            if self._at_rest(setpoints, last):
                return last
            loop_gain = self._gains(last)[0] @ self._plant_gain(Response(self.plant, last.plant))
            setpoints = setpoints + np.linalg.lstsq(np.eye(len(setpoints)) - loop_gain, last.setpoints - setpoints)[0]
        raise Unusable("unstable", "Even without noise, the setpoints do not come to rest.")

    def cycle(self, conditions: Conditions, setpoints: np.ndarray, last: Cycle | None = None) -> Cycle:
        plant = self._hold(conditions, setpoints, last)
        readings = self._spans * true_values(self.plant.quantities(self._measured), plant) + self._zeros
        fit = self.fit.fit(readings, conditions.fit)
        if not fit.strict:
            raise Unusable(
                "unobservable", " ".join(["The sensors do not fix the model.", *Linearization(fit).faults()])
            )
        p = conditions.optimizer.copy()
        p[self._update_rows] = self.fit.quantities(self.updates).values(fit)
        optimum = self.optimizer.solver.solve(p, override=conditions.bounds)
        return Cycle(plant, readings, fit, optimum, self.optimizer.quantities(self._sent).values(optimum))

    def linearize(self, conditions: Conditions, closed_loop: bool = True) -> tuple[LinearLoop, Cycle]:
        """The loop about its point of rest or, if it is open, about one cycle from the plant's optimum."""
        cycle = self.settle(conditions) if closed_loop else self.cycle(conditions, self.best_setpoints(conditions))
        plant = Response(self.plant, cycle.plant if closed_loop else self._hold(conditions, cycle.setpoints, cycle))
        gain, in_bounds, faults = self._gains(cycle)
        plant_gain = self._plant_gain(plant) * closed_loop
        loop_gain = gain @ plant_gain
        radius = spectral_radius(loop_gain)
        if radius >= 1:
            raise Unusable("unstable", f"The loop is unstable: each cycle multiplies an error by {radius:.3g}.")

        view = view_of(self.case.plant)
        sign, objective = view.sign, view.objective
        gradient = sign * plant.gains([objective])[0]
        tightening = np.linalg.solve(np.eye(len(gain)) - loop_gain, in_bounds)
        ridden = ridden_bounds(self.case, self.plant_optimizer, cycle.optimum, tightening)
        limits, bodies, multipliers = priced_limits(self.plant_optimizer, conditions.best, plant, gradient, ridden)
        hessian = along_limits(limits, plant.hessian([objective, *bodies], np.append(sign, multipliers)))
        loss = sign * (plant.values([objective])[0] - conditions.best.objective)
        round_off = 1e-9 * abs(conditions.best.objective)
        loop = LinearLoop(
            optimum=self.best_setpoints(conditions),
            settled=cycle.setpoints,
            loss=0.0 if abs(loss) < round_off else float(loss),
            best_objective=conditions.best.objective,
            round_off=round_off,
            gradient=gradient,
            hessian=hessian,
            readings=cycle.readings,
            noise=noise_of(self.case.sensors).covariance(cycle.readings),
            gain=gain,
            plant_gain=plant_gain,
            radius=radius,
            controls=self._controls(),
            limits=limits,
            faults=[*faults, *self._outside_windows(cycle, plant)],
        )
        return loop, cycle

    def _alias(self, name: str) -> str:
        stem, side = (name[:-3], name[-3:]) if name.endswith(SIDES) else (name, "")
        return self.case.aliases.get(stem, stem) + side

    def _hold(self, conditions: Conditions, setpoints: np.ndarray, last: Cycle | None) -> Solution:
        state = (
            last.plant if last else self.plant.start(conditions.plant, conditions.best, self.best_setpoints(conditions))
        )
        if moved := self.plant.move(state, setpoints):
            return moved
        asked = listing(f"{name} = {value:.6g}" for name, value in zip(self.setpoints, setpoints, strict=True))
        raise Unusable("unreached", f"The plant cannot reach {asked}, so only a simulation can price this design.")

    def _at_rest(self, applied: np.ndarray, cycle: Cycle) -> bool:
        return bool((np.abs(cycle.setpoints - applied) <= _SETTLED * self._sizes(cycle)).all())

    def _sizes(self, cycle: Cycle) -> np.ndarray:
        """The typical size of each setpoint, even of one that is zero."""
        slopes = abs(self.optimizer.quantities(self._sent).jacobians(cycle.optimum)[0])
        return slopes @ cycle.optimum.active.bounds.scaling.items[: self.optimizer.nlp.n] + np.abs(cycle.setpoints)

    def _controls(self) -> np.ndarray:
        reads = {sensor.variable: i for i, sensor in reversed(list(enumerate(self.case.sensors)))}
        controls = np.zeros((len(self.setpoints), len(self._spans)))
        for row, name in enumerate(self.setpoints):
            if name in reads:
                controls[row, reads[name]] = 1 / self._spans[reads[name]]
        return controls

    def _plant_gain(self, plant: Response) -> np.ndarray:
        return self._spans[:, None] * plant.gains(self._measured)

    def _gains(self, cycle: Cycle) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
        """The setpoints' derivatives in the readings and the optimizer's active bounds; and reasons to doubt them."""
        optimizer = Linearization(cycle.optimum)
        in_x, direct = self.optimizer.quantities(self._sent).jacobians(cycle.optimum)
        in_p, in_bounds = adjoint(optimizer, in_x, self._update_rows, cycle.optimum.active.inequalities)
        updates = self.fit.quantities(self.updates).jacobians(cycle.fit)[0]
        in_updates = (sparse.csr_array(in_p) + direct[:, self._update_rows]) @ updates
        gain, faults = estimator_gain(self.fit, cycle.fit, in_updates, self._sizes(cycle))
        return gain, in_bounds, [*faults, *(fault.about("Optimizer") for fault in optimizer.faults())]

    def _outside_windows(self, cycle: Cycle, plant: Response) -> list[Notice]:
        faults = []
        for name, width in self.case.design.windows.items():
            asked = self.optimizer.quantities([view_of(self.case.model).names.find(name)]).values(cycle.optimum)[0]
            if abs(plant.values([PlantView(self.case).component(name)])[0] - asked) > width * abs(asked):
                words = f"These setpoints take {name} out of its window, so the plant will not reach them."
                faults.append(Notice("outside-window", words))
        return faults


def _known(program: Program, overrides: Mapping[str, float]) -> dict[str, float]:
    """The overrides that mean something to this problem."""
    known = {}
    for name, value in overrides.items():
        try:
            program.rows(name)
        except InputError:
            continue
        known[name] = value
    return known
