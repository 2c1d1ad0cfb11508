"""Units as they are spelled in exports."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cache, lru_cache
from math import isclose
from typing import TYPE_CHECKING

from pyomo.core.base.units_container import UnitsError

from rto.data.column_names import fold
from rto.model.flowsheet import Flowsheet, view_of
from rto.model.sensors import SensorSet
from rto.model.units import declared_units
from solvers.errors import Notice

if TYPE_CHECKING:
    import pint

_PLANT_UNITS = re.compile(r"(bar|psi|kpa|mpa)[ag]|[ns]m3/\w+|(wt|mol|vol) ?%|% ?(wt|mol|vol)|ph|[km]*scf[mhd]|gpm|bpd")


@cache
def _registry() -> pint.UnitRegistry:
    import pint

    return pint.UnitRegistry()


def _plain(text: str) -> str:
    text = text.strip("[]() ").replace("³", "3").replace("²", "2").replace("º", "°")
    return re.sub(r"(?i)^(?:deg\.? ?|° ?)?([cf])$", lambda match: "deg" + match[1].upper(), text)


def _parse(text: str) -> pint.Unit | None:
    text = _plain(text)
    if fold(text) in ("", "n/a", "na", "nan") or not re.fullmatch(r"[\w%°/*^ ()·]{1,24}", text):
        return None
    text = re.sub(r"(?<=[a-zA-Z])([23])\b", r"**\1", text)
    for spelling in (text, text.lower()):
        try:
            return _registry().parse_units(spelling)
        except Exception:  # Pint's parser raises many kinds on arbitrary text.
            continue
    return None


@lru_cache(maxsize=4096)
def is_unit(text: str) -> bool:
    if not re.search(r"[^\W\deE]|%", text):
        return False
    return bool(_PLANT_UNITS.fullmatch(fold(_plain(text)))) or _parse(text) is not None


def same_units(a: str, b: str) -> bool:
    # Capitals throughout say nothing about milli and mega.
    if _plain(a) == _plain(b) or (a.isupper() and fold(a) == fold(b) and _parse(a) in (None, _parse(a.lower()))):
        return True
    first, second = _parse(a), _parse(b)
    if first is None or second is None:
        return fold(a) == fold(b)
    try:  # kJ/s is kW, but degC is not K.
        return all(isclose(_registry().convert(value, first, second), value) for value in (1.0, 2.0))
    except TypeError:  # Pint's error for other dimensions.
        return False


def unlike_model(stated: Mapping[str, str], sensors: SensorSet, flowsheet: Flowsheet) -> list[Notice]:
    """A warning for each sensor that has no units of its own, if the data's are not those of the model."""
    warnings = []
    for sensor in sensors:
        if sensor.units is None and is_unit(theirs := stated.get(sensor.tag, "")):
            try:
                own = declared_units(view_of(flowsheet).names.find(sensor.variable))
            except UnitsError:  # An expression with mixed units, which `check` reports.
                continue
            if own and not same_units(theirs, own):
                words = (
                    f"The data give {sensor.tag} in {theirs}, but the model has {sensor.variable} in {own}. "
                    "The numbers were not converted: give the sensor its units."
                )
                warnings.append(Notice("not-converted", words))
    return warnings
