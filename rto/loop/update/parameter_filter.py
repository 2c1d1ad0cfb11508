"""Smooth the parameters of successive fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rto.loop.cycle import IMPLEMENTED, Cycle
from rto.loop.lifecycle import checked, counted
from rto.loop.problems import Problems
from rto.loop.stages import Traits
from rto.loop.update.refit import Refit
from rto.loop.update.window_length import TREND, best_lengths
from solvers.errors import InputError


@dataclass(kw_only=True)
class ParameterFilter(Refit):
    """Fit each cycle's readings alone, then average the parameters with earlier ones. Disturbances are not filtered.

    Args:
        gain: the weight of the newest estimate in a first-order filter. Without it, each parameter is the mean of its
            last few estimates: fewer, the faster it is seen to drift.
        length: the most estimates in such a mean.
        hold_on_bound: as for the plain fit.
    """

    gain: float | None = None
    length: int = 10

    _traits = Traits(remembers=True)

    def prepare(self, problems: Problems) -> None:
        if self.gain is not None and checked("filter: gain", self.gain, 0, 1) == 0:
            raise InputError('filter: a gain of 0 would never update. Use the update "none" for that.')
        counted("filter: length", self.length, 1, 1000)
        self._count = len(problems.case.model.parameters)
        self._columns = tuple(f"window {name}" for name in problems.case.model.parameters)
        super().prepare(problems)

    def start(self) -> None:
        super().start()
        # The latest fits, oldest first; or, with a gain, the filtered one alone.
        self.estimates = np.zeros((0, self._count))
        self.covariances = np.zeros((0, self._count, self._count))
        self.fits = 0

    def step(self, cycle: Cycle) -> None:
        super().step(cycle)
        if cycle.status is not IMPLEMENTED:
            return
        count, covariance, kept = self._count, cycle.covariance, max(self.length, TREND)
        self.estimates = np.concatenate([self.estimates, cycle.estimates[None, :count]])[-kept:]
        self.covariances = np.concatenate([self.covariances, covariance[None, :count, :count]])[-kept:]
        self.fits += 1
        weights = self._weights(cycle)
        # The newest fit's errors are shared with the disturbances; those of earlier fits are independent.
        newest = np.append(weights[-1], np.ones(len(covariance) - count))
        covariance = covariance * np.outer(newest, newest)
        covariance[:count, :count] = np.einsum("ki,kij,kj->ij", weights, self.covariances, weights)
        cycle.estimates = np.append((weights * self.estimates).sum(axis=0), cycle.estimates[count:])
        cycle.covariance = covariance
        if self.gain is not None:
            self.estimates, self.covariances = cycle.estimates[None, :count], covariance[None, :count, :count]

    def _weights(self, cycle: Cycle) -> np.ndarray:
        """Of each remembered fit (rows) in each parameter (columns)."""
        held = len(self.estimates)
        if self.gain is not None:
            gain = max(self.gain, 1 / self.fits)  # A plain mean at first, or the first fit would linger.
            return np.array([1 - gain, gain])[-held:, None] * np.ones(self._count)
        sigmas = np.sqrt(np.einsum("kii->ki", self.covariances).mean(axis=0))
        lengths = best_lengths(self.estimates, sigmas, min(self.length, held))
        cycle.record(self._columns, lengths)
        return (np.arange(held)[::-1, None] < lengths) / lengths
