"""Options of the form NAME=VALUE, and the forms of their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from solvers.errors import InputError

EVERY = ""  # The name of a value that is given without one.


def pairs_option(
    flag: str, name: str, example: str, parse: Callable[[str], Any], form: str, help: str, *, bare: bool = False
) -> Any:
    """A repeatable option which gives a dict, or None if it is not used. If `bare`, the name may be left out."""

    def read(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> dict[str, Any] | None:
        found: dict[str, Any] = {}
        for text in given:
            key, value = pair(flag, text, example, parse, form, bare)
            if found.setdefault(key, value) != value:
                raise InputError(f"{flag} gives {key or 'every tag'} two values. Keep one.")
        return found or None

    return click.option(flag, name, metavar=form, multiple=True, callback=read, help=help)


def pair(
    flag: str, text: str, example: str, parse: Callable[[str], Any], form: str, bare: bool = False
) -> tuple[str, Any]:
    key, _, value = (part.strip() for part in text.rpartition("="))
    try:
        if (key or bare) and value:
            return key, parse(value)
    except ValueError:
        pass
    raise InputError(f"{flag} takes {form}, such as {example}; got {text!r}.")


def number_or_word(text: str) -> float | str:
    """A whole number stays one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def parts(text: str) -> Any:
    """One value, or a tuple of those that colons separate."""
    first, *rest = (number_or_word(part.strip()) for part in text.split(":"))
    return (first, *rest) if rest else first


def by_tag(pairs: dict[str, Any] | None, tags: list[str]) -> Any:
    """What the library takes for a `bare` option: one value for every tag, or values by tag."""
    if not pairs or EVERY not in pairs:
        return pairs
    own = {tag: value for tag, value in pairs.items() if tag != EVERY}
    return dict.fromkeys(tags, pairs[EVERY]) | own if own else pairs[EVERY]
