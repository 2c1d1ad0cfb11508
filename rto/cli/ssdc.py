"""`rto ssdc`: rank a case's sensor systems by the profit that they lose."""

from __future__ import annotations

import click

from rto.cli import common
from rto.design.ranking import rank_designs
from rto.registry import load_case


@click.command("ssdc")
@common.case_argument
@click.option("--method", default="evm", show_default=True, help="The estimator.")
@common.set_option
@common.json_option
def command(case_name: str, method: str, overrides: dict[str, float], as_json: bool) -> None:
    """Rank the designs of CASE by sensor system design cost."""
    common.show(rank_designs(load_case(case_name), method=method, overrides=overrides), as_json)
