"""`rto simulate`."""

from __future__ import annotations

from pathlib import Path

import click

from rto.cli import common
from rto.problems.simulation import Simulation


@click.command()
@common.case_argument
@common.set_option
@common.plant_option
@common.out_option
@common.json_option
def command(case_name: str, overrides: dict[str, float], plant: bool, out: Path | None, as_json: bool) -> None:
    """Find the steady state of CASE at its setpoints, and print every value."""
    result = Simulation(common.load_flowsheet(case_name, plant)).solve(overrides)
    common.save_point(result, result.values, out)
    common.show(result, as_json, out)
