"""Delimited text, in any encoding and with any of the usual separators."""

from __future__ import annotations

import codecs
import csv
import io
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import pyarrow as pa
from pyarrow import csv as arrow_csv

from rto.data.aligned_text import AlignedText
from rto.data.encodings import evident_encoding
from rto.data.sheet import HEAD_ROWS, Block, Sheet, head_of, overlong_row
from solvers.errors import InputError, Notice

_BLOCK_BYTES = 2**23


def open_text(path: Path, start: bytes, encoding: str | None, separator: str | None) -> Sheet:
    if separator is not None and len(separator := separator.replace("\\t", "\t")) != 1:
        raise InputError(f"separator= must be one character; got {separator!r}.")
    text = _Text(path, start, encoding, separator)
    return Sheet(text.head, text.blocks, separator=text.separator, warnings=text.warnings)


class _Text:
    def __init__(self, path: Path, start: bytes, encoding: str | None, separator: str | None) -> None:
        self.warnings: list[Notice] = []
        self._path = path
        self._encoding = encoding or evident_encoding(start) or self._plain_encoding()
        with self._open() as stream:
            first = [stream.readline().lstrip("\ufeff"), *islice(stream, HEAD_ROWS - 1)]
        if re.search("[\0-\x08]", first[0]):
            raise InputError("It is not text, a workbook or Parquet. If it is text, give its encoding=.")
        if re.match(r"\s*(<\?xml|<!doctype|<html|<table|\{\s*\"|\[\s*\{)", "".join(first[:3]), re.IGNORECASE):
            raise InputError("It holds XML, HTML or JSON, whatever its name. Save it as CSV or as an xlsx workbook.")
        separator = separator or _separator(first)
        self._aligned = AlignedText(first) if separator == " " else None
        self.separator = "\t" if self._aligned else separator
        with self._open() as stream:
            rows = list(islice(_rows(self._lines(stream, is_start=True), self.separator), HEAD_ROWS))
        self.head = head_of(rows)
        self._width, self._usual_width = len(self.head[0]), statistics.mode(len(row) for row in rows if row)

    def blocks(self, start: int) -> Iterator[Block]:
        with self._open() as stream:
            row = sum(1 for _ in islice(_rows(self._lines(stream, is_start=True), self.separator), start))
            while text := stream.read(_BLOCK_BYTES) + stream.readline():
                if self._aligned:
                    text = "".join(self._lines(io.StringIO(text)))
                block = self._regular_block(text) or self._irregular_block(text, self._lines(stream), row)
                row += len(block[0])
                yield block

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        try:
            with self._path.open(encoding=self._encoding) as stream:
                yield stream
        except (UnicodeError, LookupError) as error:
            raise InputError(f"Cannot read it as {self._encoding} text ({error}). Give the right encoding=.") from error

    def _lines(self, stream: TextIO, is_start: bool = False) -> Iterator[str]:
        lines = chain([stream.readline().lstrip("\ufeff")] if is_start else [], stream)
        return map(self._aligned.tabbed, lines) if self._aligned else lines

    def _plain_encoding(self) -> str:
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            with self._path.open("rb") as stream:
                while piece := stream.read(2**20):
                    decoder.decode(piece)
        except UnicodeDecodeError:
            # Digits are the same in all the legacy code pages, so a wrong guess can only garble names.
            words = "The file is not UTF-8 and was read as cp1252. If names look wrong, give its encoding=."
            self.warnings.append(Notice("assumed-encoding", words))
            return "cp1252"
        return "utf-8"

    def _regular_block(self, text: str) -> Block | None:
        """The fast route, for lines that are each one full row."""
        has_quotes = '"' in text
        if has_quotes and (' "' in text or text.count('"') % 2):
            return None
        names, content = list(map(str, range(self._width))), text.encode()
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(content),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
                arrow_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        if has_quotes and len(table) != text.count("\n") + (not text.endswith("\n")):
            return None
        return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]

    def _irregular_block(self, text: str, rest: Iterator[str], before: int) -> Block:
        """As many rows as the text has lines. Cells of several lines draw on the `rest` of the file."""
        lines, width, usual = io.StringIO(text).readlines(), self._width, self._usual_width
        rows = []
        for number, row in enumerate(islice(_rows(chain(lines, rest), self.separator), len(lines)), before + 1):
            if any(cell.strip() for cell in row[width:]):
                raise overlong_row(number)
            if any("\n" in cell and cell.count(self.separator) >= 2 * (usual - 1) > 0 for cell in row):
                raise InputError(f"Row {number} opens a quote that takes in the rows below it. Close or remove it.")
            if 1 < len(row) < usual and not any(warning.kind == "short-row" for warning in self.warnings):
                words = f"Row {number} is the first with too few cells. The missing ones were taken to be the last."
                self.warnings.append(Notice("short-row", words))
            rows.append(row[:width] + [""] * (width - len(row)))
        return [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]


def _separator(lines: list[str]) -> str:
    """The mark that splits most lines into the same number of cells. Ties go against the comma, a decimal mark too."""
    if lines[0].strip("\n").lower().startswith("sep=") and len(lines[0]) > 4:
        return lines[0][4]

    def agreement(mark: str) -> int:
        try:
            widths = Counter(len(row) for row in _rows(lines, mark) if len(row) > 1)
        except InputError:  # Under the wrong mark, a long line is one overlong cell.
            return 0
        if mark == ",":
            return max(widths.values(), default=0)
        return widths.total() if widths.total() > 1 else 0

    scores = {mark: agreement(mark) for mark in "\t;|,"}
    best = max(scores, key=lambda mark: scores[mark])
    filled = sum(bool(line.strip()) for line in lines)
    if scores[best] < filled and (best == "," or not scores[best]) and AlignedText(lines).agreement > scores[best]:
        return " "
    return best if scores[best] else ","


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"Cannot split it into cells ({error}). Look for an unclosed quote.") from error
