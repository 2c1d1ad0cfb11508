"""Readings by tag, with an account of those that could not be used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from rto.data.signals import Recording, Signals
from rto.report.result import Result
from solvers.errors import Notice, listing


class PlantData(Result):
    """Plant readings as numbers.

    Attributes:
        table: a column a tag, NaN where missing. Indexed by time, or by row if the source has no time column.
        bad: how many readings were made missing, a row a tag and a column a reason.
        units: the units that the source states, by tag.
        warnings: what was dropped, merged or assumed.
    """

    table: pd.DataFrame
    bad: pd.DataFrame
    units: Mapping[str, str]
    _recording: Recording
    _fields = ("table", "bad", "units")

    def __init__(
        self,
        table: pd.DataFrame,
        bad: pd.DataFrame,
        units: Mapping[str, str],
        warnings: Iterable[Notice],
        recording: Recording,
    ) -> None:
        self.__dict__.update(table=table, bad=bad, units=units, _warnings=tuple(warnings), _recording=recording)

    def _title(self) -> str:
        return "Plant data"

    def _facts(self) -> dict[str, Any]:
        index = self.table.index
        is_timed = isinstance(index, pd.DatetimeIndex) and len(index)
        span = {"times": f"{index[0]} to {index[-1]}"} if is_timed else {}
        return {"rows": len(index), "tags": self.table.shape[1], **span}

    def _table(self) -> pd.DataFrame:
        summary = pd.DataFrame({"mean": self.table.mean(), "readings": self.table.count()})
        if self.units:
            summary.insert(1, "units", [self.units.get(tag, "") for tag in summary.index])
        return pd.concat([summary, self.bad.add_prefix("bad: ")], axis=1)


def signals_of(data: PlantData) -> Signals:
    """The readings tag by tag, with what is known of how they were recorded."""
    return Signals(data.table, data._recording)  # noqa: SLF001


def count_table(bad: Mapping[str, Counter[str]]) -> pd.DataFrame:
    """Counts by tag and reason, without the reasons that never apply."""
    reasons = sorted({reason for counts in bad.values() for reason in +counts})
    rows = [[counts[reason] for reason in reasons] for counts in bad.values()]
    return pd.DataFrame(rows, index=list(bad), columns=reasons, dtype=int)


def count_warnings(bad: pd.DataFrame, advice: Mapping[str, str]) -> list[Notice]:
    """A warning for each reason in a count table."""
    warnings = []
    for reason, counts in bad.items():
        tags = listing(f"{tag} ({count})" for tag, count in counts.nlargest(len(counts)).items() if count)
        words = f"Readings made missing, {reason}: {tags}. {advice.get(reason, '')}"
        warnings.append(Notice("bad-readings", words.strip()))
    return warnings
