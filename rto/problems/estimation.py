"""The parameters that best explain the readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rto.flowsheet import Flowsheet, as_flowsheet
from rto.problems.fit import Fit
from rto.problems.solved import Solved
from rto.sensors import Sensors


class Estimation:
    def __init__(self, flowsheet: Flowsheet, sensors: Sensors, *, method: str = "evm") -> None:
        self.flowsheet = as_flowsheet(flowsheet)
        free = [*flowsheet._parameters, *flowsheet._disturbances, *flowsheet._setpoints]
        self._program = Fit(flowsheet, sensors, free, method)

    def solve(self, readings: Mapping[str, Any]) -> EstimationResult:
        fit = self._program
        return EstimationResult(fit, fit.fit(np.array([readings.get(tag, np.nan) for tag in fit.sensors.tags])))


class EstimationResult(Solved):
    @property
    def parameters(self) -> pd.Series:
        flowsheet = self._program.flowsheet
        return pd.Series(self._evaluate(flowsheet._parameters), flowsheet.parameters)

    @property
    def chi_square(self) -> float:
        return self._solution.objective
