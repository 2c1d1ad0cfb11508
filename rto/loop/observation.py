"""What a read tells the loop besides the readings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(kw_only=True)
class Observation:
    """All times are on the plant's own clock. Arrays are in the order of the sensors, or of the setpoints.

    Attributes:
        time: that of the read.
        since: a sample taken after this time belongs to this cycle, and any other is late.
        settled: a late sample from before this time is of no use, as the plant was then elsewhere.
        spacing: the time between the rows of the cycle's `samples`, if it is known.
        sampled: when each reading's sample was taken. NaN where the plant does not say.
        delays: how long each sensor takes to report.
        commanded: the setpoints that the plant last accepted, which it may not hold.
        off: the setpoints that the operators keep for themselves.
        told: the operators' limits and the prices, named as overrides are. NaN for one that could not be read.
    """

    time: float
    since: float
    sampled: np.ndarray
    settled: float = -np.inf
    spacing: float = 0.0
    delays: np.ndarray | float = 0.0
    commanded: np.ndarray | None = None
    off: np.ndarray | None = None
    told: Mapping[str, float] = field(default_factory=dict)
