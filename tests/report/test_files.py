import codecs
from pathlib import Path

import pandas as pd
import pytest

from rto import InputError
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


def test_a_file_that_another_program_holds_costs_no_result(tmp_path, monkeypatch):
    def as_on_windows(source, target, replace=Path.replace):
        if target == path:
            raise PermissionError
        return replace(source, target)

    write_text("old", path := tmp_path / "table.csv")
    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("time.sleep", lambda _: None)
    with pytest.raises(InputError, match="table-new"):
        write_text("new", path)
    assert sorted(file.read_text() for file in tmp_path.iterdir()) == ["new", "old"]


def test_a_csv_table_tells_excel_its_encoding(tmp_path):
    write_table(pd.DataFrame({"T in °C": [1.5]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes().startswith(codecs.BOM_UTF8)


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
