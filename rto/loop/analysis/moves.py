"""Stages that temper a move: a filter, limits on its size, and a margin from the plant's limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from rto.loop.lifecycle import by_name, checked
from rto.loop.problems import Problems, applicable
from rto.loop.stages import Cycle, Stage
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from rto.problems.result import Differentiable
from rto.problems.simulation import Simulation
from solvers.errors import InputError, listing


@dataclass(kw_only=True)
class MoveFilter(Stage):
    """Go only part of the way to the new setpoints.

    Args:
        gain: the share of the move that is made, above 0 and at most 1: one for all, or by setpoint.
    """

    gain: float | Mapping[str, float] = 0.5

    def prepare(self, problems: Problems) -> None:
        self._gains = by_name("move-filter: gain", self.gain, problems.setpoints, 1.0)
        if not ((self._gains > 0) & (self._gains <= 1)).all():
            raise InputError(f"move-filter: gain must be above 0 and at most 1; got {self.gain!r}.")

    def step(self, cycle: Cycle) -> None:
        cycle.setpoints = cycle.setpoints - (1 - self._gains) * _move(cycle)


@dataclass(kw_only=True)
class MoveLimit(Stage):
    """Shorten a long move. It keeps its direction, so it stays within any convex limits that both its ends meet.

    Args:
        limits: the largest move in a cycle, by setpoint.
        relative: the same as a fraction of the setpoint: one for all, or by setpoint.
    """

    limits: Mapping[str, float] = field(default_factory=dict)
    relative: float | Mapping[str, float] | None = None

    _guards = True

    def prepare(self, problems: Problems) -> None:
        if not self.limits and self.relative is None:
            raise InputError("A move limit needs limits or relative.")
        self._limits = by_name("move-limit: limits", self.limits, problems.setpoints, np.inf)
        self._relative = by_name("move-limit: relative", self.relative, problems.setpoints, np.nan)
        if (self._limits == 0).any() or (self._relative == 0).any():
            raise InputError("A move limit of zero would stop every setpoint. To hold one, set it with overrides.")

    def step(self, cycle: Cycle) -> None:
        limited = np.isfinite(self._limits) | np.isfinite(self._relative)
        if (unset := np.flatnonzero(limited & np.isnan(cycle.current))).size:
            names = listing(cycle.problems.setpoints[i] for i in unset)
            cycle.hold(f"The move cannot be limited: the plant has given no present value of {names}.")
            return
        move = _move(cycle)
        # A fraction of zero is no limit, or a setpoint could never leave it.
        allowed = np.fmin(self._limits, self._relative * np.abs(np.where(cycle.current == 0, np.nan, cycle.current)))
        excess = np.abs(move) / allowed
        if (most := excess.max()) > 1:
            cycle.setpoints = cycle.setpoints - (1 - 1 / most) * move
            cycle.note(f"Move cut to {1 / most:.0%} by the limit on {cycle.problems.setpoints[excess.argmax()]}.")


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
        ranges = [limit.to_bounded_expression() for limit in view_of(model).limits]
        self._gaps = [
            body - (upper if lower is None else lower if upper is None else 0) for lower, body, upper in ranges
        ]
        self._simulation = None
        if np.isnan(self._fixed).any():
            self._simulation = Simulation(model, setpoints=problems.setpoints)._program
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
        slopes = Differentiable(program, state)._derivatives(self._gaps, names)
        through, direct = slopes[:, : len(updated)], slopes[:, len(updated) :]
        variances = (through @ cycle.covariance[np.ix_(updated, updated)] * through).sum(axis=1)
        for i, j, gain, offset in self._controls:
            sigma = noise_of(problems.sensors).sigmas(gain * cycle.setpoints[i] + offset)[j]
            variances += (direct[:, i] * sigma / gain) ** 2
        return np.sqrt(np.maximum(variances, 0.0))


def _move(cycle: Cycle) -> np.ndarray:
    """Zero for a setpoint whose present value is unknown, which is then sent as it is."""
    return np.nan_to_num(cycle.setpoints - cycle.current)
