"""The parameters that best explain the readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rto.flowsheet import Flowsheet, as_flowsheet
from rto.names import Reference
from rto.problems.fit import Fit
from rto.problems.fitted import Fitted
from rto.problems.readings import as_array
from rto.sensors import Sensors
from solvers.solution import Solution


class Estimation:
    def __init__(
        self, flowsheet: Flowsheet, sensors: Sensors, *, method: str = "evm", prior: Any = None, equations: Any = None
    ) -> None:
        self.flowsheet = as_flowsheet(flowsheet)
        free = [*flowsheet._parameters, *flowsheet._disturbances, *flowsheet._setpoints]
        self._program = Fit(flowsheet, sensors, free, method, prior=prior, equations=equations)

    def solve(self, readings: Any, overrides: Mapping[Reference, float] | None = None) -> EstimationResult:
        fit = self._program
        p, bounds = fit.apply(overrides)
        return self._result(fit.fit(as_array(fit.sensors, readings), p, bounds=bounds))

    def _result(self, solution: Solution) -> EstimationResult:
        return EstimationResult(self._program, solution)


class EstimationResult(Fitted):
    @property
    def parameters(self) -> pd.Series:
        flowsheet = self._program.flowsheet
        return pd.Series(self._observed(self._program.quantities(flowsheet._parameters)), flowsheet.parameters)

    @property
    def covariance(self) -> pd.DataFrame:
        flowsheet = self._program.flowsheet
        names = flowsheet.parameters
        return pd.DataFrame(self._covariance(self._program.quantities(flowsheet._parameters)), names, names)
