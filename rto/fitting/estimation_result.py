"""What an estimation reports."""

from __future__ import annotations

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from rto.fitting.analysis import FitAnalysis
from rto.fitting.multiple_states import MultipleStates, relabelled
from rto.fitting.regression_checks import lack_of_fit, regression_checks
from rto.fitting.result import FitResult
from rto.model.flowsheet import view_of
from rto.model.names import Reference
from rto.problems.program import Quantities
from solvers.errors import InputError, Notice, listing


class EstimationResult(FitResult):
    """Estimated parameters, how well they are known, and how well the model fits.

    For a table of steady states, `values`, `sigmas` and `statistics` have a row for each, and a reading is called by
    its (row, tag).

    Attributes:
        method: the estimator.
    """

    method: str
    _fields = (
        *("method", "parameters", "standard_errors", "covariance", "correlation", "undetermined", "sigma_scale"),
        *FitResult._fields,
    )

    def __init__(self, analysis: FitAnalysis, method: str) -> None:
        super().__init__(analysis)
        self.__dict__["method"] = method

    @property
    def parameters(self) -> pd.Series:
        """The estimates, by name. NaN for one that the data cannot determine."""
        return pd.Series(self._analysis.values(self._parameters), self._names)

    @property
    def covariance(self) -> pd.DataFrame:
        """The Gauss-Newton covariance of the estimates, at the stated sigmas times `sigma_scale`."""
        return pd.DataFrame(self._matrix, self._names, self._names, copy=True)

    @property
    def standard_errors(self) -> pd.Series:
        """The standard deviation of each estimate."""
        return pd.Series(self._errors, self._names, copy=True)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation of the estimates."""
        errors = np.where(self._errors > 0, self._errors, np.nan)
        return self.covariance / np.outer(errors, errors)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The `lower` and `upper` confidence limits of each estimate: Student's t if the sigmas are estimated."""
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level is a probability between 0 and 1, such as 0.95; got {level!r}.")
        tail = (1 + level) / 2
        half = self.standard_errors * (stdtrit(self._residual_freedom, tail) if self._analysis.scaled else ndtri(tail))
        return pd.DataFrame({"lower": self.parameters - half, "upper": self.parameters + half})

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those of the covariance of the relative errors, smallest first. Their product is its determinant."""
        estimated = self._errors != 0
        sizes = np.abs(self._analysis.values(self._parameters))[estimated]
        if not (sizes > 0).all() or np.isnan(self._errors).any():
            return np.full(len(sizes), np.nan)
        return np.linalg.eigvalsh(self._matrix[np.ix_(estimated, estimated)] / np.outer(sizes, sizes))

    @property
    def condition_number(self) -> float:
        """The largest of `eigenvalues` over the smallest. It is large if some combination is poorly known."""
        eigenvalues = self.eigenvalues
        if self.undetermined or (eigenvalues <= 0).any():
            return math.inf
        return float(eigenvalues[-1] / eigenvalues[0]) if eigenvalues.size else math.nan

    @property
    def undetermined(self) -> list[dict[str, float]]:
        """The changes of the parameters that the readings cannot see: each gives its proportions, by name."""
        columns, name = self._program.roles.parameters, self._program.nlp.item_name
        if not self._analysis.linear.undetermined.size:
            return []
        return [
            {name(column): float(step / move[move != 0][0]) for column, step in zip(columns, move, strict=True) if step}
            for move in self._analysis.linear.blind_directions(columns)
        ]

    @property
    def sigma_scale(self) -> float:
        """What the stated sigmas are multiplied by: one, or with `scale_sigmas` the root of chi-square / redundancy."""
        return math.sqrt(self._analysis.variance_factor)

    @property
    def p_value(self) -> float:
        """The global test of the fit. NaN if nothing is redundant, or if the sigmas are estimated."""
        return math.nan if self._analysis.scaled else super().p_value

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        warnings = []
        for move in self.undetermined[:6]:
            ratio = " : ".join(f"{step:.3g}" for step in list(move.values())[:6])
            together = f" apart: changes in the ratio {ratio} fit equally well" if len(move) > 1 else ""
            words = f"The readings cannot determine {listing(move)}{together}. Add a sensor or a prior."
            warnings.append(Notice("undetermined", words))
        if self._analysis.scaled and math.isnan(self._analysis.variance_factor):
            words = "No residual is left to estimate the sigmas from, so the uncertainties are NaN."
            warnings.append(Notice("no-residual", words))
        return [*warnings, *super().warnings]

    @property
    def _residual_freedom(self) -> float:
        return self.redundancy

    @property
    def _names(self) -> list[str]:
        return self._program.flowsheet.parameters

    @property
    def _parameters(self) -> Quantities:
        return self._program.quantities(view_of(self._program.flowsheet).parameters)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self._analysis.covariance(self._parameters)

    @cached_property
    def _errors(self) -> np.ndarray:
        return self._analysis.deviations(self._parameters)

    def _title(self) -> str:
        return "Estimation"

    def _facts(self) -> dict[str, Any]:
        scale = {"sigma scale": self.sigma_scale} if self._analysis.scaled else {}
        return {"method": self.method, **scale, **super()._facts()}

    def _table(self) -> pd.DataFrame:
        intervals = self.intervals().add_suffix(" 95 %")
        return pd.DataFrame({"estimate": self.parameters, "standard error": self.standard_errors, **intervals})


class MultipleStateResult(EstimationResult):
    """An estimation from a table of steady states."""

    _states: MultipleStates
    _rows: pd.Index
    _response_covariance: pd.DataFrame | None
    _fields = (*EstimationResult._fields, "outliers", "fit_checks", "lack_of_fit", "response_covariance")

    def __init__(
        self,
        analysis: FitAnalysis,
        method: str,
        states: MultipleStates,
        rows: pd.Index,
        response_covariance: pd.DataFrame | None,
    ) -> None:
        super().__init__(analysis, method)
        self.__dict__.update(_states=states, _rows=rows, _response_covariance=response_covariance)

    def __getitem__(self, name: Reference) -> pd.Series:
        copies = self._states.grid([self._states.single.names.find(name)])
        return pd.Series(self._analysis.values(self._program.quantities(copies)), self._rows)

    @property
    def values(self) -> pd.DataFrame:
        """Every variable, mutable parameter and named expression (columns) in each steady state (rows)."""
        return self._spread(super().values)

    @property
    def sigmas(self) -> pd.DataFrame:
        """The standard deviation of each of `values`."""
        return self._spread(super().sigmas)

    @property
    def statistics(self) -> pd.DataFrame:
        """The measurement test of each tag (columns) in each steady state (rows)."""
        return pd.DataFrame(
            self._by_row(self._analysis.statistics), self._rows, self._states.single.sensors.tags, copy=True
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each (row, tag), with the columns of a single steady state's."""
        return super().table.assign(variable=[s.variable for s in self._states.single.sensors] * len(self._rows))

    @property
    def outliers(self) -> list[Any]:
        """The rows that hold a gross error."""
        return list(dict.fromkeys(row for row, _ in self.gross_errors))

    @property
    def fit_checks(self) -> pd.DataFrame:
        """By tag that is not exact: the count, the mean and RMS residual, R-squared, its adjusted form, and F."""
        single = self._states.single
        noisy = np.flatnonzero(~single.terms.exact[: len(single.sensors)])
        readings = self._by_row(self._program.readings(self._solution))[:, noisy]
        residuals = self._by_row(self._analysis.linear.errors[: len(self._program.sensors)])[:, noisy]
        checks = regression_checks(readings, residuals, self._estimated)
        return pd.DataFrame(checks, pd.Index(single.sensors.tags, name="tag")[noisy])

    @property
    def lack_of_fit(self) -> float:
        """The p-value of the misfit against the scatter of repeats: rows whose exact readings are equal.

        NaN without repeats, or unless every input is read exactly and the other errors are independent.
        """
        single, fit = self._states.single, self._program
        exact = single.terms.exact[: len(single.sensors)]
        told = single.roles.measured[exact[single.roles.meters]]
        if (
            fit.weights.groups
            or fit.prior.means
            or self._analysis.noise
            or np.setdiff1d([*single.roles.disturbances, *single.roles.others], told).size
        ):
            return math.nan
        readings, sigmas = self._by_row(fit.readings(self._solution)), self._by_row(self._analysis.linear.noise.sigmas)
        return lack_of_fit(readings[:, exact], readings[:, ~exact], sigmas[:, ~exact], self.chi_square, self.redundancy)

    @property
    def response_covariance(self) -> pd.DataFrame | None:
        """For Box-Draper, the covariance of the responses' errors that it estimates, by tag."""
        return None if self._response_covariance is None else self._response_covariance * self._analysis.variance_factor

    @property
    def _estimated(self) -> int:
        """How many parameters the data had to determine."""
        pattern, columns = self._analysis.classes, self._program.roles.parameters
        return int(pattern.free[columns].sum()) - len(self.undetermined)

    @property
    def _residual_freedom(self) -> float:
        return self.redundancy / (1 if self._response_covariance is None else len(self._response_covariance))

    @cached_property
    def _tags(self) -> pd.Index:
        return pd.MultiIndex.from_product(
            [self._rows.to_flat_index(), self._states.single.sensors.tags], names=["row", "tag"]
        )

    def _said(self, name: Any) -> str:
        return relabelled(name, self._rows) if isinstance(name, str) else f"{name[1]} (row {name[0]})"

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self._rows), -1)

    def _spread(self, flat: pd.Series) -> pd.DataFrame:
        names, quantities = self._states.single.everything
        copies = map(self._program.names.of, self._states.grid(quantities.expressions))
        return pd.DataFrame(self._by_row(flat[list(copies)].to_numpy()), self._rows, names, copy=True)

    def _facts(self) -> dict[str, Any]:
        return {"method": self.method, "steady states": len(self._rows), **super()._facts()}
