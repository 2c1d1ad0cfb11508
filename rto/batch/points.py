"""Tables of points: grids, and samples of a region."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Set
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from solvers.errors import InputError, listing, unknown

MOST_VALUES = 200_000_000  # Points times columns. The points are held in memory; the results need not be.
# These columns hold names, even where the names are numbers.
LABELS = ("design", "scenario", "method")
METHODS = ("latin-hypercube", "sobol", "random")


def grid(axes: Mapping[str, Any]) -> pd.DataFrame:
    """Every combination of some values, as points for `sweep`. The last name varies fastest.

    Args:
        axes: the values of each input, by name. A single value holds at every point.
    """
    names = _names(axes)
    levels = [_levels(name, values) for name, values in axes.items()]
    count = math.prod(map(len, levels))
    check_size(count, len(names))
    columns, repeats = {}, count
    for name, values in zip(names, levels, strict=True):
        repeats //= len(values)
        columns[name] = values.take(np.arange(count) // repeats % len(values)).array.copy()  # Else read-only.
    return pd.DataFrame(columns, copy=False)


def sample(ranges: Mapping[str, Any], count: int, *, method: str = "latin-hypercube", seed: int = 0) -> pd.DataFrame:
    """Points drawn from a region, for `sweep`.

    Args:
        ranges: for each input by name, one of: a pair of numbers (low, high), for a uniform spread; a distribution
            from `scipy.stats`; any other collection, such as names of designs or `range(100)`, to choose from evenly.
        count: how many points.
        method: "latin-hypercube", "sobol" (scrambled; most even when `count` is a power of two) or "random".
        seed: the same seed gives the same points.
    """
    names = _names(ranges)
    if method not in METHODS:
        raise unknown("sampling method", method, METHODS)
    for what, number, least in (("The number of points", count, 1), ("The seed", seed, 0)):
        if not isinstance(number, Integral) or number < least:
            raise InputError(f"{what} must be a whole number, {least} or more; got {number!r}.")
    check_size(count, len(names))
    fractions = _fractions(method, int(count), len(names), np.random.default_rng(seed))
    spreads = zip(names, ranges.values(), fractions.T, strict=True)
    return pd.DataFrame({name: _spread(name, over, column) for name, over, column in spreads}, copy=False)


def as_points(points: Any) -> pd.DataFrame:
    """The points as a table of the sweep's own, which the caller can no longer change."""
    if not isinstance(points, pd.DataFrame | Mapping | list):
        raise InputError(
            f"Give the points as a DataFrame with a column for each input; got {type(points).__name__}. "
            "rto.grid and rto.sample make one, and pandas reads one from a file."
        )
    try:
        table = pd.DataFrame(points, copy=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"The points do not make a table: {error}. For every combination, use rto.grid.") from None
    if table.empty:
        raise InputError("There are no points to sweep: the table needs at least one row and one column.")
    if table.columns.has_duplicates:
        raise InputError(f"The points have two columns {listing(map(str, table.columns[table.columns.duplicated()]))}.")
    check_size(*table.shape)
    return table


def _fractions(method: str, count: int, width: int, random: np.random.Generator) -> np.ndarray:
    """Points in the unit cube."""
    if method == "random":
        return random.random((count, width))
    if method == "latin-hypercube":  # SciPy's draws in another order, and would give a seed other points.
        return np.array([(random.permutation(count) + random.random(count)) / count for _ in range(width)]).T
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # That count is not a power of two.
        # The middle of each cell of the sequence keeps a distribution off its infinite ends.
        return qmc.Sobol(width, bits=30, seed=random).random(count) + 2.0**-31


def _spread(name: str, over: Any, fractions: np.ndarray) -> Any:
    if hasattr(over, "ppf"):
        return over.ppf(fractions)
    if isinstance(over, tuple | list | np.ndarray) and len(over) == 2 and all(isinstance(end, Real) for end in over):
        low, high = map(float, over)
        if not -math.inf < low <= high < math.inf:
            raise InputError(f"The range of {name} must be (low, high), both finite; got {over!r}.")
        return low + (high - low) * fractions
    if isinstance(over, range) and abs(over.start) < 2**62 > abs(over.stop) and over:
        choices = pd.Index(over)  # However long it is, it takes no memory.
    else:
        choices = _levels(name, over)
    return choices.take(np.minimum((fractions * len(choices)).astype(int), len(choices) - 1)).array.copy()


def _names(inputs: Any) -> list[Any]:
    if not isinstance(inputs, Mapping) or not inputs:
        raise InputError(f'Give the inputs as a dict by name, such as {{"F_A": (12_000, 17_000)}}; got {inputs!r}.')
    return list(inputs)


def _levels(name: str, values: Any) -> pd.Index:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    elif isinstance(values, range):
        check_size((values.stop - values.start) // values.step, 1)  # Python's `len` overflows.
    elif isinstance(values, Set):
        values = sorted(values, key=lambda value: (0, value) if isinstance(value, Real) else (1, str(value)))
    try:
        levels = pd.Index(
            values if isinstance(values, range | np.ndarray | pd.Index) else list(values), tupleize_cols=False
        )
    except (TypeError, ValueError):
        raise InputError(f"The values of {name} must be a flat list of numbers or names.") from None
    if levels.empty:
        raise InputError(f"{name} has no values. Give at least one.")
    return levels


def check_size(count: int, width: int) -> None:
    if count * width > MOST_VALUES:
        raise InputError(
            f"{count:,} points of {width} inputs are more than the {MOST_VALUES:,} values that one sweep can take. "
            "Take fewer, or a sample in place of a grid."
        )
