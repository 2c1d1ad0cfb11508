"""Published figures beside ours, each with a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Row:
    """Args:
    quantity: what is compared.
    published, ours: numbers, or words. Ours is None if we have no such figure.
    tolerance: the relative gap within which they agree. None marks a figure that cannot be reproduced.
    note: why they differ, or why the figure cannot be reproduced.
    error: the standard error of a simulated figure of ours. Two of these widen the tolerance.
    """

    quantity: str
    published: float | str
    ours: float | str | None
    tolerance: float | None = None
    note: str = ""
    error: float = 0.0

    @property
    def agrees(self) -> bool:
        if self.tolerance is None or self.ours is None:
            return False
        if isinstance(self.published, str) or isinstance(self.ours, str):
            return self.published == self.ours
        return abs(self.ours - self.published) <= self.tolerance * abs(self.published) + 2 * self.error

    @property
    def unexplained(self) -> bool:
        """Whether the figures differ, and nothing says why."""
        return self.tolerance is not None and not self.agrees and not self.note

    @property
    def verdict(self) -> str:
        if self.agrees and not replace(self, error=0.0).agrees:
            return "agrees within sampling error"
        if self.agrees:
            return f"agrees within {100 * self.tolerance:g} %" if self.tolerance else "agrees"
        word = "not reproducible" if self.tolerance is None else "**differs**" if self.unexplained else "differs"
        return f"{word}: {self.note}" if self.note else word

    @property
    def gap(self) -> str:
        if isinstance(self.published, str) or not isinstance(self.ours, int | float) or not self.published:
            return ""
        return f"{100 * (self.ours / self.published - 1):+.2f} %" if math.isfinite(self.ours) else ""


@dataclass(frozen=True)
class Table:
    title: str
    rows: Sequence[Row]
    remark: str = ""

    def markdown(self) -> str:
        lines = [f"### {self.title}", "", *([self.remark, ""] if self.remark else [])]
        lines += ["| Quantity | Published | Ours | Gap | Verdict |", "|---|--:|--:|--:|---|"]
        for row in self.rows:
            ours = _text(row.ours) if not row.error else f"{row.ours:.4g} ± {float(f'{row.error:.2g}'):g}"
            lines.append(f"| {row.quantity} | {_text(row.published)} | {ours} | {row.gap} | {row.verdict} |")
        return "\n".join(lines)


def _text(value: float | str | None) -> str:
    return "" if value is None else value if isinstance(value, str) else f"{value:.6g}"
