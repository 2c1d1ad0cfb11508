"""The marks that sampling, compression and laboratories leave on the times and sizes of a signal's moves."""

from __future__ import annotations

import numpy as np

from rto.data.signals import Signal

_MOSTLY = 0.8
_JITTER = 0.35  # How far, as a fraction, a wait may be from the period and still be on schedule.
SHORTEST_HEARTBEAT = 600.0
_MINUTE = 60.0


def period(signal: Signal) -> float | None:
    """The time between readings, if they come on a schedule."""
    waits = signal.waits
    if len(waits) < 2:
        return None
    usual = float(np.median(waits))
    on_schedule = np.abs(waits - usual) <= _JITTER * usual
    if on_schedule.mean() < _MOSTLY:
        return None
    if waits[on_schedule].sum() >= _MOSTLY * waits.sum():
        return None if (~on_schedule).any() and is_crowded(signal) else usual
    # Long outages take much of the time. A dead band also keeps evenly spaced readings on a ramp, but not noise.
    turns = _turns(signal)[on_schedule[1:] & on_schedule[:-1]]
    are_outages = np.count_nonzero(~on_schedule) < max(10, 0.03 * len(waits))
    return usual if are_outages and len(turns) and turns.mean() > 0.25 else None


def is_restarted_by_moves(signal: Signal, sigma: float) -> bool:
    """Whether regular readings are a historian's heartbeat, which starts afresh from each reading that it stores.

    No wait is longer than a heartbeat. A schedule has late samples as well as early ones, and keeps its phase.
    """
    waits = signal.waits
    if len(waits) < 4:
        return False
    minutes, counts = np.unique(np.round(waits / _MINUTE), return_counts=True)
    beat = _MINUTE * minutes[counts.argmax()]
    if beat < SHORTEST_HEARTBEAT or counts.max() < max(4, len(waits) / 4):
        return False
    is_regular = is_near(waits, beat)
    if np.count_nonzero(~is_regular & (waits > beat)) > 0.1 * np.count_nonzero(~is_regular):
        return False
    regular = np.flatnonzero(is_regular)
    before, after = signal[regular[:-1] + 1], signal[regular[1:]]
    beats = (after.times - before.times) / beat
    slips = np.abs(beats - np.round(beats)) > 0.04
    has_moved = np.abs(after.values - before.values) > 4 * sigma
    # One slip is enough if the signal never moves on the beat, and nothing is ever late.
    is_quiet = np.abs(signal.moves[is_regular]).max() <= 4 * sigma and (is_regular | (waits < beat)).all()
    return bool(slips.sum() + (slips & has_moved).sum() >= (2 if is_quiet and has_moved.any() else 3))


def repeats_on_a_timer(signal: Signal) -> bool:
    """Whether repeats come after one fixed wait and new values mostly sooner: a heartbeat on a held value."""
    repeats, waits = signal.moves == 0, signal.waits
    if repeats.all() or not repeats.any():
        return False
    beat = float(np.median(waits[repeats]))
    is_beat = is_near(waits, beat)
    is_early = (waits < beat) & ~is_beat
    return bool(is_beat[repeats].mean() >= _MOSTLY and is_early[~repeats].mean() > 0.5)


def corners(signal: Signal, sigma: float) -> Signal | None:
    """The readings between which an export drew straight lines, if it did."""
    if len(signal) < 30 or period(signal) is None or is_noisy(signal.changes()):
        return None
    # Rounding bends a line by up to two units of the last digit. Historians keep about seven digits.
    size = float(np.abs(signal.values).max())
    rounding = 2.5 * min(last_digit(signal.values), sigma / 4) + 3e-7 * size
    is_bent = np.abs(np.diff(signal.moves / signal.waits)) * np.median(signal.waits) > rounding
    sizes = np.abs(signal.moves[1:])
    straight = sizes[~is_bent]
    is_held = straight.sum() <= 0.3 * sizes.sum() and np.count_nonzero(straight) <= is_bent.sum()
    if is_bent.mean() > 0.4 or is_held:
        return None
    # A corner between two readings bends both.
    return signal[1:-1][is_bent & np.diff(is_bent, prepend=False)]


def is_noisy(signal: Signal) -> bool:
    """Whether it turns as often as noise does, which is at two readings in three."""
    return len(signal) > 10 and _turns(signal).mean() > 0.3


def is_unevenly_sampled(signal: Signal) -> bool:
    """Whether it is plain noise with some scans missing. Compression keeps fewer, and rests for long."""
    if len(signal) < 100 or is_crowded(signal) or has_dead_band(np.abs(signal.moves)):
        return False
    waits = signal.waits
    is_dense = waits.mean() <= 2.5 * np.quantile(waits, 0.1) and np.mean(waits > 6 * waits.mean()) < 0.005
    return bool(is_dense and 0.3 < _turns(signal).mean() < 0.72)


def is_crowded(signal: Signal) -> bool:
    """Whether readings crowd where the signal moves, as they do under compression and not in a laboratory."""
    waits, squares = signal.waits, signal.moves**2  # In squares, a few real moves outweigh much noise.
    if len(waits) < 2:
        return False
    ordered = np.sort(waits)
    median_by_time = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    return bool(2 * squares[waits < median_by_time / 4].sum() > squares.sum())


def usual_hold(signal: Signal) -> float:
    """How long noise leaves a compressed signal unchanged: the top percentile of the waits that end in a turn."""
    holds = signal.waits[1:][_turns(signal)]
    return float(np.quantile(holds, 0.99, method="lower")) if len(holds) >= 100 else np.inf


def heartbeat(signal: Signal, sigma: float) -> float:
    """The wait after which the historian stores a reading although it has not moved; infinite if there is none."""
    waits = signal.waits
    repeated = waits[1:][(np.abs(np.diff(waits)) <= 0.01 * waits[1:]) & (waits[1:] >= SHORTEST_HEARTBEAT)]
    if not len(repeated):
        return np.inf
    beat = float(np.quantile(repeated, 0.75, method="lower"))
    is_beat = is_near(waits, beat)
    is_ceiling = np.count_nonzero((waits > beat) & ~is_beat) <= 0.2 * is_beat.sum()
    is_idle = np.median(np.abs(signal.moves[is_beat])) <= 3 * sigma
    return beat if is_beat.sum() >= 3 and is_ceiling and is_idle else np.inf


def is_near(waits: np.ndarray, beat: float) -> np.ndarray:
    return np.abs(waits / beat - 1) <= 0.02


def triggered_moves(signal: Signal, beat: float) -> np.ndarray:
    """The sizes of the moves that caused a reading to be stored. An export adds readings of its own at both ends."""
    waits, sizes = signal.waits[1:-1], np.abs(signal.moves[1:-1])
    is_echo = (sizes == 0) & (waits <= 1.5 * waits.min(initial=np.inf))
    return sizes[~is_near(waits, beat) & ~is_echo]


def has_dead_band(sizes: np.ndarray) -> bool:
    """Whether small moves are absent. A swinging door keeps both ends of a level stretch, so it has small moves."""
    moved = sizes[sizes > 0]
    if len(moved) < 0.85 * len(sizes):
        return False
    if len(moved) < 3:
        return True
    quartile, median = np.quantile(moved, [0.25, 0.5])
    return bool(np.mean(moved < max(quartile / 2, median / 10)) < 0.04)


def door_deviation(signal: Signal, beat: float, most: float) -> float:
    """A swinging door keeps a reading only if the line between its neighbours would miss it by about this much.

    Misses beyond `most` are corners of the plant's own.
    """
    waits, moves = signal.waits, signal.moves
    on_line = (moves[:-1] + moves[1:]) * waits[:-1] / (waits[:-1] + waits[1:])
    misses = np.abs(moves[:-1] - on_line)[~is_near(waits[:-1], beat)]
    misses = misses[misses <= most]
    return float(np.quantile(misses, 0.9)) if len(misses) else np.inf


def scan_interval(signal: Signal) -> float:
    """How often a compressed tag was scanned, if its stamps lie on a grid. Else a minute, or less if it is busy."""
    if len(signal) < 2:
        return _MINUTE
    grid = np.gcd.reduce(np.round(1000 * signal.waits).astype(np.int64)) / 1000
    span = signal.times[-1] - signal.times[0]
    if 1 < grid <= min(15 * _MINUTE, span / 300):
        return float(grid)
    busiest = max(float(np.quantile(signal.waits, 0.25)), span / (100 * len(signal)))
    return min(_MINUTE, busiest)


def last_digit(values: np.ndarray) -> float:
    """What the values were rounded to; 0 if they were not."""
    values = values[:: max(len(values) // 1000, 1)]
    units = (10.0**-digits for digits in range(-3, 9))
    return next((unit for unit in units if np.allclose(values / unit, np.round(values / unit), 0, 1e-3)), 0.0)


def _turns(signal: Signal) -> np.ndarray:
    """Whether each move but the first goes against the one before."""
    signs = np.sign(signal.moves)
    return (signs[1:] * signs[:-1] < 0) | ((signs[1:] == 0) & (signs[:-1] == 0))
