"""Who the optimizer talks to, how safely, and under what name. Nothing here opens a socket or looks up a host."""

from __future__ import annotations

import ipaddress
import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from solvers.errors import InputError, listing, unknown

LEVELS = ("none", "sign", "encrypt")
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
PASSWORD, KEY_PASSWORD = "RTO_OPCUA_PASSWORD", "RTO_OPCUA_KEY_PASSWORD"  # Environment variables.
_PORT = 4840


@dataclass(frozen=True, kw_only=True)
class Security:
    """`OpcUaPlant` describes each of these. The secrets are not among them: they are read when they are needed."""

    level: str
    policy: str
    certificate: Path | None
    private_key: Path | None
    server_certificate: Path | None
    user: str | None
    password_variable: str

    def __post_init__(self) -> None:
        if self.level not in LEVELS:
            raise unknown("security", self.level, LEVELS)
        if self.policy not in POLICIES:
            raise unknown("policy", self.policy, POLICIES)
        files = {name: getattr(self, name) for name in ("certificate", "private_key", "server_certificate")}
        if self.level == "none" and (given := [name for name, path in files.items() if path]):
            raise InputError(f'With security="none", {listing(given)} would not be used. Choose "sign" or "encrypt".')
        if self.level != "none" and (lacking := [name for name, path in files.items() if not path]):
            raise InputError(
                f"security={self.level!r} needs {listing(lacking)}: this client and the server each show a certificate."
            )

    def password(self) -> str:
        if (password := os.environ.get(self.password_variable)) is None:
            # The variable is not named unless it is the usual one: the password itself may stand there by mistake.
            variable = PASSWORD if self.password_variable == PASSWORD else "that password_variable names"
            raise InputError(f"The password of {self.user!r} must be in the environment variable {variable}.")
        return password

    def key_password(self) -> str | None:
        return os.environ.get(KEY_PASSWORD) or None


def checked_url(url: object) -> str:
    """The URL with its port. An error never repeats it, in case it holds a password."""
    example = "such as opc.tcp://dcs.example.com:4840"
    if not isinstance(url, str):
        raise InputError(f"url must be text, {example}.")
    if "@" in url:
        raise InputError(f"The url holds a user name or password. Give user=, and the password in {PASSWORD}.")
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise InputError(f"The url is not an address {example}.") from None
    if parts.scheme != "opc.tcp" or not parts.hostname:
        raise InputError(f"The url is not an address {example}.")
    return parts._replace(netloc=parts.netloc if port else f"{parts.netloc}:{_PORT}").geturl()


def is_loopback(url: str) -> bool:
    """Whether the URL plainly means this computer. Any other name counts as another host, whatever it stands for."""
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def require_protection(url: str, security: Security, *, writes_setpoints: bool) -> None:
    """Refuse to send setpoints or a password across a network in the clear."""
    if security.level == "encrypt" or is_loopback(url) or not (writes_setpoints or security.user):
        return
    exposed = "Closed mode" if writes_setpoints else "Logging in"
    raise InputError(
        f"{exposed} without encryption, to another host ({urlsplit(url).hostname}), is refused. Give certificate=, "
        "private_key= and server_certificate=; or, on a network that you trust, allow_unencrypted=True."
    )
