"""Keep a margin from the plant's limits.

The plant runs at the setpoints u that were found for the estimates, so a limit g(u, theta) is off by
dg/dtheta times their error. With Q their covariance, the margin that breaks it with chance alpha is

    z(1 - alpha) * sqrt(dg/dtheta Q dg/dtheta').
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
from solvers.errors import listing
from solvers.sensitivity import Linearization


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
        if close.any():
            entries = np.concatenate([items, items + len(optimum.y)]).tolist()
            cycle.reoptimize(dict(zip(entries, [*(lower + margins), *(upper - margins)], strict=True)))
            names = cycle.problems.case.model.limits
            cycle.note(f"Backed off: {listing(f'{names[i]} by {margins[i]:.3g}' for i in np.flatnonzero(close))}.")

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
