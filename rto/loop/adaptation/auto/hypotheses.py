"""The ways in which the model may be wrong, and by how much.

A hypothesis is a covariance for how the parameters and the outputs depart from the model as the setpoints move.
 An *amplitude* of 0.1 says that over one scale of the
setpoints, the model misjudges each output's change by a tenth. There are three kinds of error:

    parameters   the equations hold, but the parameters change with the setpoints
    equations    only the linear balances hold
    anything     not even they do, and an output may respond where the model says that it does not

Each is the last one, conditioned on what it trusts. That is how readings come to be reconciled where balances help.
"""

from __future__ import annotations

import numpy as np

from rto.loop.adaptation.auto.linear_model import Linear, LinearModel

# The kind, the amplitude, and the probability before any reading.
_HYPOTHESES = (
    ("parameters", 0.0, 0.397),
    ("parameters", 0.1, 0.15),
    ("parameters", 0.3, 0.05),
    ("parameters", 1.0, 0.003),
    ("equations", 0.03, 0.10),
    ("equations", 0.1, 0.15),
    ("equations", 0.3, 0.10),
    ("equations", 1.0, 0.03),
    ("anything", 1.0, 0.02),
)
_KINDS = np.array([kind for kind, _, _ in _HYPOTHESES])
AMPLITUDES, PRIOR = np.array([numbers for _, *numbers in _HYPOTHESES]).T


class Hypotheses:
    """Args:
    balances: a row for each linear relation that the model's balances impose on the outputs' errors.
    """

    def __init__(self, model: LinearModel, balances: np.ndarray) -> None:
        self._model = model
        self._spans = spans = model.spans[model.outputs]
        relations = balances * spans
        kept = np.eye(len(spans)) - np.linalg.pinv(relations, 1e-9) @ relations
        self._of_outputs = {
            "equations": kept * np.outer(spans, spans),
            "anything": np.diag(np.maximum(spans, 0.1 * model.magnitudes[model.outputs]) ** 2),
        }

    def covariances(self, linear: Linear) -> np.ndarray:
        """One for each hypothesis, over the channels: the parameters' shifts, and then the outputs."""
        model, count = self._model, self._model.parameters
        shapes = np.zeros((len(PRIOR), count + len(model.outputs), count + len(model.outputs)))
        for kind, shape in self._of_outputs.items():
            shapes[kind == _KINDS, count:, count:] = shape
        # The parameters change by as much as would move the outputs by their spans, and by no more than their sizes.
        directions = model.directions[len(model.names) - count :, len(model.names) - count :]
        effects = linear.reading_slopes[model.outputs, len(model.names) - count :] / self._spans[:, None]
        changes = np.linalg.inv(effects.T @ effects + np.eye(count))
        shapes[_KINDS == "parameters", :count, :count] = directions @ changes @ directions.T
        return AMPLITUDES[:, None, None] ** 2 * shapes
