"""Time stamps in their many spellings, and the hours that clock changes skip or repeat."""

from __future__ import annotations

import re
from datetime import date, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rto.data.numbers import NumberReader, mask
from solvers.errors import InputError, Notice

DATE_ORDERS = ("dmy", "mdy", "ymd")
_STAMP = (
    r"^(?P<date>.*?)(?:(?:^|[ t,_]+)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.? ?m\.?)? ?"
    r"(?P<zone>(?:z|utc|gmt)?(?:[+-]\d\d?(?::?\d\d)?)?))?$"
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
    " $": "",
}


def is_stamp(text: str) -> bool:
    for pattern, tidy in _TIDY.items():
        text = re.sub(pattern, tidy, text.lower())
    match = re.match(_STAMP, text) if len(text) < 64 else None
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


def _offset_minutes(zone: str) -> float:
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(match[1] + "1") * (60 * int(match[2]) + int(match[3] or 0))
    return 0 if zone else np.nan


def _read_stamps(text: pa.Array, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Clock times, and their offsets from UTC in minutes where they have one."""
    text = pc.utf8_lower(text)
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
    dates, zones = (parts.field(name).dictionary_encode() for name in ("date", "zone"))
    days = _read_dates(dates.dictionary.to_pylist(), order)[dates.indices]
    return days + elapsed, np.array([_offset_minutes(zone) for zone in zones.dictionary.to_pylist()])[zones.indices]


def _read_counts(counts: np.ndarray) -> tuple[np.ndarray, float, str] | None:
    """Numbers in a time column as clock times, with their offset and a name, if they lie where a known count does."""
    low, high = np.nanmin(counts), np.nanmax(counts)
    if low > 30_000 and high < 60_000:
        # Serial days are often printed to five decimals, which is about a second.
        return pd.to_datetime(counts, unit="D", origin="1899-12-30").round("s").to_numpy(), np.nan, "Excel serial days"
    for per_second, name in ((1, "seconds"), (1e3, "milliseconds")):
        if low > 6e8 * per_second and high < 3e9 * per_second:
            return pd.to_datetime(counts / per_second, unit="s").round("ms").to_numpy(), 0, f"Unix {name}"
    if low > 19_700_000 and high < 21_000_000:
        return pd.to_datetime(counts, format="%Y%m%d", errors="coerce").to_numpy(), np.nan, "dates, year first"
    return None


class Clock:
    """The meaning of each distinct stamp in a source.

    Attributes:
        index: every time that a stamp may mean, in order.
    """

    def __init__(self, stamps: pa.Array, order: str | None, zone: tzinfo | str | None) -> None:
        self.warnings: list[Notice] = []
        early, late = self._read(stamps, order, zone)
        self.index = early.append(late).dropna().unique().sort_values().rename("time")
        self._early, self._late = self.index.get_indexer(early), self.index.get_indexer(late)
        unread = stamps.filter((self._early < 0) & mask(pc.not_equal(stamps, "")))
        if 2 * len(unread) > len(stamps) or self.index.empty:
            raise InputError(
                f"Cannot read the time stamp {(unread or stamps)[0].as_py()!r}. Write stamps as 2024-01-31 08:00:00, "
                "check date_order=, or name another column with time=."
            )
        if len(unread):
            words = (
                f"Rows were dropped for stamps that are not times, or that a clock change skipped: {len(unread)}, "
                f"such as {unread[0].as_py()!r}."
            )
            self.warnings.append(Notice("dropped-rows", words))

    def rows(self, stamps: np.ndarray) -> np.ndarray:
        """Where one tag's stamps, numbered and in the source's order, fall in the index; -1 if unknown."""
        rows, late = self._early[stamps], self._late[stamps]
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

    def _read(self, stamps: pa.Array, order: str | None, zone: tzinfo | str | None) -> tuple[pd.Index, pd.Index]:
        """The earlier and later meanings of each stamp. They differ only in the hour that a clock change repeats."""
        clock, offsets = _read_stamps(stamps, order)
        if np.isnat(clock).all():
            counts, _ = NumberReader(".", [], None)(pc.replace_substring(stamps, ",", "."))
            counts[np.isinf(counts)] = np.nan
            if np.isnan(counts).all() or (known := _read_counts(counts)) is None:
                return pd.Index(counts), pd.Index(counts)
            clock, offsets[:], name = known
            self.warnings.append(Notice("assumed-times", f"The numbers in the time column were read as {name}."))
        zoned = ~np.isnan(offsets)
        local = pd.DatetimeIndex(clock).as_unit("us")
        if zone is None and not zoned.any():
            return local, local
        if zone is None and (~zoned & local.notna()).any():
            raise InputError("Some stamps have an offset from UTC and some have none. Give timezone= for those.")
        zone = zone or "UTC"
        stated = (local - np.nan_to_num(offsets).astype("timedelta64[m]")).tz_localize("UTC").tz_convert(zone)
        early, late = (
            stated.where(zoned, local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT"))
            for summer in (True, False)
        )
        return early, late
