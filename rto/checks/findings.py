"""What the checks found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import pandas as pd

from rto.report.result import Result
from solvers.errors import Notice, listing

CHECKS = (
    "equations",
    "degrees-of-freedom",
    "singularity",
    "units",
    "initialization",
    "scaling",
    "optimization",
    "observability",
    "loop",
)
ERROR, CAUTION = "error", "caution"
_MOST_NAMES = 12


@dataclass(frozen=True)
class Finding:
    """One fault.

    Attributes:
        check: which check found it.
        severity: "error" if a study would fail or mislead, "caution" if it only deserves a look.
        problem: what is wrong.
        names: all the components concerned.
        advice: what to try next.
        where: "model" or "plant", or the design or scenario.
    """

    check: str
    severity: str
    problem: str
    names: tuple[str, ...]
    advice: str
    where: str = "model"

    def __str__(self) -> str:
        return f"{self.check} ({self.where}): {_statement(self)} {self.advice}"


def _statement(finding: Finding) -> str:
    return f"{finding.problem}: {listing(finding.names, _MOST_NAMES)}." if finding.names else finding.problem


class CheckResult(Result):
    """The report of `rto.check`."""

    _fields = ("passed", "status", "degrees_of_freedom", "findings")
    _findings: tuple[Finding, ...]
    _skipped: Mapping[str, str]
    _counts: Mapping[str, Mapping[str, int]]

    def __init__(
        self, findings: Sequence[Finding], skipped: Mapping[str, str], counts: Mapping[str, Mapping[str, int]]
    ) -> None:
        ordered = sorted(findings, key=lambda finding: (finding.severity != ERROR, CHECKS.index(finding.check)))
        self.__dict__.update(_findings=tuple(ordered), _skipped=skipped, _counts=counts)

    @property
    def findings(self) -> list[Finding]:
        """Errors, then cautions. Each has `check`, `severity`, `where`, `problem`, `names` and `advice`."""
        return list(self._findings)

    @property
    def passed(self) -> bool:
        """Whether there is no error. There may be cautions."""
        return all(finding.severity != ERROR for finding in self._findings)

    @property
    def status(self) -> pd.Series:
        """For each check: "passed", "caution", "error", or "skipped" and why."""
        worst = {finding.check: finding.severity for finding in reversed(self._findings)}
        skipped = {check: f"skipped: {reason}" for check, reason in self._skipped.items()}
        return pd.Series({check: worst.get(check) or skipped.get(check, "passed") for check in CHECKS})

    @property
    def degrees_of_freedom(self) -> pd.DataFrame:
        """A row for each problem: its `variables`, `equations` and `freedom`, and the `redundancy` of the readings."""
        columns = ["variables", "equations", "freedom", "redundancy"]
        return pd.DataFrame(list(self._counts.values()), list(self._counts), columns).astype("Int64")

    @property
    def warnings(self) -> list[Notice]:
        """Each finding, in a sentence or two. Its kind is the name of the check."""
        return [Notice(finding.check, str(finding)) for finding in self._findings]

    def _field(self, name: str) -> Any:
        return dict(self._counts) if name == "degrees_of_freedom" else getattr(self, name)

    def __repr__(self) -> str:
        width = max(map(len, CHECKS))
        parts = ["\n".join(["Checks", *(f"  {check:<{width}}  {status}" for check, status in self.status.items())])]
        if self._counts:
            parts.append(self.degrees_of_freedom.astype("string").fillna("").to_string())
        for finding in self._findings:
            heading = f"{finding.severity.capitalize()} in the {finding.where} ({finding.check})"
            parts.append("\n".join([heading, _wrapped(_statement(finding)), _wrapped(f"Try: {finding.advice}")]))
        errors = sum(finding.severity == ERROR for finding in self._findings)
        counts = f"{counted(errors, ERROR)}, {counted(len(self._findings) - errors, CAUTION)}"
        return "\n\n".join([*parts, f"{'Passed' if self.passed else 'Failed'}: {counts}."])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _wrapped(text: str) -> str:
    indent = "  "
    return fill(
        text, 110, initial_indent=indent, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
