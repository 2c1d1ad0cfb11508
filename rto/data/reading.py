"""A reading is a value, a time and a quality, in a file and on a live link alike."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_SHUT = 2.0  # A shut line reads within this many sigmas of zero,
_OPEN = 10.0  # and the same line reads beyond this many when it flows.


class Reading(NamedTuple):
    """What an instrument reports.

    Attributes:
        value: the number, in the sensor's units.
        time: the source's stamp on it, in seconds; None if there is none. The sample was taken the sensor's `delay`
            before that.
        good: whether the source vouches for it. A reading that is not good counts as missing.
    """

    value: float
    time: float | None = None
    good: bool = True

    @property
    def usable(self) -> float:
        """The value, or NaN if it is not to be used."""
        return self.value if self.good and math.isfinite(self.value) else math.nan


def is_shut(values: ArrayLike, sigmas: ArrayLike, largest: ArrayLike = 0.0) -> np.ndarray:
    """Which readings are those of a shut line, and so may repeat without end.

    Args:
        values, sigmas: the readings and their standard deviations.
        largest: the largest size that each meter is known to read. A meter that shows a real flow at other times may
            rest a little off zero. Any other must read zero exactly.
    """
    values, sigmas = np.abs(values), np.asarray(sigmas)
    return (values == 0) | ((values <= _SHUT * sigmas) & (np.asarray(largest) > _OPEN * sigmas))
