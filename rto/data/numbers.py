"""Cells as numbers, under either decimal mark."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from solvers.errors import InputError, Notice

_SPACERS = " '\u2019\u00a0\u202f\u2009"
_PADDING = " \t\r\n\0\u00a0\u200b\u202f\u3000\ufeff"
_OTHER = {".": ",", ",": "."}
_FULL_WIDTH = {ord(mark) + 0xFEE0: mark for mark in "0123456789.,+-"}  # As East Asian keyboards type them.
_GLANCE = 2000  # Cells.
_SWAPPED_MARKS = np.frombuffer(bytes.maketrans(b".,", b",."), np.uint8)
_STARTS_NUMBER = np.isin(np.arange(256), list(b"-.0123456789"))
_ENDS_NUMBER = np.isin(np.arange(256), list(b"0123456789"))


def _pattern(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}([{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+"
    return f"^[-+\u2212]?(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}
# Accounts write a negative number as (1.5) or 1.5-.
_NEGATIVE = r"^(?:\(([0-9][0-9.,' ]*)\)|([0-9][0-9.,' ]*)-)$"
_EITHER = re.compile("|".join(_NUMBER.values()))


def is_number(text: str) -> bool:
    text = text.translate(_FULL_WIDTH)
    return (_EITHER.fullmatch(text) or re.fullmatch(_NEGATIVE, text)) is not None


def as_text(cells: pa.Array) -> pa.Array:
    try:
        return pc.utf8_trim(cells.cast(pa.string()).fill_null(""), _PADDING)
    except pa.ArrowException as error:
        raise InputError(f"A column holds {cells.type} values, which are not numbers, text or times.") from error


def mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def _is_numeric(cells: pa.Array) -> bool:
    return pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type) or pa.types.is_decimal(cells.type)


class NumberReader:
    """Reads numbers under one decimal mark: the given one, or the only one that fits these blocks of columns."""

    def __init__(self, decimal: str | None, blocks: Iterable[Sequence[pa.Array]], separator: str | None) -> None:
        if decimal not in (None, *_OTHER):
            raise InputError(f"decimal= must be '.' or ','; got {decimal!r}.")
        self.warnings: list[Notice] = []
        self._evidence = ""
        self._mark = decimal or self._infer(blocks, separator)

    def __call__(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where a cell is not a number, and which cells are empty."""
        values, is_empty, _ = self.table([cells])
        return values[0], is_empty[0]

    def table(self, columns: Sequence[pa.Array]) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The same for columns of one length, a row a column; and the distinct cells that are text."""
        values = np.empty((len(columns), len(columns[0])))
        written = [i for i, cells in enumerate(columns) if not _is_numeric(cells)]
        for row, cells in zip(values, columns, strict=True):
            if _is_numeric(cells):
                row[:] = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if not written:
            return values, np.isnan(values), []
        numbers, is_text, texts = self._read(_together(columns))
        values[written] = numbers.reshape(len(written), -1)
        is_empty = np.isnan(values)
        is_empty[written] &= ~is_text.reshape(len(written), -1)
        return values, is_empty, texts

    def _read(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The values of text cells, which of them are neither numbers nor empty, and what those say."""
        values = self._plain(cells)
        is_text = np.isnan(values)
        rest = np.flatnonzero(is_text)
        # Regular expressions are slow, so they see only the distinct cells that are not plain numbers.
        text = as_text(cells.take(rest))
        padded = self._plain(text)
        others = text.filter(np.isnan(padded)).dictionary_encode()
        parsed = self._parse(others.dictionary)
        padded[np.isnan(padded)] = parsed[np.array(others.indices, dtype=int)]
        values[rest] = padded
        is_text[rest] = np.isnan(padded) & mask(pc.not_equal(text, ""))
        return values, is_text, list(filter(None, others.dictionary.filter(np.isnan(parsed))[:5].to_pylist()))

    def _plain(self, cells: pa.Array) -> np.ndarray:
        """The values of the cells that need no tidying, and NaN for the rest."""
        offsets, content = _bytes(cells)
        if not len(content):
            return np.full(len(cells), np.nan)
        if self._mark == ",":
            content = _SWAPPED_MARKS[content]
        first, last = content.take(offsets[:-1], mode="clip"), content.take(offsets[1:] - 1, mode="clip")
        is_plain = _STARTS_NUMBER[first] & _ENDS_NUMBER[last] & (offsets[1:] > offsets[:-1])
        buffers = [pa.py_buffer(part) for part in (np.packbits(is_plain, bitorder="little"), offsets, content)]
        candidates = pa.Array.from_buffers(pa.string(), len(cells), buffers)
        try:
            numbers = candidates.cast(pa.float64())
        except pa.ArrowInvalid:  # Some only start and end as numbers do, like 1,234.5.
            digits = pc.replace_substring(pc.ascii_ltrim(candidates, "-"), ".", "", max_replacements=1)
            is_simple = pc.and_not(pc.ascii_is_decimal(digits), pc.starts_with(candidates, "--"))
            numbers = pc.if_else(is_simple, candidates, None).cast(pa.float64())
        return numbers.to_numpy(zero_copy_only=False, writable=True)

    def _parse(self, text: pa.Array) -> np.ndarray:
        if signed := text.filter(pc.match_substring_regex(text, _NEGATIVE))[:1].to_pylist():
            self._warn("assumed-sign", f"Numbers such as {signed[0]!r} were read as negative.")
        text = _tidied(text)
        valid = pc.match_substring_regex(text, _NUMBER[self._mark])
        if self._evidence and (other := _first(text.filter(pc.invert(valid)), _OTHER[self._mark])):
            raise InputError(
                f"It has both {self._evidence!r} and {other!r}. Give the decimal mark as decimal='.' or decimal=','; "
                "numbers that do not fit it will count as bad readings."
            )
        if self._evidence and (grouped := _doubtful(text, _OTHER[self._mark])):
            words = f"{grouped!r} was read as thousands, because {self._evidence!r} sets the decimal mark."
            self._warn("assumed-decimal", words)
        plain = pc.replace_substring_regex(pc.if_else(valid, text, None), f"[{_OTHER[self._mark]}{_SPACERS}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        return np.array(plain.cast(pa.float64()), dtype=float)

    def _warn(self, kind: str, words: str) -> None:
        if not any(warning.kind == kind for warning in self.warnings):
            self.warnings.append(Notice(kind, words))

    def _infer(self, blocks: Iterable[Sequence[pa.Array]], separator: str | None) -> str:
        doubtful: dict[str, str] = {}
        for columns in blocks:
            if all(map(_is_numeric, columns)):
                break
            cells = _together(columns)
            # Without a comma in sight a point is the likely mark, and a glance for proof is enough.
            is_open = separator == ";" or (_bytes(cells)[1] == ord(",")).any()
            step = 1 if is_open else max(len(cells) // _GLANCE, 1)
            for text in _pieces(cells.take(np.arange(0, len(cells), step))):
                for mark, other in _OTHER.items():
                    marked = text.filter(pc.match_substring(text, mark))
                    if example := _first(
                        marked.filter(pc.invert(pc.match_substring_regex(marked, _NUMBER[other]))), mark
                    ):
                        self._evidence = example
                        return mark
                    if example := _first(marked, mark):
                        doubtful.setdefault(mark, example)
        if example := doubtful.get(",") or (doubtful.get(".", "") if separator == ";" else ""):
            raise InputError(
                f"{example!r} could have a decimal mark or a thousands mark. Give decimal='.' or decimal=','."
            )
        if doubtful and separator not in (",", None):
            words = f"{doubtful['.']!r} was read with a decimal point. If it is not, give decimal=','."
            self.warnings.append(Notice("assumed-decimal", words))
        return "."


def _first(text: pa.Array, mark: str) -> str:
    """The first cell that is a number under this decimal mark."""
    numbers = text.filter(pc.match_substring_regex(text, _NUMBER[mark]))
    return numbers[0].as_py() if len(numbers) else ""


def _doubtful(text: pa.Array, mark: str) -> str:
    """The first cell that has this mark and could be using it as the decimal mark."""
    return _first(text.filter(pc.match_substring(text, mark)), mark)


def _together(columns: Sequence[pa.Array]) -> pa.Array:
    """The cells of the columns that are not numeric, end to end."""
    written = (cells for cells in columns if not _is_numeric(cells))
    return pa.concat_arrays([c if c.type == pa.string() and not c.null_count else as_text(c) for c in written])


def _pieces(cells: pa.Array) -> Iterator[pa.Array]:
    return (_tidied(as_text(cells[start : start + 50 * _GLANCE])) for start in range(0, len(cells), 50 * _GLANCE))


def _tidied(text: pa.Array) -> pa.Array:
    """With ordinary digits, and a minus sign in front."""
    if (_bytes(text)[1] > 127).any():
        text = pa.array([cell.translate(_FULL_WIDTH) for cell in text.to_pylist()], pa.string())
    return pc.replace_substring_regex(text, _NEGATIVE, r"-\1\2")


def _bytes(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each text cell starts and the last one stops, and the bytes that those places refer to."""
    _, offsets, content = cells.buffers()
    starts = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    return starts, np.frombuffer(content or b"", np.uint8)[: starts[-1]]
