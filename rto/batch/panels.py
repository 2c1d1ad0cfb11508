"""An output of a sweep as a panel of lines, or of contours."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from rto.batch.study import FAILED
from rto.report.charts import BLACK, PALETTE, RED, Axis, Events, Line, Mark, Outline, Panel, Points, Regions, Surface
from rto.report.text import text

_MOST_DOTS = 5000
_MOST_OUTLINES = 4
_MOST_CATEGORIES = 30
# Numbers in these columns are labels, not amounts.
_LABELS = ("seed", "design", "scenario")


def is_amount(table: pd.DataFrame, name: str) -> bool:
    return name not in _LABELS and table[name].dtype.kind in "iuf"


def default_axes(table: pd.DataFrame, varied: Sequence[str]) -> list[tuple[str, str | None]]:
    """The x, and for a contour plot the y, of each panel that it takes to show an output."""
    named = [name for name in varied if name != "seed"] or list(varied)
    if len(named) == 2 and all(is_amount(table, name) and table[name].nunique() > 3 for name in named):
        return [(named[0], named[1])]
    x = max(named, key=lambda name: (is_amount(table, name), table[name].nunique()))
    return [(x, None)] if _are_lines(table, x, varied) else [(name, None) for name in named]


def panel(table: pd.DataFrame, output: str, x: str, y: str | None, varied: Sequence[str]) -> Panel:
    return _lines(table, output, x, varied) if y is None else _contours(table, output, x, y)


def limit_map(table: pd.DataFrame, output: str, varied: Sequence[str]) -> Panel | None:
    """The points, coloured by the limits that are active at each. None if there are no amounts to place them by."""
    amounts = [name for name in varied if is_amount(table, name)]
    if not amounts:
        return None
    names = table.active.replace("", "none active").mask(table.status == FAILED, "failed")
    names = names.where(names.isin(names.value_counts().index[: len(PALETTE) - 1]), "other sets")
    # Of many inputs, show the two that say most about which limits are active.
    amounts.sort(key=lambda name: -_explained(table[name], names) if len(varied) > 2 else 0)
    x, y = amounts[0], amounts[1] if len(amounts) > 1 else output
    shown = table[[x, y]].notna().all(axis=1)
    return Panel([Regions(table[x][shown], table[y][shown], names[shown])], Axis(x), Axis(y), title="active limits")


def _explained(values: pd.Series, groups: pd.Series) -> float:
    """The share of the variance that lies between the groups."""
    return float(values.groupby(groups).transform("mean").var() / (values.var() or 1))


def _lines(table: pd.DataFrame, output: str, x: str, varied: Sequence[str]) -> Panel:
    """A line for each setting of the other inputs if those are few, or else a dot a point. Seeds are averaged."""
    others, amount = _others(varied, x), is_amount(table, x)
    codes, labels = pd.factorize(table[x], use_na_sentinel=False)
    position = table[x].astype(float) if amount else pd.Series(codes, table.index)
    marks: list[Mark] = []
    if _are_lines(table, x, varied):
        groups = table.groupby(others, sort=False, dropna=False) if others else [((), table)]
        for (key, group), color in zip(groups, PALETTE, strict=False):
            means = group[output].groupby(position[group.index]).mean()
            label = ", ".join(f"{name} = {text(value)}" for name, value in zip(others, key, strict=True))
            if amount:
                marks.append(Line(means.index, means, dotted=len(means) <= 40, label=label, color=color))
            else:
                marks.append(Points(means.index, means, label=label, color=color))
    else:
        dots = _thinned(table)
        marks.append(Points(position[dots.index], dots[output], shape=".", size=3))
    if len(failed := position[table.status == FAILED].unique()[:_MOST_DOTS]):
        marks.append(Events(failed, "x", color=RED, label="failed"))
    named = not amount and len(labels) <= _MOST_CATEGORIES
    return Panel(marks, Axis(x, categories=list(map(text, labels)) if named else None), title=output)


def _contours(table: pd.DataFrame, output: str, x: str, y: str) -> Panel:
    """An output over two inputs, averaged over any others, with an outline where each limit becomes active."""
    limits = [name for name in table.active.str.split(", ").explode().value_counts().index if name]
    solved = table.status != FAILED
    listed = ", " + table.active + ", "
    active = {i: listed.str.contains(f", {name}, ", regex=False) for i, name in enumerate(limits)}
    layers = pd.DataFrame(active, table.index).assign(z=table[output]).astype(float).where(solved, axis=0)
    means = layers.groupby([table[x].rename("x"), table[y].rename("y")]).mean()
    across, up = means.index.get_level_values("x"), means.index.get_level_values("y")

    marks: list[Mark] = [Surface(across, up, means.z)]
    changing = [i for i in active if means[i].min() < 0.5 < means[i].max()]
    for pattern, i in enumerate(changing[:_MOST_OUTLINES]):
        marks.append(Outline(across, up, means[i], pattern, color=BLACK, label=f"{limits[i]} becomes active"))
    if len(failed := _thinned(table[~solved])):
        marks.append(Points(failed[x], failed[y], shape="x", size=4, color=RED, label="failed"))
    return Panel(marks, Axis(x), Axis(y), title=output)


def _others(varied: Sequence[str], x: str) -> list[str]:
    return [name for name in varied if name not in (x, "seed")]


def _are_lines(table: pd.DataFrame, x: str, varied: Sequence[str]) -> bool:
    others = _others(varied, x)
    return not others or len(table[others].drop_duplicates()) <= min(len(PALETTE), len(table) // 2)


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table.sample(_MOST_DOTS, random_state=0) if len(table) > _MOST_DOTS else table
