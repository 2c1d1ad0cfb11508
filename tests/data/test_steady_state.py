import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import ranksums

from rto.data.steady_periods import steady_periods
from rto.data.steady_state import TESTS, BandTest, DriftTest, RatioTest, TwoFilterTest, WilcoxonTest
from rto.model.sensors import Sensor
from solvers.errors import InputError

SENSORS = [Sensor("F", 1), Sensor("T", 1)]


def noise(n, correlation=0.0, seed=0):
    white = np.random.default_rng(seed).normal(size=n + 500)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[500:]


def plant():
    """F moves from 100 to 120 over rows 400 to 440; T stays at 50."""
    flow = np.interp(np.arange(1000), [400, 440], [100, 120]) + noise(1000, 0.5)
    return pd.DataFrame(
        {"F": flow, "T": 50 + noise(1000, 0.5, 1)}, pd.date_range("2024-01-31", periods=1000, freq="min")
    )


def assert_unmixed(periods, levels):
    distance = np.abs(periods.means["F"].to_numpy()[:, None] - levels)
    assert distance.min(axis=1).max() < 1
    assert set(distance.argmin(axis=1)) == set(range(len(levels)))


def test_wilcoxon_statistic():
    assert WilcoxonTest(window=16).statistic(np.arange(1.0, 17)) == pytest.approx([3.3607], abs=5e-5)
    tied = noise(60).round()
    expected = [ranksums(tied[i + 10 : i + 21], tied[i : i + 10]).statistic for i in range(40)]
    np.testing.assert_allclose(WilcoxonTest(window=21).statistic(tied), expected, atol=1e-12)


def test_ratio_follows_the_recursion_of_cao_and_rhinehart():
    x = plant()["F"].to_numpy()
    mean, about_mean, successive, ratios = x[0], 0, 1e-9, [0]
    for previous, value in zip(x, x[1:], strict=False):  # noqa: RUF007
        about_mean += 0.1 * ((value - mean) ** 2 - about_mean)
        successive += 0.1 * ((value - previous) ** 2 - successive)
        mean += 0.2 * (value - mean)
        ratios.append(1.8 * about_mean / successive)
    np.testing.assert_array_equal(RatioTest(window=200).history(x, 1), np.array(ratios[199:]) <= 2)


def test_band_is_the_range_of_the_window():
    assert list(BandTest(window=4, width=2).history([0, 1, 4, 2, 3, 7], 2)) == [True, True, False]


@pytest.mark.parametrize("correlation", [0, 0.7, 0.95])
def test_drift_keeps_its_level_under_autocorrelation(correlation):
    failed = 1 - DriftTest(alpha=0.01).history(noise(300_000, correlation), 1).mean()
    assert 0.001 < failed <= 0.01


@pytest.mark.parametrize("name", TESTS)
def test_every_test_as_an_online_gate(name):
    test, time = TESTS[name](), np.arange(120)
    stale = np.where(time < 100, 5.0, np.nan)
    samples = np.column_stack([noise(120), noise(120) + time, np.full(120, 7.0), time, stale])
    assert list(test(samples, [1, 1, 0, 0, 1])) == [True, False, True, False, False]
    assert not test(samples[:59], [1, 1, 0, 0, 1]).any()


def test_drift_sees_an_oscillation_with_no_trend():
    assert not DriftTest().history(noise(600) + 5 * np.sin(np.arange(600) * np.pi / 10), 1).any()


def test_periods_and_their_means():
    frame = plant()
    frame.iloc[50:55, 1] = np.nan
    periods = steady_periods(frame, SENSORS)
    assert_unmixed(periods, [100, 120])
    assert periods.table["rows"].sum() > 800
    for start, end in zip(periods.table["start"], periods.table["end"], strict=True):
        assert end < frame.index[400] or start > frame.index[440]
        np.testing.assert_allclose(periods.means.loc[start], frame[start:end].mean())
        assert list(periods.counts.loc[start]) == list(frame[start:end].count())


def test_no_period_spans_a_gap():
    frame = plant().iloc[np.r_[0:200, 240:390]]
    periods = steady_periods(frame, SENSORS).table
    assert len(periods) >= 2
    assert not ((periods["start"] < frame.index[200]) & (periods["end"] > frame.index[199])).any()


def test_tags_with_their_own_uneven_times():
    frame = plant()
    frame = frame.where(np.random.default_rng(0).random(frame.shape) < 0.5)
    frame["lab"] = np.where(np.arange(1000) % 300, np.nan, 0.4)
    periods = steady_periods(frame, [*SENSORS, Sensor("lab", 0.1)])
    assert_unmixed(periods, [100, 120])
    assert periods.table["rows"].sum() > 700
    assert "used as they are: lab" in {warning.kind: warning for warning in periods.warnings}["untested-tags"]


def test_a_slow_drift_is_not_averaged_into_one_period():
    frame = pd.DataFrame({"F": np.linspace(0, 30, 10_000) + noise(10_000)})
    assert steady_periods(frame, SENSORS[:1]).table["rows"].max() < 1200  # 3 sigmas take 1,000 rows.


def test_units_and_key_tags():
    frame = plant()
    periods = steady_periods(frame, SENSORS, test="band", subsystems={"feed": ["F"], "column": ["T"]})
    by_key = steady_periods(frame, SENSORS, test="band", key_tags=["T"])
    pd.testing.assert_frame_equal(periods.table.loc["column"], by_key.table)
    assert periods.means.loc["feed", "T"].isna().all()
    assert periods.steady_fraction["F"] < periods.steady_fraction["T"]


def test_no_steady_period_says_why():
    periods = steady_periods(plant().assign(T=np.arange(1000.0)), SENSORS)
    assert len(periods) == 0
    assert list(periods.means) == ["F", "T"]
    assert "Steady least often: T (0%)" in repr(periods)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steady_periods(plant(), SENSORS, test="wilcox"), "Did you mean 'wilcoxon'"),
        (lambda: steady_periods(plant(), SENSORS, key_tags=["G"]), "Unknown tag"),
        (lambda: steady_periods(plant()[:20], SENSORS), "shorter window="),
        (lambda: DriftTest(alpha=1), "alpha"),
        (lambda: DriftTest(window="1h"), "window"),
        (lambda: TwoFilterTest(slow=0.5), "less than fast"),
        (lambda: DriftTest()(np.zeros((60, 2)), [1]), "shapes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_false_alarms_do_not_pile_up_over_many_key_tags():
    frame = pd.DataFrame({f"T{i}": noise(3000, 0.7, i) for i in range(50)})
    assert steady_periods(frame, [Sensor(tag, 1) for tag in frame]).table["rows"].sum() > 0.9 * 3000
