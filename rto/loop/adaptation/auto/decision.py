"""Whether to move, and where.

Each limit is drawn in by some standard deviations of its value *after the step*, so a long step into the unknown keeps
further off than a short one. The *bold* plan minimizes the expected cost. If its gain does not beat the doubt in that
gain, the *wary* plan minimizes the expected cost plus the doubt, and so moves only in the directions that are known.
The *ideal* plan has no back-off. It is never sent, and is the centre of the confidence bands.

A standard deviation is not smooth, but for any s0 it lies below the quadratic (s0 + variance / s0) / 2, which touches
it where it equals s0. That quadratic is added to the modifiers, and the problem is solved again from each answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from rto.loop.adaptation.auto.forecast import Forecast
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.adaptation.quadratic import Quadratic
from solvers.errors import SolveError
from solvers.solution import Solution

_RADIUS, _OTHER_RADII = 2.0, (0.25, 8.0)  # In scales. The others are tried if the problem cannot be solved.
_NEAR = 0.25  # How far to look when no move is in sight. Further off, the modifiers are mere guesses.
_ROUNDS = 4
_SLACK = 1.1  # A limit binds while the plant keeps no further off than this many back-offs.
_CLOSE = 1e-4  # A change in the step, in scales, that needs no further round.


@dataclass(frozen=True)
class Plan:
    """Attributes:
    step: from the forecast's centre, in scales.
    gain, doubt: the expected saving in a cycle, and its standard deviation.
    margins: how far each limit was drawn in.
    falls_short: whether some limit or its margin could not be met.
    """

    optimum: Solution
    setpoints: np.ndarray
    step: np.ndarray
    gain: float
    doubt: float
    margins: np.ndarray
    falls_short: bool


class Planner:
    """Args:
    back_off: how many standard deviations to keep clear of each limit.
    """

    def __init__(self, model: CorrectedModel, forecast: Forecast, back_off: float) -> None:
        self._model, self._forecast, self._back_off = model, forecast, back_off
        self._start: Solution | None = None  # For the next solve.

    def clearances(self, step: np.ndarray) -> np.ndarray:
        """How far within its nearer bound each limit is expected to be after a step, in standard deviations."""
        forecast = self._forecast
        values = forecast.expected.at(step[None])[0, 1:]
        sides, bounds = self._model.problem.nearer_sides(values)
        slack = np.where(sides == 0, -np.abs(bounds - values), sides * (bounds - values))
        sigmas = np.sqrt(forecast.variances(step)[1:])
        round_off = 1e-8 * np.maximum(np.abs(values), 1e-2)
        return (slack + round_off) / np.maximum(sigmas * np.abs(sides), round_off / 10)

    def bold(self, last: Solution | None, *, thorough: bool) -> Plan:
        """Goes on from the optimum of the last bold plan. Without one, or beyond a limit, it starts afresh.

        Unless `thorough`, it goes on by one round and looks only nearby, which is enough while the plant stays.
        """
        stay, self._start = np.zeros(self._model.size), last
        is_beyond = (self.clearances(stay) < 0).any()
        if last is None or is_beyond:
            direct = self._solve(stay, None)
            plan = self._settled(direct.step, 0.0)
            # The doubt can grow as fast as a step helps. Going where the limit should be met still beats staying.
            if is_beyond and plan.falls_short:
                return direct
        else:
            aim = self._model.problem.setpoints.values(last)
            step = (aim - self._forecast.centre) / self._model.scales
            if not thorough:
                return self._solve(np.clip(step, -_NEAR, _NEAR), 0.0, radius=_NEAR)
            plan = self._settled(step, 0.0)
        # The margins of a long first step can take many rounds to shrink.
        return self._settled(stay, 0.0) if plan.gain < 0 and np.abs(plan.step).max() > 0.1 else plan

    def ideal(self, bold: Plan, last: Solution | None) -> Plan:
        """The optimum with no back-off, found from the last one."""
        if not bold.margins[self._model.problem.binding(bold.optimum)].any():
            return bold
        none = Quadratic.zero(*self._forecast.modifiers.gradients.shape)
        start, self._start = self._start, last or self._start
        try:
            # A little further than the bold plan. A radius that seldom changes keeps the solver's factors.
            return self._solved(none, none.values, _NEAR * (2 + np.abs(bold.step).max() // (1.01 * _NEAR)))
        finally:
            self._start = start

    def surest_slope(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """The most that a short step within the limits and these bounds can gain, in standard deviations of that."""
        forecast, size = self._forecast, self._model.size
        expected, slopes = forecast.expected, forecast.taylor.slopes
        sides, limits = self._model.problem.nearer_sides(expected.values[1:])
        margins = _SLACK * self._back_off * np.sqrt(forecast.variances(np.zeros(size))[1:])
        is_near = sides * (limits - expected.values[1:]) < margins + 1e-7 * self._model.sizes[1:]
        room = np.concatenate([forecast.centre - lower, upper - forecast.centre]) / np.tile(self._model.scales, 2)
        bounds = np.vstack([-np.eye(size), np.eye(size)])[room < 1e-7]
        walls = np.vstack([(sides[:, None] * expected.gradients[1:])[is_near], bounds, np.zeros(size)])
        variances, axes = np.linalg.eigh(forecast.doubts[0, slopes, slopes])
        whitening = axes / np.sqrt(np.maximum(variances, (1e-9 * self._model.sizes[0]) ** 2))
        # What the walls cannot balance of the cost's slope is the steepest way down.
        return float(nnls((walls @ whitening).T, -expected.gradients[0] @ whitening)[1])

    def wary(self, bold: Plan, *, must_move: bool) -> Plan:
        plans = [self._settled(bold.step, 1.0)]
        if must_move and plans[0].gain < plans[0].doubt:  # A few rounds from far away can miss a short way out.
            plans.append(self._settled(np.zeros(len(bold.step)), 1.0))
        plan = min(plans, key=lambda plan: (plan.falls_short, plan.doubt - plan.gain))
        return bold if plan.falls_short and not bold.falls_short else plan

    def eased(self, short: Plan) -> Plan | None:
        """With less back-off, or None if that ends no further from the limits than the plant is now.

        A plan that falls short may surely break one limit, only to widen another's margin.
        """
        for share in (0.5, 0.25, 0.0):
            if not (plan := self._solve(short.step, None, share)).falls_short:
                break
        now, then = (self.clearances(step).min() for step in (np.zeros(len(plan.step)), plan.step))
        return plan if now < 0 or then > now else None

    def _settled(self, step: np.ndarray, wariness: float) -> Plan:
        """From a short step, with the plant within its limits, it looks further only if the nearby plan pays."""
        is_short = np.abs(step).max() < 1.01 * _NEAR
        radius = _NEAR if is_short and (self.clearances(0 * step) >= 0).all() else _RADIUS
        for _ in range(_ROUNDS):
            plan = self._solve(step, wariness, radius=radius)
            if radius == _NEAR and np.abs(plan.step).max() > 0.99 * _NEAR and plan.gain > plan.doubt:
                radius, plan = _RADIUS, self._solve(plan.step, wariness)
            is_exact = not wariness and len(plan.margins) == 0
            if is_exact or np.abs(plan.step - step).max() <= 0.05 * np.abs(step).max() + _CLOSE:
                break
            step = plan.step
        return plan

    def _solve(self, step: np.ndarray, wariness: float | None, share: float = 1.0, radius: float = _RADIUS) -> Plan:
        """With margins that are exact after this step. Without a `wariness` they do not vary with the step at all."""
        sides = self._model.problem.nearer_sides(self._forecast.expected.at(step[None])[0, 1:])[0]
        sigmas = self._sigmas(step)
        if wariness is None:
            sigmas = replace(Quadratic.zero(*sigmas.gradients.shape), values=sigmas.values)
        return self._solved(sigmas, np.append(wariness or 0.0, share * self._back_off * sides), radius)

    def _solved(self, sigmas: Quadratic, weights: np.ndarray, first_radius: float) -> Plan:
        """With these multiples of the standard deviations added to the functions."""
        model, forecast, problem = self._model, self._forecast, self._model.problem
        modifiers = forecast.modifiers + sigmas.combined(np.diag(weights))
        for radius in dict.fromkeys((first_radius, *_OTHER_RADII)):
            try:
                added = problem.added(radius, forecast.centre, modifiers)
                self._start = optimum = problem.solve(forecast.estimates, added, self._start)
                break
            except SolveError:
                if radius == _OTHER_RADII[-1]:
                    raise
        setpoints = problem.setpoints.values(optimum)
        step = (setpoints - forecast.centre) / model.scales
        gain = forecast.expected.values[0] - problem.cost(optimum) - forecast.modifiers.at(step[None])[0, 0]
        doubt = np.sqrt(forecast.variances(step)[0])
        margins = np.abs(weights[1:]) * sigmas.at(step[None])[0, 1:]
        return Plan(optimum, setpoints, step, float(gain), float(doubt), margins, bool(problem.exceeded(optimum).any()))

    def _sigmas(self, step: np.ndarray) -> Quadratic:
        """The quadratics above the standard deviations of the cost's change and of each limit's value."""
        forecast, size = self._forecast, len(step)
        linear, terms = forecast.doubts[:, : 1 + size, : 1 + size], np.append(1.0, step)
        variances = forecast.variances(step)
        # What the curvature adds at this step is spread over all directions.
        beyond = np.maximum(variances - linear @ terms @ terms, 0.0) / max(step @ step, 1e-12)
        bends = linear[:, 1:, 1:] + beyond[:, None, None] * np.eye(size)
        squares = Quadratic(linear[:, 0, 0], 2 * linear[:, 0, 1:], 2 * bends)
        touching = np.sqrt(np.maximum(squares.at(step[None])[0], 0.0))
        halved = squares.combined(np.diag(0.5 / np.where(touching > 1e-10 * self._model.sizes, touching, np.inf)))
        return Quadratic(halved.values + touching / 2, halved.gradients, halved.hessians)
