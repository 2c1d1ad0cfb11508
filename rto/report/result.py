"""The habits that all results share: they cannot change, they print briefly, and they convert to plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from html import escape
from textwrap import fill
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from rto.model.labels import Labels
from rto.model.pickling import Portable
from rto.report.tables import Headings, Layout, as_plain_text, laid_out
from rto.report.text import text
from solvers.errors import Notice

_MOST_ROWS = 30
_WIDTH = 110  # Of a printed line.


class Result(Portable):
    """Subclasses fill `__dict__` when built, and make pandas objects afresh on each read."""

    # The attributes that `to_dict` holds, besides `warnings`.
    _fields: ClassVar[tuple[str, ...]] = ()
    _headings: ClassVar[Headings] = {}
    _warnings: Sequence[str] = ()  # Those that were known when it was built.

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words. Each has a `kind` for code to test."""
        return [as_notice(warning) for warning in self._warnings]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for JSON, by attribute name. A number that is not finite becomes None."""
        return {name: plain(self._field(name)) for name in (*self._fields, "warnings")}

    def _field(self, name: str) -> Any:
        return getattr(self, name)

    def _title(self) -> str:
        return type(self).__name__.removesuffix("Result")

    def _labels(self) -> Labels:
        return Labels()

    def _answer(self) -> str:
        """What was found, in a sentence or two."""
        return ""

    def _facts(self) -> Mapping[str, Any]:
        """The headline figures, by label."""
        return {}

    def _table(self) -> pd.DataFrame | None:
        """The one table to show with them."""
        return None

    def _caption(self) -> str:
        """What to say under the table, if it is only a part."""
        return ""

    def _more_text(self) -> list[str]:
        """Paragraphs to print after the table."""
        return []

    def _as_text(self, table: pd.DataFrame) -> str:
        return as_plain_text(laid_out(table.head(_MOST_ROWS), self._headings, self._labels()))

    def _shown(self) -> tuple[Layout | None, str]:
        """The first rows of the table, and what to say under them."""
        table = self._table()
        if table is None or not len(table):
            return None, ""
        cut = f"The first {_MOST_ROWS} of {len(table):,} rows." if len(table) > _MOST_ROWS else ""
        return laid_out(table.head(_MOST_ROWS), self._headings, self._labels()), self._caption() or cut

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A result cannot be changed.")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()  # Nothing in it changes.

    def __repr__(self) -> str:
        facts, (table, caption) = self._facts(), self._shown()
        width = max(map(len, facts), default=0)
        lines = [self._title(), *filter(None, [fill(self._answer(), _WIDTH)])]
        lines += [f"  {label:<{width}}  {text(value)}" for label, value in facts.items()]
        if table:
            lines += ["", as_plain_text(table), *filter(None, [caption])]
        lines += [f"\n{paragraph}" for paragraph in self._more_text()]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        table, caption = self._shown()
        facts = [_html_row("td", pair) for pair in self._facts().items()]
        rows = [_html_row("th", table.headings), *(_html_row("td", row) for row in table.text_rows())] if table else []
        tables = "".join(f"<table>{''.join(part)}</table>" for part in (facts, rows) if part)
        answer, caption = (f"<p>{escape(words)}</p>" if words else "" for words in (self._answer(), caption))
        warnings = "".join(f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in self.warnings)
        return f"<div><p><strong>{escape(self._title())}</strong></p>{answer}{tables}{caption}{warnings}</div>"


def _html_row(tag: str, cells: Sequence[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text(cell))}</{tag}>" for cell in cells) + "</tr>"


def fields_of(result: Result) -> dict[str, Any]:
    """What `to_dict` holds, before it is made plain."""
    return {name: result._field(name) for name in result._fields}  # noqa: SLF001  The one way in.


def as_notice(warning: str) -> Notice:
    """A warning with a kind. One from a user's own stage or plant may be plain text."""
    return warning if isinstance(warning, Notice) else Notice("other", warning)


def plain(value: Any) -> Any:
    """Data that JSON can hold. A table becomes its rows: by label, or as a list if it has no labels."""
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, pd.DataFrame):
        rows = [plain(row) for row in value.to_dict("records")] or [{} for _ in value.index]
        unlabelled = isinstance(value.index, pd.RangeIndex) and value.index.name is None
        return rows if unlabelled else dict(zip(map(str, value.index), rows, strict=True))
    if isinstance(value, pd.Series | Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
