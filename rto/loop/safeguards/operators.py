"""Bring the operators' word into the optimization: their limits, the prices, and the setpoints that they keep."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rto.loop.analysis.moves import MoveLimit
from rto.loop.cycle import Cycle, context_of
from rto.loop.problems import Problems
from rto.loop.stages import Stage
from rto.model.flowsheet import view_of
from rto.problems.program import SIDES
from solvers.errors import listing


class Operators(Stage):
    """Set the cycle's overrides, and the window within which each setpoint may be sent.

    Args:
        move_limits: the loop's own. They are applied once more to whatever is sent.
    """

    planned: Callable[[int], dict[str, float]]  # The run's own overrides, by cycle.

    def __init__(self, problems: Problems, move_limits: Sequence[MoveLimit]) -> None:
        self._problems, self._move_limits = problems, move_limits
        self._program, find = problems.optimizer.program, view_of(problems.case.model).names.find
        self._variables = {name for name in problems.setpoints if self._program.item(find(name)) is not None}

    def state(self) -> dict[str, object]:
        return {}

    def step(self, cycle: Cycle) -> None:
        context, problems = context_of(cycle), self._problems
        observation = context.observation
        assert observation is not None
        planned = self.planned(cycle.number)
        for name, value in observation.told.items():
            cycle.record(f"told {name}", value)
        if unread := [name for name, value in {**planned, **observation.told}.items() if math.isnan(value)]:
            cycle.hold(f"Without a value for {listing(unread)}, the optimum is unknown.")
            return
        off = np.zeros(len(cycle.current), dtype=bool) if observation.off is None else observation.off
        named = {name[:-3] for name in observation.told if name.endswith(SIDES)} | set(self._named(off))
        if formulas := [name for name in problems.setpoints if name in named - self._variables]:
            cycle.hold(f"{listing(formulas)} is a formula, which can be neither limited nor switched off.")
            return

        overrides = self._narrowed(planned, observation.told)
        lower, upper = self._bounds(overrides)
        if crossed := self._named(lower > upper):
            cycle.hold(f"The limits of {listing(crossed)} leave no room within its bounds.")
            return
        reach = np.full(len(off), np.inf)
        for limit in self._move_limits:
            reach = np.minimum(reach, limit.allowed(cycle.current))
        stranded = ~off & ((cycle.current + reach < lower) | (cycle.current - reach > upper))
        if stranded.any():
            cycle.note(f"More than one move outside its limits, and left there: {listing(self._named(stranded))}.")
        if off.any():
            cycle.note(f"Off: {listing(self._named(off))}.")
        observation.off = off = off | stranded
        if lost := self._named(off & np.isnan(cycle.current)):
            cycle.hold(f"The plant has given no present value of {listing(lost)}, at which to hold it.")
            return
        if off.size and off.all():
            cycle.hold("No setpoint is free to move.")
            return

        for name, value in zip(self._named(off), cycle.current[off].tolist(), strict=True):
            overrides |= {name + side: value for side in SIDES if name in self._variables}
        if overrides != problems.overrides:
            problems.set(overrides)
        context.window = np.fmax(problems.lower, cycle.current - reach), np.fmin(problems.upper, cycle.current + reach)

    def _narrowed(self, planned: Mapping[str, float], told: Mapping[str, float]) -> dict[str, float]:
        """The overrides, where no limit on a setpoint is wider than its bounds."""
        overrides = {**planned, **told}
        for name, *bounds in zip(self._problems.setpoints, *self._bounds(planned).tolist(), strict=True):
            for side, bound, tighter in zip(SIDES, bounds, (max, min), strict=True):
                if name + side in told:
                    overrides[name + side] = tighter(told[name + side], bound)
        return overrides

    def _bounds(self, overrides: Mapping[str, float]) -> np.ndarray:
        """The setpoints' lower and upper bounds under these overrides."""
        p, changed = self._program.apply(dict(overrides))
        bounds = self._program.nlp.bounds(p)
        bounds.reshape(-1)[list(changed)] = list(changed.values())
        found = np.full((2, len(self._problems.setpoints)), [[-np.inf], [np.inf]])
        for i, name in enumerate(self._problems.setpoints):
            if name in self._variables:
                found[:, i] = [bounds.flat[self._program.rows(name + side)[0] - len(p)] for side in SIDES]
        return found

    def _named(self, chosen: np.ndarray) -> list[str]:
        return [self._problems.setpoints[i] for i in np.flatnonzero(chosen)]
