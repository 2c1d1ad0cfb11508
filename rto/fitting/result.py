"""What reconciliation and estimation both report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from rto.fitting.gross_error_tests import Diagnosis
from rto.fitting.gross_errors import MeasurementTest, Suspect, global_test, indistinguishable
from rto.fitting.least_squares import LeastSquares
from rto.fitting.linearization import Noise, WeightedLinearization
from rto.model.names import Reference
from rto.model.sensors import noise_of
from rto.problems.program import Quantities
from rto.problems.result import Solved
from solvers.errors import listing
from solvers.newton.active_set import LOWER, UPPER
from solvers.solution import Solution

_WORKSPACE = 20_000_000  # Numbers in one block of gains.


class FitResult(Solved):
    """A flowsheet fitted to readings. Everything but the solution is computed when it is first read.

    Args:
        fit, solution: the problem and its answer.
        alpha: the false-alarm level of the tests.
        readings: all the readings, if some were eliminated from the solution.
        suspects: the readings that were eliminated or weighted down, if either was tried.
        linear: the solution's linearization, if it is at hand.
        noise: the errors that the solution was weighted by, if not those that the sensors state.
    """

    _program: LeastSquares
    _alpha: float
    _given: np.ndarray | None
    _found: Sequence[Suspect] | None
    _noise: Noise | None
    _fields: ClassVar[tuple[str, ...]] = (
        *("values", "sigmas", "chi_square", "redundancy", "p_value", "statistics", "critical_value", "gross_errors"),
        *("suspect_groups", "unobservable", "held", "at_bounds", "solver"),
    )

    def __init__(
        self,
        fit: LeastSquares,
        solution: Solution,
        alpha: float = 0.05,
        *,
        readings: np.ndarray | None = None,
        suspects: Sequence[Suspect] | None = None,
        linear: WeightedLinearization | None = None,
        noise: Noise | None = None,
    ) -> None:
        state = self.__dict__
        state.update(_program=fit, _solution=solution, _alpha=alpha, _given=readings, _found=suspects, _noise=noise)
        if linear is not None:
            state["_weighted"] = linear

    @property
    def values(self) -> pd.Series:
        """Every variable, mutable parameter and named expression, by name. NaN where unobservable."""
        names, quantities = self._program.everything
        return pd.Series(self._observed(quantities), names, copy=False)

    def __getitem__(self, name: Reference) -> float:
        return float(self._observed(self._program.quantities([self._program.names.find(name)]))[0])

    @property
    def sigmas(self) -> pd.Series:
        """The standard deviation of each of `values`. Zero for what is given, NaN where unobservable or held."""
        return pd.Series(self._sigmas, self._program.everything[0], copy=True)

    @property
    def unobservable(self) -> list[str]:
        """The variables and named expressions that the readings cannot determine."""
        if not self._weighted.undetermined.size:
            return []
        names, quantities = self._program.everything
        return list(map(self._said, names[~self._weighted.observable(self._slopes(quantities))]))

    @property
    def held(self) -> list[str]:
        """The disturbances that keep their given values, as the readings cannot determine them."""
        return self._items(self._program.classification(self._solution).held)

    @property
    def at_bounds(self) -> list[str]:
        """The variables that a bound stops, and the inequalities that do the same."""
        side = self._solution.active.side
        return self._items(np.flatnonzero((side == LOWER) | (side == UPPER)))

    @property
    def chi_square(self) -> float:
        """The sum of squared errors of the readings in use, weighted by their inverse covariance."""
        return max(0.0, self._solution.objective) if self._program.weighs_readings else self._weighted.chi_square

    @property
    def redundancy(self) -> int:
        """The degrees of freedom of `chi_square`: how many readings are to spare, by rank."""
        return self._weighted.redundancy

    @property
    def p_value(self) -> float:
        """The global test: the chance of a larger `chi_square` if model and sigmas are right. NaN if not redundant."""
        return global_test(self.chi_square, self.redundancy)

    @property
    def statistics(self) -> pd.Series:
        """The measurement test by tag. An eliminated reading keeps the statistic that condemned it.

        NaN where a reading is missing, exact or not redundant.
        """
        return pd.Series(self._statistics, self._tags.rename(None), copy=True)

    @property
    def critical_value(self) -> float:
        """The limit of `statistics`: sound readings exceed it anywhere with a chance of at most `alpha`."""
        return self._test.limit

    @property
    def gross_errors(self) -> list[Any]:
        """The tags of the readings that failed the test, worst first."""
        return [self._tags[suspect.sensor] for suspect in self._suspects]

    @property
    def suspect_groups(self) -> list[list[Any]]:
        """For each gross error, the meters that would explain it equally well. Usually there is just the one."""
        groups = {frozenset(suspect.group): suspect.group for suspect in reversed(self._suspects)}
        return [[self._tags[i] for i in group] for group in reversed(groups.values())]

    @property
    def indistinguishable(self) -> list[list[Any]]:
        """The groups of meters in use among which no readings could ever locate an error."""
        return [[self._tags[i] for i in group] for group in indistinguishable(self._weighted)]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each sensor, in its own units.

        The columns are `variable`, `reading`, `sigma`, `estimate`, `estimate_sigma`, `adjustment`, `statistic`,
        `redundant` and `status`, which is "ok", "unchecked", "exact", "missing" or "gross error".
        """
        fit, count = self._program, len(self._program.sensors)
        measured = fit.quantities(fit.measured)
        readings = fit.readings(self._solution) if self._given is None else self._given
        estimates, redundant = self._observed(measured), self._weighted.score_variances[:count] > 0
        status = np.select([np.isnan(readings), fit.exact[:count], redundant], ["missing", "exact", "ok"], "unchecked")
        status = status.astype(object)
        failed = [suspect.sensor for suspect in self._suspects]
        status[failed], redundant[failed] = "gross error", True
        columns = {
            "variable": [sensor.variable for sensor in fit.sensors],
            "reading": readings,
            "sigma": self._reading_sigmas(readings),
            "estimate": estimates,
            "estimate_sigma": self._deviations(measured),
            "adjustment": estimates - readings,
            "statistic": self._statistics,
            "redundant": redundant,
            "status": status,
        }
        return pd.DataFrame(columns, self._tags)

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this result, in words."""
        warnings = []
        if self.gross_errors:
            warnings.append(f"Gross errors, {self._treatment}: {listing(map(self._said, self.gross_errors))}.")
        if tied := [group for group in self.suspect_groups if len(group) > 1]:
            groups = listing((f"({listing(map(self._said, group))})" for group in tied), 3)
            warnings.append(f"The readings cannot tell which meter is at fault among {groups}. Check them all.")
        if self.p_value < self._alpha:
            warnings.append(
                f"The global test fails: chi-square is {self.chi_square:.4g} on {self.redundancy} degrees of freedom "
                f"(p = {self.p_value:.2g}). A reading, a sigma or the model is wrong."
            )
        if not self.redundancy:
            warnings.append("No reading is redundant, so nothing checks the readings or the model.")
        if self.held:
            warnings.append(
                f"The readings cannot determine {listing(self.held)}: held at the given value, which the other values "
                "and sigmas take as exact."
            )
        if unobservable := self.unobservable:
            warnings.append(f"Unobservable, and so NaN: {listing(unobservable)}.")
        if self.at_bounds:
            warnings.append(f"On a bound: {listing(self.at_bounds)}. Sigmas and tests take no account of bounds.")
        return warnings

    @property
    def _treatment(self) -> str:
        return "left out" if self._found else "weighted down" if self._weighted.noise.weights is not None else "in use"

    @property
    def _variance_factor(self) -> float:
        """What every stated variance is multiplied by."""
        return 1.0

    @cached_property
    def _tags(self) -> pd.Index:
        return pd.Index(self._program.sensors.tags, name="tag")

    @cached_property
    def _weighted(self) -> WeightedLinearization:
        return self._program.linearize(self._solution, self._noise)

    @cached_property
    def _estimator(self) -> WeightedLinearization:
        """The linearization whose gain is that of an equation-error method."""
        fit, solution = self._program, self._solution
        return WeightedLinearization(fit, solution.x, solution.p, fit.classification(solution), equation_error=True)

    @cached_property
    def _test(self) -> MeasurementTest:
        return MeasurementTest(self._weighted, self._alpha, self._variance_factor)

    @cached_property
    def _suspects(self) -> Sequence[Suspect]:
        return self._test.failures() if self._found is None else self._found

    @cached_property
    def _statistics(self) -> np.ndarray:
        statistics = self._test.statistics.copy()
        for suspect in self._found or ():
            statistics[suspect.sensor] = suspect.statistic
        return statistics

    @cached_property
    def _sigmas(self) -> np.ndarray:
        names, quantities = self._program.everything
        held = map(self._program.nlp.item_name, self._program.classification(self._solution).held)
        return np.where(names.isin(list(held)), np.nan, self._deviations(quantities))

    def _facts(self) -> dict[str, Any]:
        test = {} if math.isnan(self.p_value) else {"p-value": self.p_value}
        return {"chi-square": self.chi_square, "redundancy": self.redundancy, **test, "solver": self.solver}

    def _said(self, name: Any) -> str:
        """A variable or a tag, as a message calls it."""
        return name

    def _items(self, items: Iterable[int]) -> list[str]:
        return [self._said(self._program.nlp.item_name(item)) for item in items]

    def _reading_sigmas(self, readings: np.ndarray) -> np.ndarray:
        noise = self._weighted.noise
        weights = 1.0 if noise.weights is None else noise.weights
        sigmas = (
            (noise.sigmas * np.sqrt(weights))[: len(readings)]
            if self._noise
            else noise_of(self._program.sensors).sigmas(readings)
        )
        return np.where(np.isnan(readings), np.nan, sigmas * math.sqrt(self._variance_factor))

    def _slopes(self, quantities: Quantities) -> sparse.csr_array:
        return quantities.jacobians(self._solution)[0]

    def _observed(self, quantities: Quantities) -> np.ndarray:
        values = quantities.values(self._solution)
        if self._weighted.undetermined.size:
            return np.where(self._weighted.observable(self._slopes(quantities)), values, np.nan)
        return values

    def _deviations(self, quantities: Quantities) -> np.ndarray:
        slopes = self._slopes(quantities)
        if self._program.weighs_readings:
            variances = self._weighted.variances(slopes)
        else:
            height = _WORKSPACE // len(self._program.terms)
            parts = (slopes[i : i + height] for i in range(0, slopes.shape[0], height))
            variances = np.concatenate([[], *((self._propagated(part) ** 2).sum(axis=1) for part in parts)])
        return np.where(self._weighted.observable(slopes), np.sqrt(variances * self._variance_factor), np.nan)

    def _covariance(self, quantities: Quantities) -> np.ndarray:
        slopes = self._slopes(quantities)
        if self._program.weighs_readings:
            covariance = self._weighted.covariance(slopes)
        else:
            effects = self._propagated(slopes)
            covariance = effects @ effects.T
        known = self._weighted.observable(slopes)
        return np.where(np.outer(known, known), covariance * self._variance_factor, np.nan)

    def _propagated(self, slopes: sparse.csr_array) -> np.ndarray:
        """What each independent source of noise does to these functions, under an equation-error method."""
        terms = self._program.terms
        root = sparse.eye_array(len(terms), format="lil")
        for group in noise_of(terms).groups:
            root[np.ix_(group, group)] = np.linalg.cholesky(noise_of(terms).correlation[group][:, group].toarray())
        return (self._estimator.gain(slopes) * self._weighted.noise.sigmas) @ root.tocsr()


def analysis_of(result: FitResult) -> Any:
    diagnosis = Diagnosis(result._program, result._solution, result._given, result._alpha)
    return SimpleNamespace(
        fit=result._program, solution=result._solution, eliminated=result._found, diagnosis=diagnosis
    )
