"""A spline through given points, with two continuous derivatives, that keeps the points' shape.

Each point gets the slope and the curvature of the parabola through it and its neighbours. The slope is then limited
to three times the smaller secant beside it, and to zero at a peak or a trough (Hyman 1983).

Between two points the spline is a polynomial of degree n in Bernstein form. Such a polynomial rises wherever its
control polygon rises, and is convex wherever that is. The slopes and curvatures at the ends fix the polygon's first two
and last two legs, and the legs between them lie on one straight line. As n grows, that line tends to the secant, so
some degree gives the polygon the shape of the points. We take the lowest (after Costantini 1986).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

_DEGREES = range(5, 33)
_STEEPEST = 3.0  # Times a secant.
_SHARPEST = 8.0  # Times a slope over a width. With these two limits, every degree from 14 keeps a piece monotone.


@dataclass(frozen=True)
class Piece:
    """A straight line, plus the offsets from it of the first two and the last two control points."""

    start: float
    width: float
    degree: int
    intercept: float
    rise: float
    offsets: tuple[float, float, float, float]

    def __call__(self, x: Any) -> Any:
        """The value at a number, an array or a Pyomo expression."""
        t, n = (x - self.start) / self.width, self.degree
        first, second, last_but_one, last = self.offsets
        left = (1 - t) ** (n - 1) * (first * (1 - t) + n * second * t)
        right = t ** (n - 1) * (last * t + n * last_but_one * (1 - t))
        return self.intercept + self.rise * t + left + right


def spline(x: np.ndarray, y: np.ndarray) -> tuple[list[Piece], np.ndarray]:
    """The pieces between points whose x rises, and the slope at each point."""
    widths = np.diff(x)
    secants = np.diff(y) / widths
    slopes, curvatures = _parabolas(widths, secants)
    bends = np.sign(curvatures)
    _keep_straight(secants, slopes, curvatures)
    _keep_monotone(widths, secants, slopes, curvatures)
    pieces = [
        _piece(x[i : i + 2], y[i : i + 2], slopes[i : i + 2], curvatures[i : i + 2], np.sign(bends[i] + bends[i + 1]))
        for i in range(len(widths))
    ]
    return pieces, slopes


def _parabolas(widths: np.ndarray, secants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's slope and curvature. The first and last share their neighbour's parabola."""
    if len(widths) == 1:
        return np.repeat(secants, 2), np.zeros(2)
    turns = np.diff(secants)
    turns[np.abs(turns) <= 1e-10 * np.abs(secants[1:])] = 0.0
    curvatures = np.pad(2 * turns / (widths[:-1] + widths[1:]), 1, mode="edge")
    last = secants[-1] + curvatures[-1] * widths[-1] / 2
    return np.append(secants - curvatures[:-1] * widths / 2, last), curvatures


def _keep_straight(secants: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> None:
    """Where three points lie on a line, so does the spline; unless that line meets another at a corner."""
    straight = (curvatures[:-1] == 0) | (curvatures[1:] == 0)
    for point in range(1, len(secants)):
        before, after = straight[point - 1 : point + 1]
        if before != after:
            slopes[point], curvatures[point] = secants[point - 1 if before else point], 0.0


def _keep_monotone(widths: np.ndarray, secants: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> None:
    """Limit each point's slope and curvature by the interval on either side of it."""
    sides = (slice(None, -1), 1), (slice(1, None), -1)  # The points at the intervals' starts, then at their ends.
    rising = np.sign(secants)
    for points, _ in sides:
        slopes[points] = rising * np.clip(rising * slopes[points], 0, _STEEPEST * np.abs(secants))
    for points, inward in sides:
        # Counted inward, a positive curvature steepens the piece, and a negative one must not reverse it.
        least, most = -_SHARPEST * np.abs(slopes[points]) / widths, _SHARPEST * np.abs(secants) / widths
        curvatures[points] = inward * rising * np.clip(inward * rising * curvatures[points], least, most)


def _piece(x: np.ndarray, y: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, bend: float) -> Piece:
    """`bend` is 1 if the points are convex here, -1 if they are concave, and 0 if they change."""
    width, secant = x[1] - x[0], (y[1] - y[0]) / (x[1] - x[0])

    def legs(degree: int) -> np.ndarray:
        """The slopes of the control polygon: two legs, the line, and two legs."""
        turns = curvatures * width / (degree - 1)
        ends = [slopes[0], slopes[0] + turns[0], slopes[1] - turns[1], slopes[1]]
        return np.insert(ends, 2, (degree * secant - sum(ends)) / (degree - 4))

    round_off = 1e-12 * abs(secant)
    monotone = [n for n in _DEGREES if (np.sign(secant) * legs(n) >= -round_off).all()]
    degree = next((n for n in monotone if (bend * np.diff(legs(n)) >= -round_off).all()), monotone[0])

    rises = legs(degree) * width / degree
    off_line = rises - rises[2]
    intercept = y[0] + off_line[0] + off_line[1]
    offsets = (-off_line[0] - off_line[1], -off_line[1], off_line[3], off_line[3] + off_line[4])
    first, second, third, fourth = map(float, offsets)
    return Piece(
        float(x[0]), float(width), degree, float(intercept), float(degree * rises[2]), (first, second, third, fourth)
    )
