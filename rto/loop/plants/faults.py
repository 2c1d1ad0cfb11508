"""What can go wrong with a simulated sensor. A fault lasts from time `start` until just before `end`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

from rto.loop.lifecycle import checked


@dataclass(frozen=True)
class Fault(ABC):
    tag: str
    _: KW_ONLY
    start: float = 0
    end: float | None = None

    def __post_init__(self) -> None:
        start = checked(f"{type(self).__name__}: start", self.start)
        if self.end is not None:
            checked(f"{type(self).__name__}: end", self.end, start, strict=True)

    @abstractmethod
    def spoil(self, reading: float, last: float) -> float:
        """The faulty reading, from the sound one and the one before."""


@dataclass(frozen=True)
class SensorBias(Fault):
    """The sensor reads too high by `size`, in its own units."""

    size: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checked("SensorBias: size", self.size, -math.inf)

    def spoil(self, reading: float, last: float) -> float:
        return reading + self.size


@dataclass(frozen=True, kw_only=True)
class SensorFailure(Fault):
    """The sensor gives no reading, or reads `value`, or is `frozen` at its last; each time with this `probability`."""

    value: float | None = None
    frozen: bool = False
    probability: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checked("SensorFailure: probability", self.probability, 0, 1)
        if self.value is not None:
            checked("SensorFailure: value", self.value, -math.inf)

    def spoil(self, reading: float, last: float) -> float:
        if self.frozen:
            return reading if math.isnan(last) else last
        return math.nan if self.value is None else self.value
