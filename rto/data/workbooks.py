"""Workbooks. A sheet is loaded as a full rectangle, which one stray cell can make vast, so it is measured first."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile, is_zipfile

from rto.data.sheet import Sheet, sheet_of_rows
from solvers.errors import InputError, listing, unknown

MOST_BYTES = 200 * 2**20
MOST_UNPACKED_BYTES = 2**31
MOST_CELLS = 40_000_000
MOST_EMPTY_CELLS = 10_000_000
_PIECE = 2**22
# The start of a row, or of a cell that holds something, with its place if that is stated.
_XLSX_TAG = re.compile(
    rb"<(?:\w+:)?(row|c)(?=[\s>])(?:[^>]*?\sr=[\"']([A-Za-z]*)(\d+)[\"'])?[^>]*(?<!/)>(?!\s*</(?:\w+:)?c>)"
)


class _Extent(NamedTuple):
    rows: int
    columns: int
    filled: int


def open_workbook(path: Path, sheet: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

    def load(name: str) -> CalamineSheet:
        if name in parts:
            with ZipFile(path) as archive, archive.open(parts[name]) as part:
                _check(_xlsx_extent(part), f"The sheet {name!r}")
        return book.get_sheet_by_name(name)

    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"Workbooks are read up to {MOST_BYTES >> 20} MB. Export it as CSV or Parquet.")
    try:
        parts = _inspect(path) if is_zipfile(path) else {}  # The old binary format is small by design.
        with path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        if sheet is not None and sheet not in book.sheet_names:
            raise unknown("sheet", sheet, book.sheet_names)
        visible = [entry.name for entry in book.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
        chosen: list[str] = []
        best = -1
        for name in [sheet] if sheet is not None else visible or book.sheet_names:
            candidate = load(name)
            rank = min(candidate.height, candidate.width, 2)  # A table beats a list of notes, and that an empty sheet.
            if rank > best:
                grid, chosen, best = candidate, [], rank
            if rank == best:
                chosen.append(name)
        if best < 1:
            raise InputError("It holds no table.")
        if len(chosen) > 1:
            raise InputError(f"It has several sheets: {listing(chosen)}. Choose one with sheet=.")
        return sheet_of_rows(grid.to_python(skip_empty_area=False))
    except (CalamineError, BadZipFile, zlib.error, ElementTree.ParseError, KeyError) as error:
        raise InputError(f"It is not a readable workbook: {error}.") from error


def _inspect(path: Path) -> dict[str, str]:
    """The part of the archive that holds each sheet of an xlsx workbook. Other formats are measured here and now."""
    with ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise InputError(f"It unpacks to over {MOST_UNPACKED_BYTES >> 30} GB. Export it as CSV or Parquet.")
        names = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        if "xl/workbook.xml" in names:
            return _xlsx_parts(archive, names)
        if "content.xml" in names:
            measure, parts = _ods_extent, [names["content.xml"]]
        elif "xl/workbook.bin" in names:
            measure, parts = _xlsb_extent, [names[n] for n in names if re.fullmatch(r"xl/worksheets/[^/]*\.bin", n)]
        else:
            raise InputError(f"It is a zip archive of {listing(archive.namelist(), 3)}, not a workbook. Unpack it.")
        for name in parts:
            with archive.open(name) as part:
                _check(measure(part), "A sheet")
    return {}


def _check(extent: _Extent, subject: str) -> None:
    cells = extent.rows * extent.columns
    size = f"{subject} reaches to row {extent.rows:,} and column {extent.columns:,}"
    if cells - extent.filled > MOST_EMPTY_CELLS:
        raise InputError(
            f"{size}, but only {extent.filled:,} cells hold anything. Delete the stray cells beyond the table "
            "(Ctrl+End shows the last), or export the table as CSV."
        )
    if cells > MOST_CELLS:
        raise InputError(f"{size}, which is over the limit of {MOST_CELLS:,} cells. Export it as CSV or Parquet.")


def _xlsx_parts(archive: ZipFile, names: dict[str, str]) -> dict[str, str]:
    def entries(part: str, kind: str) -> Iterator[dict[str, str]]:
        for element in ElementTree.fromstring(archive.read(names[part])).iter():
            if _local(element.tag) == kind:
                yield {_local(key).lower(): text for key, text in element.attrib.items()}

    targets = {link["id"]: link["target"].lower() for link in entries("xl/_rels/workbook.xml.rels", "Relationship")}
    parts = {}
    for sheet in entries("xl/workbook.xml", "sheet"):
        target = targets.get(sheet.get("id", ""), "")
        for name in (str(PurePosixPath("xl", target)).lstrip("/"), target):
            if name in names:
                parts[sheet["name"]] = names[name]
    return parts


def _xlsx_extent(part: IO[bytes]) -> _Extent:
    """From the cells themselves: the size that a sheet declares may be absent, or count cells that are only styled."""
    rows = columns = filled = row = column = 0
    numbers = {b"": 0}
    rest = b""
    while piece := part.read(_PIECE):
        text, mark, rest = (rest + piece).rpartition(b"row>")
        for kind, letters, digits in _XLSX_TAG.findall(text + mark):
            if kind == b"row":
                row, column = int(digits or row + 1), 0
                continue
            if letters not in numbers:
                numbers[letters] = sum((code - 64) * 26**i for i, code in enumerate(letters.upper()[::-1]))
            column = numbers[letters] or column + 1
            rows, columns, filled = max(rows, int(digits or row)), max(columns, column), filled + 1
    return _Extent(rows, columns, filled)


def _ods_extent(part: IO[bytes]) -> _Extent:
    """That of the largest sheet, in a format that writes a run of equal rows or cells once."""
    largest = extent = _Extent(0, 0, 0)
    row = 0
    for _, element in ElementTree.iterparse(part):
        if _local(element.tag) == "table-row":
            repeats, column = _repeats(element, "number-rows-repeated"), 0
            row += repeats
            for cell in element:
                column += (count := _repeats(cell, "number-columns-repeated"))
                if len(cell) or any(_local(key) == "value-type" for key in cell.attrib):
                    extent = _Extent(row, max(extent.columns, column), extent.filled + repeats * count)
            element.clear()
        elif _local(element.tag) == "table":
            largest = max(largest, extent, key=lambda each: each.rows * each.columns)
            extent, row = _Extent(0, 0, 0), 0
    return largest


def _xlsb_extent(part: IO[bytes]) -> _Extent:
    """From records of a kind, a size and a body. Kind 0 starts a row, and 2 to 11 are cells that hold something."""

    def number() -> int:
        total = 0
        for shift in range(0, 28, 7):
            byte = ord(part.read(1) or b"\0")
            total |= (byte & 127) << shift
            if byte < 128:
                break
        return total

    rows = columns = filled = row = 0
    while True:
        kind, body = number(), part.read(number())
        place = 1 + int.from_bytes(body[:4], "little")
        if kind == 0 and not body:
            return _Extent(rows, columns, filled)
        if kind == 0:
            row = place
        elif 2 <= kind <= 11:
            rows, columns, filled = max(rows, row), max(columns, place), filled + 1


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _repeats(element: ElementTree.Element, attribute: str) -> int:
    return next((int(text) for key, text in element.attrib.items() if _local(key) == attribute and text.isdigit()), 1)
