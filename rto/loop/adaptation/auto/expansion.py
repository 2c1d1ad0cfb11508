"""How the cost and the limits respond to the inputs and to the mismatch, near one point.

These derivatives take a model solve for each pair of a setpoint and an input, which would be most of a cycle's time.
They change slowly, so they are kept until the point has moved.
"""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.linear_model import DIFFERENCE, LinearModel, Point
from rto.loop.adaptation.auto.taylor import Taylor
from rto.loop.adaptation.corrected_model import CorrectedModel
from rto.loop.lifecycle import Part

_NEAR, _OLDEST = 0.02, 20  # In scales, sizes and spans; and in cycles.


class Expansion(Part):
    """A function that the readings do not give shifts as if the model's inputs had caused the mismatch.

    The first axis of `responses`, `gains` and `remainders` holds the value and then the slope in each setpoint.

    Attributes:
        centre, shifts, mismatch: the point: its setpoints, its shifts, and the value of each channel.
        functions, readings, reading_slopes: the model's, there.
        responses: the derivatives of the model's functions in the shifts.
        gains: the derivatives of the plant's functions in the channels.
        remainders: what the channels add to the functions, beyond what those derivatives give.
    """

    def __init__(self, model: LinearModel, taylor: Taylor, corrected: CorrectedModel) -> None:
        self._model, self._taylor = model, taylor
        self._performance, self._scales = corrected.performance, corrected.scales
        self._measured = corrected.observability.determined
        self._steps = DIFFERENCE * np.eye(1 + model.size, model.size, -1)
        self.age = _OLDEST

    def follow(self, centre: np.ndarray, shifts: np.ndarray, mismatch: np.ndarray) -> None:
        """Expand again if need be. `mismatch` has a row of channels for each Taylor coefficient."""
        self.age += 1
        if self._holds(centre, shifts, mismatch[0]):
            return
        points = [self._model.at(centre + step * self._scales, shifts) for step in self._steps]
        channels = self._taylor.terms(self._steps) @ mismatch
        corrected = [self._corrected(*pair) for pair in zip(points, channels, strict=True)]
        self.remainders, self.gains = (_with_slopes(np.array(part)) for part in zip(*corrected, strict=True))
        self.responses = _with_slopes(np.array([point.function_slopes for point in points]))
        here = points[0]
        self.functions, self.readings, self.reading_slopes = here.functions, here.readings, here.reading_slopes
        self.centre, self.shifts, self.mismatch, self.age = centre, shifts, mismatch[0], 0

    def own(self, centre: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The model's functions and then their slopes in the setpoints, which must be exact for a gain to be."""
        return _with_slopes(np.array([self._model.functions(centre + s * self._scales, shifts) for s in self._steps]))

    def is_near(self, setpoints: np.ndarray, shifts: np.ndarray) -> bool:
        if self.age >= _OLDEST:
            return False
        return np.abs(np.append((setpoints - self.centre) / self._scales, shifts - self.shifts)).max() <= _NEAR

    def _holds(self, centre: np.ndarray, shifts: np.ndarray, mismatch: np.ndarray) -> bool:
        model = self._model
        spans = np.append(np.ones(model.parameters), model.spans[model.outputs])
        if not self.is_near(centre, shifts) or (np.abs(mismatch - self.mismatch) > _NEAR * spans).any():
            return False
        # A new price changes the functions at the same point.
        return np.allclose(model.functions(self.centre, self.shifts), self.functions, rtol=1e-6, atol=1e-12)

    def _corrected(self, point: Point, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The remainders and the gains at one steady state of the model, for these values of the channels."""
        model, measured = self._model, self._measured
        mismatch = channels[model.parameters :]
        slopes = point.reading_slopes[model.outputs] @ model.directions
        weighted = slopes.T / model.spans[model.outputs] ** 2
        causes = np.linalg.solve(weighted @ slopes + np.eye(len(weighted)), weighted)
        gains = point.function_slopes @ model.directions @ causes
        remainders, errors = np.zeros(len(gains)), np.zeros(len(point.readings))
        errors[model.outputs] = mismatch
        if len(measured):
            values, found = self._performance.shifted(point.solution, errors, measured)
            gains[measured] = found[:, model.outputs]
            remainders[measured] = values - point.functions[measured] - gains[measured] @ mismatch
        return remainders, np.hstack([point.function_slopes[:, len(model.names) - model.parameters :], gains])


def _with_slopes(samples: np.ndarray) -> np.ndarray:
    """From a value at the centre and one after each short step: the value, and then each derivative."""
    return np.concatenate([samples[:1], (samples[1:] - samples[0]) / DIFFERENCE])
