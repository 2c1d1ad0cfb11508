"""The setpoints in force on a plant that does not state them: worked out from their meters and from what was sent."""

from __future__ import annotations

import numpy as np

from rto.loop.problems import Problems
from rto.model.sensors import noise_of

_AGREES = 4.0  # Sigmas within which a meter bears out a setpoint.


class SetpointsInForce:
    """What was sent stands only while the plant has accepted it, and no meter says otherwise.

    Attributes:
        values: the best knowledge so far. NaN where there is none.
        unconfirmed: the setpoints whose noisy meter has just jumped, which one more reading must bear out.
    """

    def __init__(self, problems: Problems, values: np.ndarray) -> None:
        self._problems, self.values = problems, values
        self._before = values  # Where the last move started.
        self.unconfirmed = np.zeros(len(values), dtype=bool)
        ranges = [sensor.range or (-np.inf, np.inf) for sensor in problems.sensors]
        self._low, self._high = np.array(ranges).T

    def accept(self, sent: np.ndarray) -> None:
        self._before, self.values = self.values, sent

    def update(self, stated: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Take a read into account. Returns the setpoints that it shows exactly, and NaN for the others."""
        read, sigmas = self._metered(readings)
        margin = _AGREES * sigmas + 1e-12 * np.abs(read)
        differs = np.isnan(stated) & ~np.isnan(read) & ~(np.abs(read - self.values) <= margin)
        # A meter between the two ends of the last move says that the move fell short. Any other may be a spike.
        low, high = np.sort([self._before, self.values], axis=0)
        self.unconfirmed = differs & (sigmas > 0) & ((read < low - margin) | (read > high + margin)) & ~self.unconfirmed
        unmoved = np.abs(read - self._before) <= margin
        found = np.where(differs & ~self.unconfirmed, np.where(unmoved, self._before, read), self.values)
        self._before = self.values = np.where(np.isnan(stated), found, stated)
        return np.where(~np.isnan(stated) | ((sigmas == 0) & ~np.isnan(read)), self.values, np.nan)

    def _metered(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each setpoint as its meter reads it, and the sigma of that."""
        problems, noise = self._problems, noise_of(self._problems.sensors)
        sound = (readings >= self._low) & (readings <= self._high) & (noise.delay == 0)
        stated, sigmas = noise.sigmas(readings), np.full(len(self.values), np.nan)
        for setpoint, sensor, gain, _ in problems.controls:
            sigmas[setpoint] = stated[sensor] / abs(gain)
        return problems.setpoints_read(np.where(sound, readings, np.nan)), sigmas
