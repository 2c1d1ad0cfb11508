"""The ways in which the model may be wrong, and by how much.

A hypothesis is a covariance for how the plant departs from the model as the setpoints move. It gives an *amplitude* to
each of three kinds of error. One of 0.1 says that over one scale of the setpoints, that kind makes the model misjudge
each output's change by a tenth.

    parameters   the equations hold, but the parameters change with the setpoints
    equations    only the linear balances hold
    anything     not even they do, and an output may respond where the model says that it does not

Errors of the first two kinds keep the balances, which is how readings come to be reconciled where balances help.
"""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.linear_model import LinearModel

# The amplitudes of the three kinds, and then the probability before any reading.
_HYPOTHESES = np.array(
    [
        (0.0, 0.0, 0.0, 0.40),
        (0.1, 0.0, 0.0, 0.15),
        (0.4, 0.0, 0.0, 0.06),
        (0.1, 0.03, 0.0, 0.10),
        (0.5, 0.03, 0.0, 0.05),
        (0.3, 0.1, 0.0, 0.12),
        (0.5, 0.3, 0.0, 0.09),
        (1.2, 0.0, 0.0, 0.01),
        (0.0, 0.0, 1.0, 0.02),
    ]
)
AMPLITUDES, PRIOR = np.linalg.norm(_HYPOTHESES[:, :3], axis=1), _HYPOTHESES[:, 3]
BREAKS_BALANCES = _HYPOTHESES[:, 2] > 0


class Hypotheses:
    """Args:
    balances: a row for each linear relation that the model's balances impose on the outputs' errors.
    """

    def __init__(self, model: LinearModel, balances: np.ndarray) -> None:
        self._model, count = model, model.parameters
        self._spans = spans = model.spans[model.outputs]
        relations = balances * spans
        kept = np.eye(len(spans)) - np.linalg.pinv(relations, 1e-9) @ relations
        self._kinds = np.zeros((3, count + len(spans), count + len(spans)))
        self._kinds[1, count:, count:] = kept * np.outer(spans, spans)
        self._kinds[2, count:, count:] = np.diag(np.maximum(spans, 0.1 * model.magnitudes[model.outputs]) ** 2)

    def covariances(self, reading_slopes: np.ndarray) -> np.ndarray:
        """One for each hypothesis, over the channels: the parameters' shifts, and then the outputs."""
        model, kinds = self._model, self._kinds.copy()
        count, first = model.parameters, len(model.names) - model.parameters
        # The parameters change by as much as would move the outputs by their spans, and by no more than their sizes.
        directions = model.directions[first:, first:]
        effects = reading_slopes[model.outputs, first:] / self._spans[:, None]
        kinds[0, :count, :count] = directions @ np.linalg.inv(effects.T @ effects + np.eye(count)) @ directions.T
        return np.tensordot(_HYPOTHESES[:, :3] ** 2, kinds, 1)
