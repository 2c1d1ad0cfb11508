"""`rto emulate`."""

from __future__ import annotations

import os
import re
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import click

from rto.cli import common
from rto.cli.online import stopping_gently
from rto.cli.study_flags import simulation_options, with_flags
from rto.loop.driver import Loop
from rto.loop.lifecycle import checked, counted
from rto.loop.link import Conditions
from rto.loop.study_file import LOOP_KEYS, is_live, read_study
from rto.model.case import Case, PlantView
from rto.model.names import items
from rto.online.plant import require_asyncua
from solvers.errors import InputError

_PORT = 14_840  # Not 4840, where a real server may be.
# Settled in a third of a period, which leaves the rest for the steady-state test.
_LAGGED = {"name": "lagged", "period": 100, "interval": 1, "lag": 5}
_STEADY = {"name": "lagged", "period": 1, "interval": 0.01, "lag": 0}


@click.command()
@common.case_argument
@click.option("--period", type=float, default=5.0, help="The seconds that one of the plant's periods takes.  [5]")
@click.option("--port", type=click.IntRange(0, 65_535), default=_PORT, help=f"The server's, or 0 for any.  [{_PORT}]")
@click.option("--study", type=click.Path(path_type=Path), metavar="FILE", help="The file to write.  [CASE-live.toml]")
@simulation_options
def command(case_name: str, period: float, port: int, study: Path | None, **flags: Any) -> None:
    """Serve the simulated plant of CASE, or of a study file, over OPC UA on this computer, until it is stopped.

    It writes the study file with which `rto online` connects. Faults and signals are given as for `rto run`, in the
    plant's own time. By default that has 100 units to a period, and the controllers lag by 5.
    """
    require_asyncua()
    from rto.online.emulated_study import study_text, usual_stages, write_study
    from rto.online.emulator import Emulator

    given: dict[str, Any] = {"case": case_name}
    if case_name.lower().endswith(".toml"):
        given = read_study(Path(case_name))
    elif (flags["plant_type"] or "lagged").startswith("lagged"):
        given["plant"] = _LAGGED
    if is_live(given.get("plant")):
        raise InputError(f"The plant of {case_name} is live. Give a case, or a study file with a simulated plant.")
    case = common.load_design(given["case"], flags["design"] or given.get("design"))
    settings = with_flags(case, given, flags)
    if settings["plant"]["name"] == "steady":
        settings["plant"] = _STEADY | settings["plant"] | {"name": "lagged"}
    loop = Loop(case, plant=settings["plant"], update="none", adaptation="none")
    emulator = Emulator(loop, _conditions(case, settings), checked("--period", period, strict=True))

    path = study or Path(re.sub(r"[^\w.-]+", "-", re.sub(r"\.py|\.toml", "", Path(case_name).name)) + "-live.toml")
    stages = {key: settings[key] for key in LOOP_KEYS if key in settings and key != "plant"}
    top = {"case": _as_seen_from(path, given["case"])} | {key: settings[key] for key in ("design",) if key in settings}
    top |= stages or usual_stages(emulator.problems, emulator.first_setpoints)
    emulator.start(port)
    with closing(emulator.server), suppress(KeyboardInterrupt), stopping_gently():
        done = write_study(study_text(emulator, top), path)
        for warning in loop.plant.warnings():
            click.echo(f"Warning: {warning}", err=True)
        common.echo(f"Serving {case.description} at {emulator.server.url}. Ctrl-C stops.\n{done}")
        common.echo(f'In another terminal: rto online "{path}"')
        emulator.run()


def _conditions(case: Case, settings: dict[str, Any]) -> Conditions:
    return Conditions(
        cycles=1,
        seed=counted("seed", settings.get("seed", 0)),
        noise=checked("noise", settings.get("noise", 1.0)),
        scenario=PlantView(case).scenario(settings.get("scenario")),
        overrides=dict(items(settings.get("overrides"), "overrides")),
        start=settings.get("start"),
        implementation_error=bool(settings.get("implementation_error")),
    )


def _as_seen_from(study: Path, case_name: str) -> str:
    """A study file's paths are relative to it."""
    if not (found := re.fullmatch(r"(.*\.py)(:\w+)?", case_name)):
        return case_name
    file = Path(found[1]).resolve()
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        file = Path(os.path.relpath(file, study.resolve().parent))
    return file.as_posix() + (found[2] or "")
