"""The model's optimization, with modifiers on its cost and limits and a trust region on the setpoints."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Param, Var, quicksum

from rto.loop.adaptation.quadratic import Quadratic
from rto.loop.problems import Optimizer, Problems
from rto.model.flowsheet import view_of
from rto.model.names import Component
from rto.problems.program import Program
from solvers.newton.active_set import FREE
from solvers.solution import Solution

# Limits are elastic, as they may be out of reach within the trust region. This is the price of exceeding one by its
# size, in sizes of the cost.
_PENALTY = 100.0


class ModifiedProblem(Optimizer):
    """Args:
    scales: of the setpoints.
    sizes: of the cost and of each limit.
    updates: the estimates that reach the problem.
    """

    def __init__(self, problems: Problems, scales: np.ndarray, sizes: np.ndarray, updates: Sequence[str]) -> None:
        model = problems.case.model
        view = view_of(model)
        sent = [view.names.find(name) for name in problems.setpoints]
        axes, functions, limits = range(len(sent)), range(len(sizes)), range(1, len(sizes))
        m = ConcreteModel()
        m.radius = Param(mutable=True, initialize=1.0)
        m.centre = Param(axes, mutable=True, initialize=0.0)
        m.offset = Param(functions, mutable=True, initialize=0.0)
        m.slope = Param(functions, axes, mutable=True, initialize=0.0)
        m.curvature = Param(functions, axes, axes, mutable=True, initialize=0.0)
        m.step = Var(axes, initialize=0.0, bounds=(-m.radius, m.radius))
        m.over = Var(limits, initialize=0.0, bounds=(0, None))
        m.under = Var(limits, initialize=0.0, bounds=(0, None))
        m.move = Constraint(axes, rule=lambda m, i: sent[i] - m.centre[i] == float(scales[i]) * m.step[i])

        def modifier(k: int) -> Component:
            bend = quicksum(m.curvature[k, i, j] * m.step[i] * m.step[j] for i, j in product(axes, axes))
            return m.offset[k] + quicksum(m.slope[k, i] * m.step[i] for i in axes) + bend / 2

        ranges = view.limit_ranges()

        @m.Constraint(limits)
        def limit(m: Component, k: int) -> Component:
            lower, body, upper = ranges[k - 1]
            return lower, body + modifier(k) - float(sizes[k]) * (m.over[k] - m.under[k]), upper

        excess = quicksum(m.over[k] + m.under[k] for k in limits)
        program = Program(
            model,
            [*view.equations(), *m.move.values(), *m.limit.values()],
            view.objective + view.sign * (modifier(0) + _PENALTY * float(sizes[0]) * excess),
            sign=view.sign,
            free=view.setpoints,
            extra=m,
        )
        super().__init__(problems, program)
        self.updated = np.array([problems.estimated.index(name) for name in updates], dtype=int)
        self.rows = np.array([program.rows(name)[0] for name in updates], dtype=int)
        self._cost = program.quantities([view.sign * view.objective])
        self._excess = program.quantities([m.over[k] + m.under[k] for k in limits])

    def refresh(self) -> None:
        super().refresh()
        bounds = self.program.nlp.bounds(self.inputs)
        if self.override:
            bounds.reshape(-1)[self.override.entries] = self.override.values
        self._limit_bounds = bounds[:, self.limits]

    def added(self, radius: float, centre: np.ndarray, modifiers: Quadratic) -> np.ndarray:
        return np.concatenate(
            [[radius], centre, modifiers.values, modifiers.gradients.ravel(), modifiers.hessians.ravel()]
        )

    def cost(self, optimum: Solution) -> float:
        """The model's own, without modifiers."""
        return float(self._cost.values(optimum)[0])

    def binding(self, optimum: Solution) -> np.ndarray:
        """Which limits bind."""
        return np.asarray(optimum.active.side[self.limits] != FREE)

    def exceeded(self, optimum: Solution) -> np.ndarray:
        """Which limits could not be met."""
        return self._excess.values(optimum) > 1e-7

    def nearer_sides(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For limits of these values: which bound is nearer (1 upper, -1 lower, 0 if they are one), and that bound."""
        if self._overrides is not self.problems.overrides:
            self.refresh()
        lower, upper = self._limit_bounds
        is_upper = upper - values < values - lower
        return np.where(lower == upper, 0.0, 2.0 * is_upper - 1), np.asarray(np.where(is_upper, upper, lower))
