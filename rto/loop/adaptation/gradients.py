"""Two ways to learn how the plant differs from the model. Both work in scaled inputs and functions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rto.loop.adaptation.gaussian_process import GaussianProcess, Records, row, thinned, tune
from rto.loop.adaptation.probing import Allowance, Optimum, worthwhile_steps
from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.cycle import Cycle
from rto.loop.lifecycle import Part

_SLIGHT = 1e-3
_DEAREST = 10.0  # The most that one probe takes from the allowance.
_SURPRISE = 5.0  # Standard deviations.
_HORIZON = (100, 300)  # A lesson is expected to last as long as the plant has been unchanged, within these cycles.

# A step from the present setpoints, in scales, and the reason for it.
Request = tuple[np.ndarray, str]


class Gradients(Part, ABC):
    """Args:
    size: the number of setpoints. A *point* holds them, and then the measured disturbances.
    functions: which of the cost and the limits are learned.
    probe: the largest probe.
    """

    def __init__(self, size: int, functions: np.ndarray, probe: float) -> None:
        self._size, self._functions, self._probe = size, functions, probe
        self.table: np.ndarray | None = None

    @property
    def has_gradient(self) -> bool:
        return self.table is not None and len(self.table) > self._size

    @abstractmethod
    def learn(self, cycle: Cycle, point: np.ndarray, mismatch: np.ndarray, sigmas: np.ndarray) -> Request | None:
        """Take in one reading of the mismatch. Returns a request if the plant must be read again before going on."""

    @abstractmethod
    def expand(self, cycle: Cycle, point: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        """The mismatch near a point, and the standard deviation of its values there."""

    def probes(self, cycle: Cycle, optimum: Callable[[], Optimum]) -> np.ndarray:
        """Steps off the optimum that are worth taking, best first."""
        return np.zeros((0, self._size))

    def _records(self, table: np.ndarray) -> Records:
        return Records.of(table, len(self._functions))


class Regression(Gradients):
    """A surface through all past operating points.

    Args:
        probing: whether to go on probing once there are enough points for a first gradient.
    """

    def __init__(self, size: int, functions: np.ndarray, probe: float, *, probing: bool) -> None:
        super().__init__(size, functions, probe)
        self._probing = probing
        self.tuning = np.zeros((len(functions), 4))
        self.suspect: np.ndarray | None = None
        self.count = 0
        self.allowance = Allowance(size)

    def learn(self, cycle: Cycle, point: np.ndarray, mismatch: np.ndarray, sigmas: np.ndarray) -> Request | None:
        new, suspect, self.suspect = row(point, cycle.number, mismatch)[None], self.suspect, None
        surprised = self.table is not None and self._surprises(cycle, point, mismatch)
        if self.table is None:
            self.table = new
        elif not surprised:
            self.table = np.vstack([self.table, new])
            if suspect is not None:
                cycle.note("The last reading was an outlier, and is ignored.")
        elif suspect is None:
            self.suspect = new
            return np.zeros(self._size), "The readings are not what past operation suggests, so they are taken again."
        elif self._has_changed(self.table, new, sigmas):
            self.table, self.count = new, 0
            self.allowance.renew()
            cycle.note("The plant has changed, and its past operating points are forgotten.")
        else:
            self.table = np.vstack([self.table, suspect, new])
        self.count += 1
        self.table = thinned(self.table, len(self._functions), max(40, 8 * self._size))
        if surprised or self.count <= 30 or self.count % 5 == 0:
            self.tuning = tune(self._records(self.table), sigmas)[0]
        return None

    def expand(self, cycle: Cycle, point: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        surfaces = self._surfaces(cycle)
        sigmas = np.sqrt([surface.predict(point[None])[1][0] for surface in surfaces])
        return Quadratic.stacked([surface.expand(point) for surface in surfaces]), sigmas

    def probes(self, cycle: Cycle, optimum: Callable[[], Optimum]) -> np.ndarray:
        if (not self._probing and self.count > 2 * self._size) or not self.allowance.permits():
            return super().probes(cycle, optimum)
        surfaces = dict(zip(self._functions.tolist(), self._surfaces(cycle), strict=True))
        steps, prices = worthwhile_steps(optimum(), surfaces, self._probe, np.clip(self.count, *_HORIZON))
        if len(steps):
            self.allowance.spend(min(prices[0], _DEAREST))
        return steps

    def _surfaces(self, cycle: Cycle) -> list[GaussianProcess]:
        assert self.table is not None
        records = self._records(self.table)
        return [GaussianProcess(records, k, tuning, cycle.number, self._size) for k, tuning in enumerate(self.tuning)]

    def _surprises(self, cycle: Cycle, point: np.ndarray, mismatch: np.ndarray) -> bool:
        for surface, value in zip(self._surfaces(cycle), mismatch, strict=True):
            (mean,), (variance,) = surface.predict(point[None])
            if (value - mean) ** 2 > _SURPRISE**2 * (variance + surface.noise**2):
                return True
        return False

    def _has_changed(self, old: np.ndarray, new: np.ndarray, sigmas: np.ndarray) -> bool:
        """Whether a fresh start explains the new record far better than any tuning of the old surface."""
        before, alone, both = (tune(self._records(t), sigmas)[1] for t in (old, new, np.vstack([old, new])))
        return bool((before + alone - both).max() > 5)


class Differences(Gradients):
    """Central differences around every new operating point, and a first-order filter on the modifiers."""

    _GAIN = 0.5

    def __init__(self, size: int, functions: np.ndarray, probe: float) -> None:
        super().__init__(size, functions, probe)
        self.base: np.ndarray | None = None
        self.slopes: np.ndarray | None = None  # For each function: the gradient, then the Hessian's diagonal.

    def learn(self, cycle: Cycle, point: np.ndarray, mismatch: np.ndarray, sigmas: np.ndarray) -> Request | None:
        new = row(point, cycle.number, mismatch)[None]
        self.table = new if self.table is None or len(self.table) > 2 * self._size else np.vstack([self.table, new])
        records = self._records(self.table)
        if (taken := len(self.table) - 1) < 2 * self._size:
            target = records.points[0] + (-1) ** taken * self._probe * np.eye(len(point))[taken // 2]
            return (target - point)[: self._size], f"Perturbation {taken + 1} of {2 * self._size}."
        steps = (records.points - records.points[0])[:, : self._size]
        # The slight weight on the squares leaves a one-sided pair, as at a bound, to the gradient.
        terms = np.hstack([steps, _SLIGHT * steps**2 / 2])
        slopes = np.linalg.lstsq(terms, records.values - records.values[0])[0].T * np.repeat([1, _SLIGHT], self._size)
        self.slopes = slopes if self.slopes is None else self.slopes + self._GAIN * (slopes - self.slopes)
        self.base = self.table[:1]
        return None

    def expand(self, cycle: Cycle, point: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        flat = Quadratic.zero(len(self._functions), self._size)
        if self.base is None or self.slopes is None:
            return flat, flat.values
        base = self._records(self.base)
        gradients, bends = np.hsplit(self.slopes, 2)
        # Second differences are noisy, so they may only make the cost more convex.
        bends = np.maximum(bends, 0.0) * (self._functions == 0)[:, None]
        step = (point - base.points[0])[: self._size]
        values = base.values[0] + (gradients + bends * step / 2) @ step
        return Quadratic(values, gradients + bends * step, bends[:, None] * np.eye(self._size)), flat.values
