"""The control system by name: read it at a period, and write setpoints to it with every check."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pandas as pd
from asyncua import ua

from rto.data.reading import Reading
from rto.loop.journal import APPLIED
from rto.loop.snapshot import Snapshot
from rto.online import nodes
from rto.online.addresses import Address
from rto.online.clock import ServerClock
from rto.online.session import Session
from rto.online.stamps import Stamps
from solvers.errors import InputError, listing

NOT_SENT = "not sent"
_HEARTBEAT, _ENABLE = Address("heartbeat", ""), Address("enable", "")
_CLOCK = nodes.item(ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime))
_READ_BACKS, _READ_BACK_PAUSE = 3, 0.05  # A server may take a moment to show a write.


@dataclass(frozen=True, kw_only=True)
class Timing:
    """In seconds, as `OpcUaPlant` describes them."""

    period: float
    interval: float | None
    history: int
    max_age: float
    timeout: float


class Gateway:
    """Args:
    units: by setpoint or price, the gain and offset that turn the model's value into the node's.

    Attributes:
        outcome: what became of each setpoint in the last `move`.
        in_force: what those setpoints read back, in the model's units.
        faults: by tag, why the last read got no number.
        remarks: what else that read has to say, besides its snapshot.
    """

    def __init__(
        self, session: Session, ids: Mapping[Address, str], timing: Timing, units: Mapping[str, tuple[float, float]]
    ) -> None:
        self.session, self.ids, self.timing, self._units = session, ids, timing, units
        self._readings = [address for address in ids if address.role == "reading"]
        self._controls = [address for address in ids if address.role != "reading"]
        self._tags = [address.name for address in self._readings]
        for address, text in ids.items():
            try:
                nodes.node_id(text)
            except InputError as error:
                raise InputError(f"The node of {address}: {error}") from None
        self._session_number = 0
        self.restart()

    def restart(self) -> None:
        self.stamps = Stamps(len(self._tags), self.timing.max_age)
        self._samples: deque[tuple[float, np.ndarray]] = deque(maxlen=self.timing.history)
        self._due = self._read_at = math.nan  # By the monotonic clock.
        self._seen: dict[Address, float] = {}
        self.clock, self._has_moved = ServerClock(), False
        self.outcome: dict[str, str] = {}
        self.in_force: dict[str, float] = {}
        self._moved_at = -math.inf
        self.faults: dict[str, str] = {}
        self.remarks: list[str] = []

    def connect(self) -> None:
        """Open a session if there is none, and learn the nodes' ids and types in it."""
        self.session.open()
        if self._session_number == self.session.connections:
            return
        self.nodes = {address: nodes.node_id(text, self.session.namespaces) for address, text in self.ids.items()}
        self._items = {address: nodes.item(node) for address, node in self.nodes.items()}
        self._everything = [_CLOCK, *(self._items[address] for address in (*self._controls, *self._readings))]
        self._types: dict[Address, ua.VariantType | None] = {}
        self._session_number = self.session.connections

    def attributes(self, addresses: Iterable[Address], attribute: int = ua.AttributeIds.Value) -> list[ua.DataValue]:
        return self.session.read([nodes.item(self.nodes[address], attribute) for address in addresses])

    def type_of(self, address: Address) -> ua.VariantType | None:
        if self._types.get(address) is None:
            asked = [nodes.item(self.nodes[address], ua.AttributeIds.DataType), self._items[address]]
            self._types[address] = nodes.type_of(*self.session.read(asked))
        return self._types[address]

    def age(self) -> float:
        """The seconds since the last cycle asked for its readings. A slow answer is that much older."""
        return time.monotonic() - self._read_at

    def units_of(self, name: str) -> tuple[float, float]:
        """The gain and offset that turn the model's value of a setpoint or price into the node's."""
        return self._units.get(name, (1.0, 0.0))

    def last_move(self) -> float:
        """The server's time just before the last write."""
        return self._moved_at + self.clock.skew

    def moved_before(self, seconds: float) -> None:
        """An earlier run moved the plant this long ago. Its period is waited out, or restarts would hasten moves."""
        self._moved_at, self._due = time.time() - seconds, time.monotonic() + self.timing.period - seconds

    def wait(self) -> None:
        """Until the next cycle is due, taking samples meanwhile. A cycle that was missed is not made up for."""
        period, interval = self.timing.period, self.timing.interval or math.inf
        while (left := self._due - time.monotonic()) > 0:
            time.sleep(left % interval or interval)
            if left > interval:
                self.sample()
        late = time.monotonic() - self._due
        self._due = self._due + period if late < period / 2 else time.monotonic() + period

    def sample(self) -> None:
        """Take one more sample for the steady-state stages."""
        try:
            values = np.array([nodes.measured_in(answer) for answer in self._read_all()[1]])
        except ConnectionError:
            values = np.full(len(self._tags), np.nan)
        self._samples.append((self.clock.now(), values))

    def samples(self) -> pd.DataFrame | None:
        if not self.timing.interval:
            return None
        times, rows = zip(*self._samples, strict=True)
        return pd.DataFrame(np.array(rows), pd.to_datetime(np.array(times), unit="s", utc=True), self._tags)

    def read(self) -> Snapshot:
        controls, answers = self._read_all()
        self._read_at, self._seen, now = self._asked_at, controls, self.clock.now()
        values = np.array([nodes.measured_in(answer) for answer in answers])
        stamps = np.array([nodes.seconds_of(answer.SourceTimestamp) for answer in answers])
        stamps = self.stamps.telling(values, stamps, now, after_move=self._has_moved)
        self._has_moved, self.remarks = False, []
        self.faults = {self._tags[i]: nodes.fault_in(answers[i]) for i in np.flatnonzero(np.isnan(values))}
        if self.faults:
            self.remarks.append(f"Bad readings: {listing(f'{tag} ({why})' for tag, why in self.faults.items())}.")
        if self.timing.interval:
            self._samples.append((now, values))
        lows, highs = self._role(controls, "low"), self._role(controls, "high")
        return Snapshot(
            dict(zip(self._tags, map(Reading, values.tolist(), stamps.tolist()), strict=True)),
            samples=self.samples(),
            time=datetime.fromtimestamp(now, UTC),
            setpoints=self._setpoints_in(controls),
            on=_is_on(controls, _ENABLE) and {name: _is_on(controls, Address("on", name)) for name in self._switched},
            limits={name: (lows.get(name), highs.get(name)) for name in lows | highs},
            prices=self._role(controls, "price"),
        )

    def beat(self) -> None:
        """Tell the watchdog that cycles are running. No thread does this, so a solve that hangs stops it."""
        if _HEARTBEAT not in self.ids:
            return
        problem = "it is not a number"
        if kind := self.type_of(_HEARTBEAT):
            beat = nodes.variant(nodes.next_beat(self._seen[_HEARTBEAT], kind), kind)
            (status,) = self.session.write([(self.nodes[_HEARTBEAT], beat)])
            problem = "" if nodes.is_good(status) else status.name
        if problem:
            self.remarks.append(f"The heartbeat could not be written: {problem}.")

    def writable(self, name: str, value: float, low: float = -math.inf, high: float = math.inf) -> float:
        """The nearest value from `low` to `high` that the setpoint's node can hold. NaN if there is none."""
        if (kind := self.type_of(Address("setpoint", name))) is None:
            raise ConnectionError(f"The node of {name} does not hold a number.")
        gain, offset = self.units_of(name)
        value, low, high = (gain * number + offset for number in (value, low, high))
        return (nodes.nearest(value, kind, low, high) - offset) / gain

    def move(self, setpoints: Mapping[str, float]) -> None:
        """Write setpoints, unless a last look at the plant speaks against it, and read them back."""
        self.outcome, self.in_force = {}, {}
        addresses = [Address("setpoint", name) for name in setpoints]
        try:
            self.connect()
            values = [self._variant(address, setpoints[address.name]) for address in addresses]
            objection = self._objection(setpoints)
        except ConnectionError as error:
            objection = str(error).rstrip(".")
        if objection:
            self.outcome = dict.fromkeys(setpoints, f"{NOT_SENT}: {objection}")
            return
        self._has_moved, self._moved_at = True, time.time()
        statuses = self.session.write([(self.nodes[a], value) for a, value in zip(addresses, values, strict=True)])
        outcome = {}
        for attempt in range(_READ_BACKS):
            time.sleep(_READ_BACK_PAUSE * attempt)
            shown = list(map(nodes.number_in, self.attributes(addresses)))
            outcome = dict(zip(setpoints, map(_outcome, statuses, values, shown), strict=True))
            if not any(words.startswith("accepted") for words in outcome.values()):
                break
        self.outcome, self.in_force = outcome, self._role(dict(zip(addresses, shown, strict=True)), "setpoint")

    @property
    def _switched(self) -> list[str]:
        return [address.name for address in self._controls if address.role == "on"]

    def _variant(self, address: Address, value: float) -> ua.Variant:
        gain, offset = self.units_of(address.name)
        if (kind := self.type_of(address)) is None or not math.isfinite(value):
            raise ConnectionError(f"The node of {address.name} cannot hold {value}.")
        return nodes.variant(nodes.nearest(gain * value + offset, kind, -math.inf, math.inf), kind)

    def _objection(self, setpoints: Mapping[str, float]) -> str:
        """What the operators have done since the cycle's read that forbids this move. It also proves the link alive."""
        answers = self.session.read([self._items[address] for address in self._controls])
        now = numbers_by_address(self._controls, answers)
        if not _is_on(now, _ENABLE):
            return "the optimizer was switched off"
        if off := [name for name in setpoints if not _is_on(now, Address("on", name))]:
            return f"{listing(off)} was switched off"
        before, after = self._setpoints_in(self._seen), self._setpoints_in(now)
        if moved := [name for name in setpoints if name in before and after[name] != before[name]]:
            return f"someone else moved {listing(moved)}"
        lows, highs = self._role(now, "low"), self._role(now, "high")
        if outside := [name for name, to in setpoints.items() if not _is_within(to, lows.get(name), highs.get(name))]:
            return f"{listing(outside)} would be outside the operators' limits"
        if self.age() > self.timing.period + self.timing.timeout:
            return "the readings are too old"
        return ""

    def _read_all(self) -> tuple[dict[Address, float], list[ua.DataValue]]:
        """The numbers in the control nodes, and the readings as they came."""
        was_open = self.session.is_open
        try:
            clock, *answers = self._ask()
        except ConnectionError:
            if not was_open:
                raise
            clock, *answers = self._ask()  # The server may have been restarted since the last read.
        self.clock.set(nodes.seconds_of(clock.Value and clock.Value.Value))
        count = len(self._controls)
        return numbers_by_address(self._controls, answers[:count]), answers[count:]

    def _ask(self) -> list[ua.DataValue]:
        self.connect()
        self._asked_at = time.monotonic()
        return self.session.read(self._everything)

    def _setpoints_in(self, numbers: Mapping[Address, float]) -> dict[str, float]:
        return self._role(numbers, "setpoint") | self._role(numbers, "in force")

    def _role(self, numbers: Mapping[Address, float], role: str) -> dict[str, float]:
        """The numbers of one role by name, in the model's units."""
        found = {}
        for address, number in numbers.items():
            if address.role == role:
                gain, offset = self.units_of(address.name)
                found[address.name] = (number - offset) / gain
        return found


def numbers_by_address(addresses: Iterable[Address], answers: Iterable[ua.DataValue]) -> dict[Address, float]:
    """A huge number is no price or setpoint, but it is a way to set no limit."""
    return {
        address: nodes.number_in(answer) if address.role in ("low", "high") else nodes.measured_in(answer)
        for address, answer in zip(addresses, answers, strict=True)
    }


def _is_on(numbers: Mapping[Address, float], switch: Address) -> bool:
    """What has no switch is on. A switch that cannot be read is off."""
    return abs(numbers.get(switch, 1.0)) > 0


def _is_within(value: float, low: float | None, high: float | None) -> bool:
    """A limit that cannot be read allows nothing. A change of units may have cost the last digit."""
    slack = 1e-12 * abs(value)
    return (low is None or value >= low - slack) and (high is None or value <= high + slack)


def _outcome(status: ua.StatusCode, written: ua.Variant, shown: float) -> str:
    if not nodes.is_good(status):
        return f"refused: {status.name}"
    return APPLIED if math.isclose(shown, written.Value, rel_tol=1e-6) else f"accepted, but reads back {shown:.7g}"
