"""How each tag was stored, told from the times and sizes of its moves.

Compression keeps readings where the signal moves, and a laboratory takes them whether it moves or not. Where that does
not decide, a slow tag is taken for samples, because those are never carried to another operating point.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rto.data import rhythm
from rto.data.signals import (
    GAP,
    HELD,
    INTERPOLATED,
    LAB,
    LINE,
    SAMPLED,
    STEP,
    Signal,
    Signals,
    Storage,
    longest_wait,
    stored_cells,
    usual_sigma,
)
from rto.data.storage import (
    SELDOM,
    as_compressed,
    has_equal_results,
    sampled_at,
    scan_interval,
    stated_kind,
    stored_as,
    unfilled,
)
from rto.model.sensors import Sensor, SensorSet

_FEW = 60  # Readings: too few for the usual steady-state test.
_LONGEST_HEARTBEAT = 12 * 3600.0


def recognize(signals: Signals, sensors: SensorSet) -> dict[str, Storage]:
    """The storage of each sensor's tag."""
    if all(tag in signals.recording.storage for tag in sensors.tags):
        return {tag: signals.recording.storage[tag] for tag in sensors.tags}
    rows = sampled_at(signals.times)
    is_even = len(signals.times) < 3 or rhythm.period(Signal(signals.times, signals.times)) is not None
    stated = {sensor.tag: stated_kind(signals, sensor) for sensor in sensors}
    found = {}
    for sensor in sensors:
        if kind := stated[sensor.tag]:
            found[sensor.tag] = stored_as(kind, signals, sensor)
        elif is_even and _fills_every_row(signals, sensor.tag):
            found[sensor.tag] = rows
        else:
            found[sensor.tag] = _by_itself(signals, sensor)
    if signals.is_timed:
        open_to_doubt = [sensor for sensor in sensors if not stated[sensor.tag]]
        found |= _among_others(signals, sensors, found, open_to_doubt)
    return found


def _fills_every_row(signals: Signals, tag: str) -> bool:
    """The common case, told quickly: a new noisy value in nearly every row."""
    _, values = stored_cells(signals.table[tag])
    count = len(signals.times)
    if len(values) < count or np.count_nonzero(np.isnan(values)) > 0.1 * count:
        return False
    glance = Signal(signals.times[:100], values[:100])
    return bool(np.count_nonzero(values[1:] == values[:-1]) < 0.1 * count) and rhythm.is_noisy(glance)


def _by_itself(signals: Signals, sensor: Sensor) -> Storage:
    """What a tag's own readings suggest."""
    signal = signals[sensor.tag]
    if len(signal) < 3:
        return stored_as(SAMPLED if len(signal) in (0, len(signals.times)) else LAB, signals, sensor)
    events, filling = unfilled(signal, sensor)
    if filling == HELD and has_equal_results(signals, sensor):
        events, filling = signal, ""
    period, sigma = rhythm.period(events), usual_sigma(sensor, signal.values)
    if rhythm.is_restarted_by_moves(events, sigma):
        return as_compressed(signals, sensor)
    if filling == INTERPOLATED:
        is_gradual = len(events) > 3 and np.abs(signal.moves).max() * GAP < 2 * np.abs(events.moves).max()
        kind = LAB if is_gradual and (period or _is_sporadic(events, sigma)) else LINE
    elif filling == HELD and period:
        kind = LAB if period > 1.5 * np.quantile(signal.waits, 0.25) else SAMPLED  # Stuck or shut for long.
    elif len(events) == 1 and signal.times[0] > GAP * np.median(signal.waits):
        kind = LAB
    elif period or len(events) == 1 or (not filling and _shares_rows(signals, signal)):
        kind = SAMPLED
    elif _is_sporadic(events, sigma):
        kind = LAB
    elif not filling and rhythm.is_unevenly_sampled(signal):
        kind = SAMPLED
    else:
        return as_compressed(signals, sensor)
    is_exact = not (sensor.sigma or sensor.relative)
    is_seldom = kind == LAB or (np.median(signal.waits) > SELDOM and len(signal) < 0.9 * len(signals.times))
    if (is_seldom and is_exact) or (kind == SAMPLED and _rests_at_zero(signals, signal)):
        return stored_as(STEP, signals, sensor)
    return stored_as(kind, signals, sensor)


def _among_others(
    signals: Signals, sensors: SensorSet, found: Mapping[str, Storage], open_to_doubt: list[Sensor]
) -> dict[str, Storage]:
    """The tags that look different beside the others."""
    revised = _following_the_process(signals, found, open_to_doubt)
    found = {**found, **revised}
    continuous = [sensor for sensor in sensors if found[sensor.tag].kind != LAB and found[sensor.tag].interval < np.inf]
    is_historian = any(found[sensor.tag].is_compressed and (sensor.sigma or sensor.relative) for sensor in sensors)
    scan = scan_interval(found)
    for sensor in open_to_doubt:
        storage = found[sensor.tag]
        is_slow = storage.kind == SAMPLED and GAP * scan < storage.interval < np.inf
        if is_slow or storage.kind == LAB:
            is_level = (is_historian or len(signals[sensor.tag]) == 1) and _is_level(signals, sensor, scan)
            others = [other for other in continuous if other.tag != sensor.tag]
            if is_level or _moves_with(signals, sensor, others, scan):
                revised[sensor.tag] = as_compressed(signals, sensor)
            elif is_slow:
                revised[sensor.tag] = stored_as(LAB if sensor.sigma or sensor.relative else STEP, signals, sensor)
        elif storage.kind == SAMPLED and is_historian and _never_moves(signals[sensor.tag]):
            revised[sensor.tag] = stored_as(STEP, signals, sensor)
    return revised


def _following_the_process(
    signals: Signals, found: Mapping[str, Storage], open_to_doubt: list[Sensor]
) -> dict[str, Storage]:
    """Where every tag has only a few readings, far apart, some must still follow the process.

    Rows that all tags share are separate steady states, unless so little moves that they are a historian's heartbeat.
    """

    def is_slow(tag: str) -> bool:
        kind, interval = found[tag].kind, found[tag].interval
        return kind == LAB or (kind == SAMPLED and interval > SELDOM and len(signals[tag]) < _FEW)

    if not all(map(is_slow, found)):
        return {}
    slow = [sensor for sensor in open_to_doubt if len(signals[sensor.tag])]
    shared = [sensor for sensor in slow if _fills_most_rows(signals, sensor) and not found[sensor.tag].filling]
    is_table = len(shared) > 1 or (len(shared) == 1 and found[shared[0].tag].kind == SAMPLED and len(found) == 1)
    if len(signals.times) < 2 or (is_table and not all(_is_heartbeat(signals, sensor) for sensor in shared)):
        return {sensor.tag: stored_as(SAMPLED, signals, sensor) for sensor in shared}
    fastest = min((found[sensor.tag].interval for sensor in slow), default=np.inf)
    chosen = [sensor for sensor in slow if _starts_with_export(signals, sensor)]
    chosen = chosen or [sensor for sensor in slow if found[sensor.tag].interval <= 3 * fastest]
    return {sensor.tag: as_compressed(signals, sensor) for sensor in chosen}


def _shares_rows(signals: Signals, signal: Signal) -> bool:
    """Compressed tags have stamps of their own, so a noisy one that has the others' stamps was read with them."""
    return len(signal) >= 0.9 * len(signals.times) and signals.full_columns > 1 and rhythm.is_noisy(signal)


def _is_sporadic(events: Signal, sigma: float) -> bool:
    """Whether readings that keep no schedule are as rare as a laboratory's, and not set off by the signal's moves."""
    sizes = np.abs(events.moves)
    if not len(sizes) or np.median(events.waits) < SELDOM or rhythm.is_crowded(events):
        return False
    # A laboratory reports small moves too. The fewer the readings, the larger the moves must be to rule one out.
    lacks_small = len(sizes) >= 3 and sizes.min() > (10 if len(sizes) < 6 else 1) * sigma
    least, most = np.quantile(sizes, [0.1, 0.9])
    is_one_band = len(sizes) >= 8 and most < 2 * least
    if least <= 1.5 * rhythm.last_digit(events.values):
        return True  # Rounding hides the small moves.
    return not (is_one_band or (lacks_small and events.times[0] < 60))


def _rests_at_zero(signals: Signals, signal: Signal) -> bool:
    """Whether a tag falls silent only when it reads zero, while other tags go on: a shut line, stored on change."""
    silences = np.diff(signal.times, append=signals.times[-1])
    is_long = silences > longest_wait(signal.waits)
    others = np.diff(np.searchsorted(signals.times, signal.times), append=len(signals.times)) > GAP
    return bool((is_long & others).any() and not signal.values[is_long & others].any())


def _fills_most_rows(signals: Signals, sensor: Sensor) -> bool:
    return len(signals[sensor.tag]) >= 0.8 * len(signals.times)


def _is_heartbeat(signals: Signals, sensor: Sensor) -> bool:
    signal = signals[sensor.tag]
    beat = rhythm.heartbeat(signal, usual_sigma(sensor, signal.values) / 2)
    return beat <= _LONGEST_HEARTBEAT


def _starts_with_export(signals: Signals, sensor: Sensor) -> bool:
    """Whether its first reading opens the file, and is no laboratory result that was left from before."""
    events, filling = unfilled(signals[sensor.tag], sensor)
    is_left = filling and len(events) > 2 and events.waits[0] < 0.95 * np.median(events.waits[1:])
    return bool(signals[sensor.tag].times[0] == 0 and not is_left)


def _is_level(signals: Signals, sensor: Sensor, scan: float) -> bool:
    """Whether a historian had nothing to store: the tag starts with the export, and stays within its noise."""
    signal = signals[sensor.tag]
    events, _ = unfilled(signal, sensor)
    is_quiet = len(events) == 0 or np.std(events.values) <= 0.8 * usual_sigma(sensor, signal.values)
    return bool(len(signal) and signal.times[0] <= scan and is_quiet)


def _never_moves(signal: Signal) -> bool:
    return len(signal) > 0 and np.ptp(signal.values) == 0


def _moves_with(signals: Signals, sensor: Sensor, others: list[Sensor], scan: float) -> bool:
    """Whether each real move of a slow tag comes as another tag moves, and in proportion. A laboratory's come later."""
    events = signals[sensor.tag].changes()
    sigma = usual_sigma(sensor, events.values)
    is_real = np.abs(events.moves) >= 3 * sigma
    moves, times, noise = events.moves[is_real], events.times[1:][is_real], events.moves[~is_real]
    # A noisy one may be a laboratory whose shifts begin when the load is changed.
    if not len(moves) or noise @ noise > len(noise) * sigma**2:
        return False
    for other in others:
        signal = signals[other.tag]
        before, after = (np.interp(times + side * GAP * scan, signal.times, signal.values) for side in (-1, 1))
        theirs = after - before
        is_clear = np.abs(theirs).min() > 3 * usual_sigma(other, signal.values)
        if is_clear and abs(moves @ theirs) > 0.95 * np.linalg.norm(theirs) * np.linalg.norm(moves):
            return True
    return False
