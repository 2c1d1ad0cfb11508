"""The offsets from UTC that stamps state, as numbers or as abbreviations."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import tzinfo

import pandas as pd

from solvers.errors import InputError, Notice

# Hours east of Greenwich. CST, IST, AST and BST are left out, because each has several meanings.
_HOURS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "mdt",
    -5: "est cdt",
    -4: "edt",
    -3: "adt brt",
    0: "z ut utc gmt wet",
    1: "cet mez met west wat",
    2: "cest mesz mest eet sast",
    3: "eest msk",
    8: "awst sgt hkt myt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_KNOWN = {name: 60.0 * hours for hours, names in _HOURS.items() for name in names.split()}
# The other half of the year settles them.
_BESIDE = {("cst", "cdt"): -360.0, ("ast", "adt"): -240.0, ("bst", "gmt"): 60.0, ("ist", "gmt"): 60.0}


def offsets(texts: Sequence[str], zone: tzinfo | str | None, warnings: list[Notice]) -> list[float]:
    """The minutes east of UTC that each of a source's distinct zone texts means; NaN for the plant's own clock."""
    stated = set(filter(None, texts))
    known = _KNOWN | {name: minutes for (name, other), minutes in _BESIDE.items() if other in stated}
    if zone is not None:
        seasons = (pd.Timestamp(2024, month, 1, tz=zone) for month in (1, 7))
        known |= {str(day.tzname()).lower(): day.utcoffset().total_seconds() / 60 for day in seasons}
    found = []
    for text in texts:
        if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", text):
            found.append(int(match[1] + "1") * (60.0 * int(match[2]) + int(match[3] or 0)))
            continue
        found.append(known.get(text, math.nan))
        if not text or text in known:
            continue
        if zone is not None or len(stated) > 1:
            raise InputError(
                f"Cannot tell which offset from UTC {text.upper()!r} stands for. Give the timezone= that uses it, or "
                "remove it from the stamps."
            )
        words = f"The zone {text.upper()!r} is unclear, so the times stay as written. Give timezone= to place them."
        warnings.append(Notice("assumed-times", words))
    return found
