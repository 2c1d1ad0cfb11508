"""Compressed tags and laboratory samples: what they are taken for, and the means that follow."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.compression import dead_band, swinging_door
from rto.data.reader import read_data
from rto.data.screening import screen
from rto.data.steady_periods import steady_periods
from rto.model.sensors import Sensor
from solvers.errors import InputError

TIMES = pd.date_range("2024-03-14", periods=4 * 1440, freq="min", name="Time")
LOADS = [100, 120, 90, 110]
FEED = pd.Series(np.repeat(LOADS, 1440), TIMES).rolling(45, min_periods=1).mean()
F, X = Sensor("F", 1), Sensor("x", 0.01)


def metered(true=FEED, noise=0.3, seed=0):
    return (true + np.random.default_rng(seed).normal(0, noise, len(true))).round(3)


def kept(signal, compress, deviation=2.0, heartbeat=480):
    return signal.iloc[list(compress(signal.tolist(), deviation, heartbeat))]


def events(**signals):
    return pd.concat(signals, names=["Tag"]).rename("Value").reset_index()


def samples(jitter=0):
    late = np.random.default_rng(1).integers(-jitter, jitter + 1, 12)
    return metered(0.01 * FEED.iloc[np.arange(300, len(TIMES), 480) + late], 0.01, 2)


def periods(source, sensors, **options):
    return steady_periods(screen(read_data(source, **options), sensors), sensors)


def kinds(result):
    return {warning.kind: warning for warning in result.warnings}


def assert_once_each(found, taken):
    expected = [taken[start:end] for start, end in found.table.end.items()]
    assert found.counts["x"].tolist() == [len(part) for part in expected]
    np.testing.assert_allclose(found.means["x"], [part.mean() for part in expected])
    assert found.counts["x"].sum() == len(taken)


@pytest.mark.parametrize("heartbeat", [60, 480, 10**6])
@pytest.mark.parametrize(("compress", "kind"), [(dead_band, "step"), (swinging_door, "line")])
def test_compressed_tags_are_recognized_and_rebuilt(compress, kind, heartbeat):
    signal = pd.concat([kept(metered(noise=0.5), compress, 2, heartbeat), FEED[-1:]]).groupby(level=0).first()
    found = periods(events(F=signal), [F])
    assert found.storage.kind["F"] == kind and "F (within" in kinds(found)["compressed"]
    assert found.means["F"].tolist() == pytest.approx(LOADS, abs=2)
    assert found.table.rows.sum() > 0.9 * len(TIMES)


@pytest.mark.parametrize("loads", [[100] * 4, LOADS])
def test_tags_that_only_a_heartbeat_stores_are_steady_between(loads):
    feed = pd.Series(np.repeat(loads, 1440), TIMES)
    data = events(F=kept(metered(feed), dead_band), G=kept(metered(feed, seed=1), dead_band), x=samples()[:-1])
    found = periods(data, [F, Sensor("G", 1), X])
    assert found.storage.kind.tolist() == ["step", "step", "lab"]
    assert found.table.rows.sum() > 0.85 * len(TIMES)


def test_a_mean_is_by_time_and_not_by_count():
    level = pd.Series([50, 55, 60, 65, 70, 65, 60, 55, 50, 50.0], TIMES[[0, *range(700, 740, 5), 1439]])
    data = read_data(events(F=metered()[:1440], L=level))
    found = steady_periods(data, [F, Sensor("L", 0.5)], key_tags=["F"])
    assert found.means["L"].tolist() == pytest.approx([level.reindex(TIMES[:1440]).ffill().mean()])


def test_the_option_settles_the_kind_tag_by_tag():
    data = events(F=metered()[:1440], L=pd.Series([10.0, 20, 20], TIMES[[0, 1000, 1439]]))
    sensors = [F, Sensor("L", 1)]
    for storage, mean in (("step", 13.06), (("line", 0.5), 16.53), ("lab", 16.67)):
        found = steady_periods(read_data(data, storage={"l": storage}), sensors, key_tags=["F"])
        assert found.means["L"].tolist() == pytest.approx([mean], abs=0.01)
        assert not kinds(found).keys() & {"compressed", "lab-samples"}


@pytest.mark.parametrize("storage", ["door", {"G": "step"}, {"F": ("lab", 1)}, {"F": ("step", -1)}, 3])
def test_bad_storage(storage):
    with pytest.raises(InputError, match="storage"):
        read_data(events(F=FEED[:3]), storage=storage)


def test_a_bad_event_ends_a_held_value():
    signal = kept(metered(), dead_band).astype(object)
    signal = pd.concat([signal[: TIMES[500]], pd.Series(["I/O Timeout"], TIMES[[600]]), signal[TIMES[900] :]])
    table = periods(events(F=signal), [F]).table
    assert table.end.iloc[0] < TIMES[600] and table.start.iloc[1] >= TIMES[900]


def test_plain_data_are_taken_as_they_are():
    frame = pd.DataFrame({"F": metered(), "slow": metered(seed=1)[::5]}).drop(TIMES[2000:2300])
    found = periods(frame, [F, Sensor("slow", 1)])
    assert set(found.storage.kind) == {"sampled"} and "compressed" not in kinds(found)


LAB_FORMS = {
    "alone": lambda results: results,
    "held": lambda results: results.reindex(TIMES).ffill().fillna(0.5),
    "stored hourly": lambda results: kept(results.reindex(TIMES).ffill().dropna(), dead_band, 0, 60),
    "echoed": lambda results: pd.concat([results, results.shift().shift(-1, "min").dropna()]).sort_index(),
}


@pytest.mark.parametrize("delay", [None, "5h"])
@pytest.mark.parametrize("jitter", [0, 40])
@pytest.mark.parametrize("form", LAB_FORMS)
def test_each_sample_counts_once_in_the_period_in_which_it_was_taken(form, jitter, delay):
    taken = samples(jitter)[:-1]
    results = LAB_FORMS[form](taken.shift(1, delay) if delay else taken)
    found = periods(events(F=metered(), x=results), [F, Sensor("x", 0.01, delay=delay)])
    assert_once_each(found, taken)
    assert ("lab-samples" in kinds(found)) == (delay is None)


@pytest.mark.parametrize("delay", [None, "5h"])
@pytest.mark.parametrize("jitter", [0, 40])
@pytest.mark.parametrize("results", [[1.0] * 11, [1.0] * 6 + [1.3] * 5, [1.01] * 4 + [1.02, 1.0] + [1.01] * 5])
def test_equal_results_in_rows_of_their_own_are_each_a_sample(results, jitter, delay):
    taken = pd.Series(results, samples(jitter).index[:-1])
    data = events(F=kept(metered(), dead_band), x=taken.shift(1, delay) if delay else taken)
    found = periods(data, [F, Sensor("x", 0.01, delay=delay)])
    assert_once_each(found, taken)
    assert "held-samples" not in kinds(found)


def test_a_rounded_result_that_a_heartbeat_repeats_counts_once():
    taken = pd.Series([1.0, 1.2, 0.9, 1.1], TIMES[[300, 1700, 3000, 4600]])
    results = kept(taken.reindex(TIMES).ffill().dropna(), dead_band, 0, 480)
    assert_once_each(periods(events(F=metered(), x=results), [F, Sensor("x", 0.01, delay="0h")]), taken)


def test_repeats_that_may_be_held_or_new_are_reported_until_the_option_settles_them():
    hourly = (0.01 * FEED[50::60]).round(1)
    data, sensors = events(F=metered(), x=hourly.shift(1, "5min")), [F, Sensor("x", 0.01, delay="5min")]
    assert "storage=" in kinds(periods(data, sensors))["held-samples"]
    for kind, taken in (("lab", hourly[hourly.diff() != 0]), ("sampled", hourly)):
        found = periods(data, sensors, storage={"x": kind})
        assert found.counts["x"].tolist() == [len(taken[start:end]) for start, end in found.table.end.items()]
        assert "held-samples" not in kinds(found)


def test_a_laboratory_among_compressed_tags():
    assert_once_each(periods(events(F=kept(metered(), dead_band), x=samples()), [F, X]), samples())


def test_a_level_tag_that_a_historian_stored_twice_is_no_laboratory():
    data = events(F=kept(metered(), swinging_door), T=pd.Series([50.1, 49.9], TIMES[[0, -1]]))
    assert periods(data, [F, Sensor("T", 1)]).means["T"].tolist() == pytest.approx([50] * 4, abs=0.11)


def test_a_sample_taken_in_a_transient_is_reported():
    taken = pd.concat([samples(), 0.01 * FEED.iloc[[1460]]]).sort_index()
    found = periods(events(F=metered(), x=taken), [F, X])
    assert_once_each(found, samples())
    assert "x (1 of 13)" in kinds(found)["unused-samples"]


@pytest.mark.parametrize("zero", [0.0, -0.02])
def test_a_shut_line_is_not_a_frozen_meter(zero):
    spare = metered(FEED - 70).where(FEED > 105, zero)
    sensors = [F, Sensor("spare", 1, range=(0, 100))]
    found = periods(pd.DataFrame({"F": metered(seed=1), "spare": spare}), sensors)
    assert found.means["spare"].tolist() == pytest.approx([zero, 50, zero, 40], abs=0.1)


@pytest.mark.parametrize("heartbeat", [30, 60, 240])
@pytest.mark.parametrize("shut", [1450, 2895, 4335])
def test_a_quiet_line_with_a_heartbeat_reads_zero_while_it_is_shut(shut, heartbeat):
    spare = metered(0 * FEED + 20, 0.2).where(TIMES[shut] > TIMES, 0)
    data = events(F=metered(seed=1), spare=kept(spare, dead_band, 2, heartbeat))
    found = periods(data, [F, Sensor("spare", 1)])
    assert found.storage.kind["spare"] == "step"
    expected = [20 * (start < TIMES[shut]) for start in found.table.start]
    assert found.means["spare"].tolist() == pytest.approx(expected, abs=0.5)


def test_a_line_that_is_shut_on_the_beat_may_be_samples_and_its_zeros_count():
    spare = metered(0 * FEED + 20, 0.2).where(TIMES[3600] > TIMES, 0)[::60]
    data = read_data(events(F=metered(0 * FEED + 100), spare=spare))
    found = steady_periods(data, [F, Sensor("spare", 1)], key_tags=["F"])
    assert "storage=" in kinds(found)["lab-samples"]
    assert found.means["spare"].tolist() == pytest.approx([spare.mean()])


@pytest.mark.parametrize("test", ["drift", "band", "two-filter", "moving-average", "wilcoxon", "ratio"])
def test_a_wide_swing_is_not_steady_however_white(test):
    frame = metered(FEED[:600], noise=20).to_frame("F")
    assert not len(steady_periods(frame, [F], test=test))


@pytest.mark.parametrize(("tag", "rows"), [("F", [300]), ("T", [300, 301]), ("T", list(range(300, 340)))])
def test_an_error_code_stays_out_of_the_mean_and_is_reported(tag, rows):
    frame = pd.DataFrame({"F": metered()[:1000], "T": metered(seed=1)[:1000]})
    expected = frame[tag].drop(TIMES[rows]).mean()
    frame.loc[TIMES[rows], tag] = 246
    found = steady_periods(frame, [F, Sensor("T", 1)], key_tags=["F"])
    assert found.means[tag].tolist() == pytest.approx([expected])
    assert f"{tag} ({len(rows)}, first 246" in kinds(found)["wild-readings"]
