"""The values nearest to the readings that satisfy the model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from rto.flowsheet import Flowsheet, as_flowsheet
from rto.names import Reference
from rto.problems.export import pyomo_model
from rto.problems.fit import Fit
from rto.problems.fitted import Fitted
from rto.problems.readings import as_array
from rto.sensors import Sensors
from rto.validation.gross_errors import check_alpha, eliminate
from solvers.solution import Solution


class Reconciliation:
    def __init__(
        self, flowsheet: Flowsheet, sensors: Sensors, *, eliminate: bool = True, alpha: float = 0.05, prior: Any = None
    ) -> None:
        self.flowsheet, self._eliminate, self._alpha = as_flowsheet(flowsheet), eliminate, check_alpha(alpha)
        self._program = Fit(flowsheet, sensors, [*flowsheet._disturbances, *flowsheet._setpoints], prior=prior)
        self.sensors = self._program.sensors

    def solve(self, readings: Any, overrides: Mapping[Reference, float] | None = None) -> ReconciliationResult:
        fit = self._program
        array, (p, bounds) = as_array(fit.sensors, readings), fit.apply(overrides)
        solution = fit.fit(array, p, bounds=bounds)
        if not self._eliminate:
            return self._result(solution)
        solution, suspects, linear = eliminate(fit, solution, self._alpha, bounds)
        return ReconciliationResult(fit, solution, self._alpha, readings=array, suspects=suspects, linear=linear)

    def _result(self, solution: Solution) -> ReconciliationResult:
        return ReconciliationResult(self._program, solution, self._alpha)

    @cached_property
    def model(self) -> Any:
        return pyomo_model(self._program)


class ReconciliationResult(Fitted):
    def _table(self) -> pd.DataFrame:
        return self.table
