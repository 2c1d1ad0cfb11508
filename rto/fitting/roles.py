"""The part that each of a fit's variables plays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Roles:
    """Positions in x.

    Attributes:
        disturbances, parameters, others: the inputs that are free.
        auxiliary: the variables that an equation-error method adds.
        measured: the variables that have a sensor on them.
        meters: the first sensor on each of `measured`.
        sizes: of every variable, in the model as it stands.
    """

    disturbances: np.ndarray
    parameters: np.ndarray
    others: np.ndarray
    auxiliary: np.ndarray
    measured: np.ndarray
    meters: np.ndarray
    sizes: np.ndarray

    @property
    def inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The free inputs, in the order in which to give them up when the readings cannot determine them all."""
        return self.disturbances, self.parameters, self.others
