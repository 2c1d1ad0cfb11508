"""The terms of a fit's sum of squares: one for each sensor, and then one for each prior."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from pyomo.core import value
from scipy import sparse

from rto.fitting.noise import Correlation, Noise
from rto.fitting.prior import Prior
from rto.model.flowsheet import FlowsheetView
from rto.model.names import Component, Names
from rto.model.sensors import Sensor, Sensors, SensorSet, noise_of
from rto.model.units import as_read
from solvers.errors import InputError

# On an idle line a relative sigma would vanish, and that one reading would outweigh all the others.
_IDLE = 1e-10  # A reading below this share of the model's own value is that of an idle line.
_NO_FLOW = 1e-4  # Its sigma is the one at this share.
_DEPENDENT = 1e-3  # An eigenvalue of the errors' correlation. For a pair, it is one less their coefficient.


class Terms:
    """A prior counts as one more sensor, whose reading is its mean. The readings stand first in the fit's p.

    Attributes:
        sensors: the real ones, with their variables named.
        all: those and the priors'.
        stated: the errors that `all` state.
        quantities: the variable or expression behind each term.
        read: the same, in the sensor's units.
        exact: whether each term has no error.
        nominal: each term's reading in the model as it stands.
        sizes: of those readings, or one where they are zero.
        relative: whether some sigma depends on its reading.
    """

    def __init__(self, view: FlowsheetView, sensors: Sensors, prior: Prior) -> None:
        self.sensors, self.prior = view.resolve(sensors), prior
        if not len(self.sensors):
            raise InputError("There are no sensors. Give at least one rto.Sensor.")
        self.all = _with_priors(self.sensors, prior, view.names)
        self.stated = noise_of(self.all)
        self.quantities = [*(view.names.find(sensor.variable) for sensor in self.sensors), *prior.components]
        self.read = [as_read(*pair) for pair in zip(self.all, self.quantities, strict=True)]
        self.exact = (self.stated.sigma == 0) & (self.stated.relative == 0)
        self.nominal = np.array([*map(_own_value, self.read[: len(self.sensors)]), *prior.means])
        self.sizes = np.where(self.nominal == 0, 1.0, np.abs(self.nominal))
        self._idle_below = _IDLE * self.sizes
        self.relative = bool(self.stated.relative.any())

    def __len__(self) -> int:
        return len(self.quantities)

    def noise(self, p: np.ndarray) -> Noise:
        """The errors that the sensors and priors state for the readings in p."""
        if not self.relative:
            return Noise(self.stated.sigma, self.correlation)
        readings = p[: len(self)]
        readings = np.where(self.is_idle(readings), _NO_FLOW * self.sizes, readings)
        return Noise(self.stated.sigmas(readings), self.correlation)

    def is_idle(self, readings: np.ndarray) -> np.ndarray:
        """Whether each of these, the first terms' readings, is zero or as good as zero."""
        return np.abs(readings) < self._idle_below[: len(readings)]

    def exactly_read(self, inputs: list[Component]) -> list[Component]:
        """Those of these inputs that have an exact sensor, in the sensors' order."""
        among = set(map(id, inputs))
        return [c for c, exact in zip(self.quantities, self.exact, strict=True) if exact and id(c) in among]

    def direct(self, constants: set[int]) -> list[int]:
        """The first sensor on each variable that has one, unless that variable's `id` is among `constants`."""
        first: dict[int, int] = {}
        for sensor, quantity in enumerate(self.quantities[: len(self.sensors)]):
            if not quantity.is_expression_type() and id(quantity) not in constants:
                first.setdefault(id(quantity), sensor)
        return list(first.values())

    def nearly_dependent(self, used: np.ndarray) -> list[int]:
        """The sensors in use of whose errors some sum has next to no variance, and so counts as next to exact."""
        found: list[int] = []
        for group in self.stated.groups:
            if group[0] < len(self.sensors) and len(present := group[used[group] & ~self.exact[group]]) > 1:
                variances, sums = np.linalg.eigh(self.stated.correlation[present][:, present].toarray())
                found += present[(np.abs(sums[:, variances < _DEPENDENT]) > 0.1).any(axis=1)].tolist()
        return found

    @cached_property
    def correlation(self) -> Correlation:
        upper = sparse.triu(self.stated.correlation, 1, format="coo")
        return upper.row, upper.col, upper.data


def _with_priors(sensors: SensorSet, prior: Prior, names: Names) -> SensorSet:
    if not prior.components:
        return sensors
    named = zip(names.of_each(prior.components), prior.sigmas, strict=True)
    priors = [Sensor(name, sigma, tag=f"prior of {name}") for name, sigma in named]
    correlation = {(priors[i].tag, priors[j].tag): value for (i, j), value in prior.correlation.items()}
    return SensorSet([*sensors, *priors], {**sensors.correlation, **correlation})


def _own_value(expression: Component) -> float:
    """The model's own value, or one if it has none."""
    try:
        found = value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return 1.0
    return float(found) if isinstance(found, int | float) and np.isfinite(found) else 1.0
