"""The plain model update: one fit to one set of readings."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from rto.loop.cycle import Cycle, context_of
from rto.loop.key_readings import KeyReadings, hold_for_lack
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from rto.loop.warm_starts import rebuilt
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from solvers.errors import InputError, Notice, SolveError, listing
from solvers.newton.active_set import LOWER, UPPER
from solvers.solution import Solution

_AVERAGED = 32  # Cycles.


@dataclass
class Refit(Stage):
    """Estimate from this cycle's readings alone, by the loop's `method`.

    Args:
        hold_on_bound: whether to hold when a parameter ends on a bound. By default only the equation-error methods do:
            they take readings as exact, so a bound means that one is impossible. EVM corrects the readings instead.
    """

    hold_on_bound: bool | None = None

    _traits = Traits(remembers=False)

    def prepare(self, problems: Problems) -> None:
        holds = problems.method != "evm" if self.hold_on_bound is None else self.hold_on_bound
        self._watched = np.array(
            [problems.fit.item(c) for c in view_of(problems.case.model).parameters if holds], dtype=int
        )
        self._blind, self._keys = problems.blind, KeyReadings(problems)
        self._nominal = problems.fit.solver.last, problems.optimizer.program.solver.last
        typical = problems.fit.nlp.p[: len(problems.tags)]
        self._scale = 1 / np.maximum(noise_of(problems.sensors).sigmas(typical), 1e-3 * np.abs(typical) + 1e-12)

    def start(self) -> None:
        self.usual = tuple(map(rebuilt, self._nominal))
        self.latest: np.ndarray | None = None

    def warnings(self) -> list[Notice]:
        if not self._blind:
            return []
        words = f"One set of readings cannot determine {listing(self._blind)}, so the fit keeps the given values."
        return [Notice("undetermined", words)]

    def step(self, cycle: Cycle) -> None:
        problems = cycle.problems
        try:
            cycle.fit = fit = cycle.fit or self._fit(cycle)
        except InputError as error:  # Too few readings for this method.
            cycle.hold(str(error))
            return
        blind = problems.undetermined(fit)
        idle = problems.fit.idle_inputs(fit) if blind else None
        if blind and idle is None and len(blind) + len(problems.fit_bounds) // 2 > len(self._blind):
            hold_for_lack(cycle, np.isnan(cycle.readings), f"the readings cannot determine {listing(blind)}")
            return
        if math.isnan(cycle.readings.sum()) and (lacking := self._keys.among(np.isnan(cycle.readings))).any():
            hold_for_lack(cycle, lacking, "the optimum is too uncertain")
            return
        cycle.estimates = problems.estimates.values(fit)
        if idle is not None and self.latest is not None:
            # A shut unit stays as it was last seen. Its given values might have the optimizer start it again.
            unseen = np.isin(problems.estimated, [fit.nlp.item_name(column) for column in idle])
            cycle.estimates = np.where(unseen, self.latest, cycle.estimates)
        self.latest = cycle.estimates
        if self._watched.size and np.count_nonzero(sides := fit.active.side[self._watched]):
            bound = np.flatnonzero((sides == LOWER) | (sides == UPPER))
            if bound.size:
                cycle.hold(f"Estimated on a bound: {listing(problems.estimated[i] for i in bound)}.")

    def _fit(self, cycle: Cycle) -> Solution:
        """On a quiet plant, the solutions for the mean readings are far better starts than the last noisy ones."""
        problems, readings, start = cycle.problems, cycle.readings, None
        fit, inputs, bounds = problems.fit, problems.fit_inputs, problems.fit_bounds
        if cycle.number % _AVERAGED == _AVERAGED - 1 and len(past := cycle.past(_AVERAGED)[1]):
            with suppress(SolveError, InputError):
                mean = fit.fit(past.mean(axis=0), inputs, bounds=bounds)
                self.usual = mean, problems.optimizer.solve(problems.estimates.values(mean))
        if (usual := self.usual[0]) and (last := fit.solver.last):
            count, scale = len(readings), self._scale
            if dnrm2((readings - usual.p[:count]) * scale) <= 1.5 * dnrm2((readings - last.p[:count]) * scale):
                start, context_of(cycle).near = self.usual
        return fit.fit(readings, inputs, start, bounds=bounds)
