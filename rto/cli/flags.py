"""The flags that say how to read a file, and messages that name them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from solvers.errors import InputError, Notice

T = TypeVar("T")

_TABLE = ("decimal", "encoding", "separator", "sheet")
DATA = (*_TABLE, "date_order", "timezone", "header", "time")
_SAME = ("tag", "value", "quality", "good_quality", "storage", "frozen", "low_pass", "window", "prior", "robust")
_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}
# Advice that does not simply turn from name= into --name.
_ADVICE = {
    "test=None": "--each-row",
    "eliminate=False": "--no-eliminate",
    "frozen={tag: None}": "--constant TAG",
    "give the test a shorter window=": "give a shorter --window",
    "such as [0] or [192]": "such as --good-quality 0 or --good-quality 192",
    'method="evm"': "--method evm",
    "or robust=None": "or none",
    "Check the sensors' tag=, or give": "List its tags in a --sensors table, or give",
    "sentinels=": "--sentinel",
    "key_tags=": "--key-tag",
    "time=False": "--no-time",
    "bounds=": "--bound",
    "equations=": "--equation",
    "eliminate= and robust=": "--eliminate and --robust",
    'intervals(method="profile")': "--intervals profile",
    'use method="profile"': "use --intervals profile",
    'Use method="bootstrap"': "Use --intervals bootstrap",
}


def table_options(name: str) -> Callable[[Any], Any]:
    """The flags that settle how the file of `--name` is read."""

    def decorate(command: Any) -> Any:
        for setting in reversed(_TABLE):
            text = f"The {setting} of that table, if it is unclear.".replace("decimal", "decimal mark")
            command = click.option(f"--{name}-{setting}", metavar="TEXT", help=text)(command)
        return command

    return decorate


def read_table(read: Callable[..., T], name: str, given: dict[str, Any]) -> tuple[T, list[Notice]]:
    """What `read` makes of the file of `--name`, and its warnings."""
    with naming_flags(f"{name}-"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        table = read(given[name], **settings(given, _TABLE, f"{name}_"))
    return table, [Notice("table-file", with_flags(str(warning.message), f"{name}-")) for warning in caught]


def with_flags(message: str, prefix: str = "") -> str:
    """A message with each Python option that it names turned into its flag. A warning keeps its kind."""
    text = str(message)
    for python, flag in _ADVICE.items():
        text = text.replace(python, flag)
    names = _TABLE if prefix else (*DATA, *_SAME)
    text = re.sub(
        rf"(?<![\w'\"])({'|'.join(names)})=(?:('[^']+')|\"(\w+)\")?",
        lambda match: f"--{prefix}{match[1].replace('_', '-')} {match[2] or match[3] or ''}".rstrip(),
        text,
    )
    return Notice(message.kind, text) if isinstance(message, Notice) else text


@contextmanager
def naming_flags(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(with_flags(str(error), prefix)) from None


def settings(given: dict[str, Any], names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
    found = {name: given[prefix + name] for name in names}
    return found | {"separator": _SEPARATORS.get(found["separator"], found["separator"])}
