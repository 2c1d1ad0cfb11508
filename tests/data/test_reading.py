import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rto.data import collector, text_files
from rto.data.reader import read_data
from rto.model.sensors import Sensor
from solvers.errors import InputError

TIMES = pd.DatetimeIndex(["2024-01-31 08:00", "2024-01-31 13:30"], name="time").as_unit("us")
CLEAN = pd.DataFrame({"FI-1": [1234.5, 1250.0], "TI-2": [-0.5, 81.25]}, TIMES)
A, B = "2024-01-31 08:00", "2024-01-31 13:30"
ROWS = f"{A},1234.5,-0.5\n{B},1250,81.25\n"
WIDE = "Time,FI-1,TI-2\n" + ROWS
SENSORS = [Sensor("F", 1, tag="FI-1", units="kg/h"), Sensor("T", 1, tag="TI-2", units="degC")]


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8", **options):
        (tmp_path / "plant.csv").write_bytes(text.encode(codec))
        return read_data(tmp_path / "plant.csv", **options)

    return read


def assert_clean(data):
    pd.testing.assert_frame_equal(data.table, CLEAN)


FORMS = {
    "plain": WIDE,
    "no time name": ",FI-1,TI-2\n" + ROWS,
    "titles": f"Plant export\nExported,{A}\nInterval,60\n\n" + WIDE + "\n,,\n",
    "descriptions": "Time,FI-1,TI-2\n,Feed flow,Top temperature\n" + ROWS,
    "repeated header": f"Time,FI-1,TI-2\n{A},1234.5,-0.5\nTime,FI-1,TI-2\n{B},1250,81.25",
    "carriage returns": WIDE.replace("\n", "\r"),
    "trailing separators": WIDE.replace("\n", ",\n"),
    "semicolons": WIDE.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + WIDE.replace(",", ";"),
    "tabs": WIDE.replace(",", "\t"),
    "thousands": f'Time,FI-1,TI-2\n{A},"1,234.5",-.5\n{B},"1,250",8.125E+01\n',
    "german thousands": f"Time;FI-1;TI-2\n{A};1.234,5;\u22120,5\n{B};1 250;81,25\n",
    "date and time": "Date,Time,FI-1,TI-2\n" + ROWS.replace(" ", ","),
    "newest first": f"Time,FI-1,TI-2\n{B},1250,81.25\n{A},1234.5,-0.5\n",
    "repeated rows": WIDE + ROWS,
    "a row a tag": f"Export\nTag,{A},{B}\nFI-1,1234.5,1250\nTI-2,-0.5,81.25\n",
    "pairs": f"Time,FI-1,Time,TI-2\n{A},1234.5,{B},81.25\n{B},1250,{A},-0.5\n",
    "named pairs": f"FI-1,,TI-2,\nTime,Value,Time,Value\n{A},1234.5,{B},81.25\n{B},1250,{A},-0.5\n",
    "long": f"Tag,Timestamp,Value\nFI-1,{A},1234.5\nfi-1 ,{B},1250\nTI-2,{B},81.25\nTI-2,{A},-0.5\n",
    "long, padded": f"Tag,Time,Value\nFI-1\0,{A},1234.5\nFI-1,{B},1250\n\n\n\nTI-2,{B},81.25\nTI-2,{A},-.5\nTotal,,9\n",
}


@pytest.mark.parametrize("sensors", [None, SENSORS])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form, sensors):
    data = read(FORMS[form], sensors=sensors)
    assert_clean(data)
    assert data.bad.empty


@pytest.mark.parametrize("form", FORMS)
def test_block_size_does_not_matter(read, form, monkeypatch):
    monkeypatch.setattr(text_files, "_BLOCK_BYTES", 32)
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, codec):
    data = read("Time,FI-1,TI-2\n,kg/h,°C\n" + ROWS, codec)
    assert_clean(data)
    assert data.units == {"FI-1": "kg/h", "TI-2": "°C"}


def test_workbook_parquet_and_frames(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Export"], [], ["Time", "FI-1", "TI-2"], [TIMES[0], 1234.5, "-0,5"], [TIMES[1], 1250, 81.25]):
        book.active.append(row)
    for line in ("Notes", "Exported by the night shift"):
        (book["Notes"] if "Notes" in book else book.create_sheet("Notes")).append([line])
    book.save(tmp_path / "plant.xlsx")
    CLEAN.to_parquet(tmp_path / "plant.parquet")
    long = CLEAN.reset_index().melt("time", var_name="tag")
    long.iloc[[0, 2, 1, 3]].astype({"tag": "category"}).to_parquet(tmp_path / "long.parquet")
    for source in (*tmp_path.iterdir(), CLEAN, CLEAN.reset_index().astype(str), long):
        assert_clean(read_data(source))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        (CLEAN * 2).to_excel(writer, sheet_name="Old")
        CLEAN.to_excel(writer, sheet_name="New")
    with pytest.raises(InputError, match=r"Old, New.*sheet="):
        read_data(tmp_path / "two.xlsx")
    assert_clean(read_data(tmp_path / "two.xlsx", sheet="New"))


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.lists(st.floats(-9000, 1e20), min_size=1, max_size=5))
def test_numbers_among_text_keep_every_digit(values):
    frame = pd.DataFrame({"F": [*values, "I/O Timeout"]})
    np.testing.assert_array_equal(read_data(frame).table["F"], [*values, np.nan])
    assert frame["F"].iloc[-1] == "I/O Timeout"


def test_bad_readings_are_missing_and_counted(read):
    cells = ["Bad Input", "[-11059] No Good Data", "#VALUE!", "--1", "1.2.3", "", "-9999", "3.4e38", "7.5"]
    data = read("Time,F\n" + "".join(f"2024-01-31 08:0{i},{cell}\n" for i, cell in enumerate(cells)))
    np.testing.assert_array_equal(data.table["F"], [np.nan] * 8 + [7.5])
    assert data.bad.loc["F"].to_dict() == {"empty": 1, "not finite": 1, "sentinel": 1, "text": 5}
    assert "Bad Input" in repr(data)


def test_a_likely_sentinel_is_pointed_out(read):
    assert "F (9999)" in read("F\n1.5\n9999\n").warnings[0]
    assert read("F\n1.5\n9999\n", sentinels=[9999]).table["F"].count() == 1


@pytest.mark.parametrize(
    "text",
    [
        f"name,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS\nF,{A},1.5,GOOD\nF,{B},246,Bad\n",
        f"name,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS\nF,{A},1.5,0\nF,{B},246,1\n",
        f"Tag,Time,Value,Quality\nF,{A},1.5,192\nF,{B},246,0\n",
        f"Tag,Time,Value,Good,Questionable\nF,{A},1.5,True,False\nF,{B},246,True,True\n",
        f"Time,F,F.Quality\n{A},1.5,Good\n{B},246,Uncertain\n",
        f"Time,F,Status\n{A},1.5,OK\n{B},246,Bad\n",
    ],
)
def test_quality_columns(read, text):
    data = read(text)
    np.testing.assert_array_equal(data.table, [[1.5], [np.nan]])
    assert data.bad.loc["F", "quality"] == 1


def test_each_quality_column_covers_its_own_tag(read):
    data = read(f"Time,F,Quality,T,Quality\n{A},1,Bad,2,Good\n")
    np.testing.assert_array_equal(data.table, [[np.nan, 2]])


def test_unclear_quality_codes_need_an_option(read):
    text = f"Tag,Time,Value,Status\nF,{A},1,0\nF,{B},2,1\n"
    with pytest.raises(InputError, match="good_quality="):
        read(text)
    np.testing.assert_array_equal(read(text, good_quality=[1]).table["F"], [np.nan, 2])


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_ambiguous_decimal_mark_needs_an_option(read, cell, point, comma):
    text = f"F;T\n{cell};5\n"
    with pytest.raises(InputError, match=f"plant.csv.*{cell}.*decimal="):
        read(text)
    assert [read(text, decimal=mark).table.loc[0, "F"] for mark in ".,"] == [point, comma]


def test_rows_of_steady_states(read):
    data = read("F,X[A]\nkg/h,1\nN/A,N/A\n2,0.25\n")
    pd.testing.assert_frame_equal(data.table, pd.DataFrame({"F": [np.nan, 2], "X[A]": [np.nan, 0.25]}))
    assert data.units["F"] == "kg/h"
    assert read("tag,value\nF,2\nT,3\n").table.to_dict("records") == [{"F": 2, "T": 3}]


def test_sensors_choose_and_name_the_columns(read):
    data = read("Time, fi-1 [t/h],TI2\n" + ROWS, sensors=SENSORS)
    assert list(data.table["FI-1"]) == [1234.5, 1250]
    assert data.table["TI-2"].isna().all()
    assert "FI-1 in t/h, but its sensor reads in kg/h" in data.warnings[0]
    assert "TI-2 (is it 'TI2'?)" in data.warnings[1]
    assert not read("Time,FI-1,TI-2\nUnits,KG/HR,deg C\n" + ROWS, sensors=SENSORS).warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("Time,F\n", "no readings"),
        (ROWS, "no header"),
        ("F,f\n1,2\n", "More than one column"),
        ("F;T\n1.5;2\n3;1,5\n", "both '1.5' and '1,5'"),
        (WIDE + f"{B},1250,5,81.25\n", "Row 4 has more cells"),
        (WIDE + ROWS * 150 + f"{B},1250,5,81.25\n", "Row 304 has more cells"),
        (WIDE + f'{B},"1250,81.25\n' + ROWS, "Row 4 opens a quote"),
        (f"Start,End,F\n{A},{B},1\n", "time="),
        ("PK\x03\x04 broken", "not a readable workbook"),
        ("PAR1 broken", "not a readable Parquet"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"plant.csv: .*{message}"):
        read(text)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(collector, "MOST_CELLS", 3)
    with pytest.raises(InputError, match="over the limit"):
        read(WIDE)


def test_a_short_row_is_pointed_out(read):
    data = read(WIDE + "2024-01-31 14:00,12")
    assert data.warnings[0].startswith("Row 4 is the first with too few cells")


def test_accents_match_however_they_are_stored(read):
    assert read("De\u0301bit\n2\n", sensors=[Sensor("D\u00e9bit", 1)]).table.iloc[0, 0] == 2


def test_frames_keep_their_empty_rows_and_elapsed_times():
    frame = pd.DataFrame({"F": [np.nan, 2.0]})
    pd.testing.assert_frame_equal(read_data(frame).table, frame)
    assert list(read_data(frame.set_axis(pd.to_timedelta([0, 2], unit="min"))).table.index) == [0, 120]


def test_value_and_quality_suffixes(read):
    data = read(f"Time,F.Value,F.Quality\n{A},1,Bad\n{B},2,Good\n", sensors=[Sensor("F", 1)])
    np.testing.assert_array_equal(data.table["F"], [np.nan, 2])
