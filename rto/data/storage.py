"""The ways in which a tag may be stored, and the particulars of each.

A *sampled* tag is read on a schedule. A historian keeps fewer readings: with a dead band, only those that differ from
the last one kept by more than a deviation, so that the signal is a series of *steps*; with a swinging door (Bristol,
1990), only the corners of *lines* that pass within a deviation of all the others. A *lab* tag is a series of separate
samples, which say nothing of the time between them. An export may then fill the rows between any of these.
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
    usual_sigma,
)
from rto.model.names import items
from rto.model.sensors import Sensor, SensorSet, delay_of
from solvers.errors import InputError, Notice, listing, unknown

Stated = str | tuple[str, float]

_HOUR = 3600.0
SELDOM = 0.75 * _HOUR  # Readings that keep no schedule, and are closer than this, are no laboratory's.
_REPEATS = 0.4  # The share of repeats from which a value counts as held.
_LABORATORY_PACE = 2 * _HOUR  # Repeats that come faster than this are more likely a historian's than new results.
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


def stated_kind(signals: Signals, sensor: Sensor) -> str:
    """The kind that leaves nothing to recognize, if there is one."""
    if not signals.is_timed:
        return SAMPLED
    if sensor.tag in signals.recording.stated:
        return signals.recording.stated[sensor.tag][0]
    return "" if sensor.delay is None else LAB


def stored_as(kind: str, signals: Signals, sensor: Sensor) -> Storage:
    """The particulars of a tag whose kind is settled."""
    signal = signals[sensor.tag]
    if kind == SAMPLED or not len(signal):
        return sampled_at(signal.times)
    events, filling = unfilled(signal, sensor)
    if kind == LAB:
        if filling == HELD and has_equal_results(signals, sensor):
            events, filling = signal, ""
        usual = sampled_at(events.times)
        return replace(usual, kind=LAB, filling=filling)
    sigma = usual_sigma(sensor, signal.values)
    beat = rhythm.heartbeat(events, sigma)
    deviation = signals.recording.stated.get(sensor.tag, (kind, None))[1]
    if deviation is None:
        deviation = _deviation(kind, events, beat, sigma) if sensor.sigma or sensor.relative else 0.0
        if filling == HELD and deviation <= 1.01 * rhythm.last_digit(events.values):
            deviation = 0.0  # It was only rounded.
    hold = rhythm.usual_hold(events)
    if filling and rhythm.period(signal):
        return replace(sampled_at(signal.times), kind=kind, usual_hold=hold, deviation=deviation, filling=filling)
    return Storage(kind, rhythm.scan_interval(signal), np.inf if filling else 1.5 * beat, hold, deviation)


def sampled_at(times: np.ndarray) -> Storage:
    waits = np.diff(times)
    interval = float(np.median(waits)) if len(waits) else np.inf
    return Storage(SAMPLED, interval, longest_wait(waits), interval)


def as_compressed(signals: Signals, sensor: Sensor) -> Storage:
    signal = signals[sensor.tag]
    events, filling = unfilled(signal, sensor)
    beat = rhythm.heartbeat(events, usual_sigma(sensor, signal.values))
    is_stepped = filling == HELD if filling else rhythm.has_dead_band(rhythm.triggered_moves(events, beat))
    return stored_as(STEP if is_stepped else LINE, signals, sensor)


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
    sigma = usual_sigma(sensor, signal.values)
    if (corners := rhythm.corners(signal, sigma)) is not None:
        return corners, INTERPOLATED
    repeats, waits = signal.moves == 0, signal.waits
    least = _REPEATS
    if np.median(waits) >= SELDOM:  # Then even a few repeats are telling, unless rounding explains them.
        least *= 1.5 if rhythm.last_digit(signal.values) > sigma / 2 else 0.5
    # A historian may store the old value once more, a scan before each new one.
    is_echoed = repeats.any() and GAP * waits[~repeats].max(initial=0) < np.median(waits[repeats])
    # A shut line repeats its zero with no help from an export.
    is_open = np.abs(signal.values[1:]) > sigma
    is_telling = np.median(waits) >= rhythm.SHORTEST_HEARTBEAT and np.count_nonzero(is_open) >= 3
    is_held = repeats.mean() >= least and not (is_telling and repeats[is_open].mean() < least)
    return (signal.changes(), HELD) if is_echoed or is_held else (signal, "")


def may_have_equal_results(signals: Signals, sensor: Sensor) -> bool:
    """Whether a tag's repeats could be new samples: it has rows of its own, far apart, and is rounded enough."""
    signal = signals[sensor.tag]
    if len(signal) < 3 or np.median(signal.waits) < SELDOM or rhythm.repeats_on_a_timer(signal):
        return False
    has_own_rows = len(signal) < 0.8 * len(signals.times) or len(signals.table.columns) == 1
    return has_own_rows and rhythm.last_digit(signal.values) >= usual_sigma(sensor, signal.values) / 2


def has_equal_results(signals: Signals, sensor: Sensor) -> bool:
    """Whether its repeats are new samples. A held value does not change twice running, as noise does if it shows."""
    if not may_have_equal_results(signals, sensor):
        return False
    signal = signals[sensor.tag]
    changes = signal.moves != 0
    hides_noise = rhythm.last_digit(signal.values) >= 2 * usual_sigma(sensor, signal.values)
    changes_twice = np.count_nonzero(changes[1:] & changes[:-1]) > 0.2 * np.count_nonzero(changes)
    return bool(changes_twice or (hides_noise and np.median(signal.waits) >= _LABORATORY_PACE))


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
    guessed = {sensor.tag: storage[sensor.tag] for sensor in sensors if not stated_kind(signals, sensor)}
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
    held = [sensor for sensor in sensors if (storage[sensor.tag].kind, storage[sensor.tag].filling) == (LAB, HELD)]
    unsettled = [sensor for sensor in held if sensor.tag not in signals.recording.stated]
    if tags := [sensor.tag for sensor in unsettled if may_have_equal_results(signals, sensor)]:
        words = (
            f"Equal results in a row were taken for one held sample: {listing(tags)}. "
            "If each row is a new sample, give storage= as 'sampled' for these tags; if not, as 'lab'."
        )
        notices.append(Notice("held-samples", words))
    is_elapsed = signals.is_timed and signals.table.index.dtype.kind != "M"
    if is_elapsed and signals.recording.time_unit is None and any(map(delay_of, sensors)):
        words = "The times have no unit, so the sensors' delays took them for seconds. Name the column as 'Time [min]'."
        notices.append(Notice("assumed-times", words))
    return notices
