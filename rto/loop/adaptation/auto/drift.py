"""How fast each input drifts, learned from the filters' errors.

While the drift is right, an input's scores are independent and standard normal, and so is a fading sum of them once
it is scaled. If that sum runs large the filters lag, and the drift is raised; if it runs small, the drift is lowered.
This climbs the likelihood of the drift. A filter with drift q, whose errors in the input have variance 1 / I, follows
the share sqrt(q I) of each error: its *gain*.
"""

from __future__ import annotations

import numpy as np

from rto.loop.lifecycle import Part

_LEAST_GAIN, _FIRST_GAIN = 0.003, 0.1
_LEARNING = 0.1  # The least change in the logarithm of a drift, for a unit of lag. It is larger at first.
_ALLOWED = 1.5  # The lag that raises no drift. Above one, so that a quiet plant is soon seen to be quiet.
_MISMATCH = 0.3  # How far an input may seem to change over a scale of the setpoints, in its size.
_AGAIN = 5  # Jumps that follow each other within so many readings are a drift.


class Drift(Part):
    """Args:
    most: the largest variance for each input.

    Attributes:
        variances: what a cycle adds to each input's.
        trends, trend_variances: the fading sum of the scores, and the variance that it should have.
        jumps, since: the square of each input's last jump, and the readings since.
    """

    def __init__(self, most: np.ndarray) -> None:
        self._most = most
        self.variances, self.gains, self.trends, self.trend_variances, self.jumps, self.since = np.zeros((6, len(most)))
        self.readings = 0

    def learn(self, scores: np.ndarray, information: np.ndarray, travel: float) -> None:
        """After the setpoints have travelled far, an error may as well be mismatch, so it counts for less."""
        self.readings, self.since = self.readings + 1, self.since + 1
        if self.readings == 1:  # The first errors are those of the given values.
            return
        seen = information > 0
        fading = np.clip(1 - self.gains, 0.0, 0.95)
        self.trends = np.where(seen, fading * self.trends + scores, self.trends)
        self.trend_variances = np.where(seen, fading**2 * self.trend_variances + 1, self.trend_variances)

        lag = np.minimum(self.trends[seen] ** 2 / self.trend_variances[seen], 9.0) - _ALLOWED
        lag[lag > 0] *= np.maximum(1 / (1 + information[seen] * (_MISMATCH * travel) ** 2), 0.3)[lag > 0]
        # An input that the readings hardly show would otherwise be taken to drift without end.
        errors = np.minimum(1 / information[seen], self._most[seen])
        least = (_FIRST_GAIN if self.readings == 2 else _LEAST_GAIN) ** 2 * errors
        changed = self.variances[seen] * np.exp(max(_LEARNING, 4 / (self.readings + 8)) * lag)
        self.variances[seen] = np.minimum(np.maximum(changed, least), self._most[seen])
        self.gains[seen] = np.sqrt(np.minimum(self.variances * information, 1.0))[seen]

    def note_jumps(self, sizes: np.ndarray) -> None:
        jumped = sizes != 0
        again = jumped & (self.since <= _AGAIN)
        implied = np.minimum(sizes**2, self.jumps) / np.maximum(self.since, 1)
        self.variances = np.where(again, np.clip(implied, self.variances, self._most), self.variances)
        self.jumps, self.since = np.where(jumped, sizes**2, self.jumps), np.where(jumped, 0.0, self.since)
        self.trends = np.zeros(len(sizes))
