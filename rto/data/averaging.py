"""The mean of a signal over each steady period, without the readings that are wildly out of line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rto.data.signals import Signal

_WILD = 10.0  # In sigmas, or in the signal's own scatter if that is more.
_CODE = 30.0  # A value that stands still this far out of line is an error code, however long it lasts.
_SPIKE = 5  # The most readings in a spike.
_NEIGHBOURS = 61


class Means(NamedTuple):
    """By period, the mean and the number of readings in it; and the wild readings that were left out."""

    means: np.ndarray
    counts: np.ndarray
    wild: Signal


def spikes(values: np.ndarray, sigma: float) -> np.ndarray:
    """Which readings jump far out and straight back, where their neighbours do not."""
    found = np.zeros(len(values), dtype=bool)
    steps = np.abs(np.diff(values))
    if not (steps > _WILD * sigma).any():
        return found
    limit = _WILD * max(sigma, float(np.median(steps)))
    before = np.flatnonzero(steps > limit)
    for length in range(1, _SPIKE + 1):
        before = before[before + length + 1 < len(values)]
        is_back = (np.abs(values[before + length + 1] - values[before]) < limit / 2) & (steps[before + length] > limit)
        for offset in range(1, length + 1):
            found[before[is_back] + offset] = True
        before = before[~is_back]
    # Many spikes together are a swing, and that is for the steady-state test to see.
    rows = np.flatnonzero(found)
    near = np.searchsorted(rows, rows + _NEIGHBOURS // 2) - np.searchsorted(rows, rows - _NEIGHBOURS // 2)
    found[rows[near > 2 * _SPIKE]] = False
    return found


def period_means(signal: Signal, sigma: float, starts: np.ndarray, ends: np.ndarray, has_spikes: bool) -> Means:
    """Average from each start to each end, inclusive.

    Args:
        signal: readings of equal weight.
        sigma: their usual standard deviation.
        starts, ends: the periods, in order.
        has_spikes: whether the readings are so close together that the plant cannot jump and return between them.
    """
    values = signal.values
    first, stop = np.searchsorted(signal.times, starts - 1e-7), np.searchsorted(signal.times, ends + 1e-7)
    is_wild = spikes(values, sigma) if has_spikes else np.zeros(len(values), dtype=bool)

    def over_periods(reduction: np.ufunc, series: np.ndarray) -> np.ndarray:
        parts = reduction.reduceat(np.append(series, 0.0), np.column_stack([first, stop]).ravel())[::2]
        return np.where(stop > first, parts, 0.0)

    spans = over_periods(np.maximum, values) - over_periods(np.minimum, values)
    if len(wide := np.flatnonzero(spans > _WILD * sigma)):
        usual = float(np.median(values))
        for i in wide:
            is_wild[first[i] : stop[i]] |= _out_of_line(values[first[i] : stop[i]], sigma, usual)
    counts = over_periods(np.add, ~is_wild)
    means = over_periods(np.add, np.where(is_wild, 0.0, values)) / np.where(counts > 0, counts, np.nan)
    rows = np.flatnonzero(is_wild)
    is_inside = np.searchsorted(first, rows, side="right") > np.searchsorted(stop, rows, side="right")
    return Means(means, counts.astype(int), signal[rows[is_inside]])


def _out_of_line(values: np.ndarray, sigma: float, usual: float) -> np.ndarray:
    """The few readings of one period that are far from the rest. A real excursion is longer, and stays in the mean."""
    if len(values) == 2:
        return np.abs(values - usual) > np.abs(values - usual).min() + _WILD * sigma
    distances = np.abs(values - np.median(values))
    distances /= max(sigma, 1.48 * float(np.median(distances)), np.finfo(float).eps)
    is_far = distances > _WILD
    if 3 * is_far.sum() > len(values):
        return np.zeros_like(is_far)
    if is_far.sum() <= _SPIKE:
        return is_far
    codes, repeats = np.unique(values[distances > _CODE], return_counts=True)
    return np.isin(values, codes[repeats > _SPIKE])
