"""Keep the belief up with the plant: tell sudden changes from failed meters, and then take in the readings."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rto.loop.adaptation.auto.belief import Belief, Innovation
from rto.loop.adaptation.auto.drift import Drift
from rto.loop.adaptation.auto.expansion import Expansion
from rto.loop.adaptation.auto.hypotheses import Hypotheses
from rto.loop.adaptation.auto.linear_model import Linear, LinearModel
from rto.loop.adaptation.auto.surprise import SURPRISE, explain, is_surprising, scores
from rto.loop.adaptation.auto.suspects import Suspects
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.auto.upsets import misses
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import Part
from solvers.errors import SolveError, listing

_NOISE_LEARNING = 0.02
_ITERATIONS = 12
_TRANSIENT_ERROR = 0.1  # The share by which the model may misjudge a transient.
_TRAIL, _NEAR = 30, 0.6  # The most points on the trail, and the farthest, in scales.


class Tracker(Part):
    """Attributes:
    setpoints: where the mismatch is expanded; None before the first reading.
    trail: earlier setpoints near those.
    travel: how far the setpoints have moved since the last reading, in scales.
    age: the readings since the plant last changed as a whole.
    unchecked: by sensor, how far they have moved in the readings that lacked it.
    usual: by sensor, its recent residual.
    noise: by sensor, its variance over the stated one.
    """

    def __init__(
        self, model: LinearModel, hypotheses: Hypotheses, taylor: Taylor, scales: np.ndarray, expansion: Expansion
    ) -> None:
        self._model, self._hypotheses, self._scales, self._expansion = model, hypotheses, scales, expansion
        self.belief, self.drift = Belief(model, taylor), Drift(model.doubts**2)
        self._inputs, sensors = len(model.names), len(model.spans)
        self.setpoints: np.ndarray | None = None
        self.trail, self.travel = np.zeros((0, model.size)), 0.0
        self.age = 0
        self.unchecked, self.usual = np.zeros((2, sensors))
        self.suspects = Suspects(model)
        self.noise = np.ones(sensors)

    def learn(self, cycle: Cycle, transient: np.ndarray) -> None:
        """Take in the cycle's readings, and drop those that are not believed.

        Args:
            transient: how far each reading is expected to be from its steady value.
        """
        model, belief, size, setpoints = self._model, self.belief, self._model.size, cycle.operating_point
        self._transient = transient
        linear = self._expected(setpoints, model.bounded(np.append(np.zeros(size), belief.shifts[size:])))
        self._covariances = self._hypotheses.covariances(linear.reading_slopes)
        noise = self.errors(linear.readings) + np.diag((_TRANSIENT_ERROR * transient) ** 2)
        self._variances = noise.diagonal()
        innovation = None
        if self.setpoints is None:
            belief.doubt_inputs(np.append(misses(cycle) / self._scales, model.doubts[size:]) ** 2)
            belief.doubt_mismatch(1.0, self.mismatch)
            self.setpoints = setpoints
        else:
            innovation = self._screen(cycle, linear, noise, self._follow(self.setpoints, setpoints))
        if np.isnan(cycle.readings).all():
            return
        innovation = innovation or belief.innovation(linear, cycle.readings, noise)
        innovation = self._converged(linear, innovation, cycle.readings, noise)
        self._adapt(innovation)
        self.suspects.last[innovation.used] = cycle.readings[innovation.used]
        belief.correct(innovation)
        if not self.age:
            belief.doubt_shape(belief.patterns)
        belief.thin()
        self._allow(self.drift.variances)
        self.age += 1

    @property
    def estimates(self) -> np.ndarray:
        return self._model.estimates(self._model.bounded(self.belief.shifts))[0]

    @property
    def mismatch(self) -> np.ndarray:
        """For each filter, the covariance of the channels' change over a scale, where no reading has shown it."""
        return self._covariances[self.belief.hypotheses] + self.belief.patterns

    def guess(self, estimates: np.ndarray) -> None:
        """Before the first reading: start from these parameters and disturbances, in place of the given ones."""
        self.belief.means[:, : self._inputs] = np.clip(self._model.shifts(estimates), -20, 20)

    def reached(self, setpoints: np.ndarray) -> np.ndarray:
        """Where the plant runs when it is sent these setpoints, if the readings show that it falls short of them."""
        return setpoints + self._scales * self.belief.shifts[: len(setpoints)]

    def errors(self, readings: np.ndarray) -> np.ndarray:
        """The covariance of the sensors' noise where the model gives these readings: as stated, or as found if more."""
        expected = readings.copy()
        outputs, first = self._model.outputs, len(self._model.names)
        expected[outputs] += self.belief.probabilities @ self.belief.means[:, first : first + len(outputs)]
        return self._model.errors(expected) * np.sqrt(np.outer(self.noise, self.noise))

    def believe(self, sensor: int) -> None:
        """Take a suspect meter's error for a real change in what it reads."""
        suspects = self.suspects
        self.belief.shift_output(sensor, suspects.biases[sensor], self._variances[sensor], suspects.excuses[sensor])
        suspects.clear(sensor)

    def _expected(self, setpoints: np.ndarray, shifts: np.ndarray) -> Linear:
        if self._expansion.is_near(setpoints, shifts):
            readings, slopes = self._model.readings(setpoints, shifts), self._expansion.reading_slopes
        else:
            point = self._model.at(setpoints, shifts)
            readings, slopes = point.readings, point.reading_slopes
        return Linear(shifts, readings + self._transient, slopes)

    def _follow(self, last: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        """Move the belief to these setpoints. Going back to a point of the trail, as after a probe, forgets nothing.

        Returns the step that broke new ground, which is that from the nearest point of the trail.
        """
        step = new_ground = (setpoints - last) / self._scales
        self.travel += (length := float(np.linalg.norm(step)))
        if length:
            trail = np.vstack([self.trail, last])[-_TRAIL:]
            steps = (setpoints - trail) / self._scales
            distances = np.linalg.norm(steps, axis=1)
            new_ground, self.trail = steps[distances.argmin()], trail[distances < _NEAR]
        self.belief.move(step, self.mismatch, length and float(np.linalg.norm(new_ground)) / length)
        self.setpoints = setpoints
        return new_ground

    def _allow(self, variances: np.ndarray) -> None:
        """A plant whose inputs have changed may differ from the model in another way than before."""
        self.belief.doubt_inputs(variances)
        self.belief.doubt_mismatch(min(variances[self._model.size :].sum(), 1.0), self.mismatch)

    def _converged(self, linear: Linear, innovation: Innovation, readings: np.ndarray, noise: np.ndarray) -> Innovation:
        """Linearize again at the corrected estimates, until that would change the readings by less than their noise."""
        model, belief = self._model, self.belief
        sharpness = (model.spans / np.sqrt(noise.diagonal()))[model.outputs].max(initial=1.0)
        assert self.setpoints is not None
        for _ in range(_ITERATIONS):
            step = model.bounded(belief.shifts_after(innovation)) - linear.shifts
            length = np.abs(step).max()
            if sharpness * length**2 < 0.1:
                break
            for share in min(1.0, 0.5 / length) * 0.5 ** np.arange(4):
                with suppress(SolveError):
                    linear = self._expected(self.setpoints, linear.shifts + share * step)
                    break
            else:
                break
            innovation = belief.innovation(linear, readings, noise)
        return innovation

    def _causes(self, innovation: Innovation) -> np.ndarray:
        """For each filter, the whitened effect of each input and then of each meter."""
        inputs = innovation.slopes[:, : self._inputs] @ self._model.directions
        return innovation.whitening @ np.hstack([inputs, np.eye(len(self.usual))[innovation.used]])

    def _screen(self, cycle: Cycle, linear: Linear, noise: np.ndarray, new_ground: np.ndarray) -> Innovation | None:
        """Drop readings or allow for a change, if they are surprising. Otherwise return their innovation."""
        model, belief, inputs = self._model, self.belief, self._inputs
        self._review(cycle, linear, noise)
        if np.isnan(cycle.readings).all():
            return None
        innovation = belief.innovation(linear, cycle.readings, noise)
        causes = self._causes(innovation)
        # One wild reading must not decide which filter judges it.
        relief = np.maximum((scores(innovation.errors, causes) ** 2).max(axis=1) - SURPRISE**2, 0.0) / 2
        judge = (innovation.evidence + relief).argmax()
        errors, causes = innovation.errors[judge], causes[judge]
        if not is_surprising(errors, causes):
            return innovation

        is_meter = np.arange(causes.shape[1]) >= inputs
        may_change = np.append(model.doubts > 0, np.zeros(len(self.usual), dtype=bool))
        may_change[[setpoint for setpoint, *_ in cycle.problems.controls]] = True
        changed = explain(errors, causes, may_change, inputs)
        failed = explain(errors - causes[:, inputs:] @ self.usual, causes, is_meter, 2)
        jumps, biases = changed.sizes[:inputs], failed.sizes[inputs:]
        is_plausible = changed.is_whole and model.is_plausible(linear.shifts, jumps)
        if failed.is_whole and failed.count and (not is_plausible or failed.count < changed.count):
            # A slow meter may be the first to show what the moves since its last reading have done.
            is_news = np.abs(biases) < 3 * model.spans * np.minimum(self.unchecked, 1.0)
            for sensor in np.flatnonzero((biases != 0) & ~is_news).tolist():
                self.suspects.add(sensor, biases[sensor], cycle.readings[sensor], linear, new_ground)
                cycle.drop(sensor, "Gross error")
            return None

        self.drift.note_jumps(jumps)
        variances = 4 * jumps**2
        if changed.is_whole:
            cycle.note(f"A sudden change in {listing(np.array(model.names)[jumps != 0])}.")
        else:
            cycle.note("The plant has changed in a way that the model cannot explain.")
            variances, self.age = variances + 0.1 * model.doubts**2, 0
            belief.recall()
            belief.doubt_mismatch(0.1, self.mismatch)
        self._allow(np.minimum(variances, 4.0))
        return None

    def _review(self, cycle: Cycle, linear: Linear, noise: np.ndarray) -> None:
        """A suspect meter is left out until it agrees with the belief again."""
        for sensor in np.flatnonzero((self.suspects.counts > 0) & ~np.isnan(cycle.readings)).tolist():
            alone = np.where(np.arange(len(self.usual)) == sensor, cycle.readings, np.nan)
            innovation, judge = self.belief.innovation(linear, alone, noise), self.belief.evidence.argmax()
            sigma = 1 / innovation.whitening[judge, 0, 0]
            if self.suspects.review(sensor, sigma * innovation.errors[judge, 0], sigma):
                cycle.drop(sensor, "Gross error")

    def _adapt(self, innovation: Innovation) -> None:
        """Learn each input's drift, and each sensor's noise and usual residual."""
        judge, inputs, used = innovation.evidence.argmax(), self._inputs, innovation.used
        errors, causes = innovation.errors[judge], self._causes(innovation)[judge]
        self.drift.learn(scores(errors, causes[:, :inputs]), (causes[:, :inputs] ** 2).sum(axis=0), self.travel)
        self.unchecked += self.travel
        self.unchecked[used] = self.travel = 0.0
        # A lasting error is a lag or a mismatch, and not noise.
        scatter = scores(errors - causes[:, inputs:] @ self.usual, causes[:, inputs:])
        if self.age:
            self.usual[used] += 0.3 * (np.linalg.solve(innovation.whitening[judge], errors) - self.usual[used])
        excess = np.minimum(scatter**2, 9.0) - 1.5
        self.noise[used] = np.maximum(self.noise * np.exp(_NOISE_LEARNING * excess), 1.0)[used]
