"""The server's time, against which its stamps are judged. It may be far from this computer's."""

from __future__ import annotations

import math
import time

_TICK = 2.0  # Seconds. Some servers set their clock's node no more often than this.


class ServerClock:
    """Attributes:
    skew: the seconds by which it is ahead of this computer's.
    """

    def __init__(self) -> None:
        self.skew, self._shown, self._shown_skew = 0.0, math.nan, math.nan
        self._has_run = False

    def now(self) -> float:
        """In seconds since 1970."""
        return time.time() + self.skew

    def set(self, shown: float) -> None:
        """Take in what the server's clock shows. Some stop, so a new skew counts only if it is seen to run."""
        skew = shown - time.time()
        is_running = shown > self._shown and abs(skew - self._shown_skew) < _TICK
        self._has_run |= is_running
        if abs(skew - self.skew) > _TICK:
            if is_running or math.isnan(self._shown):
                self.skew = skew
            elif shown == self._shown and not self._has_run:
                self.skew = 0.0
        self._shown, self._shown_skew = shown, skew
