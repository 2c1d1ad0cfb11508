"""Keep a margin from the plant's limits.

The plant runs at the setpoints u that were found for the estimates, so a limit g(u, theta) is off by
dg/dtheta times their error. With Q their covariance, the margin that breaks it with chance alpha is

    z(1 - alpha) * sqrt(dg/dtheta Q dg/dtheta').

A margin can make production look unprofitable. Less production is then measured less well, which widens the margin
again, until the plant is shut down. So margins may cut no setpoint by more than a quarter, or by half if they cannot
be met otherwise. Beyond that, they give way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from rto.loop.cycle import Cycle
from rto.loop.lifecycle import by_name, checked
from rto.loop.problems import Problems, applicable
from rto.loop.stages import Stage
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from rto.problems.simulation import Simulation, program_of
from solvers.errors import SolveError, listing
from solvers.newton.active_set import LOWER
from solvers.sensitivity import Linearization

# The least share of each setpoint that is kept, and the share of the margins, to be tried in turn.
_ATTEMPTS = ((0.75, 1.0), (0.5, 1.0), (0.5, 0.5), (0.5, 0.25))


@dataclass(kw_only=True)
class BackOff(Stage):
    """Optimize again with the limits drawn in, so that errors in the estimates seldom carry the plant across them.

    Args:
        alpha: the chance of breaking each active limit, to first order, if the model's structure is right.
        margins: fixed margins by limit, in its units, in place of those that `alpha` gives.
        implementation_error: whether to allow also for the errors of the sensors that the controllers act on.
    """

    alpha: float = 0.05
    margins: Mapping[str, float] = field(default_factory=dict)
    implementation_error: bool = False

    def prepare(self, problems: Problems) -> None:
        model = problems.case.model
        self._quantile = -float(ndtri(checked("back-off: alpha", self.alpha, 0, 0.5, strict=True)))
        self._fixed = by_name("back-off: margins", self.margins, model.limits, np.nan)
        self._columns = tuple(f"margin {name}" for name in model.limits)
        # A bound may itself depend on the estimates.
        ranges = view_of(model).limit_ranges()
        self._gaps = [
            body - (upper if lower is None else lower if upper is None else 0) for lower, body, upper in ranges
        ]
        self._simulation = None
        if np.isnan(self._fixed).any():
            self._simulation = program_of(Simulation(model, setpoints=problems.setpoints))
        self._controls = problems.controls if self.implementation_error else []

    def step(self, cycle: Cycle) -> None:
        if not self._columns or cycle.optimum is None:
            return
        margins = np.where(np.isnan(self._fixed), self._quantile * self._sigmas(cycle), self._fixed)
        cycle.record(self._columns, margins)
        items, optimum = cycle.optimizer.limits, cycle.optimum
        lower, upper = optimum.active.bounds.values[:, items]
        margins = np.minimum(margins, (upper - lower) / 2)
        values = optimum.rows[items - optimum.nlp.n]
        close = (margins > 0) & (np.minimum(values - lower, upper - values) < margins)
        if not close.any():
            return
        entries = np.concatenate([items, items + len(optimum.y)]).tolist()
        for kept, share in _ATTEMPTS:
            drawn = np.where(np.isnan(self._fixed), share * margins, margins)
            floors = self._floors(cycle, kept)
            try:
                cycle.reoptimize(floors | dict(zip(entries, [*(lower + drawn), *(upper - drawn)], strict=True)))
                break
            except SolveError:
                if not floors or (kept, share) == _ATTEMPTS[-1]:
                    raise
        names = cycle.problems.case.model.limits
        cycle.note(f"Backed off: {listing(f'{names[i]} by {drawn[i]:.3g}' for i in np.flatnonzero(close))}.")
        if stopped := [optimum.nlp.item_name(item) for item in floors if cycle.optimum.active.side[item] == LOWER]:
            cycle.note(f"The back-off may cut {listing(stopped)} no further.")
        if share < 1:
            cycle.record(self._columns, drawn)
            cycle.record("back off capped", 1.0)

    def _floors(self, cycle: Cycle, kept: float) -> dict[int, float]:
        """Lower bounds, by variable, on the setpoints that are like flows: never negative, and now well above zero."""
        problems, program = cycle.problems, cycle.optimizer.program
        if self._simulation is None:  # Fixed margins cannot grow.
            return {}
        floors = kept * cycle.setpoints
        is_large = np.isinf(problems.upper) | (cycle.setpoints > 0.1 * problems.upper)
        chosen = np.flatnonzero((problems.lower >= 0) & (floors > problems.lower) & is_large & ~problems.is_whole)
        items = {program.item(program.names.find(problems.setpoints[i])): float(floors[i]) for i in chosen}
        return {item: floor for item, floor in items.items() if item is not None}

    def _sigmas(self, cycle: Cycle) -> np.ndarray:
        """The sigma of each limit's true value with the proposed setpoints held."""
        problems, program, updated = cycle.problems, self._simulation, cycle.optimizer.updated
        if program is None:
            return np.zeros(len(self._gaps))
        names = [*problems.case.updates, *problems.setpoints]
        inputs = dict(zip(names, [*cycle.estimates[updated].tolist(), *cycle.setpoints.tolist()], strict=True))
        state = program.solve({**applicable(program, problems.overrides), **inputs})
        slopes = program.derivatives(Linearization(state), self._gaps, names)
        through, direct = slopes[:, : len(updated)], slopes[:, len(updated) :]
        variances = (through @ cycle.covariance[np.ix_(updated, updated)] * through).sum(axis=1)
        for i, j, gain, offset in self._controls:
            sigma = noise_of(problems.sensors).sigmas(gain * cycle.setpoints[i] + offset)[j]
            variances += (direct[:, i] * sigma / gain) ** 2
        return np.sqrt(np.maximum(variances, 0.0))
