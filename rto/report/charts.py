"""A chart as plain data: panels of marks. `rto.report.drawing` turns it into a figure."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b", "#000000")
BLUE, RED, GREEN, PINK, AMBER, SKY, GREY, BLACK = PALETTE

MOST_PANELS = 12
_LONGEST_NAME = 40

# Numbers or times, in a list, an array, an Index or a Series.
Values = Any


@dataclass(frozen=True, kw_only=True)
class Mark:
    label: str = ""  # Its entry in the legend, if it has one.
    color: str = BLUE


@dataclass(frozen=True)
class Line(Mark):
    x: Values
    y: Values
    _: KW_ONLY
    steps: bool = False  # Each value holds until the next.
    dashed: bool = False
    dotted: bool = False  # With a dot at each point.
    width: float = 1.3


@dataclass(frozen=True)
class Points(Mark):
    x: Values
    y: Values
    _: KW_ONLY
    shape: str = "o"  # One of Matplotlib's markers.
    size: float = 6
    hollow: bool = False
    x_error: Values = None
    y_error: Values = None


@dataclass(frozen=True)
class Bars(Mark):
    """Horizontal bars, one for each category of the vertical axis."""

    lengths: Values
    _: KW_ONLY
    starts: Values = 0.0
    errors: Values = None
    colors: Sequence[str] | None = None  # One for each bar, in place of `color`.
    thickness: float = 0.65
    offset: float = 0.0


@dataclass(frozen=True)
class Band(Mark):
    """The area between two lines of steps. An interval on its own is drawn as a stroke."""

    x: Values
    low: Values
    high: Values


@dataclass(frozen=True)
class Segments(Mark):
    """Level lines, each from its start to its end."""

    y: Values
    starts: Values
    ends: Values


@dataclass(frozen=True)
class Level(Mark):
    """A dashed line right across the panel, at this value of one axis."""

    value: float
    axis: str = "y"


@dataclass(frozen=True)
class Shading(Mark):
    """Pale stripes right across the panel, each from its start to its end on one axis."""

    starts: Values
    ends: Values
    axis: str = "x"


@dataclass(frozen=True)
class Events(Mark):
    """Ticks along the foot of the panel."""

    x: Values
    shape: str = "|"


@dataclass(frozen=True)
class Note(Mark):
    x: float
    y: float
    words: str


@dataclass(frozen=True)
class Surface(Mark):
    """Filled contours of z, with gaps where it is missing. The points need not lie on a grid."""

    x: Values
    y: Values
    z: Values


@dataclass(frozen=True)
class Outline(Mark):
    """The border of the region in which `inside`, a share from 0 to 1, is over a half."""

    x: Values
    y: Values
    inside: Values
    pattern: int = 0  # Outlines with different patterns get different dashes.


@dataclass(frozen=True)
class Regions(Mark):
    """A map: each point is coloured by the name that it has. Points on a grid become tiles."""

    x: Values
    y: Values
    names: Values


@dataclass(frozen=True)
class Axis:
    """A label that is one of the model's names gets its description and units, as does a panel's title."""

    label: str = ""
    _: KW_ONLY
    money: bool = False  # In the objective's units.
    has_own_units: bool = False  # Not those of the quantity in the panel's title.
    log: bool = False
    whole: bool = False  # Ticks at whole numbers only.
    categories: Sequence[str] | None = None  # Names for the positions 0, 1, 2 and so on.
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Panel:
    marks: Sequence[Mark]
    x: Axis = Axis()
    y: Axis = Axis()
    title: str = ""


@dataclass(frozen=True)
class Chart:
    caption: str
    panels: Sequence[Panel]
    _: KW_ONLY
    columns: int = 1
    height: float = 2.6  # Of each row of panels, in inches.
    share_x: bool = False
    share_y: bool = False


def categories(names: Iterable[Any], label: str = "") -> Axis:
    """The vertical axis of a bar chart, with the first name at the top."""
    half = _LONGEST_NAME // 2 - 2
    shortened = [name if len(name) < _LONGEST_NAME else f"{name[:half]}…{name[-half:]}" for name in map(str, names)]
    return Axis(label, categories=shortened)


LOST_PROFIT = Axis("lost profit", money=True)


def bar_chart(caption: str, *panels: Panel, bars_per_row: int = 1) -> Chart:
    """Panels of bars side by side, tall enough for their categories."""
    rows = max(len(panel.y.categories or ()) for panel in panels)
    same_rows = all(panel.y == panels[0].y for panel in panels)
    height = max(2.2, 1.1 + 0.26 * rows * bars_per_row)
    return Chart(caption, panels, columns=len(panels), height=height, share_y=same_rows)


def stacked(parts: Iterable[tuple[Values, str, str]]) -> list[Bars]:
    """Bars end to end, from each part's lengths, label and colour. Parts that are all zero are left out."""
    bars, starts = [], 0.0
    for lengths, label, color in parts:
        if lengths.any():
            bars.append(Bars(lengths, starts=starts, label=label, color=color))
            starts = starts + lengths
    return bars


def trend_chart(caption: str, panels: Sequence[Panel], total: int) -> Chart:
    """Panels against one time axis. They are the first of `total`, which may be too many to show."""
    if total > len(panels):
        caption += f" The first {len(panels)} of {total} are shown."
    columns = 1 if len(panels) < 4 else 2
    return Chart(caption, panels, columns=columns, height=2.1 if len(panels) > 1 else 2.8, share_x=True)
