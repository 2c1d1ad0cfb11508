"""A live plant, behind an OPC UA server."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rto.loop.journal import APPLIED
from rto.loop.lifecycle import checked, counted
from rto.loop.link import Conditions, Link
from rto.loop.plant import Plant
from rto.loop.problems import Problems
from rto.loop.snapshot import Snapshot
from rto.model.durations import Duration, seconds
from rto.model.flowsheet import view_of
from rto.model.sensors import Sensor, noise_of
from rto.model.units import conversion
from rto.online.addresses import Address, addresses
from rto.online.link import OpcUaLink
from rto.online.security import PASSWORD, Security, checked_url, require_protection
from rto.report.files import PathLike
from solvers.errors import InputError, Notice, listing, unknown

if TYPE_CHECKING:
    from rto.online.gateway import Gateway

_MODES = ("advise", "closed")
_UNKNOWN_NODE = ("BadNodeIdUnknown", "BadNodeIdInvalid")


@dataclass
class OpcUaPlant(Plant):
    """A control system's OPC UA server. It needs the extra `opcua`.

    A node is given by its id, such as "ns=2;s=FIC101.SP". Times are in seconds, or written as "5min".

    Args:
        url: the server's, such as "opc.tcp://dcs.example.com:4840".
        readings: the node of each sensor, by tag.
        setpoints: the node of each setpoint, by name. It is read in every cycle, and written only in closed mode.
        period: the time from one cycle to the next. A cycle that takes longer sends nothing.
        mode: "advise", or "closed".
        enable: a node that is true or not zero while the optimizer may write. Otherwise it advises.
        on: the same for each setpoint, by name. One that is off is held fixed in the optimization.
        in_force: by setpoint, the node of the controller's working setpoint, if that is not the one that is written.
        limits: by setpoint or limit, the nodes of the operators' limits: {"low": node, "high": node}, or one of them.
        prices: the nodes of prices, or of any other inputs of the model, by name.
        heartbeat: a node to change in every cycle, in either mode, for the control system's watchdog.
        units: those of a setpoint's or price's nodes. By default those of the setpoint's sensor, or else the model's.
        delays: by tag, how long before its stamp a sample was taken, if that is not the sensor's own `delay`.
        interval: the time between samples for the steady-state stages. Without it there are none.
        history: how many of those a cycle sees.
        max_age: a noisy reading with an older stamp is stale. By default five periods, and at least two minutes.
        timeout: how long to wait for the server's answer.
        security: "none", "sign" or "encrypt". By default the last, if a certificate is given.
        policy: "Basic256Sha256", "Aes128Sha256RsaOaep" or "Aes256Sha256RsaPss".
        certificate, private_key: this client's files. A key's password is taken from RTO_OPCUA_KEY_PASSWORD.
        server_certificate: the file of the only certificate that the server may show.
        user: the name to log in with.
        password_variable: the environment variable that holds that user's password.
        allow_unencrypted: whether to write setpoints or log in without encryption, on another host.
    """

    url: str
    readings: Mapping[str, str]
    setpoints: Mapping[str, str] = field(default_factory=dict)
    period: Duration = 60.0
    mode: str = "advise"
    _: KW_ONLY
    enable: str | None = None
    on: Mapping[str, str] = field(default_factory=dict)
    in_force: Mapping[str, str] = field(default_factory=dict)
    limits: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    prices: Mapping[str, str] = field(default_factory=dict)
    heartbeat: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    delays: Mapping[str, Duration] = field(default_factory=dict)
    interval: Duration | None = None
    history: int = 200
    max_age: Duration | None = None
    timeout: Duration = 4.0
    security: str | None = None
    policy: str = "Basic256Sha256"
    certificate: PathLike | None = None
    private_key: PathLike | None = None
    server_certificate: PathLike | None = None
    user: str | None = None
    password_variable: str = PASSWORD
    allow_unencrypted: bool = False

    def __post_init__(self) -> None:
        self._gateway = self._new_gateway(self.readings, {})

    @property
    def advisory(self) -> bool:  # type: ignore[override]
        """Whether the setpoints are only advice."""
        return self.mode != "closed"

    def prepare(self, problems: Problems) -> None:
        stated = {_tag(name): node for name, node in self._stated().items() if _tag(name) in problems.tags}
        self._gateway = self._new_gateway({**stated, **self.readings}, self._conversions(problems))
        self._warnings = _compared(self._gateway.ids, problems, is_closed=not self.advisory)

    def warnings(self) -> list[Notice]:
        return list(self._warnings)

    def state(self) -> dict[str, Any]:
        return {"stamps": self._gateway.stamps.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._gateway.stamps.restore(state["stamps"])

    def start(self, conditions: Conditions) -> None:
        """Refuse settings that the server refuses. One that does not answer is tried again in each cycle."""
        from rto.online.session import Refusal

        gateway = self._gateway
        gateway.restart()
        try:
            gateway.connect()
            statuses = [answer.StatusCode for answer in gateway.attributes(gateway.ids)]
        except Refusal as error:
            raise InputError(str(error)) from None
        except ConnectionError:
            return
        pairs = zip(gateway.ids.items(), statuses, strict=True)
        if lacking := [f"{node} ({what})" for (what, node), status in pairs if status and status.name in _UNKNOWN_NODE]:
            raise InputError(f"{gateway.session.url} has no node {listing(lacking)}.")

    def read(self) -> Snapshot:
        """Wait for the next period, and read every node."""
        self._gateway.wait()
        snapshot = self._gateway.read()
        self._gateway.beat()
        return snapshot

    def send(self, setpoints: dict[str, float]) -> str | None:
        """In closed mode, write the setpoints and read them back. Returns a sentence if some were not applied."""
        if self.advisory:
            return None
        for name in setpoints.keys() - self.setpoints.keys():
            raise unknown("setpoint", name, self.setpoints)
        self._gateway.move(setpoints)
        faults: dict[str, list[str]] = {}
        for name, words in self._gateway.outcome.items():
            if words != APPLIED:
                faults.setdefault(words, []).append(name)
        return " ".join(f"{listing(names)} {words}." for words, names in faults.items()) or None

    def close(self) -> None:
        """End the session. A loop does so after each run; the next read starts a new one."""
        self._gateway.session.close()

    def _stated(self) -> dict[str, str]:
        """The node of each setpoint in force."""
        return {**self.setpoints, **self.in_force}

    def _more_sensors(self, problems: Problems) -> list[Sensor]:
        """A setpoint without a meter is taken to be met."""
        metered = {sensor.variable for sensor in problems.sensors}
        names = [name for name in problems.setpoints if name in self._stated() and name not in metered]
        return [Sensor(name, 0, tag=_tag(name), units=self.units.get(name)) for name in names]

    def _connect(self, problems: Problems) -> Link:
        noise = noise_of(problems.sensors)
        delays = noise.delay.copy()
        for tag, delay in self.delays.items():
            delays[noise.index(tag)] = seconds(delay, f"The delay of {tag}")
        return OpcUaLink(self, problems, self._gateway, delays)

    def _new_gateway(self, readings: Mapping[str, str], units: Mapping[str, tuple[float, float]]) -> Gateway:
        """Check the options. Nothing is connected yet."""
        if self.mode not in _MODES:
            raise unknown("mode", self.mode, _MODES)
        url, security = checked_url(self.url), self._security()
        if self.allow_unencrypted is not True:
            require_protection(url, security, writes_setpoints=not self.advisory)
        named = {"reading": readings, "setpoint": self.setpoints, "in force": self.in_force, "on": self.on}
        ids = addresses(
            named | {"price": self.prices}, self.limits, {"enable": self.enable, "heartbeat": self.heartbeat}
        )
        period = _positive("period", self.period)
        interval = None
        if self.interval is not None:
            interval = checked("interval", _positive("interval", self.interval), 0, period)
        max_age = max(5 * period, 120.0) if self.max_age is None else _positive("max_age", self.max_age)
        history, timeout = counted("history", self.history, 1, 100_000), _positive("timeout", self.timeout)
        require_asyncua()
        from rto.online.gateway import Gateway, Timing
        from rto.online.session import Session

        timing = Timing(period=period, interval=interval, history=history, max_age=max_age, timeout=timeout)
        return Gateway(Session(url, security, timeout), ids, timing, units)

    def _security(self) -> Security:
        given = self.certificate, self.private_key, self.server_certificate
        files = [None if path is None else Path(path) for path in given]
        return Security(
            level=self.security or ("encrypt" if any(files) else "none"),
            policy=self.policy,
            certificate=files[0],
            private_key=files[1],
            server_certificate=files[2],
            user=self.user,
            password_variable=self.password_variable,
        )

    def _conversions(self, problems: Problems) -> dict[str, tuple[float, float]]:
        """A controller's setpoint is in the units of its meter."""
        found = {problems.setpoints[i]: (gain, offset) for i, _, gain, offset in problems.controls}
        find = view_of(problems.case.model).names.find
        for name, units in self.units.items():
            if name not in (known := [*problems.setpoints, *self.prices]):
                raise unknown("setpoint or price in units", name, known)
            found[name] = conversion(Sensor(name, 0, units=units), find(name))
        return found


def require_asyncua() -> None:
    try:
        import_module("asyncua")
    except ImportError:
        raise InputError('OPC UA needs the package asyncua. Install the extra: pip install ".[opcua]".') from None


def _tag(setpoint: str) -> str:
    return f"{setpoint} in force"


def _positive(name: str, duration: Duration) -> float:
    return checked(name, seconds(duration, name), strict=True)


def _compared(ids: Mapping[Address, str], problems: Problems, *, is_closed: bool) -> list[Notice]:
    """Refuse a name that the case does not have, and warn of the tags that only one side has."""
    settable = (*problems.setpoints, *problems.case.model.limits)
    for address in ids:
        if address.role in ("setpoint", "in force", "on") and address.name not in problems.setpoints:
            raise unknown("setpoint", address.name, problems.setpoints)
        if address.role in ("low", "high") and address.name not in settable:
            raise unknown("setpoint or limit", address.name, settable)
        if address.role == "price":
            if address.name in problems.setpoints:
                raise InputError(f"{address.name} is a setpoint, so its node belongs in setpoints and not in prices.")
            problems.optimizer.program.rows(address.name)
    if is_closed and (lacking := [name for name in problems.setpoints if Address("setpoint", name) not in ids]):
        raise InputError(f"Closed mode needs a node for the setpoint {listing(lacking)}.")
    read, tags = [address.name for address in ids if address.role == "reading"], set(problems.tags)
    if (tags - set(map(_tag, problems.setpoints))).isdisjoint(read):
        found = listing(read) or "no tags"
        raise InputError(f"readings has {found}, but the sensors' tags are {listing(problems.tags)}.")
    warnings = []
    if unread := [tag for tag in problems.tags if Address("reading", tag) not in ids]:
        warnings.append(Notice("no-node", f"No node is given for {listing(unread)}, which will never be read."))
    if unused := [tag for tag in read if tag not in tags]:
        warnings.append(Notice("no-sensor", f"No sensor has the tag {listing(unused)}, so its node is not used."))
    return warnings
