"""What every solved problem offers: its values by name, and how they would change."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rto.model.flowsheet import view_of
from rto.model.labels import Labels, labels_of
from rto.model.names import Component, Reference, several
from rto.problems.program import SIDES, Program
from rto.report.result import Result
from rto.report.tables import Headings, quantity
from rto.report.text import VALUE_DIGITS, amount
from solvers.errors import InputError, SensitivityError
from solvers.ipopt import backend
from solvers.sensitivity import Linearization
from solvers.solution import Solution

OBJECTIVE = "objective"
_SIGNS = {None: 0, "up": 1, "down": -1}


@dataclass(frozen=True)
class SolverInfo:
    """How a solution was found.

    Attributes:
        route: "corrector" for Newton steps from an earlier solution; "warm start" or "cold start" for Ipopt.
        ipopt: which Ipopt is in use, "cyipopt" or "casadi".
        iterations: of the route that found it.
        evaluator: what ran the equations and their derivatives: "interpreter", or "machine code" once compiling them
            pays. "mixed" if only some could be compiled, as beside an external function in Python.
    """

    route: str
    ipopt: str
    iterations: int
    evaluator: str = "interpreter"

    def __str__(self) -> str:
        if self.route != "corrector":
            return f"Ipopt ({self.ipopt}), {self.route}, {self.iterations} iterations"
        return f"Newton corrector, {self.iterations} iterations, {self.evaluator}"


@dataclass(frozen=True, eq=False)
class SolvedPoint:
    """A result as the rest of the package needs it: in arrays, and by Pyomo component."""

    program: Program
    solution: Solution

    @cached_property
    def linear(self) -> Linearization:
        return Linearization(self.solution)

    def values(self, expressions: Sequence[Component]) -> np.ndarray:
        return self.program.quantities(expressions).values(self.solution)

    def derivatives(self, of: Sequence[Component], wrt: Sequence[Reference], side: int = 0) -> np.ndarray:
        return self.program.derivatives(self.linear, of, wrt, side)


class Point(Result):
    """Values of a flowsheet's quantities. `result[name]` gives one of them."""

    _headings: ClassVar[Headings] = {"value": quantity("value"), "setpoint": quantity("setpoint")}
    _program: Program
    _solution: Solution

    def __init__(self, program: Program, solution: Solution) -> None:
        state = self.__dict__
        state["_program"], state["_solution"] = program, solution

    @property
    def values(self) -> pd.Series:
        """Every variable, mutable parameter and named expression, by name."""
        names, quantities = self._program.everything
        return pd.Series(quantities.values(self._solution), names, copy=False)

    def __getitem__(self, name: Reference) -> float:
        return self._program.named(name).values(self._solution).item()

    @cached_property
    def _point(self) -> SolvedPoint:
        return SolvedPoint(self._program, self._solution)

    def _labels(self) -> Labels:
        return labels_of(self._program.flowsheet)

    def _objective_fact(self, objective: float) -> dict[str, str]:
        labels = self._labels()
        return {labels.objective: amount(objective, labels.objective_units, VALUE_DIGITS)}

    def _evaluate(self, expressions: Sequence[Component]) -> np.ndarray:
        return self._point.values(expressions)


def point_of(result: Point) -> SolvedPoint:
    return result._point  # noqa: SLF001  The one way in, which keeps it off the public interface.


class Solved(Point):
    """A point that solves a problem."""

    @property
    def solver(self) -> SolverInfo:
        """How it was found."""
        return SolverInfo(self._solution.route, backend(), self._solution.iterations, self._solution.evaluator)

    @property
    def _linear(self) -> Linearization:
        return self._point.linear

    def _field(self, name: str) -> Any:
        try:
            return getattr(self, name)
        except SensitivityError:  # The warnings say why.
            return None


class Differentiable(Solved):
    """A solution whose derivatives in its inputs are of interest."""

    def sensitivity(
        self, of: Iterable[Reference], wrt: Iterable[Reference], *, side: str | None = None
    ) -> pd.DataFrame:
        """Derivatives of the solution: a row for each of `of`, and a column for each of `wrt`.

        Args:
            of: variables, named expressions, or "objective".
            wrt: inputs, fixed variables, mutable parameters, limits, or bounds such as "F_B.ub".
            side: "up" or "down", for the derivatives that hold as each of `wrt` rises, or falls. They can differ where
                a bound is about to bind or come free.

        Raises:
            SensitivityError: if these derivatives do not exist here.
        """
        if side not in list(_SIGNS):
            raise InputError(f'side must be "up", "down" or None; got {side!r}.')
        rows, columns = self._labelled(of, "quantity"), self._labelled(wrt, "input")
        derivatives = self._derivatives(list(rows.values()), list(columns.values()), _SIGNS[side])
        return pd.DataFrame(derivatives, list(rows), list(columns))

    def _derivatives(self, of: Sequence[Any], wrt: Sequence[Reference], side: int = 0) -> np.ndarray:
        return self._point.derivatives(of, wrt, side)

    def _labelled(self, references: Reference | Iterable[Reference], kind: str) -> dict[str, Any]:
        """What each reference means, under the label that the caller gave it."""
        names, objective = self._program.names, view_of(self._program.flowsheet).objective
        found: dict[str, Any] = {}
        for reference in several(references):
            given = reference if isinstance(reference, str) else None
            if given == OBJECTIVE and kind == "quantity" and objective is not None:
                found[OBJECTIVE] = objective
            elif given and given.endswith(SIDES):
                found[given] = given
            else:
                members = names.expand(reference, kind)
                scalar = len(members) == 1 and not members[0].parent_component().is_indexed()
                keeps_its_label = given and (scalar or given.endswith("]"))
                found |= {str(given) if keeps_its_label else names.of(member): member for member in members}
        return found
