"""The plant's cost and limits near some setpoints, as the belief has them, and how well they are known.

The expected readings are the model's plus the mismatch. The cost and the limits follow from them as they would from
real readings (`PlantPerformance`), and their difference from the model's own values gives the modifiers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rto.loop.adaptation.auto.hypotheses import Hypotheses
from rto.loop.adaptation.auto.linear_model import DIFFERENCE, Linear, LinearModel
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.auto.tracking import Tracker
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.adaptation.quadratic import Quadratic

_QUIET = 0.15  # The largest gain of a plant that counts as quiet. At twice this it is wholly drifting.


@dataclass(frozen=True)
class Forecast:
    """Of the cost and then each limit, in the model's units, for steps in scales from `centre`.

    Attributes:
        estimates, covariance: of the parameters and disturbances.
        expected, modifiers: the plant's functions, and those less the model's.
        links: the derivatives of each function's Taylor coefficients in the belief's state.
        spread: the covariance of that state.
        covariances: of each function's coefficients.
        mismatch: the part of those that comes from the channels' slopes and curvatures, which only moves can reveal.
        doubts: the covariances that decisions weigh: of the cost's change from the centre, and of each limit's value.
        amplitudes: the variance of each function's mismatch before any reading.
        noise: the standard deviation with which one set of reconciled readings gives each function.
        gains: of each function in each output's reading.
        order: where each estimate stands in the state.
    """

    taylor: Taylor
    centre: np.ndarray
    estimates: np.ndarray
    covariance: np.ndarray
    expected: Quadratic
    modifiers: Quadratic
    links: np.ndarray
    spread: np.ndarray
    covariances: np.ndarray
    mismatch: np.ndarray
    doubts: np.ndarray
    amplitudes: np.ndarray
    noise: np.ndarray
    gains: np.ndarray
    order: np.ndarray

    def variances(self, step: np.ndarray) -> np.ndarray:
        """Of the cost's change and of each limit's value, after a step."""
        terms = self.taylor.terms(step[None])[0]
        return np.maximum(self.doubts @ terms @ terms, 0.0) + self.amplitudes * self.taylor.remainder(step[None])


class Forecaster:
    """A function that the readings do not give shifts as if the model's inputs had caused the mismatch."""

    def __init__(self, model: LinearModel, hypotheses: Hypotheses, taylor: Taylor, corrected: CorrectedModel) -> None:
        self._model, self._hypotheses, self._taylor = model, hypotheses, taylor
        self._performance, self._scales = corrected.performance, corrected.scales
        self._measured = corrected.observability.determined
        self._first = len(model.names) - model.parameters  # Where the channels begin in the state.

    def near(self, centre: np.ndarray, tracker: Tracker) -> Forecast:
        model, taylor, size = self._model, self._taylor, self._model.size
        first = self._first
        mean, spread = tracker.belief.mixture()
        mean[:size] = spread[:size] = spread[:, :size] = 0.0
        to_centre = taylor.shift((centre - tracker.setpoints) / self._scales)
        mismatch = to_centre @ mean[first:].reshape(taylor.count, -1)
        shifts = model.bounded(np.append(mean[:first], mismatch[0, : model.parameters]))
        mismatch[0, : model.parameters] -= shifts[first:]  # Only an estimate beyond its bound leaves anything.

        # Everything is found at the centre, and a short step along each setpoint.
        steps = DIFFERENCE * np.eye(1 + size, size, -1)
        points = [model.at(centre + step * self._scales, shifts) for step in steps]
        corrected = [self._corrected(*pair) for pair in zip(points, taylor.terms(steps) @ mismatch, strict=True)]
        offsets, gains = (_with_slopes(np.array(part)) for part in zip(*corrected, strict=True))
        responses = _with_slopes(np.array([point.function_slopes for point in points]))

        turning = np.einsum("ifo,jo->fij", gains[1:], mismatch[taylor.slopes])
        bends = taylor.quadratic(mismatch @ gains[0].T).hessians + turning + turning.transpose(0, 2, 1)
        modifiers = Quadratic(offsets[0], offsets[1:].T, bends)
        hessians = responses[1:, :, :size].transpose(1, 0, 2)
        own = Quadratic(points[0].functions, responses[0, :, :size], (hessians + hessians.transpose(0, 2, 1)) / 2)

        links = self._links(responses[:, :, :first], gains, to_centre)
        covariances = (links @ spread) @ links.transpose(0, 2, 1)
        values = first + mismatch.shape[1]
        shapes = links[:, :, values:]
        lasting = (shapes @ spread[values:, values:]) @ shapes.transpose(0, 2, 1)
        prior = np.tensordot(tracker.belief.probabilities, self._hypotheses.covariances(points[0]), 1)
        amplitudes = np.maximum((gains[0] @ prior * gains[0]).sum(axis=1), 0.0)
        noise = self._noise(points[0], gains[0], spread, tracker)
        estimates, rates = model.estimates(shifts)
        return Forecast(
            taylor=taylor,
            centre=centre,
            estimates=estimates,
            covariance=spread[np.ix_(model.order, model.order)] * np.outer(rates, rates),
            expected=own + modifiers,
            modifiers=modifiers,
            links=links,
            spread=spread,
            covariances=covariances,
            mismatch=lasting,
            doubts=_doubts(covariances, lasting, tracker),
            amplitudes=amplitudes,
            noise=noise,
            gains=gains[0, :, model.parameters :],
            order=model.order,
        )

    def _corrected(self, linear: Linear, mismatch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What these values of the channels add to each function, and the derivatives of that."""
        model, measured = self._model, self._measured
        changes, mismatch = np.split(mismatch, [model.parameters])
        slopes = linear.reading_slopes[model.outputs] @ model.directions
        weighted = slopes.T / model.spans[model.outputs] ** 2
        causes = np.linalg.solve(weighted @ slopes + np.eye(len(weighted)), weighted)
        gains = linear.function_slopes @ model.directions @ causes
        offsets = gains @ mismatch
        errors = np.zeros(len(linear.readings))
        errors[model.outputs] = mismatch
        if len(measured):
            values, found = self._performance.shifted(linear.solution, errors, measured)
            offsets[measured], gains[measured] = values - linear.functions[measured], found[:, model.outputs]
        through = linear.function_slopes[:, self._first :]
        return offsets + through @ changes, np.hstack([through, gains])

    def _links(self, responses: np.ndarray, gains: np.ndarray, to_centre: np.ndarray) -> np.ndarray:
        taylor, functions = self._taylor, responses.shape[1]
        to_inputs = np.zeros((functions, taylor.count, responses.shape[2]))
        to_inputs[:, : len(responses)] = responses.transpose(1, 0, 2)
        to_mismatch = np.einsum("fo,ct->fcto", gains[0], to_centre)
        to_mismatch[:, taylor.slopes] += np.einsum("ifo,t->fito", gains[1:], to_centre[0])
        return np.concatenate([to_inputs, to_mismatch.reshape(functions, taylor.count, -1)], axis=2)

    def _noise(self, linear: Linear, gains: np.ndarray, spread: np.ndarray, tracker: Tracker) -> np.ndarray:
        """That of a single meter on each function which would teach as much about its slopes as all the sensors do."""
        model, channels = self._model, gains.shape[1]
        slopes = slice(self._first + channels, self._first + channels * (1 + model.size))
        blocks = spread[slopes, slopes].reshape(model.size, channels, model.size, channels)
        signal = 0.1**2 * np.einsum("iaib->ab", blocks) / model.size  # Of a step of a tenth of a scale.
        read = np.hstack([linear.reading_slopes[:, self._first :], np.eye(len(linear.readings))[:, model.outputs]])
        drifting = linear.reading_slopes @ model.directions
        errors = (
            tracker.errors(linear)
            + (drifting * tracker.drift.variances / np.maximum(tracker.drift.gains, 1e-3)) @ drifting.T
        )
        errors += read @ signal @ read.T
        sigmas = np.sqrt(errors.diagonal())
        links = gains @ signal @ read.T / sigmas
        total = (gains @ signal * gains).sum(axis=1)
        explained = (links * np.linalg.solve(errors / np.outer(sigmas, sigmas), links.T).T).sum(axis=1)
        with np.errstate(all="ignore"):
            return np.where(explained > 0, np.sqrt(np.abs(total * (total / explained - 1))), np.inf)


def _doubts(covariances: np.ndarray, mismatch: np.ndarray, tracker: Tracker) -> np.ndarray:
    """On a drifting plant the doubt in the inputs never goes away, so it is no reason to put off a gain."""
    doubts, quiet = covariances.copy(), np.clip(2 - tracker.drift.gains.max() / _QUIET, 0, 1)
    doubts[0] = quiet * doubts[0] + (1 - quiet) * mismatch[0]
    doubts[0, 0] = doubts[0, :, 0] = 0.0
    return doubts


def _with_slopes(samples: np.ndarray) -> np.ndarray:
    """From a value at the centre and one after each short step: the value, and then each derivative."""
    return np.concatenate([samples[:1], (samples[1:] - samples[0]) / DIFFERENCE])
