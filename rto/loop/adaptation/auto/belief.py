"""What is believed of the plant: a Kalman filter for each hypothesis, and the probability of each.

A *channel* is a parameter, or the mismatch of an output: each is an unknown function of the setpoints. The state holds
the shifts of the setpoints and disturbances, the value of every channel, and then each further Taylor coefficient for
every channel. A reading is the model's at those shifts and parameters, plus its mismatch, plus noise. Each filter's
probability is multiplied by the likelihood that it gave the readings, which is how the residuals show how wrong the
model is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from rto.loop.adaptation.auto.hypotheses import AMPLITUDES, BREAKS_BALANCES, PRIOR
from rto.loop.adaptation.auto.linear_model import Linear, LinearModel
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.lifecycle import Part

_FARTHEST = 1.5  # After a longer step, in scales, nothing is known of the mismatch but its amplitude.
_PATTERN = 2.0  # How many times its own size an output's mismatch may change over a scale.
_REMOTE = 0.015  # A probability.
_UNLIKELIEST = 12.0  # No hypothesis falls further behind in log probability, so that each can come back.
_LARGE = 250  # With a longer state the filters take most of a cycle's time, so those that far behind are set aside.


@dataclass(frozen=True)
class Innovation:
    """The readings less what each filter expected of them (first axis).

    Attributes:
        used: the sensors.
        slopes: of their readings in the state's first entries, the shifts and the values of the mismatch.
        whitening: a matrix that makes each filter's errors independent, and of unit variance.
        errors: after whitening.
        evidence: each filter's log probability, with these readings counted.
    """

    used: np.ndarray
    slopes: np.ndarray
    whitening: np.ndarray
    errors: np.ndarray
    evidence: np.ndarray


class Belief(Part):
    """Attributes:
    hypotheses: the one that each filter is for.
    means, spreads, evidence: each filter's state, its covariance, and its log probability.
    """

    def __init__(self, model: LinearModel, taylor: Taylor) -> None:
        self._model, self._taylor = model, taylor
        self._inputs, self._channels = len(model.names), model.parameters + len(model.outputs)
        self._first = self._inputs - model.parameters  # Where the channels begin.
        self._seen = self._first + self._channels
        size = self._first + self._channels * taylor.count
        self.means, self.spreads = np.zeros((len(PRIOR), size)), np.zeros((len(PRIOR), size, size))
        self.hypotheses, self.evidence = np.arange(len(PRIOR)), np.log(PRIOR)

    @property
    def probabilities(self) -> np.ndarray:
        """Remote hypotheses are left out: their variances are so large that they would rule out every long move."""
        kept = np.maximum(_shares(self.evidence) - _REMOTE, 0.0)
        return kept / kept.sum()

    @property
    def amplitude(self) -> float:
        """How wrong the model is: the root mean square over the hypotheses."""
        return float(np.sqrt(self.probabilities @ AMPLITUDES[self.hypotheses] ** 2))

    @property
    def doubts_balances(self) -> bool:
        return self.probabilities @ BREAKS_BALANCES[self.hypotheses] > 0.9

    @property
    def shifts(self) -> np.ndarray:
        return self.probabilities @ self.means[:, : self._inputs]

    @property
    def patterns(self) -> np.ndarray:
        """For each filter, a covariance over the channels for errors that are in proportion to those found here.

        What makes the model miss some outputs' values, such as too few trays, will make it miss their slopes as well.
        """
        errors = _PATTERN * self.means[:, self._first : self._seen]
        errors[:, : self._model.parameters] = 0.0
        return errors[:, :, None] * errors[:, None, :]

    def mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """The state's mean and covariance over the hypotheses."""
        weights = self.probabilities
        mean = weights @ self.means
        apart = self.means - mean
        spread = (apart.T * weights) @ apart
        for hypothesis in np.flatnonzero(weights):
            spread += weights[hypothesis] * self.spreads[hypothesis]
        return mean, spread

    def doubt_inputs(self, variances: np.ndarray) -> None:
        """Allow for a change of this variance in each input."""
        directions = self._model.directions
        self.spreads[:, : self._inputs, : self._inputs] += (directions * variances) @ directions.T

    def doubt_mismatch(self, share: float, mismatch: np.ndarray) -> None:
        """Allow for a change in the mismatch, with this share of its variance before any reading."""
        # The parameters' own values are inputs, which `doubt_inputs` looks after.
        values, outputs = slice(self._inputs, self._seen), slice(self._model.parameters, None)
        self.spreads[:, values, values] += share * mismatch[:, outputs, outputs]
        self.doubt_shape(share * mismatch)

    def doubt_shape(self, mismatch: np.ndarray) -> None:
        """The same for its slopes and curvatures alone."""
        for term, variance in enumerate(self._taylor.variances[1:], start=1):
            block = slice(self._first + term * self._channels, self._first + (term + 1) * self._channels)
            self.spreads[:, block, block] += variance * mismatch

    def shift_output(self, sensor: int, error: float, variance: float, step: np.ndarray) -> None:
        """Add an error, known to this variance, to one output's mismatch. Its slopes may have changed as much.

        Args:
            step: over which the error grew. Zeros if it came by itself.
        """
        channel = self._model.parameters + self._model.outputs.tolist().index(sensor)
        value, *slopes = self._first + channel + self._channels * np.arange(1 + len(step))
        squared = step @ step or 1.0
        self.means[:, value] += error
        self.means[:, slopes] += error * step / squared
        self.spreads[:, value, value] += variance
        self.doubt_shape(np.diag(np.arange(self._channels) == channel) * (_PATTERN * error) ** 2 / min(squared, 1.0))

    def move(self, step: np.ndarray, mismatch: np.ndarray, novelty: float) -> None:
        """Follow the setpoints by this step. Controllers are again taken to have reached them.

        Args:
            novelty: the share of the step that breaks new ground. Only there does the mismatch grow less certain.
        """
        size, first, filters = self._model.size, self._first, len(self.means)
        self.means[:, :size] = self.spreads[:, :size] = self.spreads[:, :, :size] = 0.0
        if not step.any() or not self._channels:
            return
        if np.abs(step).max() > _FARTHEST:
            self.means[:, self._inputs :] = self.spreads[:, self._inputs :] = self.spreads[:, :, self._inputs :] = 0.0
            self.doubt_mismatch(1.0, mismatch)
            return
        # The curvatures stay as they are.
        shift, count = self._taylor.shift(step)[: 1 + size], self._taylor.count
        moved = slice(first, first + len(shift) * self._channels)
        self.means[:, moved] = (shift @ self.means[:, first:].reshape(filters, count, -1)).reshape(filters, -1)
        error = novelty * self._taylor.shift_error(step)
        for spread, covariance in zip(self.spreads, mismatch, strict=True):
            rows = (shift @ spread[first:].reshape(count, -1)).reshape(-1, len(spread))
            rows[:, moved] = (shift @ rows[:, first:].reshape(len(rows), count, -1)).reshape(len(rows), -1)
            spread[moved], spread[:, moved] = rows, rows.T
            if novelty and covariance.any():
                spread[first:, first:] += np.kron(error, covariance)

    def innovation(self, linear: Linear, readings: np.ndarray, noise: np.ndarray) -> Innovation:
        """Compare readings, NaN where missing, with the model as it is linearized."""
        used = np.flatnonzero(~np.isnan(readings))
        slopes = np.hstack([linear.reading_slopes, np.eye(len(readings))[:, self._model.outputs]])[used]
        at_no_shift = (linear.readings - linear.reading_slopes @ linear.shifts)[used]
        errors = readings[used] - at_no_shift - self.means[:, : self._seen] @ slopes.T
        covariances = slopes @ self.spreads[:, : self._seen, : self._seen] @ slopes.T + noise[np.ix_(used, used)]
        sigmas = np.sqrt(noise.diagonal()[used])
        roots = np.linalg.cholesky(covariances / np.outer(sigmas, sigmas))
        whitening = np.linalg.inv(roots) / sigmas
        errors = np.einsum("fij,fj->fi", whitening, errors)
        likelihoods = -(errors**2).sum(axis=1) / 2 - np.log(np.einsum("fii->fi", roots)).sum(axis=1)
        return Innovation(used, slopes, whitening, errors, self.evidence + likelihoods)

    def shifts_after(self, innovation: Innovation) -> np.ndarray:
        """What `shifts` would be after `correct`."""
        gains = self._gains(innovation, slice(self._inputs))
        shifts = self.means[:, : self._inputs] + np.einsum("fi,fij->fj", innovation.errors, gains)
        return _shares(innovation.evidence) @ shifts

    def correct(self, innovation: Innovation) -> None:
        gains = self._gains(innovation, slice(None))
        self.means += np.einsum("fi,fij->fj", innovation.errors, gains)
        for spread, gain in zip(self.spreads, gains, strict=True):
            dgemm(-1.0, gain, gain, 1.0, spread.T, trans_a=True, overwrite_c=True)  # spread -= gain' gain, in place.
        self.evidence = np.maximum(innovation.evidence - innovation.evidence.max(), -_UNLIKELIEST)

    def thin(self) -> None:
        """Set aside the filters that are far behind, if they are large. The widest stays, and may recall them."""
        is_widest = BREAKS_BALANCES[self.hypotheses]
        kept = (self.evidence > -_UNLIKELIEST) | is_widest
        if is_widest[self.evidence.argmax()]:
            self.recall()
        elif self.means.shape[1] > _LARGE and not kept.all():
            self.hypotheses, self.evidence = self.hypotheses[kept], self.evidence[kept]
            self.means, self.spreads = self.means[kept], self.spreads[kept]

    def recall(self) -> None:
        """Bring back the filters that were set aside, as copies of the likeliest."""
        if len(self.hypotheses) == len(PRIOR):
            return
        sources, evidence = np.full(len(PRIOR), self.evidence.argmax()), np.full(len(PRIOR), -_UNLIKELIEST / 2)
        sources[self.hypotheses], evidence[self.hypotheses] = np.arange(len(self.hypotheses)), self.evidence
        self.hypotheses, self.evidence = np.arange(len(PRIOR)), evidence
        self.means, self.spreads = self.means[sources], self.spreads[sources]

    def _gains(self, innovation: Innovation, entries: slice) -> np.ndarray:
        """How far these entries of the state (columns) move for each whitened error (rows)."""
        return innovation.whitening @ (innovation.slopes @ self.spreads[:, : self._seen, entries])


def _shares(evidence: np.ndarray) -> np.ndarray:
    odds = np.exp(evidence - evidence.max())
    return odds / odds.sum()
