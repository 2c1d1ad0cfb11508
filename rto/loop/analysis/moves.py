"""Stages that temper a move: a filter, and limits on its size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rto.loop.cycle import Cycle
from rto.loop.lifecycle import by_name
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from solvers.discrete.choice import ChoiceSolver
from solvers.errors import InputError, listing


@dataclass(kw_only=True)
class MoveFilter(Stage):
    """Go only part of the way to the new setpoints. A move that switches a unit is made in full.

    Args:
        gain: the share of the move that is made, above 0 and at most 1: one for all, or by setpoint.
    """

    gain: float | Mapping[str, float] = 0.5

    def prepare(self, problems: Problems) -> None:
        self._gains = by_name("move-filter: gain", self.gain, problems.setpoints, 1.0)
        if not ((self._gains > 0) & (self._gains <= 1)).all():
            raise InputError(f"move-filter: gain must be above 0 and at most 1; got {self.gain!r}.")

    def step(self, cycle: Cycle) -> None:
        if not _switches(cycle):
            cycle.setpoints = cycle.setpoints - (1 - self._gains) * _move(cycle)


@dataclass(kw_only=True)
class MoveLimit(Stage):
    """Shorten a long move. It keeps its direction, so it stays within any convex limits that both its ends meet.

    A unit cannot be switched part of the way. Such a move is optimized again, within the move limits.

    Args:
        limits: the largest move in a cycle, by setpoint.
        relative: the same as a fraction of the setpoint: one for all, or by setpoint.
    """

    limits: Mapping[str, float] = field(default_factory=dict)
    relative: float | Mapping[str, float] | None = None

    _traits = Traits(guards=True)

    def prepare(self, problems: Problems) -> None:
        if not self.limits and self.relative is None:
            raise InputError("A move limit needs limits or relative.")
        self._limits = by_name("move-limit: limits", self.limits, problems.setpoints, np.inf)
        self._relative = by_name("move-limit: relative", self.relative, problems.setpoints, np.nan)
        self._relative[problems.is_whole] = np.nan  # Any switch would be a move of 100 %.
        if (self._limits == 0).any() or (self._relative == 0).any():
            raise InputError("A move limit of zero would stop every setpoint. To hold one, set it with overrides.")

    def step(self, cycle: Cycle) -> None:
        limited = np.isfinite(self._limits) | np.isfinite(self._relative)
        if (unset := np.flatnonzero(limited & np.isnan(cycle.current))).size:
            names = listing(cycle.problems.setpoints[i] for i in unset)
            cycle.hold(f"The move cannot be limited: the plant has given no present value of {names}.")
            return
        move = _move(cycle)
        excess = np.abs(move) / self.allowed(cycle.current)
        if (most := excess.max()) > 1 and _switches(cycle):
            self._switch_within_limits(cycle)
        elif most > 1:
            cycle.setpoints = cycle.setpoints - (1 - 1 / most) * move
            cycle.note(f"Move cut to {1 / most:.0%} by the move limit on {cycle.problems.setpoints[excess.argmax()]}.")

    def allowed(self, current: np.ndarray) -> np.ndarray:
        """The largest move of each setpoint from these values."""
        # A fraction of zero is no limit, or a setpoint could never leave it.
        return np.fmin(self._limits, self._relative * np.abs(np.where(current == 0, np.nan, current)))

    def _switch_within_limits(self, cycle: Cycle) -> None:
        problems, allowed = cycle.problems, self.allowed(cycle.current)
        if cycle.optimum is None or list(problems.setpoints) != problems.case.model.setpoints:
            cycle.hold("The move switches a unit, and is longer than the move limits allow.")
            return
        # Start from the problem's own bounds: those of the optimum hold its choice.
        solver = cycle.optimizer.program.solver
        assert isinstance(solver, ChoiceSolver)
        bounds = solver.bounds(cycle.optimum.p, cycle.optimizer.override)
        bounds[0, : len(allowed)] = np.fmax(problems.lower, cycle.current - allowed)
        bounds[1, : len(allowed)] = np.fmin(problems.upper, cycle.current + allowed)
        cycle.reoptimize(dict(enumerate(bounds.ravel().tolist())))
        cycle.note("The best switch is longer than the move limits allow, so this is the best move within them.")


def _switches(cycle: Cycle) -> bool:
    return cycle.problems.has_choices and bool(_move(cycle)[cycle.problems.is_whole].any())


def _move(cycle: Cycle) -> np.ndarray:
    """Zero for a setpoint whose present value is unknown, which is then sent as it is."""
    return np.nan_to_num(cycle.setpoints - cycle.current)
