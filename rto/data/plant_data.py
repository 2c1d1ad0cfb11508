"""Readings by tag, with an account of those that could not be used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from unicodedata import normalize

import pandas as pd

from solvers.errors import listing


@dataclass(frozen=True, eq=False, repr=False)
class PlantData:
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
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        index = self.table.index
        span = f", {index[0]} to {index[-1]}" if isinstance(index, pd.DatetimeIndex) and len(index) else ""
        summary = pd.concat([self.table.count().rename("readings"), self.bad], axis=1).to_string(max_rows=20)
        title = f"Plant data: {len(index)} rows, {self.table.shape[1]} tags{span}"
        return "\n".join([title, summary, *(f"Warning: {warning}" for warning in self.warnings)])


def count_table(bad: Mapping[str, Counter[str]]) -> pd.DataFrame:
    """Counts by tag and reason, without the reasons that never apply."""
    reasons = sorted({reason for counts in bad.values() for reason in +counts})
    rows = [[counts[reason] for reason in reasons] for counts in bad.values()]
    return pd.DataFrame(rows, index=list(bad), columns=reasons, dtype=int)


def count_warnings(bad: pd.DataFrame, advice: Mapping[str, str]) -> list[str]:
    """A warning for each reason in a count table."""
    warnings = []
    for reason, counts in bad.items():
        tags = listing(f"{tag} ({count})" for tag, count in counts.nlargest(len(counts)).items() if count)
        warnings.append(f"Readings made missing, {reason}: {tags}. {advice.get(reason, '')}".strip())
    return warnings


def fold(name: object) -> str:
    """A name without the differences of case and spacing that exports introduce."""
    return " ".join(normalize("NFKC", str(name)).split()).casefold()
