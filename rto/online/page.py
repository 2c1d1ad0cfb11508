"""The operator's page: served on loopback, read-only, and refreshed by the browser. All text is escaped."""

from __future__ import annotations

import math
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache, partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, Template

from rto.online.status import RECENT, Status, Trend
from rto.report.text import amount, text, with_error
from solvers.errors import InputError

_WIDTH, _HEIGHT = 300, 90  # Of a trend's drawing.
_GRACE = 5.0  # Seconds, beyond two periods, after which a cycle is overdue.


@contextmanager
def serving(status: Callable[[], Status], port: int) -> Iterator[str]:
    """Serve the page from a thread, and yield its address. Port zero takes any that is free."""
    try:
        server = _Server(("127.0.0.1", port), partial(_Handler, status))
    except OSError as error:
        raise InputError(f"The page cannot use port {port}: {error.strerror}. Choose another with --port.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="page", daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/"
        finally:
            server.shutdown()


def html(status: Status, nonce: str = "") -> str:
    silence = time.monotonic() - status.updated
    return _template().render(
        status=status,
        nonce=nonce,
        recent=min(len(status.times), RECENT),
        overdue=round(silence) if silence > 2 * status.period + _GRACE else 0,
        gain=_gain(status),
        trends=[drawn for trend in status.trends if (drawn := _drawn(trend, status.times))],
        width=_WIDTH,
        height=_HEIGHT,
    )


class _Server(ThreadingHTTPServer):
    allow_reuse_address = os.name != "nt"  # On Windows it would let two programs share the port.


class _Handler(BaseHTTPRequestHandler):
    timeout = 10

    def __init__(self, status: Callable[[], Status], *arguments: Any) -> None:
        self._status = status
        with suppress(ConnectionError):  # The browser has gone.
            super().__init__(*arguments)

    def do_GET(self) -> None:
        # Another site can point its own name at loopback, and would then be let in.
        if self.headers.get("Host", "").partition(":")[0].lower() not in ("127.0.0.1", "localhost"):
            return self.send_error(HTTPStatus.FORBIDDEN)
        if self.path.partition("?")[0] != "/":
            return self.send_error(HTTPStatus.NOT_FOUND)
        nonce = secrets.token_urlsafe()
        body = html(self._status(), nonce).encode()
        policy = f"default-src 'none'; style-src 'unsafe-inline'; connect-src 'self'; script-src 'nonce-{nonce}'"
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", policy)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
        return None

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each refresh would bury the cycles' own."""


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": _number, "clock": _clock}
    return environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))


def _gain(status: Status) -> str:
    if math.isnan(status.gain):
        return ""
    if math.isnan(status.gain_sigma):
        return amount(status.gain, status.money)
    return with_error(status.gain, status.gain_sigma, status.money)


def _number(value: float) -> str:
    return text(float(value)) if math.isfinite(value) else ""


def _clock(seconds: float) -> str:
    """In this computer's time zone, with the date unless it is today's."""
    then = datetime.fromtimestamp(seconds)
    return f"{then:%H:%M:%S}" if then.date() == datetime.now().date() else f"{then:%Y-%m-%d %H:%M}"


def _drawn(trend: Trend, times: Sequence[float]) -> dict[str, Any] | None:
    """A trend as SVG paths, with a gap wherever a value is missing."""
    values = np.concatenate(list(trend.lines.values()))
    if not np.isfinite(values).any():
        return None
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    if high - low <= 1e-4 * abs(high):  # Round-off would look like movement.
        low, high = low - (margin := 0.01 * abs(high) or 1.0), high + margin
    across = _WIDTH * (np.array(times) - times[0]) / (times[-1] - times[0] or 1.0)
    paths = {name: _path(across, _HEIGHT * (high - line) / (high - low)) for name, line in trend.lines.items()}
    return {"title": trend.title, "low": low, "high": high, "paths": paths}


def _path(xs: np.ndarray, ys: np.ndarray) -> str:
    """A point without neighbours becomes a dot."""
    known = np.isfinite(ys)
    joined = np.concatenate([[False], known[:-1]])
    points = zip(xs[known], ys[known], joined[known], strict=True)
    return "".join(f"L{x:.1f} {y:.1f}" if joins else f"M{x:.1f} {y:.1f}h0" for x, y, joins in points)
