"""Cells as numbers, under either decimal mark."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from solvers.errors import InputError, Notice

_SPACERS = " '\u2019\u00a0\u202f\u2009"
_PADDING = " \t\r\n\0\u00a0\u200b\u202f\u3000\ufeff"
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}([{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+"
    return f"^[-+\u2212]?(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}
_EITHER = re.compile("|".join(_NUMBER.values()))


def is_number(text: str) -> bool:
    return _EITHER.fullmatch(text) is not None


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
    """Reads numbers under one decimal mark: the given one, or the only one that fits the sample columns."""

    def __init__(self, decimal: str | None, columns: Iterable[pa.Array], separator: str | None) -> None:
        if decimal not in (None, *_OTHER):
            raise InputError(f"decimal= must be '.' or ','; got {decimal!r}.")
        self.warnings: list[Notice] = []
        self._evidence = ""
        self._mark = decimal or self._infer(columns, separator)

    def __call__(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where a cell is not a number, and which cells are empty."""
        if _is_numeric(cells):
            values = np.array(cells.cast(pa.float64(), safe=False), dtype=float)
            return values, np.isnan(values)
        text = as_text(cells)
        empty = mask(pc.equal(text, ""))
        # Regular expressions are slow, so they see only the cells that are not plain digits.
        digits = pc.replace_substring(pc.ascii_ltrim(text, "-"), self._mark, "", max_replacements=1)
        is_plain = pc.and_not(pc.ascii_is_decimal(digits), pc.starts_with(text, "--"))
        plain = pc.if_else(is_plain, text, None)
        plain = pc.replace_substring(plain, ",", ".") if self._mark == "," else plain
        values = np.array(plain.cast(pa.float64()), dtype=float)
        if (others := ~mask(is_plain) & ~empty).any():
            values[others] = self._parse(text.filter(others))
        return values, empty

    def _parse(self, text: pa.Array) -> np.ndarray:
        valid = pc.match_substring_regex(text, _NUMBER[self._mark])
        if self._evidence and (other := _first(text.filter(pc.invert(valid)), _OTHER[self._mark])):
            raise InputError(
                f"It has both {self._evidence!r} and {other!r}. Give the decimal mark as decimal='.' or decimal=','; "
                "numbers that do not fit it will count as bad readings."
            )
        if self._evidence and not self.warnings and (grouped := _doubtful(text, _OTHER[self._mark])):
            words = f"{grouped!r} was read as thousands, because {self._evidence!r} sets the decimal mark."
            self.warnings.append(Notice("assumed-decimal", words))
        plain = pc.replace_substring_regex(pc.if_else(valid, text, None), f"[{_OTHER[self._mark]}{_SPACERS}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        return np.array(plain.cast(pa.float64()), dtype=float)

    def _infer(self, columns: Iterable[pa.Array], separator: str | None) -> str:
        doubtful: dict[str, str] = {}
        for cells in columns:
            if _is_numeric(cells):
                continue
            text = as_text(cells)
            for mark, other in _OTHER.items():
                unfit = pc.invert(pc.match_substring_regex(text, _NUMBER[other]))
                if example := _first(text.filter(unfit), mark):
                    self._evidence = example
                    return mark
                if example := _doubtful(text, mark):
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
