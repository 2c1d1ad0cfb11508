"""An OPC UA server on loopback whose nodes hold numbers and switches, as plain blocking calls."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime

from asyncua import Server, ua

from rto.online.addresses import Address
from rto.online.session import EventThread
from solvers.errors import InputError

NAMESPACE = "urn:pyomo-rto:emulator"
_TYPES = {"on": ua.VariantType.Boolean, "enable": ua.VariantType.Boolean, "heartbeat": ua.VariantType.Int32}


def identifier(address: Address) -> str:
    return f"{address.role}.{address.name}" if address.name else address.role


class NodeServer:
    """Clients may write every node but the readings. Port zero takes any that is free."""

    def __init__(self, values: Mapping[Address, float], port: int) -> None:
        self._thread, self._server = EventThread(), Server()
        try:
            self.url = self._thread.run(self._start(values, port))
        except OSError as error:
            self._thread.stop()
            raise InputError(f"Cannot serve on port {port}: {error.strerror}. Choose another with --port.") from None

    def read(self, addresses: Sequence[Address]) -> list[float]:
        """NaN for a node into which a client has put no number."""
        found = (self._server.read_attribute_value(self._nodes[address].nodeid).Value for address in addresses)
        return [float(one.Value) if one and isinstance(one.Value, int | float) else math.nan for one in found]

    def write(self, values: Mapping[Address, float], stamps: Mapping[Address, float] | None = None) -> None:
        """NaN becomes a bad status. Stamps are in seconds since 1970, and by default the present."""
        self._thread.run(self._write(values, stamps or {}))

    def lock(self, addresses: Collection[Address], *, is_locked: bool) -> None:
        for address in addresses:
            self._thread.run(self._nodes[address].set_writable(not is_locked))

    def close(self) -> None:
        self._thread.run(self._server.stop())
        self._thread.stop()

    async def _start(self, values: Mapping[Address, float], port: int) -> str:
        server = self._server
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        server.set_server_name("pyomo-rto emulator")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        index, self._nodes = await server.register_namespace(NAMESPACE), {}
        roles = dict.fromkeys(address.role for address in values)
        folders = {role: await server.nodes.objects.add_folder(index, role) for role in roles}
        for address in values:
            node = ua.NodeId(identifier(address), index, ua.NodeIdType.String)
            name = ua.QualifiedName(address.name or address.role, index)
            self._nodes[address] = await folders[address.role].add_variable(node, name, _variant(address, 0.0))
            await self._nodes[address].set_writable(address.role != "reading")
        await self._write(values, {})
        await server.start()
        assert server.bserver is not None
        return f"opc.tcp://127.0.0.1:{server.bserver.port}"

    async def _write(self, values: Mapping[Address, float], stamps: Mapping[Address, float]) -> None:
        now = datetime.now(UTC)
        for address, value in values.items():
            stamp = datetime.fromtimestamp(stamps[address], UTC) if address in stamps else now
            status = ua.StatusCode(ua.StatusCodes.BadSensorFailure if math.isnan(value) else ua.StatusCodes.Good)
            shown = ua.DataValue(_variant(address, value), status, SourceTimestamp=stamp, ServerTimestamp=now)
            await self._server.write_attribute_value(self._nodes[address].nodeid, shown)


def _variant(address: Address, value: float) -> ua.Variant:
    kind = _TYPES.get(address.role, ua.VariantType.Double)
    return ua.Variant({"Boolean": bool, "Int32": int, "Double": float}[kind.name](value), kind)
