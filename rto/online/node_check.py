"""Try every node of a live plant, and write to none."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from asyncua import ua

from rto.online import nodes
from rto.online.addresses import Address
from rto.online.gateway import numbers_by_address
from rto.online.link import OpcUaLink
from rto.report.text import text

ERROR, WARNING = "error", "warning"
_WRITE_BIT = 2  # Of an access level.
_APART = 10.0  # Sigmas between a setpoint and its own meter, beyond which one of the nodes is in doubt;
_APART_SHARE = 0.1  # and at least this share of the setpoint.


class NodeCheck(NamedTuple):
    address: Address
    node: str
    value: float  # As the node holds it.
    kind: str  # Its data type.
    age: float  # Of its stamp, in seconds.
    level: str  # `ERROR`, `WARNING` or nothing.
    finding: str


def check_nodes(link: OpcUaLink) -> list[NodeCheck]:
    """Raises `ConnectionError` if there is no session to be had."""
    gateway, attributes = link.gateway, ua.AttributeIds
    gateway.sample()  # This learns the server's clock.
    gateway.connect()
    asked = (attributes.Value, attributes.DataType, attributes.UserAccessLevel)
    answers, types, access = (gateway.attributes(gateway.ids, attribute) for attribute in asked)
    values = numbers_by_address(gateway.ids, answers)
    doubts, checks = dict(_doubts(link, values)), []
    for (address, node), answer, declared, rights in zip(gateway.ids.items(), answers, types, access, strict=True):
        kind, age = nodes.type_of(declared, answer), gateway.clock.now() - nodes.seconds_of(answer.SourceTimestamp)
        level, finding = "", ""
        if math.isnan(values[address]):
            # A meter may be out of service. The loop holds for want of any other node.
            is_passing = address.role == "reading" and kind is not None
            level, finding = WARNING if is_passing else ERROR, nodes.fault_in(answer)
        elif address.role in ("setpoint", "heartbeat") and not int(_number(rights, _WRITE_BIT)) & _WRITE_BIT:
            is_needed = address.role == "heartbeat" or not link.plant.advisory
            level, finding = ERROR if is_needed else WARNING, "this user may not write it"
        elif address in doubts:
            level, finding = WARNING, doubts[address]
        elif address.role == "reading" and values[address] and age > gateway.timing.max_age:
            level, finding = WARNING, "older than max_age"
        elif address.role == "setpoint" and kind in nodes.WHOLE and not _is_whole(link, address.name):
            level, finding = WARNING, "moves will be rounded to whole numbers"
        checks.append(NodeCheck(address, node, values[address], kind.name if kind else "", age, level, finding))
    return checks


def _doubts(link: OpcUaLink, values: dict[Address, float]) -> Iterator[tuple[Address, str]]:
    """Numbers that suggest the wrong node, or the wrong units."""
    problems, sensors = link.problems, list(link.problems.sensors)
    for sensor in sensors:
        address, (low, high) = Address("reading", sensor.tag), sensor.range or (-math.inf, math.inf)
        if not low <= values.get(address, low) <= high:
            yield address, f"outside the sensor's range of {text(float(low))} to {text(float(high))}"
    meters = {i: (sensors[j], gain, offset) for i, j, gain, offset in problems.controls}
    for i, name in enumerate(problems.setpoints):
        gain, offset = link.gateway.units_of(name)
        for address in {Address("setpoint", name), Address("in force", name)} & values.keys():
            value, low, high = (
                values[address],
                *(gain * bound[i] + offset for bound in (problems.lower, problems.upper)),
            )
            if not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
                yield address, f"outside the model's bounds of {text(low)} to {text(high)}: are the units right?"
            elif i in meters:
                sensor, its_gain, its_offset = meters[i]
                reading = values.get(Address("reading", sensor.tag), math.nan)
                expected = its_gain * (value - offset) / gain + its_offset
                sigma = math.hypot(sensor.sigma or 0.0, (sensor.relative or 0.0) * expected)
                if abs(reading - expected) > max(_APART * sigma, _APART_SHARE * abs(expected)):
                    yield address, f"its meter {sensor.tag} reads {text(reading)}: are the nodes and units right?"


def _is_whole(link: OpcUaLink, name: str) -> bool:
    return bool(link.problems.is_whole[link.problems.setpoints.index(name)])


def _number(answer: ua.DataValue, default: float) -> float:
    return default if math.isnan(number := nodes.number_in(answer)) else number
