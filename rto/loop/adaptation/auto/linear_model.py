"""The model's readings, cost and limits, linearized in its setpoints, parameters and disturbances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rto.loop.adaptation.model_response import ModelResponse
from rto.loop.problems import Problems
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from solvers.sensitivity import Linearization
from solvers.solution import Solution

DIFFERENCE = 5e-4  # For derivatives, in scales or sizes.
_FINEST = 1e-4  # No reading counts as better than this share of its span, or round-off would swamp the filter.
_UNSEEN = 0.1  # The doubt, in sizes, of an input that one set of readings cannot determine.


@dataclass(frozen=True)
class Linear:
    """The model's readings at one steady state. Slopes have a column for each shift."""

    shifts: np.ndarray
    readings: np.ndarray
    reading_slopes: np.ndarray


@dataclass(frozen=True)
class Point(Linear):
    """With the steady state itself, and its cost and limits."""

    solution: Solution
    functions: np.ndarray
    function_slopes: np.ndarray


class LinearModel:
    """A *shift* is how far an input lies from its given value, in its own size: the setpoints in scales, then the
    disturbances, then the parameters.

    A parameter that must be positive shifts by factors. An input's size is its own value, or less if the readings
    would change a great deal sooner.

    Attributes:
        parameters: how many there are.
        order: where each parameter and then each disturbance stands among the shifts.
        outputs: the sensors that read something other than an input. Only they can show mismatch.
        spans: how much each reading changes over a scale of the setpoints.
        magnitudes: the size of each reading.
        directions: a column for each input: its shift, with the others making up any sum that must stay as it is.
        doubts: the standard deviation of each input's shift before any reading.
    """

    def __init__(self, problems: Problems, response: ModelResponse) -> None:
        view, self._problems, self._response = view_of(problems.case.model), problems, response
        self.size = size = len(problems.setpoints)
        self.parameters = len(view.parameters)
        self.names = (*problems.setpoints, *problems.case.model.disturbances, *problems.case.model.parameters)
        self.order = np.array([self.names.index(name) for name in problems.estimated], dtype=int)
        self._wanted = response.program.quantities([*problems.fit.measured, *response.functions])
        self.outputs = np.flatnonzero([sensor.variable not in self.names for sensor in problems.sensors])

        given = response.inputs[size:]
        bounds = np.array([getattr(c, "bounds", (None, None)) for c in (*view.parameters, *view.disturbances)], float)
        bounds = bounds.reshape(-1, 2)
        self._lower, self._upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        sums = self._closures()
        is_parameter = np.arange(len(given)) < len(view.parameters)
        self._by_factors = is_parameter & (self._lower >= 0) & (given > 0) & ~sums[:, self.order].any(axis=0)

        # The sizes follow from a first linearization, in each input's own value.
        ranges = np.where(np.isfinite(self._upper - self._lower), (self._upper - self._lower) / 2, 1.0)
        self._sizes = np.where(self._by_factors, 1.0, np.where(given == 0, ranges, np.abs(given)))
        nominal = self.at(response.inputs[:size], np.zeros(len(self.names)))
        self._measure_readings(nominal)
        large = np.maximum(self.spans, 0.25 * self.magnitudes)
        effects = np.linalg.norm(nominal.reading_slopes / large[:, None], axis=0)[self.order]
        self._sizes /= np.hypot(effects / 2, 1.0)

        sums[:, self.order] *= self._sizes
        self.directions = np.eye(len(self.names)) - np.linalg.pinv(sums) @ sums
        self.doubts = np.where(np.isin(self.names, problems.blind), _UNSEEN, 1.0)
        self.doubts[:size] = 0.0

    def at(self, setpoints: np.ndarray, shifts: np.ndarray) -> Point:
        count = len(self._problems.tags)
        solution = self._solve(setpoints, shifts)
        values = self._wanted.values(solution)
        # Solving again from nearby is quicker than factoring for sensitivities.
        nearby = [self._solve(setpoints, shifts + step) for step in DIFFERENCE * np.eye(len(shifts))]
        slopes = (np.array([self._wanted.values(near) for near in nearby]) - values).T / DIFFERENCE
        return Point(shifts, values[:count], slopes[:count], solution, values[count:], slopes[count:])

    def readings(self, setpoints: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return self._wanted.values(self._solve(setpoints, shifts))[: len(self._problems.tags)]

    def functions(self, setpoints: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return self._wanted.values(self._solve(setpoints, shifts))[len(self._problems.tags) :]

    def estimates(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and disturbances at these shifts, and their derivatives in them."""
        given, changes = self._problems.given, self._sizes * shifts[self.order]
        values = np.where(self._by_factors, given * np.exp(changes * self._by_factors), given + changes)
        return values, self._sizes * np.where(self._by_factors, values, 1.0)

    def shifts(self, estimates: np.ndarray) -> np.ndarray:
        """The inverse of `estimates`, with no shift in the setpoints."""
        given, shifts = self._problems.given, np.zeros(len(self.names))
        with np.errstate(all="ignore"):
            shifts[self.order] = np.where(self._by_factors, np.log(estimates / given), estimates - given) / self._sizes
        return shifts

    def bounded(self, shifts: np.ndarray) -> np.ndarray:
        """The nearest shifts that keep every estimate within its bounds."""
        within = np.fmin(np.fmax(shifts, self.shifts(self._lower)), self.shifts(self._upper))
        return np.append(shifts[: self.size], within[self.size :])

    def is_plausible(self, shifts: np.ndarray, jumps: np.ndarray) -> bool:
        """Whether inputs could suddenly change so. A meter that fails to zero looks like an input that vanishes."""
        values, rates = self.estimates(shifts)
        changes = rates * jumps[self.order]
        vanishes = (changes * values < 0) & (np.abs(changes) > 0.8 * np.abs(values)) & (self._problems.given != 0)
        return not (vanishes & (np.abs(jumps[self.order]) > 0.5)).any() and np.abs(jumps).max() < 4

    def errors(self, readings: np.ndarray) -> np.ndarray:
        """The covariance of the sensors' noise, when they should read these values."""
        noise = noise_of(self._problems.sensors)
        sigmas = np.maximum(noise.sigmas(readings), _FINEST * self.spans)
        return np.outer(sigmas, sigmas) * self._problems.correlation

    def _solve(self, setpoints: np.ndarray, shifts: np.ndarray) -> Solution:
        response, size = self._response, self.size
        reached = setpoints + response.scales[:size] * shifts[:size]
        return response.solve(np.concatenate([reached, self.estimates(shifts)[0]]))

    def _measure_readings(self, nominal: Linear) -> None:
        response, sensors = self._response, noise_of(self._problems.sensors)
        measured = response.program.quantities(self._problems.fit.measured)
        floor = 3 * sensors.sigmas(nominal.readings)
        spans = response.expand(response.inputs, measured).spans()
        self.magnitudes = np.maximum.reduce([np.abs(nominal.readings), spans, floor])
        self.magnitudes[self.magnitudes == 0] = 1.0
        self.spans = np.maximum.reduce([spans, floor, 0.01 * self.magnitudes])
        inputs = np.setdiff1d(np.arange(len(spans)), self.outputs)
        self.spans[inputs] = self.magnitudes[inputs]

    def _closures(self) -> np.ndarray:
        """The slopes of equations among the inputs alone, such as feed fractions that sum to one."""
        program = self._response.program
        if not program.closures:
            return np.zeros((0, len(self.names)))
        sides = program.derivatives(Linearization(self._response.nominal), program.closure_sides, self.names)
        return sides[::2] - sides[1::2]
