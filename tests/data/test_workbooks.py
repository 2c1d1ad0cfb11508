import zipfile

import openpyxl
import pytest
import python_calamine
from openpyxl.styles import Font

from rto.data import workbooks
from rto.data.reader import read_data
from solvers.errors import InputError


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in (["F", "T"], [1, 2], [3, 4]):
        book.active.append(row)
    return book


def test_a_stray_cell_is_refused_before_the_sheet_is_loaded(book, tmp_path, monkeypatch):
    book.active["CQ1048576"] = 1
    book.save(tmp_path / "book.xlsx")
    real = python_calamine.CalamineWorkbook

    class Unloadable:
        def __init__(self, stream):
            opened = real.from_filelike(stream)
            self.sheet_names, self.sheets_metadata = opened.sheet_names, opened.sheets_metadata

    Unloadable.from_filelike = Unloadable
    monkeypatch.setattr(python_calamine, "CalamineWorkbook", Unloadable)
    with pytest.raises(InputError, match=r"row 1,048,576 and column 95, but only 7 cells"):
        read_data(tmp_path / "book.xlsx")


def test_a_cell_that_is_only_styled_does_not_count(book, tmp_path):
    book.active["CQ1048576"].font = Font(bold=True)
    book.save(tmp_path / "book.xlsx")
    assert read_data(tmp_path / "book.xlsx").table.to_dict("list") == {"F": [1, 3], "T": [2, 4]}


def test_a_full_sheet_has_a_limit_too(book, tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MOST_CELLS", 5)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="over the limit of 5 cells"):
        read_data(tmp_path / "book.xlsx")


def test_repeated_rows_of_an_open_document_count(tmp_path):
    rows = '<table-row number-rows-repeated="1000000"><table-cell number-columns-repeated="99"/>'
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
        archive.writestr("content.xml", f'<table>{rows}<table-cell value-type="float"/></table-row></table>')
    with pytest.raises(InputError, match="row 1,000,000 and column 100"):
        read_data(tmp_path / "book.ods")


def test_a_zipped_export_is_not_called_a_broken_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("export.csv", "F\n1\n")
    with pytest.raises(InputError, match=r"zip archive of export\.csv"):
        read_data(tmp_path / "export.zip")
