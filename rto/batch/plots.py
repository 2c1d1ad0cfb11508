"""Line and contour plots of a sweep's table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.batch.study import FAILED
from rto.report.page import COLORS
from rto.report.result import text

_MOST_DOTS = 5000
_MOST_OUTLINES = 4
_DASHES = ("--", ":", "-.", (0, (8, 2)))
# Numbers in these columns are labels, not amounts.
_LABELS = ("seed", "design", "scenario")


def is_amount(table: pd.DataFrame, name: str) -> bool:
    return name not in _LABELS and table[name].dtype.kind in "iuf"


def default_axes(table: pd.DataFrame, varied: Sequence[str]) -> list[tuple[str, str | None]]:
    """The x, and for a contour plot the y, of each plot that it takes to show an output."""
    named = [name for name in varied if name != "seed"] or list(varied)
    if len(named) == 2 and all(is_amount(table, name) and table[name].nunique() > 3 for name in named):
        return [(named[0], named[1])]
    x = max(named, key=lambda name: (is_amount(table, name), table[name].nunique()))
    return [(x, None)] if _are_lines(table, x, varied) else [(name, None) for name in named]


def draw_lines(axes: Any, table: pd.DataFrame, output: str, x: str, varied: Sequence[str]) -> None:
    """A line for each setting of the other inputs if those are few, or else a dot a point. Seeds are averaged."""
    others, amount = _others(varied, x), is_amount(table, x)
    codes, labels = pd.factorize(table[x], use_na_sentinel=False)
    position = table[x].astype(float) if amount else pd.Series(codes, table.index)
    if _are_lines(table, x, varied):
        for key, group in table.groupby(others, sort=False, dropna=False) if others else [((), table)]:
            means = group[output].groupby(position[group.index]).mean()
            label = ", ".join(f"{name} = {text(value)}" for name, value in zip(others, key, strict=True))
            style = "o" if not amount else ".-" if len(means) <= 40 else "-"
            axes.plot(means.index, means.to_numpy(), style, label=label)
    else:
        dots = _thinned(table)
        axes.plot(position[dots.index], dots[output], ".", markersize=3, alpha=0.5)
    if len(failed := position[table.status == FAILED].unique()[:_MOST_DOTS]):
        bottom = axes.get_xaxis_transform()
        axes.plot(failed, np.full(len(failed), 0.03), "x", color=COLORS[1], transform=bottom, label="failed")
    if not amount and len(labels) <= 30:
        axes.set_xticks(range(len(labels)), list(map(text, labels)))
        axes.set_xlim(-0.5, len(labels) - 0.5)
    axes.set(xlabel=x, title=output)
    _legend(axes)


def draw_contours(axes: Any, table: pd.DataFrame, output: str, x: str, y: str) -> None:
    """An output over two inputs, averaged over any others, with an outline where each limit becomes active."""
    limits = [name for name in table.active.str.split(", ").explode().value_counts().index if name]
    solved = table.status != FAILED
    flags = {i: (", " + table.active + ", ").str.contains(f", {name}, ", regex=False) for i, name in enumerate(limits)}
    layers = pd.DataFrame(flags, table.index).assign(z=table[output]).astype(float).where(solved, axis=0)
    means = layers.groupby([table[x].rename("x"), table[y].rename("y")]).mean()
    surface = _surface(means)
    if surface and means.z.nunique() > 1:
        filled = surface(axes, means.z, True, levels=_levels(means.z))
    else:
        filled = axes.scatter(*(means.index.get_level_values(level) for level in "xy"), c=means.z, s=12)
    axes.figure.colorbar(filled, ax=axes)
    changing = [i for i in flags if means[i].min() < 0.5 < means[i].max()] if surface else []
    for i, dashes in zip(changing[:_MOST_OUTLINES], _DASHES, strict=False):
        surface(axes, means[i], False, levels=[0.5], colors="black", linestyles=[dashes])
        axes.plot([], [], color="black", linestyle=dashes, label=f"{limits[i]} becomes active")
    if len(failed := _thinned(table[~solved])):
        axes.plot(failed[x], failed[y], "x", color=COLORS[1], markersize=4, clip_on=False, label="failed")
    axes.set(xlabel=x, ylabel=y, title=output)
    axes.grid(False)
    _legend(axes, frameon=True)


def _levels(values: pd.Series) -> np.ndarray:
    """Round contour levels. Matplotlib's own can stop a rounding error short of a plateau, and leave it blank."""
    from matplotlib.ticker import MaxNLocator

    levels = np.array(MaxNLocator(15).tick_values(values.min(), values.max()))
    levels[0], levels[-1] = min(levels[0], values.min()), max(levels[-1], values.max())
    return levels


def _surface(means: pd.DataFrame) -> Any:
    """A function that draws contours of a column, leaving gaps at missing values; None if the points span no area."""
    from matplotlib.tri import Triangulation

    xs, ys = (means.index.get_level_values(level).to_numpy(float) for level in "xy")
    across, up = np.unique(xs), np.unique(ys)
    if min(len(across), len(up)) < 2:
        return None
    if len(across) * len(up) == len(means):
        return lambda axes, z, fill, **style: (axes.contourf if fill else axes.contour)(
            across, up, z.to_numpy().reshape(len(across), -1).T, **style
        )
    try:
        # Triangles are chosen on the unit square, since the inputs' scales can differ by many powers of ten.
        triangles = Triangulation((xs - across[0]) / np.ptp(across), (ys - up[0]) / np.ptp(up)).triangles
    except (RuntimeError, ValueError):
        return None
    gaps = means.z.isna().to_numpy()[triangles].any(axis=1)
    if gaps.all():
        return None
    mesh = Triangulation(xs, ys, triangles, gaps)
    return lambda axes, z, fill, **style: (axes.tricontourf if fill else axes.tricontour)(
        mesh, z.fillna(z.mean()).to_numpy(), **style
    )


def _others(varied: Sequence[str], x: str) -> list[str]:
    return [name for name in varied if name not in (x, "seed")]


def _are_lines(table: pd.DataFrame, x: str, varied: Sequence[str]) -> bool:
    others = _others(varied, x)
    return not others or len(table[others].drop_duplicates()) <= min(len(COLORS), len(table) // 2)


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table.sample(_MOST_DOTS, random_state=0) if len(table) > _MOST_DOTS else table


def _legend(axes: Any, **style: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, **style)
