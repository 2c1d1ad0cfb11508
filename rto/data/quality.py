"""What a historian's quality column says about its readings."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable

import numpy as np
import pyarrow as pa

from rto.data.column_names import fold
from rto.data.numbers import as_text
from solvers.errors import InputError, listing

Word = str | int  # A cell, as a code if it is one.

_YES: set[Word] = {"true", "yes", "y", "t", "wahr", 1, -1}
_NO: set[Word] = {"false", "no", "n", "f", "falsch", 0}
_PERCENT = "(percent|pct|%)[ _]?good"
_GOOD_WORDS = re.compile(
    r"(?:[\dx]+[ :(-]+|opc[ _]?(?:quality[ _]?)?)?good.*|g|ok|okay|true|valid|normal|gut|bon(?:ne)?|buen[oa]"
    r"|authori[sz]ed|approved|released|accepted|validated|verified|final|completed?"  # Of a laboratory result.
)


def _is_good_in_opc(code: int) -> bool:
    return 192 <= code <= 219


def _is_good_in_opc_ua(code: int) -> bool:
    return 0 <= code < 2**30  # The two highest bits hold the severity.


def _is_good_in_pi(code: int) -> bool:
    return code == 0  # Any other is a system state, negated.


def _is_certain(code: int) -> bool:
    return code == 100


# The codes that a column's name settles.
_SCHEMES: dict[str, Callable[[int], bool]] = {
    "qstatus": lambda code: code in (0, 4),  # In IP.21, 4 is a good value that was edited.
    "conf(idence)?$": _is_certain,
    _PERCENT: lambda code: code >= 90,  # The share of an average's time that had good readings.
    "parameter[ _]?status": lambda code: code >= 128,  # DeltaV's, after Foundation Fieldbus.
    "valid(ity)?$": lambda code: code == 1,
    "opc[ _]?(da[ _]?)?qual|integrity": _is_good_in_opc,
}


def as_word(cell: object) -> Word:
    """A code as a number, however it is written: 192, 192.0 or 0xC0. Anything else as folded text."""
    text = fold(cell)
    if match := re.fullmatch(r"([-+]?\d{1,18})(?:[.,]0*)?", text):
        return int(match[1])
    return int(text, 16) if re.fullmatch("0x[0-9a-f]{1,8}", text) else text


def is_code(cell: str) -> bool:
    return isinstance(as_word(cell), int)


def is_verdict(cell: str) -> bool:
    return re.match(r"(good|ok|valid|bad|uncertain|suspect|invalid)(\b|_)", fold(cell)) is not None


class Quality:
    """Judges the cells of one quality column. An empty cell raises no objection.

    Attributes:
        rejected: some of the words and codes that it has rejected.
    """

    def __init__(self, name: str, good: Collection[str | int] | None, sample: Iterable[str] = ()) -> None:
        self.name = name
        self.rejected: dict[Word, None] = {}
        self._good = None if good is None else set(map(as_word, good))
        self._sample = set(map(as_word, set(sample)))
        self._flag: set[Word] | None = None
        self._is_percent = re.search(_PERCENT, fold(name)) is not None
        if re.search("(good|questionable|bad)$", fold(name)) and not self._is_percent:
            self._flag = _YES if fold(name).endswith("good") else _NO
        self._scheme = next((test for pattern, test in _SCHEMES.items() if re.search(pattern, fold(name))), None)
        self._scheme = self._scheme or self._scheme_for(self._sample)

    @property
    def is_clear(self) -> bool:
        """Whether the first cells show that it can be judged."""
        if self._good is not None:
            return bool(self._good & self._sample)
        return self._flag is None and bool(self._scheme or not any(isinstance(word, int) for word in self._sample))

    @property
    def is_flag(self) -> bool:
        return self._flag is not None

    def rejects(self, cells: pa.Array) -> np.ndarray:
        encoded = as_text(cells).dictionary_encode()
        texts = encoded.dictionary.to_pylist()
        words = [as_word(re.sub(r"([.,]\d*)? ?%?$", "", text) if self._is_percent else text) for text in texts]
        codes = [word for word in words if isinstance(word, int)]
        if codes and self._good is None and self._flag is None:
            self._scheme = self._scheme or self._scheme_for(codes)
            if self._scheme is None or (self._scheme is _is_good_in_opc_ua and not all(map(_is_opc_ua, codes))):
                raise InputError(
                    f"The column {self.name!r} holds the codes {listing(map(str, codes))}, and historians differ on "
                    "which are good. List those in good_quality=, such as [0] or [192]."
                )
        verdicts = [word != "" and not self._accepts(word) for word in words]
        if len(self.rejected) < 4:
            self.rejected |= {word: None for word, is_bad in zip(words, verdicts, strict=True) if is_bad}
        return np.array(verdicts, dtype=bool)[encoded.indices]

    def _scheme_for(self, words: Iterable[Word]) -> Callable[[int], bool] | None:
        codes = [word for word in words if isinstance(word, int)]
        if 192 in codes:
            return _is_good_in_opc
        if 100 in codes and all(-1 <= code <= 100 for code in codes):
            return _is_certain
        if any(codes) and all(code == 0 or -320 <= code <= -193 for code in codes):
            return _is_good_in_pi
        is_suggested = re.search("status[ _]?code", fold(self.name)) or any(abs(code) >= 2**30 for code in codes)
        return _is_good_in_opc_ua if codes and is_suggested and all(map(_is_opc_ua, codes)) else None

    def _accepts(self, word: Word) -> bool:
        if self._flag is not None:
            return word in self._flag
        if self._good is not None:
            return word in self._good
        if isinstance(word, int):
            return self._scheme is not None and self._scheme(word)
        return _GOOD_WORDS.fullmatch(word) is not None or word in ("yes", "y")


def decisive(qualities: dict[int, Quality]) -> dict[int, Quality]:
    """Of one tag's quality columns, those to go by. One that can be judged spares a question about the rest."""
    if not any(quality.is_clear for quality in qualities.values()):
        return qualities
    return {column: quality for column, quality in qualities.items() if quality.is_clear or quality.is_flag}


def _is_opc_ua(code: int) -> bool:
    return code == 0 or abs(code) >= 1024
