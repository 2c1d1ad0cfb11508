"""What an estimation reports."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from rto.fitting.analysis import FitAnalysis
from rto.fitting.headings import PARAMETER_HEADINGS
from rto.fitting.intervals import Profile, bootstrap, corrected_percentiles
from rto.fitting.multiple_states import MultipleStates, relabelled
from rto.fitting.parameter_search import VAGUE
from rto.fitting.regression_checks import lack_of_fit, regression_checks
from rto.fitting.result import FitResult
from rto.model.flowsheet import view_of
from rto.model.labels import Labels, labels_of
from rto.model.names import Reference
from rto.problems.program import Quantities
from solvers.errors import InputError, Notice, listing, unknown
from solvers.newton.active_set import FREE

INTERVALS = ("linear", "profile", "bootstrap")
_MOST_SAMPLES = 1_000_000
# A linear limit that is off by a fifth leaves twice the stated share of true values beyond it.
_SKEWED = 0.2
_ROUND_OFF = 1e-7  # A relative standard error below this is too small to follow a profile over.
_MOST_CHECKED = 12  # Parameters whose linear intervals are checked, at two fits each.
_CHECKING_WORK = 30_000  # Those parameters times the variables.


class EstimationResult(FitResult):
    """Estimated parameters, how well they are known, and how well the model fits.

    For a table of steady states, `values`, `sigmas` and `statistics` have a row for each, and a reading is called by
    its (row, tag).

    Attributes:
        method: the estimator.
    """

    method: str
    _headings = PARAMETER_HEADINGS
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

    def intervals(
        self, level: float = 0.95, method: str = "linear", *, samples: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """The `lower` and `upper` confidence limits of each estimate.

        Args:
            level: the chance that an interval holds the true value.
            method: "linear" for so many standard errors to either side, which is exact only in a linear model.
                "profile" for the values that the readings do not reject, at about ten fits a parameter. "bootstrap"
                for percentiles of the estimates from simulated readings, at a fit for each of the `samples`.
            seed: fixes the simulated readings.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level is a probability between 0 and 1, such as 0.95; got {level!r}.")
        if method not in INTERVALS:
            raise unknown("interval method", method, INTERVALS)
        estimates, quantile = self.parameters.to_numpy(), self._quantile(level)
        limits = estimates[:, None] + np.outer(self._errors, [-quantile, quantile])
        uncertain = np.flatnonzero(self._errors > 0)
        if method == "profile":
            if not self._program.weighs_readings:
                raise InputError(
                    f'{self.method!r} ignores the sigmas, so it has no likelihood. Use method="bootstrap".'
                )
            for i in uncertain:
                limits[i] = [profile.limit(quantile) for profile in self._profiles(i)]
        elif method == "bootstrap":
            _check_draws(samples, seed, level)
            if uncertain.size:
                draws = bootstrap(
                    self._analysis, self._program.roles.parameters[uncertain], samples, seed, self._freedom
                )
                for i, own in zip(uncertain, draws.T, strict=True):
                    limits[i] = corrected_percentiles(own, estimates[i], level)
        return pd.DataFrame(limits, self._names, ["lower", "upper"])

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
        return [*self._parameter_warnings(), *super().warnings, *self._program.input_faults(self._solution)]

    def _parameter_warnings(self) -> Iterator[Notice]:
        if self._analysis.classes.plateau:
            known = self.standard_errors < VAGUE * self.parameters.abs()
            names = listing(known.index[~known & (self._errors != 0)])
            yield Notice(
                "plateau",
                f"The fit ended on a plateau: changes of {names or 'some parameters'} have next to no effect here, "
                "though they do at other values. This may not be the best fit. Try other starting values, or give "
                "bounds.",
            )
        else:
            yield from map(self._undetermined_warning, self.undetermined[:6])
        if self._analysis.scaled and math.isnan(self._analysis.variance_factor):
            yield Notice(
                "no-residual", "No residual is left to estimate the sigmas from, so the uncertainties are NaN."
            )
        if skewed := self._skewed:
            yield Notice(
                "nonlinear",
                f"The standard errors and linear intervals of {listing(skewed)} are not to be trusted: within that "
                'range the model is far from linear, or meets a bound. Use intervals(method="profile").',
            )

    def _undetermined_warning(self, move: dict[str, float]) -> Notice:
        if len(move) > 1:
            ratio = " : ".join(f"{step:.3g}" for step in list(move.values())[:6])
            words = f"{listing(move)} apart: changes in the ratio {ratio} fit equally well. Add a sensor or a prior."
        elif self._analysis.is_inert(self._program.roles.parameters[self._names.index(next(iter(move)))]):
            words = (
                f"{listing(move)} here, where the model does not respond to it. Its unit may be idle; if not, the fit "
                "is on a plateau, so try other starting values."
            )
        else:
            words = f"{listing(move)}. Add a sensor or a prior."
        return Notice("undetermined", f"The readings cannot determine {words}")

    @cached_property
    def _skewed(self) -> list[str]:
        """Of the least certain parameters, those whose 95 % profile limits are clearly not the linear ones."""
        fit, quantile = self._program, self._quantile(0.95)
        if not fit.weighs_readings:
            return []
        columns, sizes = fit.roles.parameters, np.abs(self._parameters.values(self._solution))
        inside = self._solution.active.side[columns] == FREE  # The others have a warning of their own.
        uncertain = np.flatnonzero(inside & (self._errors > _ROUND_OFF * sizes))
        order = uncertain[np.argsort(sizes[uncertain] / self._errors[uncertain], kind="stable")]
        checked = np.sort(order[: max(1, min(_MOST_CHECKED, _CHECKING_WORK // fit.nlp.n))])

        def is_linear(i: int) -> bool:
            return all(abs(profile.stretch(quantile) - 1) < _SKEWED for profile in self._profiles(i))

        return [self._names[i] for i in checked if not is_linear(i)]

    def _profiles(self, i: int) -> list[Profile]:
        """Those of one parameter: downwards, and upwards."""
        return [Profile(self._analysis, self._program.roles.parameters[i], side * self._errors[i]) for side in (-1, 1)]

    def _quantile(self, level: float) -> float:
        """Student's if the sigmas are estimated, else the normal one."""
        tail = (1 + level) / 2
        return float(stdtrit(self._freedom, tail) if self._analysis.scaled else ndtri(tail))

    @property
    def _freedom(self) -> float:
        """The degrees of freedom of `sigma_scale`."""
        return self._residual_freedom if self._analysis.scaled else math.inf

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

    def _labels(self) -> Labels:
        return labels_of(self._program.flowsheet)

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

    def _labels(self) -> Labels:
        return labels_of(self._states.single.flowsheet)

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


def _check_draws(samples: int, seed: int, level: float) -> None:
    least = math.ceil(round(4 / (1 - level), 6))
    if not (isinstance(samples, Integral) and least <= samples <= _MOST_SAMPLES):
        raise InputError(
            f"At this level, samples is a whole number from {least} to {_MOST_SAMPLES:,}; got {samples!r}."
        )
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed is a whole number, zero or more; got {seed!r}.")
