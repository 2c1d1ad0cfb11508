"""A report as plain data: what a result has to say, in reading order, with nothing of how it is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rto.report.charts import Chart


@dataclass(frozen=True)
class Section:
    """A heading, which opens the parts that follow it."""

    heading: str
    explanation: str = ""


@dataclass(frozen=True)
class Paragraph:
    words: str


@dataclass(frozen=True)
class Facts:
    """Headline figures, by label."""

    figures: Mapping[str, Any]


@dataclass(frozen=True)
class Warnings:
    warnings: Sequence[str]


@dataclass(frozen=True, eq=False)
class Table:
    """Its index is shown unless it only counts the rows."""

    rows: pd.DataFrame


Part = Section | Paragraph | Facts | Warnings | Table | Chart


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    parts: Sequence[Part]
