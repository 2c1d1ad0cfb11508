"""An OPC UA session as plain blocking calls, which connects by itself whenever it must."""

from __future__ import annotations

import asyncio
import logging
import threading
import weakref
from collections.abc import Coroutine, Sequence
from concurrent.futures import wait
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from rto.online import certificates
from rto.online.security import Security
from solvers.errors import InputError

T = TypeVar("T")

_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
_REFUSALS = ("BadUserAccess", "BadIdentityToken", "BadCertificate", "BadSecurity")
_SESSION_TIMEOUT = 60_000  # Milliseconds after which a server forgets a client that was killed.


class Refusal(ConnectionError):
    """The server and the settings disagree, so trying again will not help."""


class EventThread:
    """asyncua's event loop, in a thread of its own: it keeps a session alive during a solve, and suits a notebook."""

    def __init__(self) -> None:
        self._events = events = asyncio.new_event_loop()
        threading.Thread(target=_serve, args=[events], name="opc-ua", daemon=True).start()
        self.stop = weakref.finalize(self, events.call_soon_threadsafe, events.stop)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._events)
        try:
            while not wait([future], timeout=0.2).done:  # On Windows, only a timed wait lets Ctrl-C through.
                pass
            return future.result()
        finally:
            future.cancel()


def _serve(events: asyncio.AbstractEventLoop) -> None:
    events.run_forever()
    for task in (tasks := asyncio.all_tasks(events)):
        task.cancel()
    if tasks:
        events.run_until_complete(asyncio.wait(tasks, timeout=1))
    events.close()


class Session:
    """Every failure is a `ConnectionError`, after which the next read starts a new session.

    Attributes:
        connections: how many sessions there have been. What was learned of the server holds for one.
        namespaces: the server's, by index.
        problem: why there is no session, or nothing if there is one.
    """

    def __init__(self, url: str, security: Security, timeout: float) -> None:
        self.url, self._security, self._timeout = url, security, timeout
        self._client: Client | None = None
        self._thread: EventThread | None = None
        self.connections, self.problem = 0, "Not connected yet."
        self.namespaces: list[str] = []
        self._most_read = self._most_written = 0

    @property
    def is_open(self) -> bool:
        return self._client is not None

    def open(self) -> None:
        if self._client is None:
            self._call(self._connect())

    def read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """In one request, unless the server limits their size."""
        size = self._most_read or max(len(items), 1)
        batches = (ua.ReadParameters(NodesToRead=list(items[i : i + size])) for i in range(0, len(items), size))
        return [value for batch in batches for value in self._call(self._open_client().uaclient.read(batch))]

    def write(self, values: Sequence[tuple[ua.NodeId, ua.Variant]]) -> list[ua.StatusCode]:
        """Never repeated: if it fails, nobody knows whether it arrived."""
        # Many servers refuse a value that comes with a time stamp.
        items = [ua.WriteValue(node, ua.AttributeIds.Value, Value=ua.DataValue(value)) for node, value in values]
        size = self._most_written or max(len(items), 1)
        batches = (ua.WriteParameters(NodesToWrite=items[i : i + size]) for i in range(0, len(items), size))
        return [status for batch in batches for status in self._call(self._open_client().uaclient.write(batch))]

    def close(self) -> None:
        if self._thread:
            self._thread.run(self._drop(politely=True))
            self._thread.stop()
        self._thread, self.problem = None, "Closed."

    def _open_client(self) -> Client:
        if self._client is None:
            raise ConnectionError(self.problem)
        return self._client

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        self._thread = self._thread or EventThread()
        return self._thread.run(self._guarded(work))

    async def _guarded(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            return await work
        except Exception as error:  # asyncua raises many types, a bare Exception among them.
            await self._drop(politely=False)
            if isinstance(error, InputError):
                raise
            self.problem = f"{self.url}: {_in_words(error)}."
            is_refusal = isinstance(error, Refusal) or type(error).__name__.startswith(_REFUSALS)
            raise (Refusal if is_refusal else ConnectionError)(self.problem) from None

    async def _connect(self) -> None:
        client = Client(self.url, timeout=self._timeout, watchdog_intervall=max(self._timeout, 5.0))
        client.name = client.description = "pyomo-rto"
        client.session_timeout = _SESSION_TIMEOUT
        if self._security.user:
            client.set_user(self._security.user)
            client.set_password(self._security.password())
        await self._secure(client)
        await client.connect()
        self._client, ids = client, ua.ObjectIds
        asked = (
            ids.Server_NamespaceArray,
            ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        )
        answers = await client.uaclient.read_attributes([ua.NodeId(i) for i in asked], ua.AttributeIds.Value)
        namespaces, most_read, most_written = (answer.Value and answer.Value.Value for answer in answers)
        self.namespaces, self._most_read, self._most_written = namespaces or [], most_read or 0, most_written or 0
        self.connections, self.problem = self.connections + 1, ""

    async def _secure(self, client: Client) -> None:
        """Pin the server's certificate. Asking first what the server offers only gives a better message."""
        security = self._security
        policy = getattr(security_policies, f"SecurityPolicy{'None' if security.level == 'none' else security.policy}")
        mode = _MODES.get(security.level, ua.MessageSecurityMode.None_)
        pinned = None
        if security.certificate and security.private_key and security.server_certificate:
            ours, pinned = map(certificates.read, (security.certificate, security.server_certificate))
            key = certificates.read_key(security.private_key, security.key_password())
            client.application_uri = certificates.application_uri(ours) or client.application_uri
            der = [uacrypto.CertProperties(content, "der") for content in (ours, key, pinned)]
            await client.set_security(policy, der[0], der[1], server_certificate=der[2], mode=mode)
        try:
            endpoints = await Client(self.url, timeout=self._timeout).connect_and_get_server_endpoints()
        except ua.UaError:  # It does not say, over an open channel.
            return
        fitting = [one for one in endpoints if (one.SecurityPolicyUri, one.SecurityMode) == (policy.URI, mode)]
        if not fitting:
            offers = sorted({_offer(one.SecurityMode, one.SecurityPolicyUri) for one in endpoints})
            raise Refusal(f"the server does not take {_offer(mode, policy.URI)}. It offers {'; '.join(offers)}")
        # A server may append the certificates of its issuers.
        if pinned and not any((one.ServerCertificate or b"").startswith(pinned) for one in fitting):
            raise Refusal(
                f"the server's certificate is not the one in {security.server_certificate}, so the server is not "
                f"trusted. It shows one with the thumbprint {certificates.thumbprint(fitting[0].ServerCertificate)}"
            )

    async def _drop(self, *, politely: bool) -> None:
        client, self._client = self._client, None
        if client is None:
            return
        if not politely:  # At once, so that nothing that is still queued can reach the plant later.
            client.disconnect_socket()
        with suppress(Exception):
            await asyncio.wait_for(client.disconnect(), self._timeout)
        with suppress(Exception):
            client.disconnect_socket()


def _in_words(error: Exception) -> str:
    if isinstance(error.__cause__ or error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "no server is listening there"
    kind, words = type(error).__name__, str(error).rstrip(".")
    if kind.startswith(("BadCertificate", "BadSecurityChecks")):
        return f"{kind}. The server must be told to trust this client's certificate"
    return words or kind


def _offer(mode: ua.MessageSecurityMode, policy: str | None) -> str:
    """A kind of security, as the options name it."""
    level = next((level for level, its in _MODES.items() if its == mode), "none")
    name = (policy or "").rpartition("#")[2].replace("_", "")
    return 'security="none"' if level == "none" else f'security="{level}" with policy="{name}"'


def _holds_no_password(record: logging.LogRecord) -> bool:
    arguments = record.args if isinstance(record.args, tuple) else ()
    return not any(isinstance(argument, ua.ActivateSessionRequest) for argument in arguments)


# asyncua logs whole requests when debugging; and it would print each lost link, which the cycles already record.
logging.getLogger("asyncua.client.ua_client.UASocketProtocol").addFilter(_holds_no_password)
logging.getLogger("asyncua").addHandler(logging.NullHandler())
