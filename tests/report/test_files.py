import pandas as pd
import pytest

from rto.report.charts import Chart, Panel
from rto.report.description import Report, Section, Summary, Table, Warnings
from rto.report.files import replacing, write_table, write_text
from rto.report.page import html


def test_a_failed_write_keeps_the_old_file(tmp_path):
    write_text("old", path := tmp_path / "result.txt")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_formulas_stay_text_in_csv_and_unchanged_in_parquet(tmp_path):
    table = pd.DataFrame({"=1+1": [-1.5], "note": ["@cmd"]}, index=pd.Index(["+tag"], name="tag"))
    write_table(table, tmp_path / "table.csv")
    write_table(table, tmp_path / "table.parquet")
    assert (tmp_path / "table.csv").read_text("utf-8-sig").split() == ["tag,'=1+1,note", "'+tag,-1.5,'@cmd"]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), table)


def test_markup_stays_text_in_a_page():
    parts = [
        Section("<b>", "<b>"),
        Warnings(["<b>"]),
        Table(pd.DataFrame({"<b>": ["<b>"]}, index=["<b>"])),
        Chart('"><b>', [Panel([], title=r"$\notacommand$")]),
    ]
    page = html(Report("<b>", "<b>", parts, Summary("<b>", {"<b>": "<b>"})))
    assert "<b>" not in page
    assert page.count("&lt;b&gt;") == 14
