"""A closed-loop study as plain settings, which come from a TOML file and from flags."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rto.data.encodings import evident_encoding
from rto.loop.toml_errors import WINDOWS_PATH, advice
from solvers.errors import InputError, listing, unknown

VERSION = 2  # It added the plant "opcua", and the faults of a control system.
LOOP_KEYS = ("method", "full", "validation", "update", "adaptation", "analysis", "plant")
RUN_KEYS = ("cycles", "seed", "noise", "scenario", "overrides", "start", "implementation_error", "warmup")
_STRATEGY_KEYS = ("design", *LOOP_KEYS, "implementation_error", "start")
_KEYS = ("version", "case", "design", *LOOP_KEYS, *RUN_KEYS, "strategies")
_FILES = ("data", "certificate", "private_key", "server_certificate")  # The options of a plant that are paths.
_MOST_BYTES = 20_000_000
_MOST_STRATEGIES = 50


def read_study(path: Path) -> dict[str, Any]:
    """The settings in a study file, with its paths made relative to the working folder."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is larger than {_MOST_BYTES:,} bytes, which no study file needs.")
        data = path.read_bytes()
        study = tomllib.loads(text := data.decode(evident_encoding(data) or "utf-8"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {advice(text, error)}".rstrip()) from None
    try:
        return _checked(study, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(study: dict[str, Any], folder: Path) -> dict[str, Any]:
    version = study.pop("version", VERSION)
    if not isinstance(version, int) or isinstance(version, bool):
        raise InputError(f"The version must be a whole number without quotes, as in version = 1; got {version!r}.")
    if version > VERSION:
        raise InputError(f"This pyomo-rto reads study files up to version {VERSION}; got {version!r}. Upgrade it.")
    _check_placing(study)
    study = _table(study, _KEYS, folder)
    if not isinstance(study.get("case"), str):
        fault = f"must be a name; got {study['case']!r}" if "case" in study else "is missing"
        raise InputError(f'The case {fault}. Put a line such as case = "williams-otto-reactor" at the top.')
    if re.fullmatch(r".*\.py(:\w+)?", study["case"]):
        study["case"] = str(_file(study["case"], folder))
    strategies = study.get("strategies", {})
    if not isinstance(strategies, dict) or not all(isinstance(table, dict) for table in strategies.values()):
        raise InputError("Give each strategy a table of its own, such as [strategies.filtered].")
    if len(strategies) > _MOST_STRATEGIES:
        raise InputError(f"There are {len(strategies)} strategies; the most is {_MOST_STRATEGIES}. Use rto sweep.")
    return study | {"strategies": {name: _table(table, _STRATEGY_KEYS, folder) for name, table in strategies.items()}}


def _check_placing(study: Mapping[str, Any]) -> None:
    """TOML puts a line into the table above it, and splits a name at its dots. Both surprise people."""
    for heading in ("plant", "scenario", "overrides"):
        for key, value in table.items() if isinstance(table := study.get(heading), dict) else ():
            is_setting = key == "case" or (heading == "plant" and key in ("cycles", "seed", "noise", "warmup"))
            if is_setting and key not in study:
                raise InputError(f"{key} stands under [{heading}]. Move it above the first line in brackets.")
            if heading != "plant" and isinstance(value, dict) and value and "name" not in value:
                raise InputError(
                    f'In [{heading}], a name with dots needs quotes, as in "{key}.{next(iter(value))}" = 1. '
                    'If it is a signal, it needs a name, as in { name = "step", at = 10, to = 1 }.'
                )


def _table(given: Mapping[str, Any], known: tuple[str, ...], folder: Path) -> dict[str, Any]:
    table = {key.replace("-", "_"): value for key, value in given.items()}
    for key in table:
        if key in _KEYS and key not in known:
            raise InputError(f"All strategies share {key}, so it goes at the top of the file.")
        if key not in known:
            raise unknown("setting", key, known)
    if "design" in table:
        table["design"] = str(table["design"])
    if isinstance(plant := table.get("plant"), dict):
        name = "replay" if "data" in plant else "opcua" if "url" in plant else "steady"
        files = {key: _file(path, folder) for key, path in plant.items() if key.replace("-", "_") in _FILES}
        table["plant"] = _with_reading_options({"name": name, **plant, **files})
    return table


def _with_reading_options(plant: dict[str, Any]) -> dict[str, Any]:
    """A replay's settings, with those that say how to read its file put beside the file's path."""
    if not isinstance(plant.get("data"), Path):
        return plant
    from rto.data.reader import OPTIONS

    options = {key: plant.pop(key) for key in list(plant) if key.replace("-", "_") in OPTIONS}
    return plant | {"data": {"path": plant["data"], **options}} if options else plant


def _file(given: Any, folder: Path) -> Path:
    if re.search("[\b\t\n\f\r]", str(given)):
        raise InputError(f"A backslash in {given!r} was read as a control character. {WINDOWS_PATH}")
    return folder / str(given)


def is_live(plant: Any) -> bool:
    """Whether a study's plant is a control system."""
    return (plant.get("name") if isinstance(plant, dict) else plant) == "opcua"


def strategy_folders(names: list[str]) -> list[str]:
    """A safe folder name for each strategy."""
    folders = [re.sub(r"[^\w-]+", "-", name).strip("-")[:80] or "strategy" for name in names]
    folded = [folder.casefold() for folder in folders]
    if alike := [name for name, folder in zip(names, folded, strict=True) if folded.count(folder) > 1]:
        raise InputError(f"The strategies {listing(alike)} would share a folder. Give them more distinct names.")
    return folders


def parse_choice(text: str) -> dict[str, Any]:
    """`name:option=value,table.key=value`, as a flag gives it, in the form that a study file does."""
    name, _, options = text.partition(":")
    choice: dict[str, Any] = {"name": name.strip()}
    # A comma inside brackets belongs to a name or a list.
    for pair in filter(str.strip, re.split(r",(?![^\[]*\])", options)):
        key, equals, value = (part.strip() for part in pair.partition("="))
        outer, dot, inner = key.partition(".")
        if not (equals and key and value) or (dot and not isinstance(choice.setdefault(outer, {}), dict)):
            raise InputError(f"Write options as NAME:OPTION=VALUE,OPTION=VALUE; got {text!r}.")
        (choice[outer] if dot else choice)[inner if dot else key] = value if key == "tag" else _value(value)
    return choice


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        return float(text)
    except ValueError:
        is_list = text.startswith("[") and text.endswith("]")
        return [item.strip() for item in re.split(r",(?![^\[]*\])", text[1:-1])] if is_list else text
