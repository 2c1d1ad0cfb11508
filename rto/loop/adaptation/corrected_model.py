"""What modifier adaptation and `auto` share: the model, the plant's performance, and the problem that joins them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rto.loop.adaptation.model_response import ModelResponse
from rto.loop.adaptation.modified_problem import ModifiedProblem
from rto.loop.adaptation.observability import Observability
from rto.loop.adaptation.plant_performance import PlantPerformance
from rto.loop.adaptation.probing import Optimum
from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems
from rto.model.flowsheet import view_of
from rto.model.names import items
from solvers.errors import InputError, SolveError, listing, unknown
from solvers.solution import Solution

_MOST_SETPOINTS = 50


class CorrectedModel:
    """A *function* is the cost (0) or the body of a limit (from 1). Steps of the setpoints are in scales.

    Args:
        scales: by setpoint, in place of those that the model suggests.
        updates: the estimates that reach the problem.

    Attributes:
        size: the number of setpoints.
        sizes: how much each function changes over a scale.
    """

    def __init__(self, problems: Problems, scales: Mapping[str, float], updates: Sequence[str]) -> None:
        self._problems, self.size = problems, len(problems.setpoints)
        _require_few_and_continuous(problems)
        self.response = response = ModelResponse(problems)
        self.performance = PlantPerformance(problems, response)
        for name, scale in items(scales, "scales"):
            if name not in problems.setpoints:
                raise unknown("setpoint", name, problems.setpoints)
            response.scales[problems.setpoints.index(name)] = checked(f"The scale of {name}", scale, strict=True)
        self.scales = response.scales[: self.size]
        self.observability = Observability(problems, self.performance)

        nominal = response.expand(response.inputs)
        spans, values = nominal.spans(), np.abs(nominal.values)
        self.sizes = np.where(spans > 1e-6 * values, spans, 0.1 * values)
        self.sizes[self.sizes == 0] = 1.0
        self.problem = problem = ModifiedProblem(problems, self.scales, self.sizes, updates)
        with suppress(SolveError):
            unmodified = Quadratic.zero(len(spans), self.size)
            problem.solve(problems.given, problem.added(1e-3, response.inputs[: self.size], unmodified))

    def optimum(
        self, solution: Solution, setpoints: np.ndarray, point: np.ndarray, local: Quadratic, back_off: float
    ) -> Optimum:
        """Scale the expansion `local` around these setpoints, with the limits active that are so in the solution."""
        problems, size = self._problems, self.size
        sides, bounds = self.problem.nearer_sides(local.values[1:])
        factors = np.append(1, np.where(sides == 0, 1, sides)) / self.sizes
        local = replace(local, values=local.values - np.append(0, bounds)).combined(np.diag(factors))
        outside = np.concatenate([problems.lower - setpoints, setpoints - problems.upper]) / np.tile(self.scales, 2)
        flat = np.zeros((2 * size, size, size))
        walls = Quadratic(np.nan_to_num(outside, neginf=-1e6), np.vstack([-np.eye(size), np.eye(size)]), flat)
        binds = np.concatenate([[False], self.problem.binding(solution), outside > -1e-7])
        margins = back_off * np.abs(np.append(0, sides))
        return Optimum(point, Quadratic.stacked([local, walls]), np.flatnonzero(binds), margins, factors)

    def first_feasible(self, centre: np.ndarray, steps: np.ndarray, estimates: np.ndarray) -> np.ndarray | None:
        """The setpoints after the best of these steps. Never send the plant where the model has no steady state."""
        for step in steps[:3]:
            setpoints = np.clip(centre + step * self.scales, self._problems.lower, self._problems.upper)
            with suppress(SolveError):
                self.response.solve(np.append(setpoints, estimates), bounded=True)
                return setpoints
        return None

    def note_unmet(self, cycle: Cycle) -> None:
        assert cycle.optimum is not None
        if (exceeded := self.problem.exceeded(cycle.optimum)).any():
            names = listing(np.array(self._problems.case.model.limits)[exceeded])
            cycle.note(f"No single move can meet the limit {names}. This one comes nearest.")

    def record(self, cycle: Cycle, modifiers: Quadratic) -> None:
        """Put the modifiers of the functions that the sensors give in the table."""
        model = self._problems.case.model
        signs = np.append(view_of(model).sign, np.ones(len(model.limits)))
        for k in self.observability.functions:
            name = ("objective", *model.limits)[k]
            columns = (f"modifier {name}", *(f"modifier d {name} / d {s}" for s in self._problems.setpoints))
            cycle.record(columns, signs[k] * np.append(modifiers.values[k], modifiers.gradients[k] / self.scales))


def require_defined(*functions: np.ndarray) -> None:
    """Fail the cycle if the readings have taken a formula outside its range, as a root of a negative number."""
    if not all(np.isfinite(values).all() for values in functions):
        raise SolveError("The cost or a limit is undefined at these readings.")


def _require_few_and_continuous(problems: Problems) -> None:
    if not 0 < len(problems.setpoints) <= _MOST_SETPOINTS:
        raise InputError(f"Adaptation takes 1 to {_MOST_SETPOINTS} setpoints; this case has {len(problems.setpoints)}.")
    view = view_of(problems.case.model)
    if discrete := [view.names.of(c) for c in view.setpoints if c.is_variable_type() and not c.is_continuous()]:
        raise InputError(
            f"This adaptation learns the plant's slopes, and {listing(discrete)} can only jump. Use "
            'adaptation="two-step", or fix it and leave it out of the setpoints.'
        )
