"""A real asyncua server on loopback, as the control system of the blender: y = k u + d, with k = 1.25."""

import math
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from rto.online import certificates
from rto.online.session import EventThread

PASSWORD = "s3cret-of-the-test"
T = ua.VariantType
NODES = {
    **{name: (value, T.Double) for name, value in {"y": 2.5, "d": 0.0, "u": 2.0, "u.SP": 2.0, "w.SP": 2.0}.items()},
    **{name: (value, T.Double) for name, value in {"u.HI": 20.0, "u.LO": 0.0, "target": 10.0, "u.RSP": 0.0}.items()},
    **dict.fromkeys(("u.ON", "w.ON", "RTO.ON", "flag"), (True, T.Boolean)),
    "single": (2.0, T.Float),
    "whole": (2, T.Int16),
    "beat": (32_766, T.UInt16),
    "words": ("Running", T.String),
}


def node(name):
    return f"ns=2;s={name}"


class Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if username is None or (username, password) == ("rto", PASSWORD) else None


class Dcs:
    """Attributes:
    received: every write that a client made, as (name, variant).
    refused: by name, the status with which to answer a write.
    clamps: by name, the most that a node keeps of a write that it accepts.
    """

    def __init__(self, folder):
        self.folder, self._thread, self._server = folder, EventThread(), Server(user_manager=Users())
        for name in ("server", "client", "stranger"):
            certificates.make(folder / f"{name}.der", folder / f"{name}.pem", None)
        self._thread.run(self._build())
        self.start()
        self.url = f"opc.tcp://127.0.0.1:{self._server.bserver.port}"
        self._server.set_endpoint(self.url)

    def reset(self):
        self.received, self.refused, self.clamps, self.is_frozen = [], {}, {}, False
        for name, (value, _) in NODES.items():
            self.set(name, value)

    def start(self):
        self._thread.run(self._server.start())

    def stop(self):
        self._thread.run(self._server.stop())

    def set(self, name, value, status="Good", stamp=None):
        self._thread.run(self._set(name, value, status, stamp))

    def lock(self, name, is_locked=True):
        self._thread.run(self._server.get_node(node(name)).set_writable(not is_locked))

    def __getitem__(self, name):
        return self._server.read_attribute_value(ua.NodeId(name, 2)).Value.Value

    def written(self, name):
        return [variant.Value for to, variant in self.received if to == name]

    def options(self, **changes):
        readings, setpoints = {tag: node(tag) for tag in "udy"}, {name: node(f"{name}.SP") for name in "uw"}
        return {"url": self.url, "readings": readings, "setpoints": setpoints, "period": 60, **changes}

    async def _build(self):
        server = self._server
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        await server.load_certificate(self.folder / "server.der")
        await server.load_private_key(self.folder / "server.pem")
        await server.register_namespace("urn:blender")
        for name, (value, kind) in NODES.items():
            added = await server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", ua.Variant(value, kind))
            await added.set_writable()
        service = server.iserver.attribute_service
        self._plain_write, service.write = service.write, self._write

    async def _set(self, name, value, status="Good", stamp=None):
        status = ua.StatusCode(getattr(ua.StatusCodes, status))
        shown = ua.DataValue(ua.Variant(value, NODES[name][1]), status, SourceTimestamp=stamp or datetime.now(UTC))
        await self._server.write_attribute_value(ua.NodeId(name, 2), shown)

    async def _write(self, request, user):
        if user.role == UserRole.Admin:  # The server itself.
            return await self._plain_write(request, user)
        statuses = []
        for item in request.NodesToWrite:
            name = item.NodeId.Identifier
            self.received.append((name, item.Value.Value))
            if name in self.refused:
                statuses.append(ua.StatusCode(getattr(ua.StatusCodes, self.refused[name])))
                continue
            statuses += await self._plain_write(ua.WriteParameters(NodesToWrite=[item]), user)
            if self[name] > self.clamps.get(name, math.inf):
                await self._set(name, self.clamps[name])
            if name == "u.RSP":
                await self._set("u.SP", self[name])
        if self["u"] != self["u.SP"] and not self.is_frozen:
            await self._set("u", self["u.SP"])
            await self._set("y", 1.25 * self["u.SP"] + self["d"])
        return statuses
