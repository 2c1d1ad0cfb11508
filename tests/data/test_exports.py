"""The same six readings, laid out as historians and laboratory systems export them. One of them is bad."""

import numpy as np
import pandas as pd
import pytest

from rto.data.reader import read_data
from rto.model.sensors import Sensor
from solvers.errors import InputError

SENSORS = [Sensor("FI-101", 1), Sensor("TI-102", 1)]
TIMES = pd.date_range("2024-03-14 08:00", periods=3, freq="min")
VALUES = {"FI-101": [41.1, 0, 41.3], "TI-102": [80.1, 80.2, 80.3]}
ISO = "%Y-%m-%d %H:%M:%S"


def long(head, row, good="", bad="", stamp=ISO, failed=0, tail=""):
    lines = [
        row.format(tag=tag, time=time.strftime(stamp), ms=time.value // 10**6, value=x or failed, q=good if x else bad)
        for tag, values in VALUES.items()
        for time, x in zip(TIMES, values, strict=True)
    ]
    return "\n".join([head, *lines, tail])


def wide(head, row, good="", bad="", stamp=ISO, failed=0, tail=""):
    lines = [
        row.format(time=time.strftime(stamp), ms=time.value // 10**6, a=a or failed, b=b, q=good if a else bad, ok=good)
        for time, a, b in zip(TIMES, *VALUES.values(), strict=True)
    ]
    return "\n".join([head, *lines, tail])


ROW = "{tag},{time},{value},{q}"
EXPORTS = {
    "PI OLE DB": long("tag,time,value,status", ROW, 0, -246),
    "PI Vision": long(
        "Data Source,Time,Value", r"\\PI01\{tag},{time},{value}", stamp="%m/%d/%Y %I:%M:%S %p", failed="I/O Timeout"
    ),
    "PI Web API": long("Name,Timestamp,Value,Good,Questionable,Substituted", ROW + ",False,False", True, False),
    "DataLink events": wide(
        "FI-101,,TI-102,\nNumber of Values:,3,Number of Values:,3", "{time},{a},{time},{b}", failed="Bad"
    ),
    "DataLink attributes": wide(
        "Interval,1m\n\nTag,FI-101,TI-102\nDescriptor,Feed,Top\nEngUnits,t/h,DEG C\nZero,0,0\nSpan,100,200",
        "{time},{a},{b}",
        stamp="%d-%b-%y %H:%M:%S",
        failed="[-11059] No Good Data For Calculation",
        tail="Total,82.4,240.6",
    ),
    "DataLink averages": wide("Time,FI-101,Percent Good,TI-102,Percent Good", "{time},{a},{q},{b},{ok}", 99.5, 12.5),
    "IP.21 SQLplus": long(
        "NAME     IP_TREND_TIME        IP_TREND_VALUE IP_TREND_QSTATUS\n"
        "-------- -------------------- -------------- ----------------",
        "{tag:8} {time} {value:>14} {q}",
        "Good",
        "Bad",
        stamp="%d-%b-%y %H:%M:%S.0",
        tail="\n6 rows selected.",
    ),
    "Wonderware": long(
        "TagName,DateTime,Value,vValue,Quality,QualityDetail,OPCQuality",
        "{tag},{time},{value},{value},{q}",
        "0,192,192",
        "1,24,24",
    ),
    "SQL Server text": long(
        "TagName DateTime            Value QualityDetail\n------- ------------------- ----- -------------",
        "{tag:7} {time} {value:<5} {q}",
        192,
        24,
        tail="\n(6 rows affected)\n\nCompletion time: 2024-03-15T10:00:00.1234567+01:00",
    ),
    "PHD": long("Tag Name\tTimestamp\tValue\tConfidence", ROW.replace(",", "\t"), 100, -1),
    "PHD in Excel": wide(
        "Timestamp,FI-101 - Value,FI-101 - Confidence,TI-102 - Value,TI-102 - Confidence",
        "{time},{a},{q},{b},{ok}",
        100,
        0,
    ),
    "Ignition table": long(
        "tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "[default]Unit 1/{tag},NULL,{value},{q},{ms}", 192, 0
    ),
    "Ignition query": wide("t_stamp,unit1/fi_101,unit1/ti_102", "{ms},{a},{b}", failed=""),
    "Proficy": long("[Data]\nTagname,TimeStamp,Value,Quality", ROW, 100, 0),
    "DeltaV": long("Tag,Timestamp,Value,Parameter Status", "{tag}/PV.CV,{time},{value},{q}", 128, 0),
    "OPC UA": long("NodeId,SourceTimestamp,Value,StatusCode", "ns=2;s=" + ROW, "0x00000000", "0x80000000"),
    "WinCC": long("VarName,TimeString,VarValue,Validity", ROW, 1, 0, stamp="%d.%m.%Y %H:%M:%S"),
    "codes with decimals": wide("Time,FI-101,FI-101_Q,TI-102,TI-102_Q", "{time},{a},{q},{b},{ok}", 192.0, 24.0),
    "qualities under any name": long("Tag,Time,Value,State", ROW, "Good", "Bad"),
    "tags over pairs": wide(
        ",FI-101,,TI-102,\nTime,Value,Quality,Value,Quality", "{time},{a},{q},{b},{ok}", "Good", "Bad"
    ),
    "an id before the tag": long("TagId,TagName,Time,Value,Quality", "7," + ROW, "Good", "Bad"),
    "LIMS": long("Sample Point,Analyte,Sample Time,Result,Status", "Top," + ROW, "Authorised", "Rejected"),
    "LIMS detection limit": long("Parameter,Date Collected,Result,Qualifier", ROW, "", "<", failed=0.05),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "export.csv").write_text(text, encoding="utf-8")
        return read_data(tmp_path / "export.csv", **options)

    return read


def assert_right(data):
    np.testing.assert_array_equal(data.table, [[41.1, 80.1], [np.nan, 80.2], [41.3, 80.3]])
    assert list(data.table.index.tz_localize(None)) == list(TIMES)


def kinds(data):
    return {warning.kind: warning for warning in data.warnings}


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_readings(read, name):
    assert_right(read(EXPORTS[name], sensors=SENSORS))


def test_options_name_the_columns(read):
    text = long("Was,Wann,Wieviel,Wie", ROW, "ja", "nein")
    assert_right(read(text, tag="Was", value="Wieviel", quality="Wie", good_quality=["ja"]))


def test_nothing_is_left_out_in_silence(read):
    found = kinds(read(long("Tag,Time,Value,Wie", ROW, "ja", "nein"), sensors=SENSORS[:1], good_quality=["ja"]))
    assert "Wie" in found["unused-columns"] and "TI-102" in found["unused-tags"] and "unused-option" in found
    assert "Zero, Span" in kinds(read(EXPORTS["DataLink attributes"]))["label-rows"]
    assert r"\\PI01\FI-101 as FI-101" in kinds(read(EXPORTS["PI Vision"], sensors=SENSORS))["short-tags"]


def test_a_path_is_dropped_only_if_that_is_safe(read):
    data = read("FI-101,Reflux/TI-102\n1,2\n", sensors=SENSORS)
    assert data.table["TI-102"].isna().all()
    with pytest.raises(InputError, match=r"any of A/FI-101, B/FI-101"):
        read("A/FI-101,B/FI-101\n1,2\n", sensors=SENSORS)


def test_a_laboratory_names_its_results_by_point_and_analysis(read):
    days = pd.date_range("2024-01-01", periods=250)
    rows = [f"{point},Sulphur,{day},{x}" for point, x in (("Top", 1.5), ("Base", 9.5)) for day in days]
    text = "\n".join(["Sample Point,Analysis,Sampled,Result", *rows])
    assert read(text, sensors=[Sensor("Base Sulphur", 1)]).table.mean().tolist() == [9.5]
    assert read(text, tag=["Sample Point", "Analysis"]).table.mean().to_dict() == {
        "Top.Sulphur": 1.5,
        "Base.Sulphur": 9.5,
    }
    with pytest.raises(InputError, match="'Sample Point' and 'Analysis'"):
        read(text, sensors=[Sensor("Sulphur", 1)])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (long("Tag,Sampled,Value,Reported", "{tag},{time},{value},2024-03-15 {q}", "09:00", "10:00"), {}, "time="),
        (wide("Time,FI-101,TI-102", "{time},{a},{b}", stamp="%H:%M"), {}, "Cannot read the time stamp '08:00'"),
        (long("Tag,Time,Value,Quality", ROW, 0, 1), {"good_quality": [192]}, "quality.*says 0, 1"),
        (wide("Time,FI-101", "{time},{a}") + wide("Time,TI-102", "{time},{b}"), {}, "Row 5 starts another table"),
        (wide("FI-101\nTime,Value", "{time},{a}") + wide("TI-102\nTime,Value", "{time},{b}"), {}, "another table"),
    ],
    ids=range(5),
)
def test_refusals_name_the_real_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(("zone", "hours"), [("CET", 1), ("CEST", 2), ("EST", -5), ("GMT+8", 8)])
def test_zone_abbreviations(read, zone, hours):
    index = read(wide("Time,F,T", "{time},{a},{b}", stamp=f"{ISO} {zone}")).table.index
    assert index[0] == (TIMES[0] - pd.Timedelta(hours=hours)).tz_localize("UTC")


def test_columns_aligned_with_spaces_may_have_blanks(read):
    data = read("        F          T\n  2.5e+01  Bad Input\n              3.7e+02\n  2.6e+01    3.8e+02\n")
    np.testing.assert_array_equal(data.table, [[25, np.nan], [np.nan, 370], [26, 380]])


def test_negatives_of_accounts_and_full_width_digits(read):
    data = read("F,T\n(1.5),2.5-\n\uff11\uff0e\uff15,3\n")
    np.testing.assert_array_equal(data.table, [[-1.5, -2.5], [1.5, 3]])
    assert "assumed-sign" in kinds(data)


def test_ten_thousand_tags(read):
    header = ",".join(f"UNIT100.FIC{i:05}.PV" for i in range(10_000))
    table = read(header + "\n" + (",".join(map(str, range(10_000))) + "\n") * 2).table
    np.testing.assert_array_equal(table, [range(10_000)] * 2)
