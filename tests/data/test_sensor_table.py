import math

import pandas as pd
import pytest

from rto.data.sensor_table import read_sensors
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
