"""The study file that connects `rto online` to an emulator."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from rto.loop.problems import Problems
from rto.loop.study_file import VERSION
from rto.model.sensors import delay_of
from rto.online.emulator import Emulator
from rto.online.server import NAMESPACE, identifier
from rto.report.files import write_text

_TABLES = {"reading": "readings", "setpoint": "setpoints", "on": "on", "price": "prices"}
_MOVE = 0.1  # The move limit, as a share of a setpoint's range or size.


def usual_stages(problems: Problems, first: Mapping[str, float]) -> dict[str, Any]:
    """The recommended optimizer, with move limits that suit these first setpoints."""
    if not problems.setpoints:
        return {"adaptation": "none", "full": True}
    if problems.has_choices:  # A unit that starts or stops takes its whole load in one move, so none is limited.
        return {"adaptation": "two-step", "full": True}
    ranges = zip(problems.setpoints, (problems.upper - problems.lower).tolist(), strict=True)
    sizes = {name: min(width, abs(first[name]) or math.inf) for name, width in ranges}
    limits = {name: float(f"{_MOVE * size:.2g}") for name, size in sizes.items() if 0 < size < math.inf}
    limit = [{"name": "move-limit", "limits": limits}] if limits else []
    return {"adaptation": "auto", "full": True, "analysis": [*limit, "still-steady"]}


def study_text(emulator: Emulator, settings: Mapping[str, Any]) -> str:
    """Args:
    settings: the case and the stages, as the top of a study file has them.
    """
    plant = {"url": emulator.server.url, "mode": "advise", "period": emulator.period}
    if emulator.interval < emulator.period:
        plant |= {"interval": float(f"{emulator.interval:.6g}"), "history": emulator.plant.history}
    tables: dict[str, dict[str, Any]] = {}
    for address in emulator.nodes:
        node = f"nsu={NAMESPACE};s={identifier(address)}"
        if address.role in _TABLES:
            tables.setdefault(_TABLES[address.role], {})[address.name] = node
        elif address.name:
            tables.setdefault("limits", {}).setdefault(address.name, {})[address.role] = node
        else:
            plant[address.role] = node
    # The emulator stamps a result with the time of its sample.
    tables["delays"] = {sensor.tag: 0 for sensor in emulator.problems.sensors if delay_of(sensor)}
    sections = [_lines({"version": VERSION, **settings}), f"[plant]\n{_lines(plant)}"]
    sections += [f"[plant.{name}]\n{_lines(table)}" for name, table in tables.items() if table]
    body = "\n".join(sections)
    mark = hashlib.sha256(body.encode()).hexdigest()[:8]
    return f"# Written by rto emulate ({mark}). Your edits stay while the emulator's settings do.\n{body}"


def write_study(text: str, path: Path) -> str:
    """No edit is lost. Returns a sentence that says what was done."""
    if not path.exists():
        write_text(text, path)
        return f"Wrote {path}."
    if text.partition("\n")[0].encode() in path.read_bytes():
        return f"Kept {path}, which still fits."
    older = next(old for number in count(1) if not (old := path.with_stem(f"{path.stem}-old-{number}")).exists())
    path.rename(older)
    write_text(text, path)
    return f"Wrote {path}. The file that was there is now {older.name}."


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_toml(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
