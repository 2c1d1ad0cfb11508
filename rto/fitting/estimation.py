"""The parameters that best explain the readings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rto.fitting.estimation_result import EstimationResult, MultipleStateResult
from rto.fitting.least_squares import METHODS, LeastSquares
from rto.fitting.multiple_states import MultipleStates, relabelled
from rto.fitting.problem import FitProblem
from rto.fitting.readings import as_array, as_rows
from rto.fitting.reweighting import box_draper_fit
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.names import Reference, items
from rto.model.options import in_turn
from rto.model.sensors import Sensors, SensorSet
from rto.problems.program import number
from solvers.compile.nlp import Range
from solvers.errors import InputError, SolveError, listing, unknown
from solvers.ipopt import checked_options

__all__ = ["Estimation", "EstimationResult"]

BOX_DRAPER = "box-draper"
_TABLES = 4  # How many lengths of table stay compiled.


class Estimation(FitProblem):
    """Estimates a flowsheet's parameters from one steady state or many. Setpoints and disturbances are free too.

    Args:
        flowsheet: the model.
        sensors: what is measured, and how well.
        method: "evm" adjusts the readings along with the parameters, and gives the most likely estimates.
            "least-squares", "weighted-least-squares" and "back-substitution" take the readings as they are and work on
            the equations' residuals. "box-draper" needs many steady states, and no sigmas that are right.
        prior: by name, a sigma about the given value or a (mean, sigma); or an earlier estimation's result.
        bounds: by name, a (lower, upper) to use in place of the model's own. None leaves a side open.
        equations: the constraints to use, if not all. Back-substitution otherwise chooses its own.
        scale_sigmas: take the sigmas as right only up to a common factor, and estimate that from the residuals.
        eliminate, robust, alpha: as for `Reconciliation`, but by default nothing is dropped.
        solver_options: Ipopt's options by name, such as {"max_iter": 10_000}.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        sensors: Sensors,
        *,
        method: str = "evm",
        prior: Any = None,
        bounds: Mapping[Reference, tuple[float | None, float | None]] | None = None,
        equations: Iterable[Reference] | None = None,
        scale_sigmas: bool = False,
        eliminate: bool = False,
        robust: str | tuple[Any, ...] | None = None,
        alpha: float = 0.05,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(flowsheet, eliminate, robust, alpha)
        if method not in (*METHODS, BOX_DRAPER):
            raise unknown("method", method, (*METHODS, BOX_DRAPER))
        if robust and method != "evm":
            raise InputError(f'robust= needs method="evm", which adjusts the readings; got {method!r}.')
        if (eliminate or robust) and (scale_sigmas or method == BOX_DRAPER):
            raise InputError(
                "eliminate= and robust= judge readings by their stated sigmas, so those cannot be estimated."
            )
        self.method, self._options = method, replace(self._options, scale_sigmas=bool(scale_sigmas))
        view = view_of(flowsheet)
        self._program = LeastSquares(
            flowsheet,
            _with_exact_inputs(flowsheet, sensors) if method == BOX_DRAPER else sensors,
            [*view.parameters, *view.disturbances, *view.setpoints],
            "evm" if method == BOX_DRAPER else method,
            prior=prior,
            equations=equations,
            bounds=_bounds(flowsheet, bounds),
        )
        self._program.solver.options = checked_options(solver_options)
        self._tables: dict[int, MultipleStates] = {}

    @in_turn
    def solve(
        self, readings: Mapping[str, Any] | pd.Series | pd.DataFrame, overrides: Mapping[Reference, float] | None = None
    ) -> EstimationResult:
        """Estimate the parameters.

        Args:
            readings: by tag, in the sensors' units; or a table with a column for each tag and a row for each steady
                state. NaN, None and an absent tag all mean that a reading is missing.
            overrides: values, for this call alone, of any inputs, fixed variables, mutable parameters or bounds. A
                parameter that is given here is not estimated.
        """
        fit = self._program
        if isinstance(readings, pd.DataFrame):
            return self._solve_many(as_rows(fit.sensors, readings), readings.index, overrides)
        if self.method == BOX_DRAPER:
            raise InputError("The Box-Draper criterion needs many steady states. Give a DataFrame with a row for each.")
        return EstimationResult(self._fitted(fit, as_array(fit.sensors, readings), overrides), self.method)

    def _solve_many(self, readings: np.ndarray, rows: pd.Index, overrides: Any) -> EstimationResult:
        count, responses = len(readings), None
        if self.method == "back-substitution" and count > 1:
            raise InputError('Back-substitution uses one steady state. Solve row by row, or use method="evm".')
        if self.method == BOX_DRAPER:
            responses = self._responses(readings)
        states = self._states(count, responses)
        overrides, covariance = states.overrides(overrides), None
        try:
            analysis = self._fitted(states.fit, readings.ravel(), overrides)
            if responses is not None:
                tags = [self.sensors.tags[i] for i in responses]
                positions = np.arange(readings.size).reshape(readings.shape)[:, responses]
                bounds = states.fit.apply(overrides)[1]
                solution, noise, matrix = box_draper_fit(states.fit, analysis.solution, positions, tags, bounds)
                analysis = replace(analysis, solution=solution, noise=noise, scaled=True)
                covariance = pd.DataFrame(matrix, tags, tags)
        except (InputError, SolveError) as error:
            error.args = (relabelled(str(error), rows),)
            raise
        return MultipleStateResult(analysis, self.method, states, rows, covariance)

    def _states(self, count: int, responses: np.ndarray | None) -> MultipleStates:
        """The fit of so many steady states. The lengths used last stay compiled."""
        states = self._tables.pop(count, None) or MultipleStates(self._program, count, responses)
        states.fit.solver.options = self._program.solver.options
        kept = list(self._tables.items())[1 - _TABLES :]
        self._tables = dict([*kept, (count, states)])
        return states

    def _responses(self, readings: np.ndarray) -> np.ndarray:
        """The sensors whose covariance Box and Draper's criterion estimates."""
        responses, tags = np.flatnonzero(~self._program.terms.exact[: len(self.sensors)]), self.sensors.tags
        if not responses.size:
            raise InputError("The Box-Draper criterion needs a sensor that is not exact, on a computed quantity.")
        least = len(responses) + len(view_of(self.flowsheet).parameters)
        if short := [tags[i] for i in responses if np.count_nonzero(~np.isnan(readings[:, i])) < least]:
            raise InputError(
                f"The Box-Draper criterion needs {least} readings of each response, as many as there are responses "
                f"and parameters, but has fewer of {listing(short)}. Give more rows, or fewer sensors."
            )
        return responses


def _with_exact_inputs(flowsheet: Flowsheet, sensors: Sensors) -> SensorSet:
    """If an input's reading could be adjusted, the fit would make its residuals, and so the determinant, zero."""
    inputs = {*flowsheet.setpoints, *flowsheet.disturbances}
    return SensorSet(
        replace(sensor, sigma=0, relative=None) if sensor.variable in inputs else sensor
        for sensor in view_of(flowsheet).resolve(sensors)
    )


def _bounds(flowsheet: Flowsheet, bounds: Any) -> dict[int, Range]:
    found: dict[int, Range] = {}
    for reference, sides in items(bounds, "bounds="):
        if not (isinstance(sides, tuple | list) and len(sides) == 2):
            raise InputError(f"The bounds of {reference} must be (lower, upper); got {sides!r}.")
        lower, upper = (
            end if side in (None, end) else number(f"a bound of {reference}", side)
            for side, end in zip(sides, (-math.inf, math.inf), strict=True)
        )
        if lower > upper:
            raise InputError(f"The bounds of {reference} cross: {sides!r}.")
        found |= {id(component): (lower, upper) for component in view_of(flowsheet).names.expand(reference, "variable")}
    return found
