"""What reconciliation and estimation both report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rto.fitting.analysis import FitAnalysis
from rto.fitting.gross_errors import global_test, indistinguishable
from rto.fitting.headings import HEADINGS
from rto.fitting.least_squares import LeastSquares
from rto.model.labels import Labels, reading_labels
from rto.model.names import Reference
from rto.problems.result import Solved
from rto.report.text import text
from solvers.errors import Notice, listing
from solvers.newton.active_set import LOWER, UPPER


class FitResult(Solved):
    """A flowsheet fitted to readings. Everything but the solution is computed when it is first read."""

    _headings = HEADINGS
    _program: LeastSquares
    _analysis: FitAnalysis
    _fields: ClassVar[tuple[str, ...]] = (
        *("values", "sigmas", "chi_square", "redundancy", "p_value", "statistics", "critical_value", "gross_errors"),
        *("suspect_groups", "unobservable", "held", "at_bounds", "solver"),
    )

    def __init__(self, analysis: FitAnalysis) -> None:
        super().__init__(analysis.fit, analysis.solution)
        self.__dict__["_analysis"] = analysis

    @property
    def values(self) -> pd.Series:
        """Every variable, mutable parameter and named expression, by name. NaN where unobservable."""
        names, quantities = self._program.everything
        return pd.Series(self._analysis.values(quantities), names, copy=False)

    def __getitem__(self, name: Reference) -> float:
        return float(self._analysis.values(self._program.quantities([self._program.names.find(name)]))[0])

    @property
    def sigmas(self) -> pd.Series:
        """The standard deviation of each of `values`. Zero for what is given, NaN where unobservable or held."""
        return pd.Series(self._sigmas, self._program.everything[0], copy=True)

    @property
    def unobservable(self) -> list[str]:
        """The variables and named expressions that the readings cannot determine."""
        if not self._analysis.linear.undetermined.size:
            return []
        names, quantities = self._program.everything
        return list(map(self._said, names[~self._analysis.observable(quantities)]))

    @property
    def held(self) -> list[str]:
        """The disturbances that keep their given values, as the readings cannot determine them."""
        return self._items(self._analysis.classes.held)

    @property
    def at_bounds(self) -> list[str]:
        """The variables that a bound stops, and the inequalities that do the same."""
        side = self._solution.active.side
        return self._items(np.flatnonzero((side == LOWER) | (side == UPPER)))

    @property
    def chi_square(self) -> float:
        """The sum of squared errors of the readings in use, weighted by their inverse covariance."""
        return self._analysis.chi_square

    @property
    def redundancy(self) -> int:
        """The degrees of freedom of `chi_square`: how many readings are to spare, by rank."""
        return self._analysis.linear.redundancy

    @property
    def p_value(self) -> float:
        """The global test: the chance of a larger `chi_square` if model and sigmas are right. NaN if not redundant."""
        return global_test(self.chi_square, self.redundancy)

    @property
    def statistics(self) -> pd.Series:
        """The measurement test by tag. An eliminated reading keeps the statistic that condemned it.

        NaN where a reading is missing, exact or not redundant.
        """
        return pd.Series(self._analysis.statistics, self._tags.rename(None), copy=True)

    @property
    def critical_value(self) -> float:
        """The limit of `statistics`: sound readings exceed it anywhere with a chance of at most `alpha`."""
        return self._analysis.test.limit

    @property
    def gross_errors(self) -> list[Any]:
        """The tags of the readings that failed the test, worst first."""
        return [self._tags[suspect.sensor] for suspect in self._analysis.suspects]

    @property
    def suspect_groups(self) -> list[list[Any]]:
        """For each gross error, the meters that would explain it equally well. Usually there is just the one."""
        groups = {frozenset(suspect.group): suspect.group for suspect in reversed(self._analysis.suspects)}
        return [[self._tags[i] for i in group] for group in reversed(groups.values())]

    @property
    def indistinguishable(self) -> list[list[Any]]:
        """The groups of meters in use among which no readings could ever locate an error."""
        return [[self._tags[i] for i in group] for group in indistinguishable(self._analysis.linear)]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each sensor, in its own units.

        The columns are `variable`, `reading`, `sigma`, `estimate`, `estimate_sigma`, `adjustment`, `statistic`,
        `redundant` and `status`, which is "ok", "unchecked", "exact", "missing" or "gross error".
        """
        fit, count = self._program, len(self._program.sensors)
        measured = fit.quantities(fit.measured)
        readings = self._analysis.readings
        estimates, redundant = self._analysis.values(measured), self._analysis.linear.score_variances[:count] > 0
        status = np.select(
            [np.isnan(readings), fit.terms.exact[:count], redundant], ["missing", "exact", "ok"], "unchecked"
        )
        status = status.astype(object)
        failed = [suspect.sensor for suspect in self._analysis.suspects]
        status[failed], redundant[failed] = "gross error", True
        columns = {
            "variable": [sensor.variable for sensor in fit.sensors],
            "reading": readings,
            "sigma": self._analysis.reading_sigmas,
            "estimate": estimates,
            "estimate_sigma": self._analysis.deviations(measured),
            "adjustment": estimates - readings,
            "statistic": self._analysis.statistics,
            "redundant": redundant,
            "status": status,
        }
        return pd.DataFrame(columns, self._tags)

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        return [*self._misfit_warnings(), *self._rank_warnings()]

    def _misfit_warnings(self) -> Iterator[Notice]:
        if self.gross_errors:
            yield Notice("gross-errors", f"Gross errors, {self._treatment}: {self._listed(self.gross_errors)}.")
        if tied := [f"({self._listed(group)})" for group in self.suspect_groups if len(group) > 1]:
            yield Notice(
                "tied-meters",
                f"The readings cannot tell which meter is at fault among {listing(tied, 3)}. Check them all.",
            )
        if self.p_value < self._analysis.alpha:
            yield Notice(
                "global-test",
                f"The global test fails: chi-square is {self.chi_square:.4g} on {self.redundancy} degrees of freedom "
                f"(p = {self.p_value:.2g}). A reading, a sigma or the model is wrong.",
            )

    def _rank_warnings(self) -> Iterator[Notice]:
        if linked := self._program.terms.nearly_dependent(self._analysis.classes.used):
            yield Notice(
                "correlated-errors",
                f"The errors of {self._listed(self._tags[linked])} are so strongly correlated that the fit takes a "
                "combination of them as exact, which shrinks other sigmas too. Check that correlation. If one reading "
                "is computed from the others, leave it out.",
            )
        if not self.redundancy:
            yield Notice("no-redundancy", "No reading is redundant, so nothing checks the readings or the model.")
        if self.held:
            yield Notice(
                "held",
                f"The readings cannot determine {listing(self.held)}: held at the given value, which the other values "
                "and sigmas take as exact.",
            )
        if (unobservable := self.unobservable) and not self._analysis.classes.plateau:
            yield Notice("unobservable", f"Unobservable, and so NaN: {listing(unobservable)}.")
        idle = self._items(self._program.residuals.idle(self._solution.x, self._solution.p))
        if stopped := [name for name in self.at_bounds if name not in idle]:
            yield Notice("on-bound", f"On a bound: {listing(stopped)}. Sigmas and tests take no account of bounds.")

    @property
    def _treatment(self) -> str:
        if self._analysis.eliminated:
            return "left out"
        return "in use" if self._analysis.linear.noise.weights is None else "weighted down"

    @cached_property
    def _tags(self) -> pd.Index:
        return pd.Index(self._program.sensors.tags, name="tag")

    @cached_property
    def _sigmas(self) -> np.ndarray:
        names, quantities = self._program.everything
        held = map(self._program.nlp.item_name, self._analysis.classes.held)
        return np.where(names.isin(list(held)), np.nan, self._analysis.deviations(quantities))

    def _labels(self) -> Labels:
        return reading_labels(self._program.flowsheet, self._program.sensors)

    def _facts(self) -> dict[str, Any]:
        test = {} if math.isnan(self.p_value) else {"p-value": text(self.p_value, 2)}
        return {"chi-square": text(self.chi_square, 3), "redundancy": self.redundancy, **test, "solver": self.solver}

    def _said(self, name: Any) -> str:
        """A variable or a tag, as a message calls it."""
        return name

    def _items(self, items: Iterable[int]) -> list[str]:
        return [self._said(self._program.nlp.item_name(item)) for item in items]

    def _listed(self, names: Iterable[Any]) -> str:
        return listing(map(self._said, names))


def by_interest(meters: pd.DataFrame) -> pd.DataFrame:
    """The rows of a fit's table with the gross errors first, and then by how near each came to being one."""
    return meters.iloc[np.lexsort([-meters["statistic"].abs().fillna(-1).round(6), meters["status"] != "gross error"])]


def analysis_of(result: FitResult) -> FitAnalysis:
    return result._analysis  # noqa: SLF001
