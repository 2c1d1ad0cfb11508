"""A report page: headline figures, tables and plots in one file that needs no network."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from rto.report.files import PathLike, write_text
from rto.report.result import text

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b", "#000000")
_MOST_ROWS = 200
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Tags and units may hold dollar signs.
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e8eb",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "date.converter": "concise",
    "agg.path.chunksize": 10_000,
}


class Page:
    """Add parts in reading order, then `save`. All text is escaped."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._parts: list[tuple[str, Any]] = []

    def section(self, heading: str, explanation: str = "") -> None:
        self._parts.append(("heading", heading))
        if explanation:
            self.paragraph(explanation)

    def paragraph(self, words: str) -> None:
        self._parts.append(("paragraph", words))

    def facts(self, facts: Mapping[str, Any]) -> None:
        """Headline figures, by label."""
        self._parts.append(("facts", {label: text(value) for label, value in facts.items()}))

    def warnings(self, warnings: Iterable[str]) -> None:
        self._parts += [("warning", warning) for warning in warnings]

    def table(self, table: pd.DataFrame) -> None:
        """A table, cut short if it is long. The index is shown unless it only counts the rows."""
        labelled = not isinstance(table.index, pd.RangeIndex) or table.index.name is not None
        shown = table.head(_MOST_ROWS)
        if labelled:
            shown = shown.reset_index(names=[name or " " for name in shown.index.names], allow_duplicates=True)
        columns = [(str(name), dtype.kind in "iuf") for name, dtype in shown.dtypes.items()]
        rows = [["" if _is_missing(cell) else text(cell) for cell in row] for row in shown.itertuples(index=False)]
        self._parts.append(("table", (columns, rows)))
        if len(table) > _MOST_ROWS:
            self.paragraph(f"The first {_MOST_ROWS} of {len(table):,} rows are shown.")

    @contextmanager
    def plot(self, caption: str, rows: int = 1, columns: int = 1, height: float = 2.6, **shared: Any) -> Iterator[Any]:
        """Yields a flat array of Matplotlib axes to draw on, each `height` inches tall. `shared` goes to `subplots`."""
        import matplotlib as mpl
        from matplotlib.figure import Figure
        from matplotlib.rcsetup import cycler

        with mpl.rc_context({**_STYLE, "axes.prop_cycle": cycler(color=COLORS)}):
            figure = Figure(figsize=(10, rows * height), layout="constrained")
            yield figure.subplots(rows, columns, squeeze=False, **shared).ravel()
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=150)
        self._parts.append(("plot", (caption, base64.b64encode(image.getvalue()).decode())))

    def html(self) -> str:
        from jinja2 import Environment

        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
        return template.render(
            title=self._title, subtitle=self._subtitle, parts=self._parts, version=version("pyomo-rto")
        )

    def save(self, path: PathLike) -> Path:
        write_text(self.html(), path)
        return Path(path)


def _is_missing(cell: Any) -> bool:
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))
