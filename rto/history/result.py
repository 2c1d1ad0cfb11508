"""What a plant's history says, period by period."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rto.data.plant_data import PlantData
from rto.fitting.reconciliation import SEVERAL
from rto.fitting.result import analysis_of, by_interest
from rto.history import report
from rto.history.mismatch import Findings
from rto.history.patterns import beyond_chance
from rto.history.record import METER_COLUMNS, Period, Pooled
from rto.model.labels import Labels, labels_of, reading_labels
from rto.report.description import Part, Section, Table
from rto.report.reported import Reported
from rto.report.result import as_notice
from solvers.errors import Notice, listing


class HistoryResult(Reported):
    """Every steady period, reconciled. Periods are labelled by their start, or by their row.

    Attributes:
        data: the readings after screening, with the counts of those that were bad.
        latest: the whole result of the last period that was solved.
    """

    data: PlantData
    latest: Any
    _periods: pd.DataFrame
    _means: pd.DataFrame
    _records: list[Period]
    _findings: Findings
    _notes: list[Notice]
    _headings = report.HEADINGS
    _wording: Callable[[str], str] = str
    _fields: ClassVar[tuple[str, ...]] = (
        *("table", "readings", "values", "sigmas", "adjustments", "statistics", "gross_errors", "suspects"),
        "latest",
    )

    def __init__(
        self,
        data: PlantData,
        periods: pd.DataFrame,
        means: pd.DataFrame,
        records: list[Period],
        latest: Any,
        findings: Findings,
        notes: list[Notice],
        pooled: Pooled | None = None,
    ) -> None:
        self.__dict__.update(data=data, latest=latest, _periods=periods, _means=means, _records=records)
        self.__dict__.update(_findings=findings, _notes=notes, _pooled=pooled)

    @property
    def table(self) -> pd.DataFrame:
        """A row a period: `status` and `reason`, the global test, `gross_errors` and the likely `cause` of a misfit."""
        records = self._records
        return self._periods.assign(
            status=["failed" if period.error else "ok" for period in records],
            chi_square=[period.chi_square for period in records],
            redundancy=pd.array([period.redundancy for period in records], dtype="Int64"),
            p_value=[period.p_value for period in records],
            gross_errors=[", ".join(period.gross_errors) for period in records],
            cause=[self._findings.causes.get(label, "") for label in self._periods.index],
            reason=[self._wording(str(period.error or "")) for period in records],
        )

    @property
    def readings(self) -> pd.DataFrame:
        """Each period's mean readings, a column a tag."""
        return self._means.copy()

    @property
    def values(self) -> pd.DataFrame:
        """Every variable, mutable parameter and named expression. NaN where unobservable, or if the period failed."""
        return self._frame(lambda period: period.values, self.latest.values.index)

    @property
    def sigmas(self) -> pd.DataFrame:
        """The standard deviation of each of `values`."""
        return self._frame(lambda period: period.sigmas, self.latest.values.index)

    @property
    def adjustments(self) -> pd.DataFrame:
        """The estimate less the reading, a column a tag, in the sensors' units."""
        return self._meters("adjustment")

    @property
    def statistics(self) -> pd.DataFrame:
        """The measurement test, a column a tag."""
        return self._meters("statistic")

    @property
    def suspects(self) -> pd.DataFrame:
        """A row for each meter that ever failed its test, the most often first.

        The columns are how many `periods` it failed in, the `first` and `last` of them, its mean `bias` there, the
        meters it is `tied_with`, and a `verdict`: "meter", "meter or model", or "chance" if sound meters fail as often.
        """
        failed, bias = self._failed, -self.adjustments
        counts = failed.sum()
        certain, rows = beyond_chance(counts, self.statistics, analysis_of(self.latest).alpha), {}
        for tag in counts[counts > 0].sort_values(ascending=False, kind="stable").index:
            labels = failed.index[failed[tag]]
            tied = Counter(other for p in self._records for group in p.groups if tag in group for other in group)
            verdict = "chance" if not certain[tag] else "meter or model" if tag in self._findings.doubted else "meter"
            others = ", ".join(other for other, count in tied.items() if other != tag and 2 * count >= counts[tag])
            rows[tag] = len(labels), labels[0], labels[-1], bias[tag][failed[tag]].mean(), others, verdict
        columns = ["periods", "first", "last", "bias", "tied_with", "verdict"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="tag"), columns)

    @property
    def gross_errors(self) -> list[str]:
        """The tags that failed more often, or by more, than chance explains."""
        return list(self.suspects.query("verdict != 'chance'").index)

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        own = self.latest.warnings if len(self._records) == 1 else self._period_warnings()
        return [self._worded(warning) for warning in (*self._findings.warnings, *own, *self._notes)]

    def _period_warnings(self) -> list[Notice]:
        table, suspects, alpha = self.table, self.suspects, analysis_of(self.latest).alpha
        warnings: list[Notice] = []

        def periods(count: int) -> str:
            return f"{count:,} of {len(table):,} periods"

        if len(failed := table[table.status == "failed"]):
            warnings.append(
                Notice(
                    "failed", f"{periods(len(failed))} failed. The first is {failed.index[0]}: {failed.reason.iloc[0]}"
                )
            )
        for verdict, words in (
            ("meter", "Suspect meters"),
            ("meter or model", "Blamed, but the model may be at fault"),
        ):
            if len(named := suspects[suspects.verdict == verdict]):
                each = (
                    f"{row.Index}{f' or {row.tied_with}' if row.tied_with else ''} ({periods(row.periods)})"
                    for row in named.itertuples()
                )
                warnings.append(Notice("gross-error", f"{words}: {listing(each)}."))
        several = any(len(p.gross_errors) > 1 and c == "meter" for p, c in zip(self._records, table.cause, strict=True))
        if several and analysis_of(self.latest).eliminated is not None:
            warnings.append(SEVERAL)
        if (count := table.p_value.lt(alpha).sum()) > alpha * len(table) + 2 * (alpha * len(table)) ** 0.5:
            warnings.append(
                Notice(
                    "global-test",
                    f"The global test fails in {periods(count)}. A reading, a sigma or the model is wrong.",
                )
            )
        if count := sum(period.redundancy == 0 for period in self._records):
            warnings.append(
                Notice(
                    "no-redundancy",
                    f"No reading is redundant in {periods(count)}, so nothing checks the readings there.",
                )
            )
        unknown = self.values[table.status == "ok"].isna().sum()
        for kind, words, counts in (
            ("unobservable", "Unobservable, and so NaN", Counter(unknown[unknown > 0].to_dict())),
            ("held", "Undetermined, and held at the given value", Counter(n for p in self._records for n in p.held)),
            ("on-bound", "On a bound", Counter(name for period in self._records for name in period.at_bounds)),
        ):
            if counts:
                names = listing(f"{name} ({periods(count)})" for name, count in counts.most_common())
                warnings.append(Notice(kind, f"{words}: {names}."))
        return warnings

    def _worded(self, warning: str) -> Notice:
        return Notice(as_notice(warning).kind, self._wording(warning))

    @property
    def _failed(self) -> pd.DataFrame:
        return self._frame(lambda period: period.status == "gross error", self._means.columns).eq(1)

    def _meters(self, column: str) -> pd.DataFrame:
        return self._frame(lambda period: period.meters[:, METER_COLUMNS.index(column)], self._means.columns)

    def _frame(self, row: Callable[[Period], np.ndarray], columns: Any) -> pd.DataFrame:
        rows = [np.full(len(columns), np.nan) if period.error else row(period) for period in self._records]
        return pd.DataFrame(np.array(rows, dtype=float), self._periods.index, columns)

    def _subtitle(self) -> str:
        index, name = self.data.table.index, analysis_of(self.latest).fit.flowsheet.block.name
        span = f", {index[0]} to {index[-1]}" if index.name == "time" else ""
        return f"{name}: {len(self._tags_by_interest())} tags{span}".removeprefix("unknown: ")

    def _labels(self) -> Labels:
        fit = analysis_of(self.latest).fit
        return reading_labels(fit.flowsheet, fit.sensors)

    def _model_labels(self) -> Labels:
        return labels_of(analysis_of(self.latest).fit.flowsheet)

    def _sheet_labels(self, name: str) -> Labels:
        return self._labels() if name in ("adjustments", "suspects") else self._model_labels()

    def _answer(self) -> str:
        return self._meter_answer()

    def _meter_answer(self) -> str:
        solved = [period for period in self._records if not period.error]
        if not any(period.redundancy for period in solved):
            return "No reading is checked by the others, so a faulty meter would go unseen."
        return report.meter_answer(self.suspects, len(solved), self._labels())

    def _leading_warnings(self) -> list[Any]:
        notes = self._notes_on_data()
        leading: list[str] = [warning for warning in self.warnings if warning not in notes]
        if notes:
            leading.append(
                f"Unusable readings: {self.data.bad.to_numpy().sum():,}. See the notes on the data, at the end."
            )
        return leading

    def _body(self) -> Iterator[Part]:
        tags, readings = self._tags_by_interest(), self.data.table
        moves = self.adjustments / self._meters("sigma").replace(0, np.nan)
        yield from report.suspect_parts(self.suspects)
        yield from report.adjustment_parts(moves[tags], self._failed, readings.index)
        yield from report.period_parts(self.table, readings, self._meters("estimate")[tags])
        yield Section("The latest period", "Each reading and its estimate, with the most doubtful first.")
        yield Table(by_interest(self.latest.table).drop(columns=["variable", "redundant"]))
        yield from report.data_parts(self._notes_on_data(), self.data.bad)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {
            "periods": self.table,
            "values": self.values,
            "sigmas": self.sigmas,
            "adjustments": self._by_period_and_tag(),
            "suspects": self.suspects,
        }

    def _notes_on_data(self) -> list[str]:
        """The data's warnings that can wait until the end. Wrong units put every figure in doubt, so those cannot."""
        return [self._worded(note) for note in self.data.warnings if as_notice(note).kind != "not-converted"]

    def _tags_by_interest(self) -> list[str]:
        """The tags with readings: suspects first, and then by how near each came to being one."""
        read, likeliest = self.data.table.count(), self.suspects.query("verdict == 'meter'").index
        misfit = (self.statistics**2).mean().reindex(read.index[read > 0]).round(6)
        return list(
            dict.fromkeys([*likeliest, *self.gross_errors, *misfit.sort_values(ascending=False, kind="stable").index])
        )

    def _by_period_and_tag(self) -> pd.DataFrame:
        means = self._means
        columns = {name: self._meters(name).to_numpy().ravel() for name in METER_COLUMNS}
        status = [np.full(means.shape[1], "failed") if period.error else period.status for period in self._records]
        return pd.DataFrame(
            {"reading": means.to_numpy().ravel(), **columns, "status": np.concatenate(status)},
            pd.MultiIndex.from_product([means.index, means.columns], names=["period", "tag"]),
        )

    def _title(self) -> str:
        return "Reconciliation of plant history"

    def _facts(self) -> dict[str, Any]:
        suspects = listing(self.suspects.query("verdict == 'meter'").index, 3) or "none"
        facts = {"suspect meters": suspects, "steady periods": len(self._records), "rows": len(self.data.table)}
        if doubted := listing(self.suspects.query("verdict == 'meter or model'").index, 3):
            facts = {"meter or model at fault": doubted, **facts}
        if failed := sum(bool(period.error) for period in self._records):
            facts["failed"] = failed
        return facts

    def _table(self) -> pd.DataFrame:
        return self.table.drop(columns=["end", "reason"], errors="ignore")


def reworded(history: HistoryResult, wording: Callable[[str], str], notes: list[Notice]) -> HistoryResult:
    """The same result with more warnings, and all of them in other words."""
    other = copy(history)
    state = other.__dict__
    state.update(_wording=wording, _notes=[*state["_notes"], *notes])
    return other
