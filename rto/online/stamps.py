"""Which of a server's time stamps say when a sample was taken.

A source stamp marks a value's last change on some servers, and its last scan on others. So a stamp that stands still
does not make a value stale, and one that advances does not make it new. A stamp is passed on if it comes with a new
value, is set back in time as a laboratory's is, or is older than any sound value's. The other readings go without, and
the loop judges them by their values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

_PROOF = 3  # Reads in a row with new stamps that no move of ours caused. Then the server is known to scan.


class Stamps:
    def __init__(self, count: int, max_age: float) -> None:
        self._max_age = max_age
        self._values, self._stamps, self._passed = np.full((3, count), np.nan)
        self._time, self._scans = np.nan, 0

    def state(self) -> list[Any]:
        """So that a restart does not make an old sample new."""
        return [self._values, self._stamps, self._passed, self._time, self._scans]

    def restore(self, state: Sequence[Any]) -> None:
        self._values, self._stamps, self._passed, self._time, self._scans = state

    def telling(self, values: np.ndarray, stamps: np.ndarray, now: float, *, after_move: bool) -> np.ndarray:
        """The stamps to pass on with these values, and NaN for the others."""
        stamps = np.minimum(stamps, now)
        advanced, changed = stamps > self._stamps, values != self._values
        if np.isnan(self._time):
            told = np.where(np.isnan(stamps), np.nan, now)
        elif self._scans >= _PROOF and not (advanced | changed & ~np.isnan(values)).any():
            return self._passed  # The scanning has stopped, so these are the same samples again.
        else:
            told = np.where(advanced & (changed | (stamps <= self._time)), stamps, np.nan)
        is_stale = (now - stamps > self._max_age) & (values != 0)  # A shut line's zero may stand for ever.
        told = np.where(is_stale, stamps, told)
        if self._scans < _PROOF:
            scanned = (advanced & ~changed if after_move else advanced).any()
            self._scans = self._scans + 1 if scanned else self._scans * after_move
        self._values, self._stamps, self._time = values, np.fmax(stamps, self._stamps), now
        self._passed = np.where(np.isnan(told), self._passed, told)
        return told
