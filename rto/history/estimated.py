"""What a plant's history says of the parameters: their values, and whether they drift."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rto.fitting.result import analysis_of
from rto.history import report
from rto.history.patterns import trend
from rto.history.record import Pooled
from rto.history.result import HistoryResult
from rto.model.labels import Label, Labels
from rto.report.description import Part
from rto.report.text import with_error
from solvers.errors import Notice, listing


class EstimatedHistory(HistoryResult):
    """A reconciled history, with the parameters estimated in each period and from all periods at once."""

    _pooled: Pooled
    _fields = ("parameters", "standard_errors", "covariance", "trends", "drifting", *HistoryResult._fields)

    @property
    def parameters(self) -> pd.Series:
        """The estimates from all periods at once, by name. Each period's own are columns of `values`."""
        return self._pooled.parameters.copy()

    @property
    def covariance(self) -> pd.DataFrame:
        """Their covariance, if the parameters are constant and the periods' errors independent."""
        return self._pooled.covariance.copy()

    @property
    def standard_errors(self) -> pd.Series:
        """The standard deviation of each."""
        return pd.Series(np.sqrt(np.diag(self._pooled.covariance)), self._pooled.parameters.index)

    def intervals(
        self, level: float = 0.95, method: str = "linear", *, samples: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Their confidence limits, as `EstimationResult.intervals` gives them."""
        return self._pooled.intervals(level, method, samples, seed)

    @property
    def trends(self) -> pd.DataFrame:
        """A row a parameter: the `overall` and `latest` estimates, the `slope`, and the `p_value` of a constant.

        The slope is per day; without dates, per unit of the time column or per row.
        """
        names, times = self.parameters.index, self._times
        estimates, errors = self.values[names], self.sigmas[names]
        if isinstance(times, pd.DatetimeIndex):
            times = (times - times[0]) / pd.Timedelta(days=1)
        lines = [trend(np.asarray(times, float), estimates[name].to_numpy(), errors[name].to_numpy()) for name in names]
        slope, error, p_value = np.array(lines).T
        columns = {"overall": self.parameters, "overall_error": self.standard_errors}
        # The last period may lack the laboratory sample that determines a parameter.
        known = errors.notna() & estimates.notna()
        columns["latest"] = estimates.where(known).ffill().iloc[-1].fillna(self.latest.parameters)
        columns["latest_error"] = errors.where(known).ffill().iloc[-1].fillna(self.latest.standard_errors)
        columns |= {"slope": slope, "slope_error": error, "p_value": p_value}
        return pd.DataFrame(columns).rename_axis("parameter")

    @property
    def drifting(self) -> list[str]:
        """The parameters that change between periods by more than their errors explain."""
        p_values = self.trends.p_value.dropna()
        return list(p_values.index[p_values * len(p_values) < analysis_of(self.latest).alpha])

    @property
    def _times(self) -> pd.Index:
        """The middle of each period."""
        start = self._periods.index
        return start + (pd.Index(self._periods.end) - start) / 2 if "end" in self._periods else start

    def _period_warnings(self) -> list[Notice]:
        advice = self._doubt_of_drift() or "Prefer the latest estimates to the overall ones."
        drift = f"Changing between periods: {listing(self.drifting)}. {advice}"
        own = [Notice("drifting", drift)] if self.drifting else []
        return [*own, *super()._period_warnings(), *self._pooled.warnings]

    def _doubt_of_drift(self) -> str:
        """A bias that the data cannot place may stay in the fit, where it moves the parameters."""
        tied = self.suspects.query("verdict != 'chance' and tied_with != ''")
        if not len(tied):
            return ""
        meters = listing(f"{row.Index} or {row.tied_with}" for row in tied.itertuples())
        return f"A biased meter may be the cause, since the data cannot tell which is at fault: {meters}."

    def _body(self) -> Iterator[Part]:
        names = list(dict.fromkeys([*self.drifting, *self.parameters.index]))
        clock = self.data.table.index
        yield from report.parameter_parts(
            self.trends, self.values[names], self.sigmas[names], self._times, clock, self._model_labels()
        )
        yield from super()._body()

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {**super()._saved_tables(), "parameters": self.trends}

    def _labels(self) -> Labels:
        """A parameter that a sensor reads in other units is shown in both, so it is given none."""
        read, own = super()._labels(), self._model_labels()
        twofold = {
            name: Label(own[name].description) for name in self.parameters.index if read[name].units != own[name].units
        }
        return replace(read, known={**read.known, **twofold})

    def _answer(self) -> str:
        trends, labels, drifting = self.trends, self._model_labels(), self.drifting
        if drifting:
            row = trends.loc[drifting[0]]
            now = with_error(row.latest, row.latest_error, labels[drifting[0]].units)
            others = f" Also changing: {listing(drifting[1:], 3)}." if drifting[1:] else ""
            name = f"{drifting[0]} ({about})" if (about := labels[drifting[0]].description) else drifting[0]
            doubt = " A biased meter may be the cause." if self._doubt_of_drift() else ""
            return f"The parameter {name} is changing, and is now {now}.{others}{doubt} {self._meter_answer()}"
        each = (
            f"{row.Index} = {with_error(row.overall, row.overall_error, labels[row.Index].units)}"
            for row in trends.itertuples()
        )
        return f"The estimates are {listing(each, 3)}. {self._meter_answer()}"

    def _title(self) -> str:
        return "Estimation from plant history"

    def _facts(self) -> dict[str, Any]:
        return {"drifting": listing(self.drifting, 3) or "none", **super()._facts(), "method": self.latest.method}

    def _table(self) -> pd.DataFrame:
        return self.trends
