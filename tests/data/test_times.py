import numpy as np
import pandas as pd
import pytest

from rto.data.reader import read_data
from solvers.errors import InputError


def read(stamps, **options):
    return read_data(pd.DataFrame({"Time": stamps, "F": np.arange(len(stamps))}), **options)


@pytest.mark.parametrize(
    "stamp",
    [
        "2016-12-14T18:00:00.000",
        "2016/12/14 18:00",
        "14-Dec-16 18:00:00",
        "14DEC2016:18:00:00",
        "2016-Dec-14 18:00:00",
        "12/14/2016 6:00:00 PM",
        "14.12.2016 18:00",
        "14. Dez. 2016 18:00",
        "Wednesday, December 14th, 2016 6:00\u202fp.m.",
        "20161214T180000",
        "42718,75",
        42718.75,
    ],
)
def test_spellings(stamp):
    assert list(read([stamp]).table.index) == [pd.Timestamp("2016-12-14 18:00")]


def test_noon_and_midnight():
    index = read(["1/13/2024 12:05 AM", "1/13/2024 12:05 PM", "1/13/2024 24:00"]).table.index
    assert list(index.strftime("%d %H:%M")) == ["13 00:05", "13 12:05", "14 00:00"]


def test_date_order_is_settled_by_the_data_or_the_user():
    with pytest.raises(InputError, match=r"'01/02/2024' is ambiguous.*'dmy' for 01 February"):
        read(["01/02/2024 08:00"])
    assert read(["01/02/2024 08:00"], date_order="mdy").table.index[0].month == 1
    assert read(["01/02/2024 08:00", "13/02/2024 08:00"]).table.index[0].month == 2
    with pytest.raises(InputError, match="not in the same order"):
        read(["13/02/2024", "02/14/2024"])


@pytest.mark.parametrize("stamp", ["2024-01-31T08:00:00Z", "2024-01-31 02:30-05:30", 1706688000, 1706688000000])
def test_stamps_with_a_zone(stamp):
    (time,) = read([stamp], timezone="Europe/Berlin").table.index
    assert time.isoformat() == "2024-01-31T09:00:00+01:00"


AUTUMN = pd.date_range("2024-10-27 01:00", periods=12, freq="20min", tz="Europe/Berlin", unit="us")


@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_hour_is_unfolded(direction):
    table = read(AUTUMN.tz_localize(None)[::direction], timezone="Europe/Berlin").table
    assert list(table.index) == list(AUTUMN)
    assert list(table["F"]) == list(range(12))[::direction]


def test_zoned_frames_keep_their_zone():
    assert read(AUTUMN).table.index.equals(AUTUMN)


def test_the_repeated_hour_is_never_guessed():
    data = read(AUTUMN.tz_localize(None))
    assert data.bad.loc["F", "conflict"] == 6
    assert list(data.table["F"].dropna()) == [0, 1, 2, 9, 10, 11]
    assert any("timezone=" in warning for warning in data.warnings)
    assert read(AUTUMN.tz_localize(None).sort_values(), timezone="Europe/Berlin").bad.loc["F", "time"] == 6


def test_rows_without_a_real_time_are_dropped_and_counted():
    stamps = ["2024-03-31 01:30", "2024-03-31 02:30", "2024-03-31 03:30", "2024-03-31 04:30", "", "Average"]
    data = read(stamps, timezone="Europe/Berlin")
    assert list(data.table["F"]) == [0, 2, 3]
    assert data.bad.loc["F", "time"] == 3


def test_elapsed_time_stays_a_number():
    assert list(read([0, 0.5, 2]).table.index) == [0, 0.5, 2]


def test_unreadable_stamps_are_refused():
    with pytest.raises(InputError, match="Cannot read the time stamp 'noon'"):
        read(["noon", "dusk"])
