"""An extended Kalman filter whose state is augmented by chosen parameters (Sandink, McAuley and McLellan 2001).

With z the states and parameters, P their covariance, A the transition over a period and H the readings' slopes:

    predict   z from the model's dynamics,  P = A P A' + Q
    correct   K = P H' (H P H' + R)^-1,  z = z + K (readings - h(z)),  P = (I - K H) P

Q is the drift of each parameter in a period, and R the sensors' covariance. `augmented_state.py` does the arithmetic.
A late sample joins the readings of its own cycle, and the filter runs again from there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems, applicable
from rto.loop.stages import Stage, Traits
from rto.loop.update.augmented_state import AugmentedState
from rto.loop.update.kalman_gain import KalmanGain
from rto.model.case import Case, as_case
from rto.model.names import Reference
from solvers.errors import InputError, Notice, listing

_MOST_CYCLES, _MOST_NUMBERS = 1500, 20_000_000  # Kept for late samples: cycles, and the entries of their covariances.
Belief = tuple[np.ndarray | None, np.ndarray, int]  # The mean, its covariance, and the cycle that last updated them.


@dataclass(kw_only=True)
class KalmanFilter(Stage):
    """Update the model from every reading, whether or not the plant is steady. Each parameter is a random walk.

    Measured disturbances are followed too. Unmeasured ones keep their given values, unless they are in `parameters`.

    Args:
        parameters: the inputs to track. By default the model's parameters.
        drift: by name, the standard deviation of a parameter's, disturbance's or state's change in one period. By
            default, a tenth of the change in a parameter that one steady reading resolves; and none for a state.
        period: the time between readings, in the time unit of the model's derivatives. By default the plant's. A
            model without dynamics needs none.
    """

    parameters: Sequence[Reference] | None = None
    drift: Mapping[Reference, float] = field(default_factory=dict)
    period: float | None = None

    _traits = Traits(follows_time=True)

    def steady_gain(self, case: Case, overrides: Mapping[Reference, float] | None = None) -> KalmanGain:
        """The gain and covariance on which the filter settles at a steady state of the case's model.

        Args:
            overrides: the inputs at that steady state, where they are not as written.
        """
        model = self._augmented(as_case(case))
        return KalmanGain(model, overrides, self._period(model, None))

    def prepare(self, problems: Problems) -> None:
        self._problems = problems
        self._model = model = self._augmented(problems.case)
        # The driver saves the warm start of each program that it finds here.
        self._dynamics, self._steady = model.dynamics, model.steady
        self._others = [i for i, name in enumerate(model.names) if name not in problems.estimated]
        self._estimated = [i for i, name in enumerate(model.names) if name in problems.estimated]
        self._places = [problems.estimated.index(model.names[i]) for i in self._estimated]
        if problems.setpoints and (lost := [model.names[i] for i in self._others if i >= model.order]):
            raise InputError(f"The optimizer would never see {listing(lost)}. Add it to the flowsheet's parameters.")
        self._overrides: object = None

    def warnings(self) -> list[Notice]:
        return self._model.warnings

    def start(self) -> None:
        self.mean: np.ndarray | None = None  # The states, then the tracked inputs.
        self.spread = np.zeros(0)  # Their covariance, in `AugmentedState.sizes`.
        self.updated = 0
        # Recent cycles, for which a sample may yet come: number, p, readings, and the belief before them.
        self._recent: list[tuple[int, np.ndarray, np.ndarray, Belief]] = []
        self._needed_from = 0

    def state(self) -> dict[str, Any]:
        return {**super().state(), "recent": [past for past in self._recent if past[0] >= self._needed_from]}

    def restore(self, state: Mapping[str, Any]) -> None:
        memory = dict(state)
        self._recent = memory.pop("recent", [])
        super().restore(memory)

    def step(self, cycle: Cycle) -> None:
        model, problems = self._model, self._problems
        period = self._period(model, context_of(cycle).plant)
        if self._overrides is not problems.overrides:
            self._overrides = problems.overrides
            self._p = model.dynamics.apply(applicable(model.dynamics, problems.overrides))[0]
        if not np.isfinite(cycle.current).all():
            raise InputError(
                "The Kalman filter must know the setpoints in force. Return them from the plant's start()."
            )
        p = self._p.copy()
        p[model.dynamics.setpoint_rows] = cycle.current
        context = context_of(cycle)
        for number, inputs, readings in [*self._rewind(context.late), (cycle.number, p, cycle.readings)]:
            mean, spread, misfit = self._filter(number, inputs, readings, period)
        kept = min(_MOST_CYCLES, _MOST_NUMBERS // spread.size) if context.observation else 0
        del self._recent[: max(len(self._recent) - kept, 0)]
        self._needed_from = cycle.number + 1 - context.lateness

        covariance = spread * np.outer(model.sizes, model.sizes)
        cycle.estimates = problems.given.copy()
        cycle.estimates[self._places] = mean[self._estimated]
        cycle.covariance = np.zeros((len(problems.estimated),) * 2)
        cycle.covariance[np.ix_(self._places, self._places)] = covariance[np.ix_(self._estimated, self._estimated)]
        cycle.record(tuple(f"estimated {model.names[i]}" for i in self._others), mean[self._others])
        cycle.record(tuple(f"sigma {name}" for name in model.names), np.sqrt(np.diag(covariance)))
        cycle.record("innovation chi-square", misfit)

    def _filter(
        self, number: int, p: np.ndarray, readings: np.ndarray, period: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Predict up to a cycle, and correct by its readings."""
        if self.mean is None:
            mean, spread = self._model.first(p)
        else:
            mean, spread = self._model.predict(p, self.mean, self.spread, period, number - self.updated)
        mean, spread, misfit = self._model.correct(p, mean, spread, readings)
        self._recent.append((number, p, readings, (self.mean, self.spread, self.updated)))
        self.mean, self.spread, self.updated = mean, spread, number
        return mean, spread, misfit

    def _rewind(self, late: Sequence[tuple[int, int, float]]) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Go back to before the earliest late sample. Returns the cycles since, with the samples among the readings."""
        sampled = {number for number, _, _ in late}
        first = next((i for i, past in enumerate(self._recent) if past[0] in sampled), None)
        if first is None:
            return []
        self.mean, self.spread, self.updated = self._recent[first][3]
        again = {number: (p, readings.copy()) for number, p, readings, _ in self._recent[first:]}
        del self._recent[first:]
        for number, sensor, value in late:
            if number in again:
                again[number][1][sensor] = value
        return [(number, p, readings) for number, (p, readings) in again.items()]

    def _augmented(self, case: Case) -> AugmentedState:
        if self.period is not None:
            checked("period", self.period, strict=True)
        return AugmentedState(case, self.parameters, self.drift)

    def _period(self, model: AugmentedState, plant: object) -> float:
        period = self.period or getattr(plant, "period", None)
        if period is None and model.order:
            raise InputError(
                "The Kalman filter needs period=, the time between readings in the time unit of the model's "
                'derivatives, unless the plant is "dynamic" or "lagged".'
            )
        return float(period or 1.0)
