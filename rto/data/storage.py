"""How each tag was stored, told from the times and sizes of its moves.

A *sampled* tag is read on a schedule. A historian keeps fewer readings: with a dead band, only those that differ from
the last one kept by more than a deviation, so that the signal is a series of *steps*; with a swinging door (Bristol,
1990), only the corners of *lines* that pass within a deviation of all the others. A *lab* tag is a series of separate
samples, which say nothing of the time between them. An export may then fill the rows between any of these.

Compression keeps readings where the signal moves, and a laboratory takes them whether it moves or not. Where that does
not decide, a slow tag is taken for samples, because those are never carried to another operating point.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from rto.data import rhythm
from rto.data.signals import (
    GAP,
    HELD,
    INTERPOLATED,
    KINDS,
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
from rto.model.names import items
from rto.model.sensors import Sensor, SensorSet, delay_of
from solvers.errors import InputError, Notice, listing, unknown

Stated = str | tuple[str, float]

_HOUR = 3600.0
_SELDOM = 2700.0  # Readings that keep no schedule, and are closer than this, are no laboratory's.
_REPEATS = 0.4  # The share of repeats from which a value counts as held.
_MOST_DEVIATION = 3.0  # In sigmas. Larger moves are the plant's own, and say nothing of the compression.


def stated_storage(storage: Stated | Mapping[str, Stated] | None, tags: Iterable[str]) -> dict:
    """The option `storage=` as a kind and a deviation, or None, by tag."""
    by_tag = dict.fromkeys(tags, storage) if isinstance(storage, str | tuple | list) else storage
    stated = {}
    for tag, choice in items(by_tag, "storage="):
        kind, deviation = choice if isinstance(choice, tuple | list) and len(choice) == 2 else (choice, None)
        if kind not in KINDS:
            raise unknown("kind of storage", kind, KINDS)
        is_sound = kind in (STEP, LINE) and isinstance(deviation, Real) and 0 <= float(deviation) < np.inf
        if deviation is not None and not is_sound:
            raise InputError(f"storage= takes a deviation, zero or more, only with 'step' or 'line'; got {choice!r}.")
        stated[str(tag)] = kind, deviation
    return stated


def recognize(signals: Signals, sensors: SensorSet) -> dict[str, Storage]:
    """The storage of each sensor's tag."""
    if all(tag in signals.recording.storage for tag in sensors.tags):
        return {tag: signals.recording.storage[tag] for tag in sensors.tags}
    rows = _sampled(signals.times)
    is_even = len(signals.times) < 3 or rhythm.period(Signal(signals.times, signals.times)) is not None
    stated = {sensor.tag: _stated(signals, sensor) for sensor in sensors}
    found = {}
    for sensor in sensors:
        if kind := stated[sensor.tag]:
            found[sensor.tag] = _as(kind, signals, sensor)
        elif is_even and _fills_every_row(signals, sensor.tag):
            found[sensor.tag] = rows
        else:
            found[sensor.tag] = _by_itself(signals, sensor)
    if signals.is_timed:
        open_to_doubt = [sensor for sensor in sensors if not stated[sensor.tag]]
        found |= _among_others(signals, sensors, found, open_to_doubt)
    return found


def scan_interval(storage: Mapping[str, Storage]) -> float:
    """The usual time between the readings of the tags that follow the plant continuously."""
    fastest = min((each.interval for each in storage.values() if each.kind == SAMPLED), default=np.inf)
    intervals = [each.interval for each in storage.values() if each.kind != LAB and each.interval < np.inf]
    # However many tags are read hourly or more seldom, they do not set the pace for those that are far faster.
    fast = [wait for wait in intervals if wait < _HOUR or (wait == _HOUR and fastest * GAP > _HOUR)]
    pool = fast or intervals or [each.interval for each in storage.values()]
    return float(np.quantile(pool, 0.5, method="lower"))


def assumptions(signals: Signals, sensors: SensorSet, storage: Mapping[str, Storage]) -> list[Notice]:
    """What was assumed about the tags whose storage the user did not state."""
    guessed = {sensor.tag: storage[sensor.tag] for sensor in sensors if not _stated(signals, sensor)}
    notices = []
    for kind, words in ((STEP, "on change, and rebuilt as steps"), (LINE, "as corners, and rebuilt as lines")):
        # A setpoint that an export has already filled in is used as it stands.
        tags = [tag for tag, each in guessed.items() if each.kind == kind and not (each.filling and not each.deviation)]
        if tags:
            named = listing(f"{tag} (within {guessed[tag].deviation:.2g})" for tag in tags)
            notices.append(Notice("compressed", f"Taken as stored {words}: {named}. If not, give storage=."))
    if tags := [tag for tag, each in guessed.items() if each.kind == LAB]:
        words = (
            f"Taken as laboratory or analyzer samples, each used once, when it first appears: {listing(tags)}. "
            "If the results come late, give their sensors a delay. If they are not samples, give storage=."
        )
        notices.append(Notice("lab-samples", words))
    is_elapsed = signals.is_timed and signals.table.index.dtype.kind != "M"
    if is_elapsed and signals.recording.time_unit is None and any(map(delay_of, sensors)):
        words = "The times have no unit, so the sensors' delays took them for seconds. Name the column as 'Time [min]'."
        notices.append(Notice("assumed-times", words))
    return notices


def _stated(signals: Signals, sensor: Sensor) -> str:
    """The kind that leaves nothing to recognize, if there is one."""
    if not signals.is_timed:
        return SAMPLED
    if sensor.tag in signals.recording.stated:
        return signals.recording.stated[sensor.tag][0]
    return "" if sensor.delay is None else LAB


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
        return _as(SAMPLED if len(signal) in (0, len(signals.times)) else LAB, signals, sensor)
    events, filling = unfilled(signal, sensor)
    period, sigma = rhythm.period(events), usual_sigma(sensor, signal.values)
    if rhythm.is_restarted_by_moves(events, sigma):
        return _compressed(signals, sensor)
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
        return _compressed(signals, sensor)
    is_exact = not (sensor.sigma or sensor.relative)
    is_seldom = kind == LAB or (np.median(signal.waits) > _SELDOM and len(signal) < 0.9 * len(signals.times))
    if (is_seldom and is_exact) or (kind == SAMPLED and _rests_at_zero(signals, signal)):
        return _as(STEP, signals, sensor)
    return _as(kind, signals, sensor)


def _among_others(
    signals: Signals, sensors: SensorSet, found: Mapping[str, Storage], open_to_doubt: list[Sensor]
) -> dict[str, Storage]:
    """The tags that look different beside the others."""
    revised = _fastest_of_slow(signals, found, open_to_doubt)
    found = {**found, **revised}
    continuous = [sensor for sensor in sensors if found[sensor.tag].kind != LAB and found[sensor.tag].interval < np.inf]
    is_historian = any(found[sensor.tag].is_compressed and (sensor.sigma or sensor.relative) for sensor in sensors)
    scan = scan_interval(found)
    for sensor in open_to_doubt:
        storage = found[sensor.tag]
        is_slow = storage.kind == SAMPLED and GAP * scan < storage.interval < np.inf
        if is_slow or storage.kind == LAB:
            if (is_historian and _is_level(signals, sensor, scan)) or _moves_with(signals, sensor, continuous, scan):
                revised[sensor.tag] = _compressed(signals, sensor)
            elif is_slow:
                revised[sensor.tag] = _as(LAB if sensor.sigma or sensor.relative else STEP, signals, sensor)
        elif storage.kind == SAMPLED and is_historian and _never_moves(signals[sensor.tag]):
            revised[sensor.tag] = _as(STEP, signals, sensor)
    return revised


def _fastest_of_slow(signals: Signals, found: Mapping[str, Storage], open_to_doubt: list[Sensor]) -> dict[str, Storage]:
    """Some tags follow the process. If all look like a laboratory's, the fastest are those."""
    if any(each.kind != LAB and each.interval < np.inf for each in found.values()):
        return {}
    slow = [sensor for sensor in open_to_doubt if found[sensor.tag].kind == LAB]
    fastest, revised = min((found[sensor.tag].interval for sensor in slow), default=np.inf), {}
    for sensor in (sensor for sensor in slow if found[sensor.tag].interval <= 3 * fastest):
        signal = signals[sensor.tag]
        is_table = not found[sensor.tag].filling and len(signal) == len(signals.times) and signals.full_columns > 1
        is_table &= rhythm.heartbeat(signal, usual_sigma(sensor, signal.values)) == np.inf
        revised[sensor.tag] = _as(SAMPLED, signals, sensor) if is_table else _compressed(signals, sensor)
    return revised


def _as(kind: str, signals: Signals, sensor: Sensor) -> Storage:
    """The particulars of a tag whose kind is settled."""
    signal = signals[sensor.tag]
    if kind == SAMPLED or not len(signal):
        return _sampled(signal.times)
    events, filling = unfilled(signal, sensor)
    if kind == LAB:
        usual = _sampled(events.times)
        return replace(usual, kind=LAB, filling=filling)
    sigma = usual_sigma(sensor, signal.values)
    beat = rhythm.heartbeat(events, sigma)
    deviation = signals.recording.stated.get(sensor.tag, (kind, None))[1]
    if deviation is None:
        deviation = _deviation(kind, events, beat, sigma) if sensor.sigma or sensor.relative else 0.0
    hold = rhythm.usual_hold(events)
    if filling and rhythm.period(signal):
        return replace(_sampled(signal.times), kind=kind, usual_hold=hold, deviation=deviation, filling=filling)
    return Storage(kind, rhythm.scan_interval(signal), np.inf if filling else 1.5 * beat, hold, deviation)


def _sampled(times: np.ndarray) -> Storage:
    waits = np.diff(times)
    interval = float(np.median(waits)) if len(waits) else np.inf
    return Storage(SAMPLED, interval, longest_wait(waits), interval)


def _compressed(signals: Signals, sensor: Sensor) -> Storage:
    signal = signals[sensor.tag]
    events, filling = unfilled(signal, sensor)
    beat = rhythm.heartbeat(events, usual_sigma(sensor, signal.values))
    is_stepped = filling == HELD if filling else rhythm.has_dead_band(rhythm.triggered_moves(events, beat))
    return _as(STEP if is_stepped else LINE, signals, sensor)


def _deviation(kind: str, events: Signal, beat: float, sigma: float) -> float:
    sizes = rhythm.triggered_moves(events, beat)
    if kind == LINE:
        deviation = rhythm.door_deviation(events, beat, _MOST_DEVIATION * sigma)
    else:
        deviation = float(np.quantile(sizes[sizes > 0], 0.1)) if sizes.any() else np.inf
    return deviation if deviation <= _MOST_DEVIATION * sigma else sigma


def unfilled(signal: Signal, sensor: Sensor) -> tuple[Signal, str]:
    """The readings without what an export put between them, and what that was."""
    if len(signal) < 3:
        return signal, ""
    if (corners := rhythm.corners(signal, usual_sigma(sensor, signal.values))) is not None:
        return corners, INTERPOLATED
    repeats, waits = signal.moves == 0, signal.waits
    # Results that are hours apart and have stamps of their own may be equal by rounding.
    is_coarse = rhythm.last_digit(signal.values) > usual_sigma(sensor, signal.values) / 2
    least = _REPEATS * (1 if np.median(waits) < _SELDOM else 1.5 if is_coarse else 0.5)
    # A historian may store the old value once more, a scan before each new one.
    is_echoed = repeats.any() and GAP * waits[~repeats].max(initial=0) < np.median(waits[repeats])
    return (signal.changes(), HELD) if is_echoed or repeats.mean() >= least else (signal, "")


def _shares_rows(signals: Signals, signal: Signal) -> bool:
    """Compressed tags have stamps of their own, so a noisy one that has the others' stamps was read with them."""
    return len(signal) >= 0.9 * len(signals.times) and signals.full_columns > 1 and rhythm.is_noisy(signal)


def _is_sporadic(events: Signal, sigma: float) -> bool:
    """Whether readings that keep no schedule are as rare as a laboratory's, and not set off by the signal's moves."""
    sizes = np.abs(events.moves)
    if not len(sizes) or np.median(events.waits) < _SELDOM or rhythm.is_crowded(events):
        return False
    is_setpoint = len(sizes) >= 3 and events.times[0] == 0 and sizes.min() > 10 * sigma
    least, most = np.quantile(sizes, [0.1, 0.9])
    is_one_band = len(sizes) >= 8 and most < 2 * least and least > 1.5 * rhythm.last_digit(events.values)
    return not (is_setpoint or is_one_band)


def _rests_at_zero(signals: Signals, signal: Signal) -> bool:
    """Whether a tag falls silent only when it reads zero, while other tags go on: a shut line, stored on change."""
    silences = np.diff(signal.times, append=signals.times[-1])
    is_long = silences > longest_wait(signal.waits)
    others = np.diff(np.searchsorted(signals.times, signal.times), append=len(signals.times)) > GAP
    return bool((is_long & others).any() and not signal.values[is_long & others].any())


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
