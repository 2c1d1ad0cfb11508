"""A report as plain data: what a result has to say, in reading order, with nothing of how it is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rto.model.labels import Labels
from rto.report.charts import Chart
from rto.report.tables import Headings


@dataclass(frozen=True)
class Section:
    """A heading, which opens the parts that follow it."""

    heading: str
    explanation: str = ""


@dataclass(frozen=True)
class Paragraph:
    words: str


@dataclass(frozen=True)
class Warnings:
    warnings: Sequence[str]


@dataclass(frozen=True, eq=False)
class Table:
    """Its index is shown unless it only counts the rows."""

    rows: pd.DataFrame
    labels: Labels | None = None  # If not the report's own, as for readings in their sensors' units.


Part = Section | Paragraph | Warnings | Table | Chart


@dataclass(frozen=True)
class Summary:
    """What a report opens with."""

    answer: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)  # By label. The first is the headline figure.
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    parts: Sequence[Part]
    summary: Summary = field(default_factory=Summary)
    headings: Headings = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)
