import numpy as np
import pandas as pd
import pytest

from rto.data.reader import read_data
from rto.data.screening import screen
from rto.model.sensors import Sensor
from solvers.errors import InputError

TIMES = pd.date_range("2024-01-31", periods=600, freq="min")


def noise():
    return np.random.default_rng(0).normal(10, 1, len(TIMES))


def test_range_adds_to_the_counts_and_leaves_the_input_alone():
    data = read_data(pd.DataFrame({"f": [0, -1, "Bad", 100, 101], "other": 1}))
    screened = screen(data, [Sensor("F", 1, range=(0, 100))])
    np.testing.assert_array_equal(screened.table["F"], [0, np.nan, np.nan, 100, np.nan])
    assert screened.bad.to_dict("index") == {"F": {"out of range": 2, "text": 1}}
    assert data.table["f"].count() == 4


def test_only_stuck_signals_are_frozen():
    stuck, held = noise(), np.repeat(noise()[:15], 40)
    stuck[100:140] = 9
    stuck_analyzer = np.repeat(noise()[:120], 5)
    stuck_analyzer[300:] = 9
    frame = pd.DataFrame({"stuck": stuck, "held": held, "analyzer": stuck_analyzer, "dead": 3, "setpoint": 3}, TIMES)
    sensors = [Sensor(tag, 0 if tag == "setpoint" else 1) for tag in frame]
    screened = screen(frame, sensors)
    assert list(screened.bad["frozen"]) == [40, 0, 300, 600, 0]
    assert list(np.flatnonzero(screened.table["stuck"].isna())) == list(range(100, 140))
    assert list(screen(frame, sensors, frozen={"stuck": 41, "dead": None}).bad["frozen"]) == [0, 0, 300, 0, 0]
    assert screen(frame, sensors, frozen=None).bad.empty
    assert screen(frame.reset_index(drop=True), sensors).bad.empty


@pytest.mark.parametrize("constant", ["10min", 10])
def test_low_pass_has_the_step_response_of_a_first_order_lag(constant):
    frame = pd.DataFrame({"F": np.repeat([0.0, 1.0], 300)}, TIMES.tz_localize("Europe/Berlin"))
    frame.iloc[5] = np.nan
    filtered = screen(frame, [Sensor("F", 1)], low_pass=constant).table["F"].to_numpy()
    np.testing.assert_allclose(filtered[300:], 1 - np.exp(-np.arange(1, 301) / 10), atol=1e-6)
    assert np.isnan(filtered[5])


@pytest.mark.parametrize("options", [{"frozen": 1}, {"frozen": {"G": 5}}, {"low_pass": "soon"}, {"low_pass": -1}])
def test_bad_options(options):
    with pytest.raises(InputError):
        screen(pd.DataFrame({"F": noise()}, TIMES), [Sensor("F", 1)], **options)
