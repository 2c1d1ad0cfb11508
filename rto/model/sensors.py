"""Sensors: what is measured, under which tag, and how well."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rto.model.durations import Duration, seconds
from rto.model.names import items, several
from solvers.errors import InputError, listing, unknown


@dataclass(frozen=True, eq=False)
class Sensor:
    """An instrument that reads one variable or named expression.

    Args:
        variable: its name in the flowsheet, or the Pyomo component.
        sigma: standard deviation of a reading, in the sensor's units. Zero makes the reading exact.
        relative: standard deviation as a fraction of the reading. With `sigma` too, the variances add.
        tag: the name of the reading in plant data. Defaults to the variable's name.
        units: the units it reads in, such as "t/h" or "degC", if they are not the model's.
        range: the instrument's (low, high) span. Screening drops readings outside it.
        delay: how long after its sample was taken a result is reported, as by a laboratory: "4h", a timedelta or a
            number of seconds.
    """

    variable: Any
    sigma: float | None = None
    _: KW_ONLY
    relative: float | None = None
    tag: str = ""
    units: str | None = None
    range: tuple[float, float] | None = None
    delay: Duration | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tag", str(self.tag or self.variable))
        if self.sigma is None and self.relative is None:
            raise InputError(f"Sensor {self.tag!r} needs sigma= or relative=. Use sigma=0 for an exact reading.")
        for name, value in (("sigma", self.sigma), ("relative", self.relative)):
            if value is not None and not (isinstance(value, Real) and 0 <= value < math.inf):
                raise InputError(f"Sensor {self.tag!r}: {name} must be a finite number, zero or more; got {value!r}.")
        if self.relative is not None and self.relative >= 1:
            raise InputError(
                f"Sensor {self.tag!r}: relative is a fraction below 1. "
                f"For {self.relative:g} %, write {self.relative / 100:g}."
            )
        span = several(self.range)
        is_span = len(span) == 2 and all(isinstance(end, Real) for end in span) and span[0] < span[1]
        if self.range is not None and not is_span:
            raise InputError(f"Sensor {self.tag!r}: range must be (low, high) with low < high; got {self.range!r}.")
        if self.delay is None:
            # Stored sweeps are known by a digest of each sensor's own attributes. The class supplies this default.
            object.__delattr__(self, "delay")
        elif not isinstance(self.delay, str):
            object.__setattr__(self, "delay", delay_of(self))
        else:
            delay_of(self)


def delay_of(sensor: Sensor) -> float:
    """The sensor's delay, in seconds."""
    return 0.0 if sensor.delay is None else seconds(sensor.delay, f"Sensor {sensor.tag!r}: delay")


class SensorSet:
    """The sensors of a plant, and the correlation of their errors.

    Args:
        sensors: the sensors, each with a tag of its own.
        correlation: correlation coefficients by pair of tags. Pairs left out are independent.
    """

    def __init__(self, sensors: Iterable[Sensor], correlation: Mapping[tuple[str, str], float] | None = None) -> None:
        self._sensors = tuple(several(sensors))
        for sensor in self._sensors:
            if not isinstance(sensor, Sensor):
                raise _not_a_sensor(sensor)
        self._position = {sensor.tag: i for i, sensor in enumerate(self._sensors)}
        if repeated := [tag for tag, count in Counter(sensor.tag for sensor in self).items() if count > 1]:
            raise InputError(f"More than one sensor has the tag {listing(repeated)}. Give each its own tag=.")
        self._correlation = dict(items(correlation, "correlation=", "a dict of coefficients by pair of tags"))
        matrix = self._correlation_matrix()
        self._noise = SensorNoise(
            position=self._position,
            sigma=np.array([sensor.sigma or 0.0 for sensor in self], dtype=float),
            relative=np.array([sensor.relative or 0.0 for sensor in self], dtype=float),
            delay=np.array([delay_of(sensor) for sensor in self], dtype=float),
            correlation=matrix,
            groups=self._correlated_groups(matrix),
        )

    @property
    def tags(self) -> list[str]:
        """The tags, in order."""
        return list(self._position)

    @property
    def correlation(self) -> Mapping[tuple[str, str], float]:
        """Correlation coefficients by pair of tags."""
        return MappingProxyType(self._correlation)

    def select(self, tags: Iterable[str]) -> SensorSet:
        """The sensors with these tags, and the correlations among them."""
        sensors = {tag: self[tag] for tag in tags}
        correlation = {(a, b): value for (a, b), value in self._correlation.items() if a in sensors and b in sensors}
        return SensorSet(sensors.values(), correlation)

    def __getitem__(self, tag: str) -> Sensor:
        return self._sensors[_index(self._position, tag)]

    def __iter__(self) -> Iterator[Sensor]:
        return iter(self._sensors)

    def __len__(self) -> int:
        return len(self._sensors)

    def __repr__(self) -> str:
        return f"SensorSet({listing(self.tags, 12)})"

    def _correlation_matrix(self) -> sparse.csr_array:
        matrix = sparse.eye_array(len(self), format="lil")
        for pair, value in self._correlation.items():
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise InputError(f"A correlation is keyed by two different tags; got {pair!r}.")
            if not (isinstance(value, Real) and abs(float(value)) < 1):
                raise InputError(f"The correlation of {pair} must lie strictly between -1 and 1; got {value!r}.")
            if self._correlation.get(pair[::-1], value) != value:
                raise InputError(f"The correlation of {pair} is given twice with different values. Keep one.")
            i, j = (_index(self._position, tag) for tag in pair)
            matrix[i, j] = matrix[j, i] = value
        return matrix.tocsr()

    def _correlated_groups(self, matrix: sparse.csr_array) -> list[np.ndarray]:
        """Positions of the sensors whose errors are linked, group by group."""
        _, labels = connected_components(matrix, directed=False)
        groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
        for group in groups:
            if np.linalg.eigvalsh(matrix[group][:, group].toarray())[0] < 1e-12:
                raise InputError(
                    f"The covariance of {listing(self._sensors[i].tag for i in group)} is not positive definite: "
                    "no set of errors has these correlations. Check their signs and sizes."
                )
        return groups


@dataclass(frozen=True, eq=False)
class SensorNoise:
    """A set of sensors as the rest of the package needs it: their errors, in arrays in the sensors' order."""

    position: Mapping[str, int]  # By tag.
    sigma: np.ndarray
    relative: np.ndarray
    delay: np.ndarray  # In seconds.
    correlation: sparse.csr_array
    groups: list[np.ndarray]  # Positions of the sensors whose errors are correlated, group by group.

    def index(self, tag: str) -> int:
        return _index(self.position, tag)

    def sigmas(self, readings: np.ndarray) -> np.ndarray:
        return np.hypot(self.sigma, self.relative * readings)

    def covariance(self, readings: np.ndarray) -> sparse.csr_array:
        sigmas = sparse.diags_array(self.sigmas(readings))
        return sigmas @ self.correlation @ sigmas


def noise_of(sensors: SensorSet) -> SensorNoise:
    return sensors._noise  # noqa: SLF001  The one way in, which keeps it off the public interface.


def _index(position: Mapping[str, int], tag: str) -> int:
    if tag not in position:
        raise unknown("tag", tag, position)
    return position[tag]


def _not_a_sensor(thing: object) -> InputError:
    advice = "Write rto.Sensor(name, sigma=...), or read a table with rto.read_sensors."
    if hasattr(thing, "sensors"):
        advice = "Pass its .sensors."
    shown = repr(thing) if isinstance(thing, str) else type(thing).__name__
    return InputError(f"Expected rto.Sensor objects, got {shown}. {advice}")


Sensors = SensorSet | Sequence[Sensor]


def as_sensor_set(sensors: Sensors) -> SensorSet:
    return sensors if isinstance(sensors, SensorSet) else SensorSet(sensors)
