"""`rto optimize`."""

from __future__ import annotations

from pathlib import Path

import click

from rto.cli import common
from rto.problems.optimization import Optimization


@click.command()
@common.case_argument
@common.set_option
@common.plant_option
@common.out_option
@common.json_option
def command(case_name: str, overrides: dict[str, float], plant: bool, out: Path | None, as_json: bool) -> None:
    """Find the setpoints of CASE that earn the most, with the active limits and their shadow prices."""
    result = Optimization(common.load_flowsheet(case_name, plant)).solve(overrides)
    common.save_point(result, result.values, out)
    common.show(result, as_json, out)
