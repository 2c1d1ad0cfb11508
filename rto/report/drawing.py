"""Draw a chart with Matplotlib. This module is slow to import, so it is imported only to draw."""

from __future__ import annotations

import io
import math
import sys
from dataclasses import dataclass, replace
from itertools import cycle
from textwrap import shorten
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from matplotlib.tri import Triangulation

from rto.model.labels import Labels
from rto.report import charts
from rto.report.charts import Axis, Chart, Mark, Panel
from rto.report.tables import titled

_DPI = 150
_WIDTH = 10  # Inches.
_DASHES = ("--", ":", "-.", (0, (8, 2)))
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
    "legend.frameon": False,
    "date.converter": "concise",
    "agg.path.chunksize": 10_000,
}


def png(chart: Chart, labels: Labels) -> bytes:
    figure = draw(chart, labels, Figure(dpi=_DPI))
    FigureCanvasAgg(figure)
    # Left to `savefig`, laying out would cost one more drawing of the whole figure.
    with mpl.rc_context(_STYLE):
        ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    return _as_png(figure)


def pyplot_figure(chart: Chart, labels: Labels) -> Figure:
    """The chart as a figure that `plt.show()` shows, and that a notebook shows once."""
    import matplotlib.pyplot as plt

    # Outside our style: a first figure loads the backend, whose settings must outlive this call.
    figure = plt.figure(FigureClass=_NotebookFigure if "inline" in plt.get_backend() else Figure)
    return draw(chart, labels, figure)


class _NotebookFigure(Figure):
    def _ipython_display_(self) -> None:
        """A notebook shows a cell's value, and then every open figure. Closing this one keeps it from coming twice."""
        import matplotlib.pyplot as plt

        plt.close(self)
        sys.modules["IPython.display"].display_png(_as_png(self, dpi=100), raw=True)


def _as_png(figure: Figure, dpi: int = _DPI) -> bytes:
    image = io.BytesIO()
    with mpl.rc_context(_STYLE):
        figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()


def draw(chart: Chart, labels: Labels, figure: Figure) -> Figure:
    """Fill an empty figure."""
    count = len(chart.panels)
    columns = min(chart.columns, count)
    rows = math.ceil(count / columns)
    with mpl.rc_context(_STYLE):
        figure.set_size_inches(_WIDTH, rows * chart.height)
        figure.set_layout_engine("constrained")
        grid = list(figure.subplots(rows, columns, squeeze=False, sharex=chart.share_x, sharey=chart.share_y).flat)
        used, spare = grid[:count], grid[count:]
        for axes, panel in zip(used, chart.panels, strict=True):
            _draw_panel(axes, _labelled(panel, labels, 120 // columns))
        for axes in spare:
            axes.set_visible(False)
        if chart.share_x:
            _label_only_the_foot(used, columns)
        _add_legend(used)
    return figure


def _labelled(panel: Panel, labels: Labels, width: int) -> Panel:
    """The panel with descriptions and units, as far as they fit in this many characters."""

    def fitted(name: str) -> str:
        return full if len(full := titled(name, labels)) <= width else titled(name, labels, described=False)

    def labelled(axis: Axis) -> Axis:
        if axis.money and labels.objective_units:
            return replace(axis, label=f"{axis.label} ({labels.objective_units})".strip())
        return axis if axis.categories is not None else replace(axis, label=fitted(axis.label))

    title = fitted(panel.title)
    if panel.y.has_own_units:
        title = title.removesuffix(f" ({labels[panel.title].units})")
    return replace(panel, x=labelled(panel.x), y=labelled(panel.y), title=title)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for mark in panel.marks:
        _draw_mark(axes, mark)
    axes.set(title=panel.title, xlabel=panel.x.label, ylabel=panel.y.label)
    _set_axis(axes, "x", panel.x)
    _set_axis(axes, "y", panel.y)


def _set_axis(axes: Axes, side: str, axis: Axis) -> None:
    ticks = axes.xaxis if side == "x" else axes.yaxis
    limits = axis.limits
    if axis.log:
        axes.set(**{f"{side}scale": "log"})
        ticks.set_major_formatter("{x:g}")
        ticks.set_minor_formatter("")
    if axis.whole:
        ticks.set_major_locator(MaxNLocator("auto", integer=True))
    if axis.categories is not None:
        count = len(axis.categories)
        ticks.set_ticks(range(count), list(axis.categories))
        ticks.grid(False)
        limits = (-0.5, count - 0.5) if side == "x" else (count - 0.4, -0.6)
    if limits is not None:
        axes.set(**{f"{side}lim": limits})


def _label_only_the_foot(panels: list[Axes], columns: int) -> None:
    for axes in panels[:-columns]:
        axes.set_xlabel("")
    for axes in panels[-columns:]:
        axes.tick_params(labelbottom=True)


def _add_legend(panels: list[Axes]) -> None:
    """One legend for all panels, where it covers no data."""
    handles: dict[str, Any] = {}
    for axes in panels:
        drawn, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, drawn, strict=True))
    if not handles:
        return
    names = [shorten(name, 70, placeholder="…") if " " in name else name for name in handles]
    columns = max(1, min(len(names), 130 // (max(map(len, names)) + 8)))
    if len(panels) == 1:
        # The gap is in inches. As a share of the panel it would change during layout, and push the legend off the page.
        below = panels[0].transAxes + ScaledTranslation(0, -0.45, panels[0].figure.dpi_scale_trans)
        panels[0].legend(
            handles.values(), names, loc="upper left", bbox_to_anchor=(0, 0), bbox_transform=below, ncols=columns
        )
    else:
        panels[0].figure.legend(handles.values(), names, loc="outside upper right", ncols=columns)


def _draw_mark(axes: Axes, mark: Mark) -> None:
    style: dict[str, Any] = {"label": mark.label or None, "color": mark.color}
    match mark:
        case charts.Line(x, y):
            style["linestyle"] = "--" if mark.dashed else "-"
            style["drawstyle"] = "steps-post" if mark.steps else "default"
            axes.plot(x, y, marker="." if mark.dotted else "", linewidth=mark.width, **style)
        case charts.Points(x, y):
            style |= {"markersize": mark.size, "markerfacecolor": "white" if mark.hollow else mark.color}
            if mark.x_error is None and mark.y_error is None:
                axes.plot(x, y, mark.shape, **style)
            else:
                axes.errorbar(x, y, mark.y_error, mark.x_error, mark.shape, elinewidth=1, **style)
        case charts.Bars(lengths):
            rows = np.arange(len(lengths)) + mark.offset
            style["color"] = mark.color if mark.colors is None else mark.colors
            axes.barh(rows, lengths, mark.thickness, mark.starts, xerr=mark.errors, error_kw={"linewidth": 1}, **style)
        case charts.Band():
            _draw_band(axes, mark, style)
        case charts.Segments(y, starts, ends):
            axes.hlines(y, starts, ends, linewidth=2, zorder=3, **style)
        case charts.Level(value, axis):
            (axes.axhline if axis == "y" else axes.axvline)(value, linestyle="--", linewidth=1.1, **style)
        case charts.Shading(starts, ends, "x"):
            spans = [(start, end - start) for start, end in zip(starts, ends, strict=True)]
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), alpha=0.18, linewidth=0, **style)
        case charts.Shading(starts, ends):
            for start, end in zip(starts, ends, strict=True):
                axes.axhspan(start, end, alpha=0.18, linewidth=0, zorder=0, **style)
        case charts.Events(x, shape):
            axes.plot(x, np.full(len(x), 0.03), shape, markersize=7, transform=axes.get_xaxis_transform(), **style)
        case charts.Note(x, y, words):
            axes.annotate(words, (x, y), (4, 0), textcoords="offset points", va="center", color=mark.color)
        case charts.Surface():
            _draw_surface(axes, mark)
        case charts.Regions():
            _draw_regions(axes, mark)
        case charts.Outline(x, y, inside, pattern):
            if mesh := _mesh(x, y, inside):
                dashes = _DASHES[pattern % len(_DASHES)]
                mesh.contours(axes, filled=False, levels=[0.5], colors=mark.color, linestyles=[dashes])
                axes.plot([], [], linestyle=dashes, **style)


def _draw_band(axes: Axes, band: charts.Band, style: dict[str, Any]) -> None:
    x, low, high = np.asarray(band.x), pd.Series(np.asarray(band.low)), pd.Series(np.asarray(band.high))
    known = low.notna()
    lone = known & ~known.shift(1, fill_value=False) & ~known.shift(-1, fill_value=False)
    has_view, (bottom, top) = axes.has_data(), axes.get_ylim()
    axes.fill_between(x, low, high, step="post", alpha=0.35, linewidth=0, **style)
    if lone.any():
        axes.vlines(x[lone], low[lone], high[lone], linewidth=3, alpha=0.6, **style)
    # Wild intervals must not flatten the lines that are already there.
    if has_view and known.any():
        usual = (high - low).median()
        axes.set_ylim(np.clip(low.min(), bottom - usual, bottom), np.clip(high.max(), top, top + usual))


def _draw_surface(axes: Axes, surface: charts.Surface) -> None:
    z, mesh = pd.Series(np.asarray(surface.z)), _mesh(surface.x, surface.y, surface.z)
    if mesh and z.nunique() > 1:
        filled = mesh.contours(axes, filled=True, levels=_levels(z))
    else:
        filled = axes.scatter(surface.x, surface.y, c=z, s=12)
    axes.figure.colorbar(filled, ax=axes)
    axes.grid(False)


def _draw_regions(axes: Axes, regions: charts.Regions) -> None:
    x, y = np.asarray(regions.x, dtype=float), np.asarray(regions.y, dtype=float)
    codes, names = pd.factorize(np.asarray(regions.names), sort=True)
    colors = [to_rgba(color, 0.75) for color, _ in zip(cycle(charts.PALETTE), names)]
    across, up = np.unique(x), np.unique(y)
    if len(across) * len(up) == len(codes) and min(len(across), len(up)) > 1:
        tiles = codes[np.lexsort((x, y))].reshape(len(up), -1)
        axes.pcolormesh(across, up, tiles, cmap=ListedColormap(colors), vmin=-0.5, vmax=len(names) - 0.5)
    else:
        axes.scatter(x, y, c=[colors[code] for code in codes], s=22 if len(codes) < 2000 else 4, linewidths=0)
    for name, color in zip(names, colors, strict=True):
        axes.plot([], [], "s", markersize=9, color=color, label=name)
    axes.grid(False)


def _levels(values: pd.Series) -> np.ndarray:
    """Round contour levels. Matplotlib's own can stop a rounding error short of a plateau, and leave it blank."""
    levels = np.array(MaxNLocator(15).tick_values(values.min(), values.max()))
    levels[0], levels[-1] = min(levels[0], values.min()), max(levels[-1], values.max())
    return levels


@dataclass(frozen=True)
class _Mesh:
    """Values on a grid or on triangles, as the arguments of Matplotlib's contour functions."""

    arguments: tuple[Any, ...]
    triangular: bool

    def contours(self, axes: Axes, filled: bool, **style: Any) -> Any:
        if self.triangular:
            return (axes.tricontourf if filled else axes.tricontour)(*self.arguments, **style)
        return (axes.contourf if filled else axes.contour)(*self.arguments, **style)


def _mesh(x: charts.Values, y: charts.Values, z: charts.Values) -> _Mesh | None:
    """None if the points with values span no area."""
    x, y, z = (np.asarray(values, dtype=float) for values in (x, y, z))
    across, up = np.unique(x), np.unique(y)
    if min(len(across), len(up)) < 2:
        return None
    if len(across) * len(up) == len(z):
        return _Mesh((across, up, z[np.lexsort((x, y))].reshape(len(up), -1)), triangular=False)
    try:
        # Triangles are chosen on the unit square, since the inputs' scales can differ by many powers of ten.
        triangles = Triangulation((x - across[0]) / np.ptp(across), (y - up[0]) / np.ptp(up)).triangles
    except (RuntimeError, ValueError):
        return None
    gaps = np.isnan(z)[triangles].any(axis=1)
    if gaps.all():
        return None
    return _Mesh((Triangulation(x, y, triangles, gaps), np.nan_to_num(z, nan=float(np.nanmean(z)))), triangular=True)
