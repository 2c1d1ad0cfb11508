"""Measures of sets of parameters (Sandink, McAuley and McLellan 2001), on whole stacks of gain matrices at once.

A gain matrix has a row for each output and a column for each parameter. A shift is a disturbance's column of gains.
For the matrix K, its pseudo-inverse K+ and a shift d:

- the relative gain array (RGA) is K * (K+)', element by element;
- the relative disturbance gain (RDG) of output i and parameter j is K[i, j] (K+ d)[j] / d[i];
- the disturbance condition number (DCN) is ||K|| ||K+ d|| / ||K K+ d||.
"""

from __future__ import annotations

import numpy as np

# Gains are exact derivatives, so anything this far below the largest is round-off.
ROUND_OFF = 1e-9


class Gains:
    """A matrix of scaled gains, or a stack of them.

    Attributes:
        rank: found with columns of unit length, so that a parameter's scale cannot change it.
        inverse: the pseudo-inverse. NaN if the columns are dependent.
        null: the parameters that take part in that dependence.
        values: the singular values, largest first.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, (rows, count) = matrix, matrix.shape[-2:]
        tall = np.concatenate([matrix, np.zeros((*matrix.shape[:-2], max(count - rows, 0), count))], axis=-2)
        lengths = np.linalg.norm(tall, axis=-2, keepdims=True)
        lengths = np.where(lengths > 0, lengths, 1.0)
        left, values, right = np.linalg.svd(tall / lengths, full_matrices=False)
        lost = values < ROUND_OFF
        self.rank = (~lost).sum(axis=-1)
        self.null = (np.abs(right) * lost[..., None]).max(axis=-2) > 1e-6
        values = np.where(lost.any(axis=-1, keepdims=True), np.nan, values)
        self.inverse = transposed((left / values[..., None, :]) @ right / lengths)[..., :rows]
        self.values = np.linalg.svd(tall, compute_uv=False) + 0 * values

    @property
    def condition(self) -> np.ndarray:
        return self.values[..., 0] / self.values[..., -1]

    @property
    def sigmas(self) -> np.ndarray:
        """Each parameter's standard error, if the outputs have independent errors of one."""
        return np.linalg.norm(self.inverse, axis=-1)

    def rga(self) -> np.ndarray:
        return self.matrix * transposed(self.inverse) + 0.0

    def rdg(self, shift: np.ndarray) -> np.ndarray:
        """NaN in the rows of outputs that the disturbance leaves alone."""
        return self.matrix * (self.inverse @ shift)[..., None, :] / _nonzero(shift)[:, None] + 0.0

    def paired_rdg(self, shifts: np.ndarray) -> np.ndarray:
        """For each parameter (rows) and disturbance, the RDG at the output where that parameter's RGA is largest."""
        pairs = np.nan_to_num(self.rga()).argmax(axis=-2)
        own = np.take_along_axis(self.matrix, pairs[..., None, :], axis=-2)
        return (self.inverse @ shifts) * transposed(own) / _nonzero(shifts)[pairs]

    def dcn(self, shifts: np.ndarray) -> np.ndarray:
        """For the part of each shift that the parameters can follow. NaN if there is none."""
        changes = self.inverse @ shifts
        followed = np.linalg.norm(self.matrix @ changes, axis=-2)
        followed = np.where(followed > ROUND_OFF * np.linalg.norm(shifts, axis=0), followed, np.nan)
        return self.values[..., :1] * np.linalg.norm(changes, axis=-2) / followed


def transposed(stack: np.ndarray) -> np.ndarray:
    return np.swapaxes(stack, -1, -2)


def _nonzero(shifts: np.ndarray) -> np.ndarray:
    return np.where(np.abs(shifts) > ROUND_OFF * np.abs(shifts).max(axis=0), shifts, np.nan)
