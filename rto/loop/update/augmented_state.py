"""A model's states and tracked inputs as one vector, and the two steps of a Kalman filter on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import expm

from rto.loop.dynamics import Dynamics
from rto.loop.lifecycle import checked
from rto.model.case import Case
from rto.model.flowsheet import view_of
from rto.model.names import Reference, items
from rto.model.sensors import noise_of
from rto.model.units import as_read
from rto.problems.simulation import Simulation, program_of
from solvers.errors import InputError, Notice, listing, unknown
from solvers.solution import Solution

_MOST_STATES = 1000
_DRIFT = 0.1  # The default drift of a parameter, in sizes.
_FIRST = 10.0  # The first standard deviation of a parameter, in sizes or in drifts.
_LOOSE = 0.1  # The share of its value by which a state may start off, or a measured disturbance move in a period.
_FINEST = 1e-3  # For sizing, no sensor resolves less than this share of its reading.


class AugmentedState:
    """Covariances are in units of `sizes`, as a parameter may be 1e-4 or 1e15. Means are in the model's units.

    Attributes:
        names: the states, the chosen parameters, and then the other disturbances that have a sensor.
        order: the number of states.
        sizes: a state's value, or the change in an input that moves the steady readings by one sigma.
        drift: the variance that a period adds to each.
    """

    def __init__(self, case: Case, parameters: Sequence[Reference] | None, drift: Mapping[Reference, float]) -> None:
        model, self.sensors = case.model, case.sensors
        self._view = view = view_of(model)
        names = view.names
        chosen = view.parameters if parameters is None else names.expand(parameters, "variable")
        read = [names.find(sensor.variable) for sensor in self.sensors]
        only_read = set(map(id, read)) - set(map(id, chosen))
        followed = [d for d in view.disturbances if id(d) in only_read]
        self._inputs = inputs = [*{id(c): c for c in chosen}.values(), *followed]
        self.names = [names.of(c) for c in (*view.states, *inputs)]
        self.order = len(view.states)
        allowed = set(map(id, view.inputs())) - set(map(id, [*view.setpoints, *view.states, *view.rates]))
        if wrong := [names.of(c) for c in chosen if id(c) not in allowed]:
            raise InputError(f"{listing(wrong)} cannot be tracked. Choose parameters, disturbances or fixed variables.")
        if not 0 < len(self.names) <= _MOST_STATES or not len(self.sensors):
            raise InputError(f"A Kalman filter needs sensors, and 1 to {_MOST_STATES:,} states and parameters.")

        self.dynamics = Dynamics(model, [names.find(name) for name in case.design.setpoints or ()])
        self.steady = program_of(Simulation(model))
        self._measured = [as_read(*pair) for pair in zip(self.sensors, read, strict=True)]
        self._rows = np.array([self.dynamics.rows(c)[0] for c in (*view.states, *inputs)], dtype=int)
        self._shared = np.array([self.dynamics.nlp.position[id(c)] for c in self.steady.nlp.parameters])
        bounds = np.array([getattr(c, "bounds", (None, None)) for c in (*view.states, *inputs)], dtype=float)
        self._lower, self._upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T

        mean = self.at_rest(self.dynamics.nlp.p)
        self.sizes = np.ones(len(mean))
        self.sizes, self.warnings = self._sized(mean)
        sigmas = np.where(np.arange(len(mean)) < self.order, 0.0, _DRIFT * self.sizes)
        for i in range(len(mean) - len(followed), len(mean)):
            sigmas[i] = max(_LOOSE * abs(mean[i]), _FIRST * self.sizes[i])
        for reference, given in items(drift, "drift"):
            if (name := names.of(names.find(reference))) not in self.names:
                raise unknown("state or tracked input", name, self.names)
            sigmas[self.names.index(name)] = checked(f"The drift of {name}", given)
        self.drift = np.diag((sigmas / self.sizes) ** 2)

    def at_rest(self, p: np.ndarray) -> np.ndarray:
        """The augmented vector at the steady state of the inputs in p."""
        # The derivatives, which are variables here, are zero there.
        steady = self.steady.solver.solve(np.concatenate([np.zeros(self.dynamics.nlp.n), p])[self._shared])
        return self.steady.quantities([*self._view.states, *self._inputs]).values(steady)

    def first(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is believed before any reading: that the plant is near the model's steady state."""
        sigmas = _FIRST * np.sqrt(np.maximum(np.diag(self.drift), 1.0))
        sigmas[: self.order] = _LOOSE
        return self.at_rest(p), np.diag(sigmas**2)

    def linearize(self, p: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The readings that this vector implies, their slopes, and the slopes of the vector's rates of change."""
        instant, rates = self._instant(p, mean), self._view.rates
        slopes = self.dynamics.slopes(instant, [*self._measured, *rates], self._rows) * self.sizes
        motion = np.zeros((len(mean), len(mean)))
        motion[: self.order] = slopes[len(self.sensors) :] / self.sizes[: self.order, None]
        return self.dynamics.quantities(self._measured).values(instant), slopes[: len(self.sensors)], motion

    def predict(
        self, p: np.ndarray, mean: np.ndarray, spread: np.ndarray, period: float, periods: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.order:
            return mean, spread + periods * self.drift
        transition = expm(self.linearize(p, mean)[2] * period)
        for _ in range(periods):
            spread = transition @ spread @ transition.T + self.drift
        states = self.dynamics.advance(self._placed(p, mean), mean[: self.order], periods * period)
        return np.concatenate([states, mean[self.order :]]), spread

    def correct(
        self, p: np.ndarray, mean: np.ndarray, spread: np.ndarray, readings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean and covariance after these readings, and the chi-square of their innovation."""
        expected, slopes, _ = self.linearize(p, mean)
        used = np.flatnonzero(~np.isnan(readings) & slopes.any(axis=1))
        slopes, innovation = slopes[used], (readings - expected)[used]
        errors = self.errors(expected)[np.ix_(used, used)]
        gain, precision = kalman_gain(spread, slopes, errors)
        kept = np.eye(len(mean)) - gain @ slopes
        spread = kept @ spread @ kept.T + gain @ errors @ gain.T  # Joseph's form stays positive.
        mean = np.clip(mean + self.sizes * (gain @ innovation), self._lower, self._upper)
        return mean, (spread + spread.T) / 2, float(innovation @ precision @ innovation)

    def errors(self, readings: np.ndarray) -> np.ndarray:
        return noise_of(self.sensors).covariance(readings).toarray()

    def _placed(self, p: np.ndarray, mean: np.ndarray) -> np.ndarray:
        p = p.copy()
        p[self._rows] = mean
        return p

    def _instant(self, p: np.ndarray, mean: np.ndarray) -> Solution:
        return self.dynamics.solver.solve(self._placed(p, mean))

    def _sized(self, mean: np.ndarray) -> tuple[np.ndarray, list[Notice]]:
        readings, slopes, motion = self.linearize(self.dynamics.nlp.p, mean)
        order, inputs = self.order, self.names[self.order :]
        gains = slopes[:, order:] - slopes[:, :order] @ np.linalg.solve(motion[:order, :order], motion[:order, order:])
        sigmas = np.maximum(noise_of(self.sensors).sigmas(readings), _FINEST * np.abs(readings))
        gains /= np.where(sigmas > 0, sigmas, _FINEST)[:, None]
        strengths = np.linalg.norm(gains, axis=0)
        felt = strengths * np.where(mean[order:] == 0, 1.0, np.abs(mean[order:])) > 1e-9
        if idle := [name for name, is_felt in zip(inputs, felt, strict=True) if not is_felt]:
            raise InputError(f"No reading responds to {listing(idle)}. Leave it out of parameters=, or add a sensor.")
        _, singular, directions = np.linalg.svd(gains / strengths)
        blind = np.abs(directions[np.count_nonzero(singular > 1e-8) :]).max(axis=0, initial=0.0) > 1e-6
        doubt = f"Steady readings cannot tell {listing(np.array(inputs)[blind])} apart, so their estimates may wander."
        states = np.where(mean[:order] == 0, 1.0, np.abs(mean[:order]))
        return np.concatenate([states, 1 / strengths]), [Notice("undetermined", doubt)] if blind.any() else []


def kalman_gain(spread: np.ndarray, slopes: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain, and the inverse covariance of the innovation. Exact sensors may repeat each other."""
    innovation = slopes @ spread @ slopes.T + errors
    sizes = np.sqrt(np.maximum(np.outer(np.diag(innovation), np.diag(innovation)), 1e-300))
    precision = np.linalg.pinv(innovation / sizes, 1e-12, hermitian=True) / sizes
    return spread @ slopes.T @ precision, precision
