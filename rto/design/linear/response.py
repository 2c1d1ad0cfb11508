"""How the plant responds to the setpoints that it is sent, to second order.

The plant's equations h(x, u) = 0 give its moves Z = dx/du. A quantity f(x) has the gains (df/dx) Z, and the second
derivatives Z' W Z, where W is the Hessian of f + m'h and the multipliers m make that sum stationary in x.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Param, value
from scipy import sparse

from rto.design.linear.adjoint import respond
from rto.design.linear.idle import TRICKLE, unbounded
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Component
from rto.problems.program import Program
from solvers.compile.expressions import Expressions
from solvers.compile.nlp import Nlp
from solvers.errors import SensitivityError, SolveError
from solvers.linalg.blocks import column_blocks
from solvers.sensitivity import Linearization
from solvers.solution import Solution

_LEAST_STEP = 1e-2


class HeldPlant(Program):
    """A simulation whose setpoints are variables held by equations, so that it has second derivatives in them.

    The targets come first in p.
    """

    def __init__(self, plant: Flowsheet, sent: Sequence[Component]) -> None:
        self.sent = list(sent)
        extra = ConcreteModel()
        extra.target = Param(range(len(sent)), mutable=True, initialize=0.0)
        extra.held = Constraint(range(len(sent)), rule=lambda _, i: sent[i] == extra.target[i])
        super().__init__(
            plant,
            [*view_of(plant).equations(), *extra.held.values()],
            free=view_of(plant).setpoints,
            bounds={id(quantity): (None, None) for quantity in sent},
            extra=extra,
        )
        self._usual = np.array([value(quantity, exception=False) or 0.0 for quantity in sent])
        self._curved: dict[tuple[int, ...], tuple[Sequence[Component], Expressions]] = {}

    def start(self, p: np.ndarray, optimum: Solution, targets: np.ndarray) -> Solution:
        """The plant's optimum, whose setpoints are `targets`, as a solution of this problem."""
        p = np.concatenate([targets, p[len(targets) :]])
        positions = [optimum.nlp.position[id(variable)] for variable in self.nlp.variables]
        x = np.concatenate([optimum.x, optimum.p])[positions]
        last = self.solver.last
        y = np.append(x, np.zeros(self.nlp.m))
        start = last and Solution(self.nlp, p, y, last.active, last.route, 0)
        return self.solver.solve(p, start=start, guess=x)

    def move(self, state: Solution, targets: np.ndarray) -> Solution | None:
        """Follow the steady state to other targets, as a real plant would. None if its branch ends on the way."""
        origin, done, step = state.p[: len(targets)], 0.0, 1.0
        if not state.strict:  # Newton's method cannot follow it.
            return self.solver.solve(np.concatenate([targets, state.p[len(targets) :]]), start=state)
        while done < 1 and step > _LEAST_STEP:
            share = min(done + step, 1.0)
            p = np.concatenate([targets + (1 - share) * (origin - targets), state.p[len(targets) :]])
            if moved := self.solver.correct(p, state, None):
                state, done, step = moved, share, 1.5 * step
            else:
                step /= 3
        return state if done == 1 else None

    def opened(self, state: Solution) -> Linearization:
        """The state, linearized for moves of the setpoints.

        Where a shut line leaves its temperature undetermined, that jumps as the line opens. The derivatives on the open
        side are then those at a trickle, found a little way towards the flowsheet's initial setpoints, and with
        any disturbance that is zero just above it.
        """
        if not (linear := unbounded(state)).is_flat:
            return linear
        p, targets = state.p.copy(), state.p[: len(self.sent)]
        way = np.where(np.isclose(self._usual, targets), targets == 0, self._usual - targets)
        p[: len(targets)] += TRICKLE * way
        rows = [self.rows(name)[0] for name in self.flowsheet.disturbances]
        p[rows] = np.where(p[rows] == 0, TRICKLE, p[rows])
        with suppress(SolveError):
            return unbounded(self.solver.solve(p, start=state))
        return linear

    def curved(self, expressions: Sequence[Component]) -> Expressions:
        """These expressions, compiled with their second derivatives."""
        key = tuple(map(id, expressions))
        if key not in self._curved:
            shapes = self.nlp.read(expressions, lambda _: "The plant's objective or a limit")
            self._curved[key] = expressions, Expressions(shapes, self.nlp.position, self.nlp.n)
        return self._curved[key][1]


class Response:
    """The plant's derivatives in its setpoints at one steady state.

    They are those of its equations. Where a variable is on a bound, as the flow through a shut valve is, they hold on
    the open side; `limits` prices the other.
    """

    def __init__(self, plant: HeldPlant, solution: Solution) -> None:
        self._plant, self._solution = plant, solution
        self._linear = linear = plant.opened(solution)
        count, moves = len(plant.sent), []
        sizes = solution.active.bounds.scaling.items[: plant.nlp.n, None]
        for changes in column_blocks(count, len(sizes)):
            try:
                block = linear.derivative(linear.unit_changes([(i,) for i in range(count)[changes]]))
            except SensitivityError as error:
                raise SensitivityError(f"The plant's response to its setpoints is not defined. {error}") from None
            # In a large plant, most variables feel a setpoint by no more than round-off.
            felt = np.abs(block / sizes)
            moves.append(sparse.csc_array(np.where(felt > 1e-16 * felt.max(axis=0), block, 0.0)))
        self._moves = sparse.hstack(moves, format="csr")

    def body(self, nlp: Nlp, item: int) -> Component:
        """The expression that an item of another problem on this plant bounds: always the same object."""
        if item < nlp.n:
            return nlp.variables[item]
        return nlp.ranges[item - nlp.n][1]

    def values(self, expressions: Sequence[Component]) -> np.ndarray:
        return self._plant.quantities(expressions).values(self._solution)

    def gains(self, expressions: Sequence[Component]) -> np.ndarray:
        """A row for each expression, and a column for each setpoint."""
        return (self._plant.quantities(expressions).jacobians(self._linear.solution)[0] @ self._moves).toarray()

    def hessian(self, expressions: Sequence[Component], weights: np.ndarray) -> np.ndarray:
        """The second derivatives of a weighted sum of expressions."""
        nlp, x, p = self._plant.nlp, self._linear.solution.x, self._linear.solution.p
        rows = self._plant.curved(expressions)
        load = np.append(-weights @ rows.jacobian(x, p), np.zeros(nlp.m))
        multipliers = respond(self._linear, load[:, None])[nlp.n :, 0]
        half = rows.hessian(x, p, weights) + nlp.rows.hessian(x, p, np.append(multipliers, 0.0))
        whole = half + half.T - sparse.diags_array(half.diagonal())
        return (self._moves.T @ (whole @ self._moves)).toarray()
