"""`rto online`."""

from __future__ import annotations

import itertools
import math
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from rto.cli import common
from rto.loop.driver import Loop, parts_of
from rto.loop.lifecycle import counted
from rto.loop.study_file import LOOP_KEYS, is_live, read_study
from rto.model.names import items
from rto.online.link import OpcUaLink
from rto.online.page import serving
from rto.online.plant import require_asyncua
from rto.online.security import KEY_PASSWORD
from rto.online.service import Service, warnings_of
from rto.online.status import Status
from rto.report.files import make_folder
from rto.report.text import amount, text
from solvers.errors import InputError, listing

_PORT = 8484
_SIMULATED = ("noise", "scenario", "start", "implementation_error", "warmup", "strategies")
_MOST_SHOWN = 200  # Nodes without a finding.


@click.command()
@click.argument("path", metavar="STUDY.toml", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Try every node, write nothing, and stop.")
@click.option("--mode", type=click.Choice(["advise", "closed"]), help="In place of the study file's.")
@click.option("--cycles", type=click.IntRange(1), help="Stop after this many.  [default: never]")
@click.option("--port", type=click.IntRange(0, 65_535), default=_PORT, help=f"The page's, or 0 for any.  [{_PORT}]")
@click.option("--no-page", is_flag=True, help="Serve no page.")
@click.option("--restart", is_flag=True, help="Forget what earlier runs learned. The journal goes on.")
@click.option("--new-certificate", is_flag=True, help="Write the certificate and key that the study names, and stop.")
@common.out_option
def command(path: Path, check: bool, mode: str | None, new_certificate: bool, out: Path | None, **flags: Any) -> None:
    """Run the optimizer on the live plant of a study file, until it is stopped.

    Start it again with the same command, and it goes on from the plant as it then is.
    """
    study = _live_study(path)
    if new_certificate:
        return _make_certificate(study["plant"])
    study["plant"] |= {"mode": mode} if mode else {}
    case = common.load_design(study["case"], study.get("design"))
    loop = Loop(case, **{key: value for key, value in study.items() if key in LOOP_KEYS})
    if check:
        return _check(loop)
    # Beside the study, so that a restart finds the journal whatever its working folder.
    folder = make_folder(out or path.parent / "rto-results" / path.stem / "online")
    overrides, seed = dict(items(study.get("overrides"), "overrides")), counted("seed", study.get("seed", 0))
    with suppress(KeyboardInterrupt), stopping_gently():
        _run(Service(loop, folder, overrides=overrides, seed=seed), folder, study.get("cycles"), flags)
    return click.echo("Stopped. The setpoints stay as they are.", err=True)


@contextmanager
def stopping_gently() -> Iterator[None]:
    """Treat the system's request to stop as Ctrl-C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _live_study(path: Path) -> dict[str, Any]:
    require_asyncua()
    study = read_study(path)
    if not (isinstance(study.get("plant"), dict) and is_live(study["plant"])):
        raise InputError(f"{path} needs a table [plant] with a url. For an example, try rto emulate {study['case']}.")
    if unused := [key for key in _SIMULATED if study.get(key, {}) != {}]:
        raise InputError(f"{path}: only a simulated study can have {listing(unused)}. Take that out.")
    return study


def _run(service: Service, folder: Path, planned: Any, flags: dict[str, Any]) -> None:
    cycles = flags["cycles"] or (None if planned is None else counted("cycles", planned, 1))
    with service.started(afresh=flags["restart"]), ExitStack() as ending:
        status = service.status
        doing = "Advising on" if status.mode == "advise" else "Closed loop, writing setpoints to"
        click.echo(f"{doing} {status.url}, every {text(status.period)} s. Ctrl-C stops.", err=True)
        if not flags["no_page"]:
            address = ending.enter_context(serving(lambda: service.status, flags["port"]))
            click.echo(f"The operator's page is at {address}", err=True)
        click.echo(f"The journal and the tables are in {folder}", err=True)
        _warn(status.warnings)
        for _ in range(cycles) if cycles else itertools.count():
            before, status = status, service.cycle()
            common.echo(_line(status))
            _warn([warning for warning in status.warnings if warning not in before.warnings])


def _line(status: Status) -> str:
    assert status.latest is not None
    time, number, outcome, reason = status.latest
    changed = [one for one in status.setpoints if not math.isnan(one.new) and text(one.new) != text(one.in_force)]
    moves = [f"{one.name} {text(one.in_force)} -> {text(one.new)}" for one in changed]
    is_news = not math.isnan(status.gain) and math.isnan(status.gain_sigma)  # One with a sigma is in the reason.
    gain = f"The expected gain is {amount(status.gain, status.money)}." if is_news else ""
    words = " ".join(filter(None, [f"{listing(moves)}." if moves else "", gain, reason]))
    return f"{datetime.fromtimestamp(time):%Y-%m-%d %H:%M:%S}  {number}  {outcome:<11}  {words}"


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


def _check(loop: Loop) -> None:
    from rto.online.node_check import ERROR, check_nodes

    parts = parts_of(loop)
    assert isinstance(parts.link, OpcUaLink)
    try:
        checks = check_nodes(parts.link)
    except ConnectionError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(1) from None
    finally:
        parts.link.stop()
    rows = [["What", "Node", "Value", "Type", "Age (s)", "Finding"]]
    for one in checks if len(checks) <= _MOST_SHOWN else [one for one in checks if one.level]:
        value, age = "" if math.isnan(one.value) else text(one.value), "" if math.isnan(one.age) else f"{one.age:z,.0f}"
        rows.append(
            [str(one.address), one.node, value, one.kind, age, f"{one.level}: {one.finding}" if one.level else "ok"]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        common.echo("  ".join(map(str.ljust, row, widths)).rstrip())
    errors, found = sum(one.level == ERROR for one in checks), sum(bool(one.level) for one in checks)
    common.echo(f"\nNodes: {len(checks):,}. Errors: {errors:,}. Warnings: {found - errors:,}. Nothing was written.")
    _warn(warnings_of(parts))
    if errors:
        raise SystemExit(1)


def _make_certificate(plant: dict[str, Any]) -> None:
    from rto.online import certificates

    certificate, key = plant.get("certificate"), plant.get("private_key", plant.get("private-key"))
    if not (certificate and key):
        raise InputError('Name the files first, under [plant]: certificate = "rto.der" and private_key = "rto.pem".')
    certificates.make(certificate, key, os.environ.get(KEY_PASSWORD))
    thumbprint = certificates.thumbprint(certificates.read(certificate))
    common.echo(f"Wrote {certificate}, with the thumbprint {thumbprint}. Have the server trust it. Keep {key} secret.")
