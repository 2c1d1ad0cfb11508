import math

import pandas as pd
import pytest

from rto.data.sensor_table import read_sensors
from rto.model.sensors import delay_of
from solvers.errors import InputError

TABLE = """Sensor list

Variable;Tag;Sigma;Relative;Units;Low;High;Description
F;FI-1;0,5;;t/h;0;1.200;Feed

X[A];;;5 %;;0;;
T;101;2%;;;;;
"""


def test_a_table_of_sensors(tmp_path):
    (tmp_path / "sensors.csv").write_text(TABLE)
    with pytest.warns(UserWarning, match="'1.200' was read as thousands"):
        sensors = read_sensors(tmp_path / "sensors.csv")
    found = [(s.variable, s.tag, s.sigma, s.relative, s.units, s.range) for s in sensors]
    assert found == [
        ("F", "FI-1", 0.5, None, "t/h", (0, 1200)),
        ("X[A]", "X[A]", None, 0.05, None, (0, math.inf)),
        ("T", "101", None, 0.02, None, None),
    ]


def test_a_frame_of_sensors():
    sensors = read_sensors(pd.DataFrame({"variable": ["F", "T"], "sigma": [1.125, None], "relative": [None, 0.01]}))
    assert [(s.sigma, s.relative) for s in sensors] == [(1.125, None), (None, 0.01)]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"sigma": "small"}, "Row 2: sigma must be a number"),
        ({"sigma": -1}, "Row 2: .*zero or more"),
        ({"relative": 5}, "means 500%"),
        ({"sigma": "1%", "units": "mol%"}, "unclear"),
        ({"sigma": 1, "hihg": 3}, "Did you mean 'high'"),
        ({"tag": "FI-1"}, "needs sigma"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(InputError, match=message):
        read_sensors(pd.DataFrame([{"variable": "F", **columns}]))


def test_other_columns_are_pointed_out():
    with pytest.warns(UserWarning, match="Ignored the columns upper limit"):
        assert read_sensors(pd.DataFrame([{"variable": "F", "sigma": 1, "Upper limit": 9}])).tags == ["F"]


@pytest.mark.parametrize(
    ("column", "cell"), [("Delay", "4h"), ("delay", "04:00"), ("Delay [min]", "240"), ("delay_h", "4")]
)
def test_delays(column, cell):
    table = pd.DataFrame({"variable": ["x", "F"], "sigma": [1, 1], column: [cell, "-"]})
    assert [delay_of(sensor) for sensor in read_sensors(table)] == [4 * 3600, 0]


def test_a_delay_needs_a_unit():
    with pytest.raises(InputError, match=r"Row 2.*4h"):
        read_sensors(pd.DataFrame({"variable": ["x"], "sigma": [1], "delay": [4]}))


def test_a_row_of_totals_is_no_sensor():
    table = pd.DataFrame({"variable": ["F", "T", "Total"], "sigma": [1, 2, 3]})
    with pytest.warns(UserWarning, match="is a total"):
        assert read_sensors(table).tags == ["F", "T"]
    assert len(read_sensors(table.assign(sigma=1))) == 3
