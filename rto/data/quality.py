"""What a historian's quality column says about its readings."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from rto.data.numbers import as_text, is_number
from rto.data.plant_data import fold
from solvers.errors import InputError, listing

_IP21_GOOD = {0, 4}  # 4 is a good value that was edited.
_OPC_GOOD = set(range(192, 220))


class Quality:
    """Judges the cells of one quality column. An empty cell raises no objection."""

    def __init__(self, name: str, good: Collection[str | int] | None) -> None:
        self._name = name
        self._good = None if good is None else set(map(fold, good))
        self._codes = _IP21_GOOD if "qstatus" in fold(name) else None

    def rejects(self, cells: pa.Array) -> np.ndarray:
        encoded = as_text(cells).dictionary_encode()
        words = [fold(word) for word in encoded.dictionary.to_pylist()]
        codes = [word for word in words if is_number(word)]
        if codes and self._good is None and self._codes is None and not self._is_flag():
            if "192" not in codes:
                raise InputError(
                    f"The column {self._name!r} holds the codes {listing(codes)}, and historians differ on which are "
                    "good. List those in good_quality=, such as [0] or [192]."
                )
            self._codes = _OPC_GOOD
        return np.array([bool(word) and not self._accepts(word) for word in words], dtype=bool)[encoded.indices]

    def _is_flag(self) -> bool:
        return fold(self._name).endswith(("good", "questionable"))

    def _accepts(self, word: str) -> bool:
        if self._is_flag():
            return word in (("true", "yes", "1") if fold(self._name).endswith("good") else ("false", "no", "0"))
        if self._good is not None:
            return word in self._good
        if word.isdecimal():
            return int(word) in (self._codes or ())
        return word.startswith("good") or word in ("ok", "true", "valid", "normal")
