"""Values as people read them: with their units, and with only the digits that mean something."""

from __future__ import annotations

import math
import re
from typing import Any

VALUE_DIGITS = 5  # Of a flow, a temperature or a profit.
LOSS_DIGITS = 3  # Of a loss or a gain, which is a small difference of such values.
ERROR_DIGITS = 2

_HOURS_IN_A_YEAR = 8760
_HOURS = {
    **dict.fromkeys(("s", "sec", "second"), 1 / 3600),
    **dict.fromkeys(("min", "minute"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hour"), 1.0),
    **dict.fromkeys(("d", "day"), 24.0),
    "week": 168.0,
}


def text(value: Any, digits: int = VALUE_DIGITS) -> str:
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinite" if value > 0 else "-infinite"
    shown = rounded(value, digits) + 0.0
    return f"{shown:,.15g}" if 1e-4 <= abs(shown) < 1e9 else f"{shown:.{digits}g}"


def rounded(value: float, digits: int = LOSS_DIGITS) -> float:
    """To this many significant digits."""
    return float(f"{value:.{digits}g}")


def to_its_error(value: float, error: float) -> str:
    """A value to the last decimal place of its error."""
    if not (0 < error < math.inf and math.isfinite(value) and value):
        return text(value)
    digits = ERROR_DIGITS + _magnitude(value) - _magnitude(error)
    return text(value, min(digits, 7)) if digits > 0 else "0"


def with_error(value: float, error: float, units: str = "") -> str:
    """Such as "3.08 ± 0.03 $/h". An error that is unknown, or only round-off, is left out."""
    if not error > 1e-6 * abs(value):
        return amount(value, units)
    return f"{to_its_error(value, error)} ± {amount(error, units, ERROR_DIGITS)}"


def amount(value: float, units: str, digits: int = LOSS_DIGITS) -> str:
    return f"{text(float(value), digits)} {units if math.isfinite(value) else ''}".rstrip()


def percent(share: float) -> str:
    digits = 3 if 0.99 < share < 1 or abs(share) > 1 else 2
    return f"{text(100 * float(share), digits)} %" if math.isfinite(share) else "unknown"


def money_and_time(units: str) -> tuple[str, str]:
    """The two parts of a rate such as "EUR/h". Both are empty for other units."""
    found = re.fullmatch(r"([^/]+?)\s*(?:/|\bper\b)\s*(\w+)", units.strip())
    return (found[1], found[2]) if found and found[2].lower() in _HOURS else ("", "")


def yearly(rate: float, units: str) -> str:
    """What a rate comes to in a year without a stop, such as "27,000 EUR a year"; or "" if it is no rate."""
    money, time = money_and_time(units)
    if not time or not math.isfinite(rate):
        return ""
    total = rate * _HOURS_IN_A_YEAR / _HOURS[time.lower()]
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(total) >= 0.995 * size:
            return f"{amount(total / size, f'{word} {money}', ERROR_DIGITS)} a year"
    return f"{amount(total, money, ERROR_DIGITS)} a year"


def with_yearly(rate: float, units: str) -> str:
    """Such as "3.08 EUR/h, or 27,000 EUR a year"."""
    year = yearly(rate, units) if rate else ""
    return f"{amount(rate, units)}, or {year}" if year else amount(rate, units)


def part_of(rate: float, whole: float, word: str) -> str:
    """Such as " That is 0.77 % of the profit."; or "" if the comparison says nothing."""
    is_telling = math.isfinite(rate) and 0 < abs(rate) < 10 * abs(whole)
    return f" That is {percent(abs(rate / whole))} of the {word}." if is_telling else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))
