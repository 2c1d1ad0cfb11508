"""The model's own optimum: how it follows the inputs, and what it costs to miss it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rto.design.linear.adjoint import adjoint
from rto.design.linear.idle import TRICKLE
from rto.design.linear.limits import along_limits, priced_limits, ridden_bounds
from rto.design.linear.loop import margin_for
from rto.design.linear.response import HeldPlant, Response
from rto.loop.problems import applicable
from rto.model.case import Case
from rto.model.flowsheet import view_of
from rto.problems.optimization import Optimization, OptimizationResult, economics_of
from solvers.sensitivity import Linearization

_MARGIN = margin_for(0.05)
_STILL = 1e-9  # The relative move of a setpoint that is only round-off.


class CompiledModel:
    """A case's model, compiled twice: to optimize, and to run at the setpoints that the design sends."""

    def __init__(self, case: Case) -> None:
        self.flowsheet, self.setpoints = case.model, list(case.design.setpoints or ())
        self.optimizer = economics_of(Optimization(case.model))
        self.held = held = HeldPlant(case.model, [view_of(case.model).names.find(name) for name in self.setpoints])
        held.stand_ins.update(zip(map(id, held.sent), held.extra.target.values(), strict=True))

    def inputs(self, overrides: Mapping[str, float]) -> np.ndarray:
        """The parameters of `held`."""
        return self.held.apply(applicable(self.held, overrides))[0]


class Optimum:
    """The model's optimum under some overrides.

    Attributes:
        solution, linear, result: of the optimization.
        setpoints: the values that the plant would be sent, and `sizes` their typical sizes.
        state: the solution of the model when it is held at those setpoints.
        gradient, hessian, limits: as in `LinearLoop`. The Hessian leaves out the moves across active limits.
    """

    def __init__(self, model: CompiledModel, overrides: Mapping[str, float]) -> None:
        self.model, self.overrides = model, overrides
        flowsheet, optimizer, held = model.flowsheet, model.optimizer, model.held
        self.solution = best = optimizer.solve(overrides)
        self.linear = Linearization(best)
        self.result = OptimizationResult(optimizer, best)
        sent = optimizer.quantities(held.sent)
        self.setpoints, in_x = sent.values(best), sent.jacobians(best)[0]
        self.sizes = abs(in_x) @ best.active.bounds.scaling.items[: optimizer.nlp.n] + np.abs(self.setpoints)
        self.state = held.start(model.inputs(overrides), best, self.setpoints)

        response, view = Response(held, self.state), view_of(flowsheet)
        sign, objective = view.sign, view.objective
        self.gradient = sign * response.gains([objective])[0]
        in_bounds = adjoint(self.linear, in_x, np.zeros(0, dtype=int), best.active.inequalities)[1]
        ridden = ridden_bounds(Case(flowsheet), optimizer, best, in_bounds)
        self.limits, bodies, multipliers = priced_limits(optimizer, best, response, self.gradient, ridden)
        self.hessian = along_limits(self.limits, response.hessian([objective, *bodies], np.append(sign, multipliers)))

    def slopes(self, inputs: Sequence[str]) -> np.ndarray:
        """The derivatives of the optimal setpoints (rows) in these inputs."""
        return self.model.optimizer.derivatives(self._open_to(inputs), self.model.held.sent, inputs)

    def objective_slopes(self, inputs: Sequence[str]) -> np.ndarray:
        """The derivatives of the optimal objective in these inputs."""
        optimizer = self.model.optimizer
        return optimizer.derivatives(self._open_to(inputs), [optimizer.nlp.objective], inputs)[0]

    def _open_to(self, inputs: Sequence[str]) -> Linearization:
        """The optimum, linearized for changes in these. A flow of zero among them may need a trickle to have any."""
        if self.linear.is_flat and (shut := [name for name in inputs if self.result[name] == 0]):
            return Linearization(self.model.optimizer.solve({**self.overrides, **dict.fromkeys(shut, TRICKLE)}))
        return self.linear

    def cleaned(self, moves: np.ndarray) -> np.ndarray:
        """Moves of the setpoints (rows), without those that are only round-off."""
        return np.where(np.abs(moves) > _STILL * self.sizes[:, None], moves, 0.0)

    def loss(self, errors: np.ndarray) -> np.ndarray:
        """The mean lost profit if each column of `errors` is an independent error of the setpoints, of one sigma."""
        return np.maximum((errors * (self.hessian @ errors)).sum(axis=(-2, -1)) / 2, 0.0)

    def back_off(self, errors: np.ndarray) -> np.ndarray:
        """The further cost of keeping the active limits 95 % of the time, under the same errors."""
        prices = np.maximum(np.nan_to_num(self.limits.prices), 0.0)
        sigmas = np.linalg.norm(self.limits.gains[prices > 0] @ errors, axis=-1)
        costs = (self.limits.margins(_MARGIN) * prices)[prices > 0]
        return np.where(sigmas > self.limits.floors[prices > 0], sigmas, 0.0) @ costs
