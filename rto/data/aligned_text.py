"""Text whose columns are set apart by spaces, as query tools and simulators print them."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise

from rto.data.numbers import is_number
from rto.data.times import is_stamp, is_time_of_day

Cell = tuple[str, int, int]  # Its text, and where in the line it starts and stops.

_WORD = re.compile(r'"[^"]*"|\S+')
_RULER = re.compile(r" *[-=]+( +[-=]+)+\s*")  # Under the names, as query tools draw it.
_AFTER_TIME = re.compile(r"[AaPp][Mm]|[A-Z]{2,4}T|UTC|Z|[+-]\d\d:?\d\d")


class AlignedText:
    """Splits lines as the first lines of a file are split.

    Attributes:
        agreement: in how many of those lines that gives the usual number of cells; 0 if they are no such table.
    """

    def __init__(self, lines: list[str]) -> None:
        lines = [line for line in lines if line.strip()]
        ruler = next((line for line in lines if _RULER.fullmatch(line)), "")
        self._starts = [dashes.start() for dashes in re.finditer(r"\S+", ruler)]
        # Where columns are padded, a single space lies inside a name such as "Bad Input".
        self._is_padded = 2 * sum(bool(re.search(r"\S {2,}\S", line)) for line in lines) > len(lines)
        rows = [self._cells(line) for line in lines]
        data = [row for row in rows if any(is_number(text) for text, *_ in row[:20])]
        widths = Counter(map(len, data[len(data) // 2 :]))
        width = max(widths, default=0)
        full = [row for row in rows if len(row) == width]
        self._columns = [(min(c[1] for c in cells), max(c[2] for c in cells)) for cells in zip(*full, strict=True)]
        named = [row for row in rows if len(row) >= max(width - 1, 2) and not any(is_number(c[0]) for c in row[:20])]
        is_table = width > 1 and named and not any(text.endswith(",") for row in data for text, *_ in row)
        self.agreement = len(lines) if ruler else len(data) + 1 if is_table else 0

    def tabbed(self, line: str) -> str:
        """The line with a tab between its cells."""
        return "\t".join(self._split(line) if line.strip("-=_+ \n") else []) + "\n"

    def _split(self, line: str) -> list[str]:
        starts = self._starts
        if starts and not any(line[start - 1 : start].strip() for start in starts[1:]):
            return [line[start:stop].strip() for start, stop in pairwise([0, *starts[1:], len(line)])]
        cells, width = self._cells(line), len(starts or self._columns)
        if len(cells) < width == len(line.split()) and not re.search(r"\d:\d\d", line):
            return line.split()  # Names that only one space sets apart.
        if starts and len(cells) != width:
            return [line.strip()]  # A title, or a count of the rows.
        return self._placed(cells) if len(cells) < width and self._is_padded else [text for text, *_ in cells]

    def _cells(self, line: str) -> list[Cell]:
        cells: list[Cell] = []
        for word in _WORD.finditer(line):
            if cells and word.start() == cells[-1][2] + 1 and self._continues(cells[-1][0], word[0]):
                text, start, _ = cells.pop()
                cells.append((f"{text} {word[0]}", start, word.end()))
            else:
                cells.append((word[0], *word.span()))
        return cells

    def _continues(self, text: str, word: str) -> bool:
        """Whether a word that follows after one space belongs to the same cell."""
        if is_number(text) or word.startswith('"'):
            return False
        if is_stamp(text):
            return bool(_AFTER_TIME.fullmatch(word)) if ":" in text else is_time_of_day(word)
        return word[0] in "[(" or (self._is_padded and not is_number(word) and not is_stamp(word))

    def _placed(self, cells: list[Cell]) -> list[str]:
        """The cells of a line with blanks, each in the column that it overlaps most, or lies nearest to."""
        row = [""] * len(self._columns)
        for text, start, stop in cells:
            overlaps = [min(stop, right) - max(start, left) for left, right in self._columns]
            column = overlaps.index(max(overlaps))
            row[column] = f"{row[column]} {text}".strip()
        return row
