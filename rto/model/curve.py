"""A table of points as a smooth function, for use in a flowsheet."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Expr_if
from pyomo.core.base.units_container import units
from pyomo.core.expr.numvalue import NumericValue

from rto.model.names import Component
from rto.model.spline import Piece, spline
from solvers.compile.piecewise import look_up
from solvers.errors import InputError

MOST_POINTS = 1000


class Curve:
    """A smooth curve through a table of points, such as a pump's efficiency against its flow.

    It rises where the points rise, never overshoots them, and bends the way that they do. Beyond the first and last
    points it goes on as a straight line, and a result that uses it there carries a warning.

    Call it on a Pyomo variable or expression to get an expression, or on numbers to get numbers.

    Args:
        x, y: the points, in any order.
        x_units: the Pyomo units of `x`, if they are not those of the argument.
        y_units: the Pyomo units of `y`, if it has any.
    """

    def __init__(self, x: Iterable[float], y: Iterable[float], *, x_units: Any = None, y_units: Any = None) -> None:
        self._x, self._y = _points(x, y)
        self._pieces, slopes = spline(self._x, self._y)
        self._end_slopes = float(slopes[0]), float(slopes[-1])
        for name, given in (("x_units", x_units), ("y_units", y_units)):
            if given is not None and not isinstance(given, NumericValue):
                raise InputError(f"{name} takes Pyomo units, such as pyo.units.kg / pyo.units.s; got {given!r}.")
        self._x_units, self._y_units = x_units, y_units

    def __call__(self, x: Any) -> Any:
        if isinstance(x, NumericValue):
            return self._expression(x)
        if hasattr(x, "is_indexed"):
            raise InputError(f"A curve takes one variable or expression, and {x} is indexed. Call it on each member.")
        return self._numbers(np.asarray(x, dtype=float))

    def __repr__(self) -> str:
        return f"Curve({len(self._x)} points, from x = {self._x[0]:g} to {self._x[-1]:g})"

    def _expression(self, argument: Component) -> Component:
        if self._x_units is not None:
            argument = units.convert(argument, self._x_units)
        if str(own_units := units.get_units(argument)) not in ("None", "dimensionless"):
            argument = argument / own_units
        first, last = self._x[[0, -1]].tolist()
        outside = Expr_if(argument <= first, self._line(argument, 0), self._line(argument, -1))
        value = look_up(argument, first, last, _chosen(self._pieces, argument), outside)
        return value if self._y_units is None else value * self._y_units

    def _numbers(self, x: np.ndarray) -> Any:
        first, last = self._x[[0, -1]]
        if (beyond := x[(x < first) | (x > last)]).size:
            warnings.warn(
                f"The curve is used at {beyond[0]:g}, outside its points ({first:g} to {last:g}).", stacklevel=3
            )
        values = np.where(x <= first, self._line(x, 0), self._line(x, -1))
        for piece, end in zip(self._pieces, self._x[1:], strict=True):
            inside = (piece.start <= x) & (x < end)
            values[inside] = piece(x[inside])
        return values if x.ndim else float(values)

    def _line(self, x: Any, end: int) -> Any:
        """The tangent at the first point (0) or the last (-1)."""
        return float(self._y[end]) + self._end_slopes[end] * (x - float(self._x[end]))


def _chosen(pieces: Sequence[Piece], argument: Component) -> Component:
    """The piece in which the argument lies. Bisection keeps the expression shallow."""
    if len(pieces) == 1:
        return pieces[0](argument)
    middle = len(pieces) // 2
    below, above = _chosen(pieces[:middle], argument), _chosen(pieces[middle:], argument)
    return Expr_if(argument <= pieces[middle].start, below, above)


def _points(x: Iterable[float], y: Iterable[float]) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order of x, each once."""
    xs, ys = _column("x", x), _column("y", y)
    if len(xs) != len(ys):
        raise InputError(f"A curve needs a y for each x; got {len(xs)} of x and {len(ys)} of y.")
    xs, ys = np.unique(np.column_stack([xs, ys]), axis=0).T
    if (twice := xs[1:][np.diff(xs) == 0]).size:
        raise InputError(f"The curve has two values at x = {twice[0]:g}. Keep one, or their mean.")
    if not 2 <= len(xs) <= MOST_POINTS:
        raise InputError(f"A curve takes from 2 to {MOST_POINTS:,} different points; got {len(xs):,}.")
    return xs, ys


def _column(name: str, given: Iterable[float]) -> np.ndarray:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"Give a curve's {name} as a list, an array or a column of numbers; got {given!r}.")
    numbers = []
    for position, entry in enumerate(given, 1):
        try:
            numbers.append(np.nan if isinstance(entry, str) else float(entry))
        except (TypeError, ValueError):
            numbers.append(np.nan)
        if not np.isfinite(numbers[-1]):
            raise InputError(f"Point {position} of the curve has {name} = {entry!r}. Give a number, or drop the point.")
    return np.array(numbers)
