"""Meters that are left out, and when one is believed after all.

One reading that departs from the rest may come from a failed meter, or from one wrong equation in the model. If it
departs just as the plant breaks new ground, and stays so, the equation is far likelier. If it says that a limit is
broken, believing it is safer.
"""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.linear_model import Linear, LinearModel
from rto.loop.lifecycle import Part

_EXCUSED = 3.0  # How many times the model's own change over a step its error may be.
_DEAD = 0.2  # A reading below this share of what was expected.


class Suspects(Part):
    """Attributes:
    biases: by sensor, the error of one that is under suspicion; else zero.
    counts: by sensor, for how many readings it has been.
    excuses: by sensor, the step onto new ground that could have caused its error, in scales; else zeros.
    last: by sensor, its last reading that was believed.
    """

    def __init__(self, model: LinearModel) -> None:
        self._model, sensors = model, len(model.spans)
        self.biases, self.counts, self.last = np.zeros((3, sensors))
        self.excuses = np.zeros((sensors, model.size))

    def add(self, sensor: int, bias: float, reading: float, linear: Linear, new_ground: np.ndarray) -> None:
        model = self._model
        span = max(model.spans[sensor], float(np.linalg.norm(linear.reading_slopes[sensor, : model.size])))
        is_alive = reading != self.last[sensor] and abs(reading) > _DEAD * abs(reading - bias)
        is_within_reach = abs(bias) < _EXCUSED * span * min(float(np.linalg.norm(new_ground)), 1.0)
        self.biases[sensor], self.counts[sensor] = bias, 1
        self.excuses[sensor] = new_ground * (is_alive and is_within_reach and sensor in model.outputs)

    def review(self, sensor: int, error: float, sigma: float) -> bool:
        """Take in the error of a suspect's new reading. Returns whether it is still a suspect."""
        if abs(error) < min(3 * sigma, abs(self.biases[sensor]) / 2):
            self.clear(sensor)
            return False
        if abs(error - self.biases[sensor]) > max(3 * sigma, abs(self.biases[sensor]) / 2):
            self.excuses[sensor] = 0.0  # An equation would be wrong by the same amount again.
        self.counts[sensor] += 1
        self.biases[sensor] += (error - self.biases[sensor]) / min(self.counts[sensor], 5)
        return True

    def clear(self, sensor: int) -> None:
        self.biases[sensor] = self.counts[sensor] = self.excuses[sensor] = 0.0

    @property
    def excused(self) -> np.ndarray:
        return np.count_nonzero(self.excuses, axis=1) > 0
