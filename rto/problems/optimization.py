"""The setpoints that earn the most, and what would change them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rto.model.flowsheet import Flowsheet, as_flowsheet, view_of
from rto.model.names import Reference, items
from rto.model.options import FixedOptions
from rto.model.pickling import Portable
from rto.problems.degrees_of_freedom import require_square
from rto.problems.export import pyomo_model
from rto.problems.program import SIDES, Program, number
from rto.problems.result import Differentiable, Point
from solvers.compile.nlp import Nlp
from solvers.errors import InputError, Notice, SensitivityError
from solvers.newton.active_set import EQUAL, FREE, UPPER, ActiveSet
from solvers.prediction import predict
from solvers.solution import Solution


class Optimization(FixedOptions, Portable):
    """Moves a flowsheet's setpoints to the best profit or cost within its limits.

    Args:
        flowsheet: the model, with setpoints and an objective.
    """

    def __init__(self, flowsheet: Flowsheet) -> None:
        self.flowsheet = as_flowsheet(flowsheet)
        view = view_of(flowsheet)
        if view.objective is None or not view.setpoints:
            lacking = "profit= or cost=" if view.objective is None else "setpoints="
            raise InputError(f"This flowsheet has nothing to optimize. Give rto.Flowsheet {lacking}.")
        self._program = Economics(flowsheet)
        require_square(self._program, range(len(view.setpoints)))

    def solve(self, overrides: Mapping[Reference, float] | None = None) -> OptimizationResult:
        """Find the local optimum nearest to the last one.

        Args:
            overrides: values, for this call alone, of any inputs, fixed variables or mutable parameters. A setpoint
                given here is held. The name of a limit, or one such as "F_B.ub", sets that bound.
        """
        return OptimizationResult(self._program, self._program.solve(overrides))

    @cached_property
    def model(self) -> Any:
        """The problem as a Pyomo model of its own, to print or to give to another solver."""
        return pyomo_model(self._program)


def economics_of(problem: Optimization) -> Economics:
    return problem._program  # noqa: SLF001


class Economics(Program):
    """An optimization, compiled. The setpoints come first in x, and the limits last among the constraints."""

    def __init__(self, flowsheet: Flowsheet) -> None:
        view = view_of(flowsheet)
        constraints = [*view.equations(), *view.limits]
        super().__init__(flowsheet, constraints, view.objective, sign=view.sign, free=view.setpoints)
        self.setpoints = pd.Index(flowsheet.setpoints)
        self.first_limit = self.nlp.n + self.nlp.m - len(view.limits)


def active_items(flowsheet: Flowsheet, active: ActiveSet) -> np.ndarray:
    """The limits and bounds that hold an optimum back, and the setpoints that are held."""
    view, numbers = view_of(flowsheet), np.arange(len(active.side))
    chosen = (numbers < len(view.setpoints)) | (numbers >= len(numbers) - len(view.limits))
    return np.flatnonzero((active.side != FREE) & ((active.side != EQUAL) | chosen))


def label(nlp: Nlp, item: int, active: ActiveSet) -> str:
    side = active.side[item]
    return nlp.item_name(item) + (SIDES[int(side == UPPER)] if item < nlp.n and side != EQUAL else "")


class _Optimum(Point):
    _program: Economics

    @property
    def setpoints(self) -> pd.Series:
        """The optimal setpoints."""
        names = self._program.setpoints
        return pd.Series(self._solution.y[: len(names)].copy(), names, copy=False)

    @property
    def active(self) -> list[str]:
        """The limits that bind, and the variables on a bound, such as "F_B.ub"."""
        program, active = self._program, self._solution.active
        return [label(program.nlp, item, active) for item in active_items(program.flowsheet, active)]

    def _table(self) -> pd.DataFrame:
        return self.setpoints.to_frame("setpoint")


class OptimizationResult(_Optimum, Differentiable):
    """A local optimum."""

    _fields = ("setpoints", "objective", "active", "shadow_prices", "reduced_hessian", "values", "solver")

    @property
    def objective(self) -> float:
        """The profit or cost."""
        return self._solution.objective

    @property
    def shadow_prices(self) -> pd.Series:
        """The objective's change for a unit rise in each limit's bound, and in each other bound that is active.

        Zero for a limit that does not bind, and NaN where limits that repeat each other share a price.
        """
        program, solution = self._program, self._solution
        limits = np.arange(program.first_limit, len(solution.y))
        listed = np.union1d(active_items(program.flowsheet, solution.active), limits)
        prices = -program.nlp.sign * solution.multipliers + 0.0
        prices[self._linear.dependent] = np.nan
        return pd.Series(prices[listed], [label(program.nlp, item, solution.active) for item in listed])

    @property
    def reduced_hessian(self) -> pd.DataFrame:
        """The objective's second derivatives in the setpoints; negative definite for a profit with no active limit.

        Active limits count at their shadow prices, so this is the curvature along any move that keeps them active.
        """
        program = self._program
        equations = np.flatnonzero(self._solution.active.side[program.nlp.n : program.first_limit] == EQUAL)
        hessian = self._linear.reduced_hessian(np.arange(len(program.setpoints)), equations)
        return pd.DataFrame(hessian, program.setpoints, program.setpoints)

    @property
    def warnings(self) -> list[Notice]:
        """Each condition for valid sensitivities that fails here, in words."""
        return [*self._program.input_faults(self._solution), *self._linear.faults()]

    def predict(self, overrides: Mapping[Reference, float]) -> Prediction:
        """The optimum at other inputs, to first order, without solving. It follows limits as they bind or come free.

        Args:
            overrides: the new values, as for `solve`. Inputs left out stay as they were in this solve.

        Raises:
            SensitivityError: if this optimum has no derivatives, or the change leaves no feasible point.
        """
        solution = self._solution
        now = np.concatenate([solution.p, solution.active.bounds.values.ravel()])
        change = np.zeros(len(now))
        for name, value in items(overrides, "overrides"):
            rows = list(self._program.rows(name))
            if not np.isfinite(now[rows]).all():
                raise SensitivityError(f"No prediction: {name} has no value to move from. Use solve().")
            change[rows] = number(name, value) - now[rows]
        return Prediction(self._program, *predict(self._linear, change))

    def _facts(self) -> dict[str, Any]:
        prices = self.shadow_prices
        active = ", ".join(f"{name} (shadow price {prices[name]:.4g})" for name in self.active) or "none"
        return {
            view_of(self._program.flowsheet).objective_word: self.objective,
            "active": active,
            "solver": self.solver,
        }


class Prediction(_Optimum):
    """An estimate of an optimum from sensitivities. Its error grows with the square of the change.

    Attributes:
        objective: the predicted profit or cost.
    """

    _fields = ("setpoints", "objective", "active", "values")
    objective: float

    def __init__(self, program: Program, solution: Solution, objective: float) -> None:
        super().__init__(program, solution)
        self.__dict__["objective"] = objective

    def _facts(self) -> dict[str, Any]:
        return {
            view_of(self._program.flowsheet).objective_word: self.objective,
            "active": ", ".join(self.active) or "none",
        }
