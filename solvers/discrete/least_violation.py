"""Follow an infeasible problem from one solve to the next, at the cost of a few Newton steps.

To learn that a problem is infeasible takes Ipopt several full runs. The problem of its least violation,

    minimize |r|^2 / 2 + e |(x - x0) / s|^2 / 2    subject to    lower <= (x, g(x, p) - s r) <= upper,

always has a solution, which the corrector can follow like any other. Here s holds the items' sizes. The small pull e
towards the start x0 makes that solution strict. While r stays clear of zero, the problem stays infeasible, in the
same local sense in which Ipopt says so.
"""

from __future__ import annotations

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Suffix, Var, quicksum

from solvers.compile.nlp import Nlp
from solvers.errors import SolveError
from solvers.newton.active_set import Override
from solvers.solution import Solution
from solvers.solver import Solver

_PULL = 1e-6
_CLEAR = 1e-3  # The pull can keep a feasible problem's violation above zero, but well below this.


class LeastViolation:
    def __init__(self, near: Solution) -> None:
        """`near` is any solution of the problem. It gives the start and the sizes."""
        self._nlp = nlp = near.nlp
        sizes, start = near.active.bounds.scaling.items.tolist(), near.x.tolist()
        self._block = block = ConcreteModel()
        block.slack = Var(range(nlp.m), initialize=0.0)
        block.scaling_factor = Suffix()
        block.scaling_factor[block.slack] = 1.0
        bodies = nlp.as_built([body for _, body, _ in nlp.ranges])
        block.relaxed = Constraint(range(nlp.m), rule=lambda _, i: bodies[i] - sizes[nlp.n + i] * block.slack[i] == 0)
        pull = quicksum(((variable - start[i]) / sizes[i]) ** 2 for i, variable in enumerate(nlp.variables))
        relaxed = Nlp(
            block.relaxed.values(),
            quicksum(slack**2 for slack in block.slack.values()) + _PULL * pull,
            free=[*nlp.variables, *block.slack.values()],
            fixed=nlp.parameters,
            bounds={id(variable): (None, None) for variable in nlp.variables},
        )
        relaxed.x[: nlp.n] = near.x
        self._solver = Solver(relaxed)
        # Where the problem's own bounds go: past the slacks, for the constraints.
        items = np.r_[: nlp.n, relaxed.n : relaxed.n + nlp.m]
        self._entries = np.concatenate([items, items + relaxed.n + relaxed.m])

    def still_infeasible(self, p: np.ndarray, bounds: np.ndarray, start: Solution | None) -> Solution | None:
        """The least violation within these bounds if it is clearly above zero, and else None."""
        try:
            found = self._solver.solve(p, start=start, override=Override(self._entries, bounds.ravel()))
        except SolveError:
            return None
        return found if np.abs(found.x[self._nlp.n :]).max(initial=0.0) > _CLEAR else None
