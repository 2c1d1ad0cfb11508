"""`rto list`."""

from __future__ import annotations

import click

from rto.cli.common import json_option, show
from rto.model.registry import list_cases


@click.command()
@json_option
def command(as_json: bool) -> None:
    """List the registered cases: the bundled ones, and those of any package in the entry-point group rto.cases."""
    cases = list_cases()
    width = max(map(len, cases), default=0)
    show(cases if as_json else "\n".join(f"{name:<{width}}  {summary}" for name, summary in cases.items()), as_json)
