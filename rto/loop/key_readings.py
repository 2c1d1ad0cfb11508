"""Which missing readings the optimizer cannot do without.

A model can often be fitted without one of its readings, and yet so loosely that its optimum swings from bound to bound.
So compare two fits at the model's nominal point, with and without the readings. If Q is the covariance of a fit's
estimates and S the sensitivity of the optimal setpoints and objective to them, theirs is S Q S'. The readings are *key*
if one of those sigmas grows several times, to a size that matters.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rto.loop.cycle import Cycle
from rto.loop.problems import Problems
from rto.loop.warm_starts import rebuilt
from rto.model.flowsheet import view_of
from solvers.errors import InputError, SolveError, listing
from solvers.sensitivity import Linearization

_GROWTH = 3.0
_MATTERS = 0.01  # Of the setpoint's or the objective's nominal value.
_MOST_PATTERNS = 256
_MOST_TRIED_SINGLY = 8


class KeyReadings:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._fit, self._optimum = problems.fit.solver.last, problems.optimizer.program.solver.last
        self._inputs = problems.fit_inputs, problems.fit_bounds
        self._known: dict[bytes, np.ndarray] = {}

    def among(self, missing: np.ndarray) -> np.ndarray:
        """The missing readings that are key by themselves; or all of them, if only together they are."""
        if (pattern := missing.tobytes()) not in self._known:
            if len(self._known) > _MOST_PATTERNS:
                self._known.clear()
            self._known[pattern] = self._find(missing)
        return self._known[pattern]

    def _find(self, missing: np.ndarray) -> np.ndarray:
        if not missing.any() or not self._are_needed(missing):
            return np.zeros_like(missing)
        key, sensors = np.zeros_like(missing), np.arange(len(missing))
        if 1 < missing.sum() <= _MOST_TRIED_SINGLY:
            key[missing] = [self._are_needed(sensors == sensor) for sensor in sensors[missing]]
        return key if key.any() else missing

    def _are_needed(self, missing: np.ndarray) -> bool:
        if self._with_all is None:
            return False
        slopes, sizes, usual = self._with_all
        try:
            sigmas = self._sigmas(slopes, missing)
        except (SolveError, InputError, np.linalg.LinAlgError):
            return True
        return bool((~(sigmas <= np.maximum(_GROWTH * usual, _MATTERS * sizes))).any())

    @cached_property
    def _with_all(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """S, the nominal setpoints and objective, and their sigmas with every reading. None if there is no telling."""
        problems, optimum = self._problems, self._optimum
        if self._fit is None or optimum is None or not problems.setpoints or not problems.case.updates:
            return None
        view, program = view_of(problems.case.model), problems.optimizer.program
        wanted = [*map(view.names.find, problems.setpoints), view.objective]
        try:
            slopes = program.derivatives(Linearization(optimum), wanted, problems.case.updates)
            sigmas = self._sigmas(slopes, np.zeros(len(problems.tags), dtype=bool))
        except (SolveError, InputError, np.linalg.LinAlgError):
            return None
        sizes = np.abs(program.quantities(wanted).values(optimum))
        return slopes, np.where(sizes > 0, sizes, 1e-6), sigmas

    def _sigmas(self, slopes: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Those of the optimal setpoints and objective. The loop's own warm starts are left as they were."""
        assert self._fit is not None
        problems, (inputs, bounds) = self._problems, self._inputs
        solver, updated = problems.fit.solver, problems.optimizer.updated
        readings = np.where(missing, np.nan, self._fit.p[: len(missing)])
        starts = solver.first, solver.last
        try:
            fit = problems.fit.fit(readings, inputs, rebuilt(self._fit), bounds=bounds)
            if set(problems.undetermined(fit)) & set(problems.case.updates) - set(problems.blind):
                return np.full(len(slopes), np.inf)
            covariance = problems.covariance(fit, readings)[np.ix_(updated, updated)]
        finally:
            solver.first, solver.last = starts
        return np.sqrt(np.abs((slopes @ covariance * slopes).sum(axis=1)))


def hold_for_lack(cycle: Cycle, lacking: np.ndarray, consequence: str) -> None:
    """Hold the plant, and name the readings that it waits for."""
    tags = [cycle.problems.tags[sensor] for sensor in np.flatnonzero(lacking)]
    cycle.hold(f"Without {listing(tags) or 'more sensors'}, {consequence}.")
