"""A row for every cycle, in a CSV file for each day. Nothing reads them back, so old ones can be deleted."""

from __future__ import annotations

import csv
import io
import math
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from rto.report.files import CSV_ENCODING, as_cell

_MOST_WAITING = 1000  # Rows that are kept while a file cannot be written.


class Logbook:
    """Attributes:
    problem: why rows are waiting, if any are. Excel locks a file that it shows, and that must not stop the plant.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self.problem = folder, ""
        self._waiting: deque[tuple[str, str]] = deque(maxlen=_MOST_WAITING)

    def add(self, time: datetime, row: Mapping[str, Any]) -> None:
        header = _line(["time", *row])
        self._waiting.append((f"{time:%Y-%m-%d}", _line([time.isoformat(timespec="milliseconds"), *row.values()])))
        try:
            while self._waiting:
                day, line = self._waiting[0]
                with self._file(day, header).open("a", encoding=CSV_ENCODING, newline="") as file:
                    file.write(line if file.tell() else header + line)
                self._waiting.popleft()
            self.problem = ""
        except OSError as error:
            self.problem = f"The table of cycles cannot be written ({error.strerror}). Is it open in Excel?"

    def _file(self, day: str, header: str) -> Path:
        """The day's file. If the columns have changed since it was begun, the next one."""
        for number in count(1):
            path = self._folder / (f"cycles-{day}.csv" if number == 1 else f"cycles-{day}-{number}.csv")
            if not path.exists():
                break
            with path.open(encoding=CSV_ENCODING, errors="replace", newline="") as file:
                if file.read(len(header)) in (header, ""):
                    break
        return path


def _line(cells: Iterable[Any]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow("" if isinstance(cell, float) and math.isnan(cell) else as_cell(cell) for cell in cells)
    return line.getvalue()
