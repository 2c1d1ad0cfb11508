"""Time stamps in their many spellings, and the hours that clock changes skip or repeat."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rto.data.column_names import is_label
from rto.data.numbers import NumberReader, as_text, is_number, mask
from rto.data.zones import offsets
from solvers.errors import InputError, Notice

DATE_ORDERS = ("dmy", "mdy", "ymd")
_STAMP = (
    r"^(?P<date>.*?)(?:(?:^|[ t,_]+)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.? ?m\.?)? ?"
    r"(?P<zone>(?:[a-z]{1,5})?(?:[+-]\d\d?(?::?\d\d)?)?))?$"
)
# The first letters of the months in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = "jan|jän|ene|gen feb|fév|fev mar|mär|mrz|mrt|maa apr|avr|abr may|mai|mag|mei jun|juin|giu jul|juil|lug "
_MONTHS += "aug|aoû|aou|ago sep|set oct|okt|out|ott nov dec|dez|déc|dic"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_DATE = re.compile(r"[-/., ]+".join([r"(\d{1,4}|[^\W\d]{3,10})(?:st|nd|rd|th)?"] * 3) + "[.,]?")
# Rewritings that bring compact spellings, such as 20161214T180000 and 14DEC2016:18:00, to the usual form.
_TIDY = {
    "[ \t\u00a0\u202f]+": " ",
    r"^(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d):?(\d\d)": r"\1-\2-\3 \4:\5:\6",
    r"^(\d\d?)([a-z]{3})(\d+):?": r"\1-\2-\3 ",
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?": r"\1-\2-\3 ",
    r" ?(\[[a-z_/]+\]|\([a-z .]+\))$": "",  # The name of a zone, after its offset.
    r"^(?:[a-z]{3} )?([a-z]{3}) (\d\d?) (\d\d:\d\d:\d\d(?: [a-z]+)?) (\d{4})$": r"\2 \1 \4 \3",  # Java and C.
    r"^(\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$": r"\2 \1",
    r"^(\S+[-/.]\S+[-/.]\d+)[ t](\d\d?)[.h](\d\d)\.(\d\d)": r"\1 \2:\3:\4",
    r"^(\S+[-/.]\S+[-/.]\d+)[ t](\d\d?)[.h](\d\d)$": r"\1 \2:\3",
    r"( \d\d?:\d\d:\d\d):(\d{3})": r"\1.\2",
    " $": "",
}
_SERIAL = "Excel serial days"
# Counts in a second, and the seconds from where they start to 1970.
_COUNTS = {
    "Unix seconds": (1.0, 0.0),
    "Unix milliseconds": (1e3, 0.0),
    "Unix microseconds": (1e6, 0.0),
    "Windows file times": (1e7, 11_644_473_600.0),
    ".NET ticks": (1e7, 62_135_596_800.0),
    "Unix nanoseconds": (1e9, 0.0),
}
_DIGITS = {"yyyymmdd": (1e4, "%Y%m%d"), "yyyymmddhhmm": (1e8, "%Y%m%d%H%M"), "yyyymmddhhmmss": (1e10, "%Y%m%d%H%M%S")}


def is_stamp(text: str) -> bool:
    if not 6 <= len(text) < 80 or is_number(text) or not re.search(r"\d", text):
        return False
    for pattern, tidy in _TIDY.items():
        text = re.sub(pattern, tidy, text.lower())
    match = re.match(_STAMP, text)
    return match is not None and bool(_dates(match["date"]))


def is_time_of_day(text: str) -> bool:
    match = re.match(_STAMP, text.lower()) if len(text) < 64 else None
    return match is not None and not match["date"] and bool(match["hour"])


def _dates(text: str) -> dict[str, date]:
    """What a date could mean, by the order of its parts."""
    text = _WEEKDAY.sub("", text)
    match = _DATE.fullmatch(text)
    if not match:
        return {}
    parts = match.groups()
    meanings = {}
    for order in DATE_ORDERS:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if not month.isdigit():
            month = next((str(i) for i, names in enumerate(_MONTHS.split(), 1) if re.match(names, month)), "")
        if len(year) in (2, 4) and len(day) <= 2 and len(month) <= 2 and (year + day).isdigit() and month:
            century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
            try:
                meanings[order] = date(century + int(year), int(month), int(day))
            except ValueError:
                continue
    if len(meanings) == 1 and (len(parts[0]) == 4 or not "".join(parts).isdigit()):
        return dict.fromkeys(DATE_ORDERS, *meanings.values())
    if "dmy" in meanings and parts[1].isalpha():  # 14-Dec-16 is day first unless the user says otherwise.
        return meanings | {"mdy": meanings["dmy"], "usual": meanings["dmy"]}
    return meanings


def _read_dates(texts: list[str], order: str | None) -> np.ndarray:
    meanings = [_dates(text) for text in texts]
    if order is None:
        meanings = [dict.fromkeys(DATE_ORDERS, m["usual"]) if "usual" in m else m for m in meanings]
        dated = [(text, m) for text, m in zip(texts, meanings, strict=True) if m]
        orders = list(DATE_ORDERS)
        for text, meaning in dated:
            if not (orders := [fit for fit in orders if fit in meaning]):
                raise InputError(
                    f"The date {text!r} is not in the same order as those before it. Give date_order='dmy', 'mdy' or "
                    "'ymd'; rows that do not fit it will be dropped."
                )
        for text, meaning in dated:
            if len({meaning[fit] for fit in orders}) > 1:
                choices = " or ".join(f"date_order={fit!r} for {meaning[fit]:%d %B %Y}" for fit in orders)
                raise InputError(f"The date {text!r} is ambiguous. Give {choices}.")
        order = orders[0]
    return np.array([meaning.get(order) for meaning in meanings], dtype="datetime64[us]")


def _read_stamps(
    stamps: pa.Array, order: str | None, zone: tzinfo | str | None, warnings: list[Notice]
) -> tuple[np.ndarray, np.ndarray]:
    """Clock times, and their offsets from UTC in minutes where they have one."""
    if (typed := _typed(stamps)) is not None:
        times = typed.cast(pa.timestamp("us", typed.type.tz), safe=False).to_numpy(zero_copy_only=False)
        return times, np.full(len(times), np.nan if typed.type.tz is None else 0.0)
    text = pc.utf8_lower(stamps)
    parts = pc.extract_regex(text, _STAMP)
    # Rewriting is slow, and most sources need none. In one that does, the time of day ends up in the date.
    dates = parts.field("date").unique()
    if len(dates) > len(text) / 2 or not all(_dates(day) for day in dates.to_pylist() if day):
        for pattern, tidy in _TIDY.items():
            text = pc.replace_substring_regex(text, pattern, tidy)
        parts = pc.extract_regex(text, _STAMP)

    def number(name: str) -> np.ndarray:
        digits = pc.replace_substring(parts.field(name), ",", ".")
        return np.array(pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()))

    hour = number("hour")
    morning, afternoon = (mask(pc.starts_with(parts.field("half"), letter)) for letter in "ap")
    hour = hour - 12 * (morning & (hour == 12)) + 12 * (afternoon & (hour < 12))
    elapsed = np.round(1e6 * (3600 * hour + 60 * number("minute") + number("second"))).astype("timedelta64[us]")
    days = parts.field("date").dictionary_encode()
    times = _read_dates(days.dictionary.to_pylist(), order)[days.indices] + elapsed
    zones = pc.if_else(np.isnat(times), "", parts.field("zone")).dictionary_encode()
    return times, np.array(offsets(zones.dictionary.to_pylist(), zone, warnings))[zones.indices]


def _typed(stamps: pa.Array) -> pa.Array | None:
    """The fast route, for stamps that are typed as times already, or all in one form of ISO 8601."""
    if pa.types.is_timestamp(stamps.type):
        return stamps
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            stamps[:10].cast(pa.timestamp("ns", zone))  # Failing is slow, so fail early.
            return stamps.cast(pa.timestamp("ns", zone))
    return None


def _counts(stamps: pa.Array) -> np.ndarray | None:
    """The stamps as numbers, if that is what they are."""
    sample = [text for text in as_text(stamps[:200]).to_pylist() if text]
    if any(map(is_stamp, sample)) or not any(map(is_number, sample)):
        return None
    counts, _ = NumberReader(".", [], None)(pc.replace_substring(stamps, ",", "."))
    counts[np.isinf(counts)] = np.nan
    return None if np.isnan(counts).all() else counts


def count_kind(counts: np.ndarray) -> str | None:
    """What numbers in a time column count, if they all lie where a known count does in our times."""
    low, high = np.nanmin(counts), np.nanmax(counts)
    spans = {
        name: (per_second * (origin + 6e8), per_second * (origin + 3e9))
        for name, (per_second, origin) in _COUNTS.items()
    }
    spans |= {_SERIAL: (30_000, 60_000)} | {name: (1970 * size, 2100 * size) for name, (size, _) in _DIGITS.items()}
    return next((name for name, (first, last) in spans.items() if first < low and high < last), None)


def _read_counts(counts: np.ndarray, kind: str) -> tuple[np.ndarray, float]:
    """Counts as clock times, and their offset from UTC."""
    if kind == _SERIAL:
        # Serial days are often printed to five decimals, which is about a second.
        return pd.to_datetime(counts, unit="D", origin="1899-12-30").round("s").to_numpy(), np.nan
    if kind in _DIGITS:
        digits = [f"{count:.0f}" for count in counts]
        return pd.to_datetime(digits, format=_DIGITS[kind][1], errors="coerce").to_numpy(), np.nan
    per_second, origin = _COUNTS[kind]
    return pd.to_datetime(counts / per_second - origin, unit="s").round("ms").to_numpy(), 0


class Clock:
    """The meaning of each distinct stamp in a source.

    Attributes:
        index: every time that a stamp may mean, in order.
    """

    def __init__(self, stamps: pa.Array, order: str | None, zone: tzinfo | str | None) -> None:
        self.warnings: list[Notice] = []
        early, late = self._read(stamps, order, zone)
        if early is late and early.is_monotonic_increasing and early.is_unique and not early.hasnans:
            self.index = early.rename("time")
            self._early = self._late = np.arange(len(early), dtype=np.int32)
            return
        index = (early if early is late else early.append(late)).dropna().sort_values()
        self.index = index[np.append(True, index[1:] != index[:-1])[: len(index)]].rename("time")
        self._early = self._places(early)
        self._late = self._early if early is late else self._places(late)
        unread = list(filter(None, as_text(stamps.filter(self._early < 0)).to_pylist()))
        unreadable = [text for text in dict.fromkeys(unread) if not is_label(text)]
        if len(unreadable) > len(self.index) or self.index.empty:
            raise InputError(
                f"Cannot read the time stamp {(unreadable or unread or [''])[0]!r}. Write stamps as "
                "2024-01-31 08:00:00, check date_order=, or name another column with time=. If each row is a steady "
                "state, give time=False."
            )
        if unread:
            words = (
                f"Rows were dropped for stamps that are not times, or that a clock change skipped: {len(unread)}, "
                f"such as {unread[0]!r}."
            )
            self.warnings.append(Notice("dropped-rows", words))

    def rows(self, stamps: np.ndarray) -> np.ndarray:
        """Where one tag's stamps, numbered and in the source's order, fall in the index; -1 if unknown."""
        rows = self._early[stamps]
        if self._late is self._early:
            return rows
        late = self._late[stamps]
        twofold = np.flatnonzero(rows != late)
        if not len(twofold):
            return rows
        direction = -1 if np.sign(np.diff(rows)).sum() < 0 else 1
        days = self.index[rows[twofold]].date
        for day in set(days):
            hour = twofold[days == day][::direction]
            (back,) = np.nonzero(np.diff(rows[hour]) <= 0)
            # The clock steps back exactly once. Otherwise nothing tells the two hours apart.
            if len(back) == 1:
                rows[hour[back[0] + 1 :]] = late[hour[back[0] + 1 :]]
            else:
                rows[hour] = -1
        return rows

    def _places(self, times: pd.Index) -> np.ndarray:
        return np.where(times.isna(), -1, self.index.searchsorted(times)).astype(np.int32)

    def _read(self, stamps: pa.Array, order: str | None, zone: tzinfo | str | None) -> tuple[pd.Index, pd.Index]:
        """The earlier and later meanings of each stamp. They differ only in the hour that a clock change repeats."""
        if (counts := _counts(stamps)) is None:
            clock, minutes = _read_stamps(stamps, order, zone, self.warnings)
        elif kind := count_kind(counts):
            clock, offset = _read_counts(counts, kind)
            minutes = np.full(len(clock), offset)
            self.warnings.append(Notice("assumed-times", f"The numbers in the time column were read as {kind}."))
        else:
            elapsed = pd.Index(counts)
            return elapsed, elapsed
        zoned = ~np.isnan(minutes)
        local = pd.DatetimeIndex(clock).as_unit("us")
        if zone is None and not zoned.any():
            return local, local
        if zone is None and (~zoned & local.notna()).any():
            raise InputError("Some stamps have an offset from UTC and some have none. Give timezone= for those.")
        zone = zone or "UTC"
        stated = (local - np.nan_to_num(minutes).astype("timedelta64[m]")).tz_localize("UTC").tz_convert(zone)
        if zoned.all():
            return stated, stated
        early, late = (
            stated.where(zoned, local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT"))
            for summer in (True, False)
        )
        return early, late
