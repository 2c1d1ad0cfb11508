"""The setpoints that earn the most, and what would change them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rto.model.flowsheet import Flowsheet, as_flowsheet, view_of
from rto.model.names import Reference, items
from rto.model.options import FixedOptions
from rto.model.whole_numbers import relaxed
from rto.problems.degrees_of_freedom import require_square
from rto.problems.export import pyomo_model
from rto.problems.program import SIDES, Program, number
from rto.problems.result import Differentiable, Point
from rto.report.result import plain
from rto.report.text import amount
from solvers.compile.nlp import Nlp, is_discrete
from solvers.discrete.choice import MOST_ENUMERATED, ChoiceSolver, Chosen
from solvers.errors import InputError, Notice, SensitivityError
from solvers.ipopt import checked_options
from solvers.newton.active_set import EQUAL, FREE, UPPER, ActiveSet, Override
from solvers.prediction import predict
from solvers.solution import Solution


class Optimization(FixedOptions):
    """Moves a flowsheet's setpoints to the best profit or cost within its limits.

    Args:
        flowsheet: the model, with setpoints and an objective.
        most_choices: with binary or integer setpoints, up to this many choices are all tried. Bonmin searches more.
        solver_options: Ipopt's options by name, such as {"max_iter": 10_000}.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        *,
        most_choices: int = MOST_ENUMERATED,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not (isinstance(most_choices, Integral) and most_choices >= 1):
            raise InputError(f"most_choices must be a whole number, 1 or more; got {most_choices!r}.")
        self.flowsheet = as_flowsheet(flowsheet)
        view = view_of(flowsheet)
        if view.objective is None or not view.setpoints:
            lacking = "profit= or cost=" if view.objective is None else "setpoints="
            raise InputError(f"This flowsheet has nothing to optimize. Give rto.Flowsheet {lacking}.")
        self._program: Economics = Economics(flowsheet, most_choices)
        self._program.solver.options = checked_options(solver_options)
        require_square(self._program, range(len(view.setpoints)))

    def solve(
        self, overrides: Mapping[Reference, float] | None = None, *, current: Mapping[Reference, float] | None = None
    ) -> OptimizationResult:
        """Find the local optimum nearest to the last one.

        Args:
            overrides: values, for this call alone, of any inputs, fixed variables or mutable parameters. A setpoint
                given here is held. The name of a limit, or one such as "F_B.ub", sets that bound.
            current: the present values of binary and integer setpoints, from which switching costs count. They
                default to those in the block.
        """
        program = self._program
        solution = program.solve(overrides) if current is None else program.solve_from(current, overrides)
        return OptimizationResult(program, solution)

    @cached_property
    def model(self) -> Any:
        """The problem as a Pyomo model of its own, to print or to give to another solver."""
        return pyomo_model(self._program)


def economics_of(problem: Optimization) -> Economics:
    return problem._program  # noqa: SLF001


class Economics(Program):
    """An optimization, compiled. The setpoints come first in x, and the limits last among the constraints."""

    def __init__(self, flowsheet: Flowsheet, most_choices: int = MOST_ENUMERATED) -> None:
        view = view_of(flowsheet)
        constraints, bounds = [*view.equations(), *view.limits], relaxed(view.whole)
        super().__init__(flowsheet, constraints, view.objective, sign=view.sign, free=view.setpoints, bounds=bounds)
        self.setpoints = pd.Index(flowsheet.setpoints)
        self.first_limit = self.nlp.n + self.nlp.m - len(view.limits)
        self.whole = np.flatnonzero([id(setpoint) in bounds for setpoint in view.setpoints])
        if bounds:
            self.solver = ChoiceSolver(self.nlp, self.whole, np.array(view.switching_costs)[self.whole], most_choices)

    def solve_from(self, current: Mapping[Reference, float], overrides: Any) -> Solution:
        """Solve with switching costs that count from these values of the whole-number setpoints."""
        present = self.nlp.x.copy()
        for reference, value in items(current, "current="):
            for setpoint in self.names.expand(reference, "variable"):
                if self.item(setpoint) not in self.whole:
                    raise InputError(
                        f"current= names {self.names.of(setpoint)}, which is not a binary or integer setpoint."
                    )
                present[self.item(setpoint)] = number(reference, value)
        if not isinstance(self.solver, ChoiceSolver):
            return self.solve(overrides)
        p, bounds = self.apply(overrides)
        return self.solver.solve(p, override=Override.of(bounds), current=present[self.whole])


def active_items(flowsheet: Flowsheet, active: ActiveSet) -> np.ndarray:
    """The limits and bounds that hold an optimum back, and the continuous setpoints that are held."""
    view, numbers = view_of(flowsheet), np.arange(len(active.side))
    chosen = (numbers < len(view.setpoints)) | (numbers >= len(numbers) - len(view.limits))
    chosen[: len(view.setpoints)] &= [not is_discrete(setpoint) for setpoint in view.setpoints]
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
    def proved(self) -> bool:
        """Whether every other choice of the binary and integer setpoints was found to be no better, or infeasible."""
        return not self._doubts()

    @property
    def choices(self) -> pd.DataFrame:
        """A row for each choice of the binary and integer setpoints that was tried: its objective and its status."""
        program, solution = self._program, self._solution
        tried = solution.tried if isinstance(solution, Chosen) else {(): self.objective}
        rows = [
            (*choice, np.nan, found) if isinstance(found, str) else (*choice, found, "ok")
            for choice, found in tried.items()
        ]
        table = pd.DataFrame(rows, columns=[*program.setpoints[program.whole], "objective", "status"])
        return table.sort_values("objective", ascending=program.nlp.sign > 0, kind="stable", ignore_index=True)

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
        """Every reason to doubt this optimum or its sensitivities, in words."""
        return [*self._doubts(), *self._program.input_faults(self._solution), *self._linear.faults()]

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
        flat = self._linear.faults() if self._linear.is_flat else []
        return Prediction(self._program, *predict(self._linear, change), flat)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for JSON, by attribute name. A number that is not finite becomes None."""
        choice = {"proved": self.proved, "choices": plain(self.choices)} if isinstance(self._solution, Chosen) else {}
        return super().to_dict() | choice

    def _doubts(self) -> list[Notice]:
        return self._solution.doubts() if isinstance(self._solution, Chosen) else []

    def _facts(self) -> dict[str, Any]:
        choice = {}
        if isinstance(solution := self._solution, Chosen):
            choice["choice"] = f"{'proved best' if self.proved else 'the best found'} of {solution.possible:,}"
        prices = self.shadow_prices
        active = ", ".join(f"{name} (shadow price {self._price(name, prices[name])})" for name in self.active) or "none"
        return {
            **self._objective_fact(self.objective),
            "active": active,
            **choice,
            "solver": self.solver,
        }

    def _price(self, limit: str, price: float) -> str:
        labels = self._labels()
        money, per = labels.objective_units, labels[limit].units
        return amount(price, f"{money} per {per or 'unit'}" if money else money, 4)


class Prediction(_Optimum):
    """An estimate of an optimum from sensitivities. Its error grows with the square of the change.

    Attributes:
        objective: the predicted profit or cost.
    """

    _fields = ("setpoints", "objective", "active", "values")
    objective: float
    _doubts: list[Notice]

    def __init__(self, program: Program, solution: Solution, objective: float, doubts: Iterable[Notice] = ()) -> None:
        super().__init__(program, solution)
        self.__dict__.update(objective=objective, _doubts=list(doubts))

    @property
    def warnings(self) -> list[Notice]:
        """Names the variables along which the optimum is flat. The prediction does not move along them."""
        return list(self._doubts)

    def _facts(self) -> dict[str, Any]:
        return {
            **self._objective_fact(self.objective),
            "active": ", ".join(self.active) or "none",
        }
