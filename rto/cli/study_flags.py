"""The flags that stand for a study file's settings, and take precedence over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from rto.cli import common
from rto.loop.study_file import is_live, parse_choice
from rto.model.case import Case, PlantView
from solvers.errors import InputError

_SIMULATION = (
    click.option("--seed", type=int, help="Fixes the random numbers.  [default: 0]"),
    click.option("--noise", type=float, help="Scales the simulated noise; 0 for none.  [default: 1]"),
    common.design_option,
    click.option("--scenario", metavar="NAME", help="One of the case's scenarios."),
    click.option(
        "--disturb", metavar="NAME=SIGNAL", multiple=True, help="Change a plant input: a number, step, ramp or wander."
    ),
    click.option(
        "--set",
        "overrides",
        metavar="NAME=SIGNAL",
        multiple=True,
        help="Override a price, input or limit in both model and plant: a number, step, ramp or wander.",
    ),
    click.option("--start", metavar="NAME=VALUE", multiple=True, help='A first setpoint, or "optimum".'),
    click.option("--implementation-error", is_flag=True, default=None, help="Controllers act on noisy readings."),
    click.option(
        "--fault",
        metavar="FAULT",
        multiple=True,
        help="bias, failure, laboratory, manual, limit, refusal, frozen-link.",
    ),
    click.option("--plant-type", metavar="PLANT", help="steady, lagged or dynamic."),
)


def simulation_options(command: Callable[..., None]) -> Callable[..., None]:
    """The flags that describe a simulated plant."""
    for option in reversed(_SIMULATION):
        command = option(command)
    return command


def with_flags(case: Case, settings: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    simple = ("cycles", "warmup", "seed", "noise", "design", "method", "full", "scenario", "implementation_error")
    settings = settings | {key: flags[key] for key in simple if flags.get(key) is not None}
    settings |= {k: list(map(parse_choice, flags[k])) for k in ("validation", "update", "analysis") if flags.get(k)}
    if len(flags.get("adaptation", ())) == 1:
        settings["adaptation"] = parse_choice(flags["adaptation"][0])
    if flags["overrides"]:
        settings["overrides"] = _table(settings, "overrides") | _with_signals({}, "--set", flags["overrides"])
    if flags["disturb"]:
        named = settings.get("scenario")
        inputs = dict(PlantView(case).scenario(named)) if isinstance(named, str) else _table(settings, "scenario")
        settings["scenario"] = _with_signals(inputs, "--disturb", flags["disturb"])
    if start := flags["start"]:
        settings["start"] = "optimum" if start == ("optimum",) else dict(_pair("--start", text) for text in start)
    return settings | {"plant": _plant(settings.get("plant", "steady"), flags)}


def _plant(given: Any, flags: dict[str, Any]) -> dict[str, Any]:
    plant = dict(given) if isinstance(given, dict) else {"name": given}
    if flags["plant_type"]:  # A live plant's options are nothing to a simulated one.
        plant = ({} if is_live(plant) else plant) | parse_choice(flags["plant_type"])
    if flags.get("replay"):
        if is_live(plant) and "period" in plant:  # The replay keeps the live loop's pace.
            period = plant["period"]
            plant = {"name": "replay", "every": period if isinstance(period, str) else f"{period}s"}
        plant = (plant if plant["name"] == "replay" else {"name": "replay"}) | {"data": flags["replay"]}
    if flags["fault"]:
        plant["faults"] = [*_listed(plant.get("faults", [])), *map(parse_choice, flags["fault"])]
    if is_live(plant):
        raise InputError(
            "This study's plant is live: use rto online. To rehearse it here, add --replay FILE or --plant-type steady."
        )
    return plant


def _with_signals(inputs: dict[str, Any], flag: str, texts: tuple[str, ...]) -> dict[str, Any]:
    """A number replaces what an input has, and a signal acts on top of it."""
    numbers: dict[str, float] = {}
    for name, value in (_pair(flag, text) for text in texts):
        if isinstance(value, str):
            inputs[name] = [*_listed(inputs.get(name, [])), parse_choice(value)]
        elif numbers.setdefault(name, value) is not value and numbers[name] != value:
            raise InputError(f"{flag} gives {name} two values. Keep one.")
        else:
            inputs[name] = value
    return inputs


def _pair(flag: str, text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"{flag} takes NAME=VALUE; got {text!r}.")
    try:
        return name, float(value)
    except ValueError:
        return name, value


def _table(settings: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := settings.get(key, {}), dict):
        raise InputError(f"{key} must be a table of values by name; got {table!r}.")
    return dict(table)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
