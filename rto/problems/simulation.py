"""The steady state that follows from given inputs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import ConcreteModel, Constraint, Param, value

from rto.model.flowsheet import Flowsheet, as_flowsheet, view_of
from rto.model.names import Reference, several
from rto.model.options import FixedOptions
from rto.problems.degrees_of_freedom import require_square
from rto.problems.export import pyomo_model
from rto.problems.limits import violations
from rto.problems.program import Program
from rto.problems.result import Differentiable
from solvers.errors import Notice, listing
from solvers.ipopt import checked_options


class Simulation(FixedOptions):
    """Solves a flowsheet's equations with its setpoints, disturbances and parameters given. Limits do not bind.

    Args:
        flowsheet: the model.
        setpoints: other variables or named expressions to specify, in place of the flowsheet's own setpoints.
        solver_options: Ipopt's options by name, such as {"max_iter": 10_000}.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        *,
        setpoints: Iterable[Reference] | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.flowsheet = as_flowsheet(flowsheet)
        self._program = _SteadyState(flowsheet, None if setpoints is None else several(setpoints))
        self._program.solver.options = checked_options(solver_options)
        require_square(self._program)

    def solve(self, overrides: Mapping[Reference, float] | None = None) -> SimulationResult:
        """Find the steady state.

        Args:
            overrides: values, for this call alone, of any inputs, fixed variables or mutable parameters.
        """
        return SimulationResult(self._program, self._program.solve(overrides))

    @cached_property
    def model(self) -> Any:
        """The problem as a Pyomo model of its own, to print or to give to another solver."""
        return pyomo_model(self._program)


def program_of(problem: Simulation) -> Program:
    return problem._program  # noqa: SLF001


class _SteadyState(Program):
    """A simulation, compiled."""

    def __init__(self, flowsheet: Flowsheet, setpoints: list[Reference] | None) -> None:
        view = view_of(flowsheet)
        given = view.setpoints if setpoints is None else view.names.expand(setpoints)
        free = [c for c in view.setpoints if not any(c is other for other in given)]
        # An expression cannot be fixed, so an equation holds it at a target.
        held = [c for c in given if c.is_expression_type()]
        extra = ConcreteModel()
        extra.target = Param(range(len(held)), mutable=True, initialize=lambda _, i: value(held[i], exception=False))
        extra.held = Constraint(range(len(held)), rule=lambda extra, i: held[i] == extra.target[i])
        super().__init__(
            flowsheet,
            [*view.equations(), *extra.held.values()],
            free=free,
            fixed=[c for c in given if not c.is_expression_type()],
            extra=extra,
        )
        self.stand_ins.update(zip(map(id, held), extra.target.values(), strict=True))


class SimulationResult(Differentiable):
    """A steady state."""

    _fields = ("objective", "values", "violations", "solver")

    @property
    def objective(self) -> float | None:
        """The profit or cost, if the flowsheet has one."""
        objective = view_of(self._program.flowsheet).objective
        return None if objective is None else float(self._evaluate([objective])[0])

    @property
    def violations(self) -> pd.Series:
        """How far each limit is broken; zero where it is met."""
        return pd.Series(violations(self._program, self._solution), self._program.flowsheet.limits, dtype=np.float64)

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        exceeded = [f"{name} by {amount:.3g}" for name, amount in self.violations.items() if amount > 0]
        found: list[Notice] = [*self._program.input_faults(self._solution)]
        if not self._solution.strict:
            found += self._linear.faults()
        if exceeded:
            found.append(Notice("limit-broken", f"Limits broken: {listing(exceeded)}."))
        return found

    def _facts(self) -> dict[str, Any]:
        objective = {} if self.objective is None else self._objective_fact(self.objective)
        return {**objective, "solver": self.solver}

    def _table(self) -> pd.DataFrame:
        return self.values.to_frame("value")
