"""Certificates and private keys: read them as DER, and make a client's own."""

from __future__ import annotations

import hashlib
import os
import socket
from contextlib import suppress
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

from rto.online.security import KEY_PASSWORD
from solvers.errors import InputError

_DAYS = 1826  # Five years.


def read(path: Path) -> bytes:
    content = _content(path)
    load = x509.load_pem_x509_certificate if _is_pem(content) else x509.load_der_x509_certificate
    try:
        return load(content).public_bytes(Encoding.DER)
    except ValueError:
        raise InputError(f"{path} is not a certificate, in PEM or DER.") from None


def read_key(path: Path, password: str | None) -> bytes:
    content = _content(path)
    load = serialization.load_pem_private_key if _is_pem(content) else serialization.load_der_private_key
    try:
        key = load(content, password.encode() if password else None)
    except (ValueError, TypeError):
        raise InputError(f"{path} is not a private key, or {KEY_PASSWORD} does not hold its password.") from None
    return key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, serialization.NoEncryption())


def application_uri(certificate: bytes) -> str | None:
    """A server refuses a client that calls itself otherwise than its certificate does."""
    with suppress(x509.ExtensionNotFound):
        extensions = x509.load_der_x509_certificate(certificate).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
    return None


def thumbprint(certificate: bytes | None) -> str:
    """The name by which OPC UA's tools list a certificate."""
    return hashlib.sha1(certificate or b"", usedforsecurity=False).hexdigest().upper()


def make(certificate: Path, private_key: Path, password: str | None) -> None:
    """Write a self-signed certificate for this computer, and its key. Neither file may exist."""
    for path in (certificate, private_key):
        if path.exists():
            raise InputError(f"{path} exists, and a server may trust it. To replace it, first move it away.")
    host, key = socket.gethostname(), cert_gen.generate_private_key()
    names = [x509.UniformResourceIdentifier(f"urn:{host}:pyomo-rto"), x509.DNSName(host)]
    made = cert_gen.generate_self_signed_app_certificate(
        key, "pyomo-rto", {"organizationName": "pyomo-rto"}, names, [ExtendedKeyUsageOID.CLIENT_AUTH], _DAYS
    )
    cipher = serialization.BestAvailableEncryption(password.encode()) if password else serialization.NoEncryption()
    _write(private_key, key.private_bytes(_encoding(private_key), PrivateFormat.PKCS8, cipher), 0o600)
    _write(certificate, made.public_bytes(_encoding(certificate)), 0o644)


def _encoding(path: Path) -> Encoding:
    return Encoding.DER if path.suffix.lower() == ".der" else Encoding.PEM


def _is_pem(content: bytes) -> bool:
    return b"-----BEGIN" in content


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _write(path: Path, content: bytes, permissions: int) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, permissions)) as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
