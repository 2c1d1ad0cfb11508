"""The plant's cost and limits near some setpoints, as the belief has them, and how well they are known.

The expected readings are the model's plus the mismatch. The cost and the limits follow from them as they would from
real readings (`PlantPerformance`), and their difference from the model's own values gives the modifiers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rto.loop.adaptation.auto.expansion import Expansion
from rto.loop.adaptation.auto.linear_model import LinearModel
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.auto.tracking import Tracker
from rto.loop.adaptation.corrected_model import CorrectedModel, require_defined
from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.lifecycle import Part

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


class Forecaster(Part):
    def __init__(self, model: LinearModel, taylor: Taylor, corrected: CorrectedModel) -> None:
        self._model, self._taylor, self._scales = model, taylor, corrected.scales
        self._first = len(model.names) - model.parameters  # Where the channels begin in the state.
        self.expansion = Expansion(model, taylor, corrected)

    def near(self, centre: np.ndarray, tracker: Tracker) -> Forecast:
        model, taylor, size = self._model, self._taylor, self._model.size
        first = self._first
        mean, spread = tracker.belief.mixture()
        mean[:size] = spread[:size] = spread[:, :size] = 0.0
        to_centre = taylor.shift((centre - tracker.setpoints) / self._scales)
        mismatch = to_centre @ mean[first:].reshape(taylor.count, -1)
        shifts = model.bounded(np.append(mean[:first], mismatch[0, : model.parameters]))
        mismatch[0, : model.parameters] -= shifts[first:]  # Only an estimate beyond its bound leaves anything.

        expansion = self.expansion
        expansion.follow(centre, shifts, mismatch)
        responses, gains = expansion.responses, expansion.gains
        offsets = expansion.remainders + gains @ mismatch[0]
        offsets[1:] += mismatch[taylor.slopes] @ gains[0].T
        turning = np.einsum("ifo,jo->fij", gains[1:], mismatch[taylor.slopes])
        bends = taylor.quadratic(mismatch @ gains[0].T).hessians + turning + turning.transpose(0, 2, 1)
        modifiers = Quadratic(offsets[0], offsets[1:].T, bends)
        functions, hessians = expansion.own(centre, shifts), responses[1:, :, :size].transpose(1, 0, 2)
        require_defined(functions, offsets, responses)
        own = Quadratic(functions[0], functions[1:].T, (hessians + hessians.transpose(0, 2, 1)) / 2)

        links = self._links(responses[:, :, :first], gains, to_centre)
        covariances, lasting = _carried(links, spread, first + mismatch.shape[1])
        prior = np.tensordot(tracker.belief.probabilities, tracker.mismatch, 1)
        amplitudes = np.maximum((gains[0] @ prior * gains[0]).sum(axis=1), 0.0)
        noise = self._noise(gains[0], spread, tracker)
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

    def _links(self, responses: np.ndarray, gains: np.ndarray, to_centre: np.ndarray) -> np.ndarray:
        taylor, functions = self._taylor, responses.shape[1]
        to_inputs = np.zeros((functions, taylor.count, responses.shape[2]))
        to_inputs[:, : len(responses)] = responses.transpose(1, 0, 2)
        to_mismatch = np.einsum("fo,ct->fcto", gains[0], to_centre)
        to_mismatch[:, taylor.slopes] += np.einsum("ifo,t->fito", gains[1:], to_centre[0])
        return np.concatenate([to_inputs, to_mismatch.reshape(functions, taylor.count, -1)], axis=2)

    def _noise(self, gains: np.ndarray, spread: np.ndarray, tracker: Tracker) -> np.ndarray:
        """That of a single meter on each function which would teach as much about its slopes as all the sensors do."""
        model, linear, channels = self._model, self.expansion, gains.shape[1]
        slopes = slice(self._first + channels, self._first + channels * (1 + model.size))
        blocks = spread[slopes, slopes].reshape(model.size, channels, model.size, channels)
        signal = 0.1**2 * np.einsum("iaib->ab", blocks) / model.size  # Of a step of a tenth of a scale.
        read = np.hstack([linear.reading_slopes[:, self._first :], np.eye(len(linear.readings))[:, model.outputs]])
        drifting = linear.reading_slopes @ model.directions
        errors = (
            tracker.errors(linear.readings)
            + (drifting * tracker.drift.variances / np.maximum(tracker.drift.gains, 1e-3)) @ drifting.T
        )
        errors += read @ signal @ read.T
        sigmas = np.sqrt(errors.diagonal())
        links = gains @ signal @ read.T / sigmas
        total = (gains @ signal * gains).sum(axis=1)
        explained = (links * np.linalg.solve(errors / np.outer(sigmas, sigmas), links.T).T).sum(axis=1)
        with np.errstate(all="ignore"):
            return np.where(explained > 0, np.sqrt(np.abs(total * (total / explained - 1))), np.inf)


def _carried(links: np.ndarray, spread: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of each function's coefficients: from the whole state, and from its entries from `first` on."""
    rows, columns = np.concatenate(links), links.transpose(0, 2, 1)
    head, tail = ((rows[:, part] @ spread[part]).reshape(links.shape) for part in (slice(first), slice(first, None)))
    return (head + tail) @ columns, tail[:, :, first:] @ columns[:, first:]


def _doubts(covariances: np.ndarray, mismatch: np.ndarray, tracker: Tracker) -> np.ndarray:
    """On a drifting plant the doubt in the inputs never goes away, so it is no reason to put off a gain."""
    doubts, quiet = covariances.copy(), np.clip(2 - tracker.drift.gains.max() / _QUIET, 0, 1)
    doubts[0] = quiet * doubts[0] + (1 - quiet) * mismatch[0]
    doubts[0, 0] = doubts[0, :, 0] = 0.0
    return doubts
