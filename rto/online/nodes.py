"""OPC UA nodes and values, as numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from asyncua import ua

from solvers.errors import InputError

# The least and the most that each type of whole number holds.
WHOLE = {
    ua.VariantType.Boolean: (0, 1),
    ua.VariantType.SByte: (-128, 127),
    ua.VariantType.Byte: (0, 255),
    **{ua.VariantType[f"Int{bits}"]: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (16, 32, 64)},
    **{ua.VariantType[f"UInt{bits}"]: (0, 2**bits - 1) for bits in (16, 32, 64)},
}
NUMERIC = {*WHOLE, ua.VariantType.Float, ua.VariantType.Double}
_ABSURD = 1e30
_LONGEST_COUNT = 32_767


def node_id(text: str, namespaces: Sequence[str] | None = None) -> ua.NodeId:
    """From "ns=2;s=FIC101.SP"; or from "nsu=URI;s=FIC101.SP", which outlasts a renumbering of namespaces."""
    index = ""
    if match := re.fullmatch(r"nsu=([^;]*);(.*)", text, re.DOTALL):
        uri, text = match.groups()
        # No server has the last index, so the node is then reported as unknown.
        index = f"ns={namespaces.index(uri) if namespaces and uri in namespaces else 65_535};"
    # asyncua would end a string identifier at a semicolon.
    if match := re.fullmatch(r"(?:ns=(\d{1,5});)?s=(.+)", index + text, re.DOTALL):
        return ua.NodeId(match[2], int(match[1] or 0), ua.NodeIdType.String)
    try:
        return ua.NodeId.from_string(index + text)
    except (ua.UaError, ValueError):
        raise InputError(f'{text!r} is not a node id. Write one as "ns=2;s=FIC101.SP" or "ns=2;i=1001".') from None


def item(node: ua.NodeId, attribute: int = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=attribute)


def is_good(status: ua.StatusCode | None) -> bool:
    """Neither bad nor uncertain."""
    return status is None or status.value >> 30 == 0


def number_in(answer: ua.DataValue) -> float:
    """NaN unless the status is good and the value is one finite number."""
    value = answer.Value and answer.Value.Value
    is_number = isinstance(value, int | float) and is_good(answer.StatusCode) and math.isfinite(value)
    return float(value) if is_number else math.nan


def measured_in(answer: ua.DataValue) -> float:
    """The same, but also NaN for the huge numbers that some systems show in place of none."""
    value = number_in(answer)
    return value if abs(value) < _ABSURD else math.nan


def fault_in(answer: ua.DataValue) -> str:
    """Why an answer holds no usable number."""
    return answer.StatusCode.name if answer.StatusCode and not is_good(answer.StatusCode) else "not a usable number"


def seconds_of(stamp: datetime | None) -> float:
    """Since 1970. NaN for no stamp, which some servers give as the year 1601."""
    if stamp is None or stamp.year < 1971:
        return math.nan
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp()


def type_of(data_type: ua.DataValue, value: ua.DataValue) -> ua.VariantType | None:
    """The type in which a node must be written: the declared one, or that of its value if the declaration is loose."""
    declared = data_type.Value and data_type.Value.Value
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
        for kind in NUMERIC:
            if kind.value == declared.Identifier:
                return kind
    return value.Value.VariantType if value.Value and value.Value.VariantType in NUMERIC else None


def nearest(value: float, kind: ua.VariantType, low: float, high: float) -> float:
    """The nearest number that this type can hold, from `low` to `high`. NaN if there is none."""
    if kind in WHOLE:
        low, high = max(low, WHOLE[kind][0]), min(high, WHOLE[kind][1])
        within = min(max(value, low), high)
        candidates = [float(math.floor(within)), float(math.ceil(within))]
    elif kind == ua.VariantType.Float:
        with np.errstate(over="ignore"):
            single = np.float32(value)
        candidates = [float(one) for one in (single, *np.nextafter(single, np.array([-np.inf, np.inf], np.float32)))]
    else:
        candidates = [min(max(value, low), high)]
    allowed = [one for one in candidates if low <= one <= high and math.isfinite(one)]
    return min(allowed, key=lambda one: abs(one - value), default=math.nan)


def variant(value: float, kind: ua.VariantType) -> ua.Variant:
    return ua.Variant(bool(value) if kind == ua.VariantType.Boolean else int(value) if kind in WHOLE else value, kind)


def next_beat(value: float, kind: ua.VariantType) -> float:
    """A flag toggles, and a number counts up and starts again."""
    most = min(WHOLE.get(kind, (0, _LONGEST_COUNT))[1], _LONGEST_COUNT)
    return math.floor(value) + 1 if 0 <= value < most else 0
