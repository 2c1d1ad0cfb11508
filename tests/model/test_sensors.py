import pickle
from dataclasses import replace
from datetime import timedelta

import pandas as pd
import pytest

from rto.batch import digest_v1
from rto.batch.digest import digest
from rto.model.sensors import Sensor, delay_of
from solvers.errors import InputError


@pytest.mark.parametrize(
    "delay",
    [
        "1.5h",
        "90 min",
        "1,5 Hours",
        "1h30m",
        "1:30",
        "0 days 01:30:00",
        5400,
        timedelta(hours=1.5),
        pd.Timedelta("90min"),
    ],
)
def test_spellings_of_a_delay(delay):
    sensor = replace(Sensor("x", 1, delay=delay), tag="AI-1")
    assert delay_of(pickle.loads(pickle.dumps(sensor))) == 5400


@pytest.mark.parametrize("delay", ["4", "soon", "-4h", "4 weeks", "", -1, True, float("nan")])
def test_a_delay_that_is_no_length_of_time(delay):
    with pytest.raises(InputError, match="'x': delay must be a length of time"):
        Sensor("x", 1, delay=delay)


def test_a_delay_changes_the_digest_only_where_it_is_given():
    assert digest_v1.digest(Sensor("x", 1)) == "83c3d4143c11d083aa757818bb8d481f"  # As version 0.1.0 stored it.
    assert len({digest(Sensor("x", 1, delay=delay)) for delay in (None, timedelta(hours=1), timedelta(hours=2))}) == 3
