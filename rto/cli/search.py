"""`rto search`: choose which instruments to buy."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common, ssdc
from rto.design.search.instruments import read_instruments
from rto.design.search.study import SensorSearch


@click.command("search")
@common.case_argument
@click.argument("candidates", type=click.Path(path_type=Path))
@click.option("--horizon", type=float, required=True, help="The time to pay back in, in the objective's time unit.")
@click.option("--budget", type=float, help="The most to spend.")
@click.option("--design", metavar="NAME", help="Take this design's sensors as those installed.")
@ssdc.method_option
@ssdc.scenarios_option
@common.set_option
@ssdc.noise_option
@ssdc.error_option
@ssdc.alpha_option
@click.option("--effort", type=int, default=100_000, show_default=True, help="The most sets and bounds to evaluate.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it open.")
@common.out_option
@common.excel_option
@common.json_option
def command(
    case_name: str,
    candidates: Path,
    horizon: float,
    budget: float | None,
    design: str | None,
    effort: int,
    decimal: str | None,
    out: Path | None,
    excel: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the instruments whose price plus lost profit is least, given those that CASE has.

    CANDIDATES is a table with a row for each reading, and the columns variable, sigma or relative, and price. Rows with
    the same name in a column instrument are bought together.
    """
    instruments = read_instruments(candidates, decimal=decimal)
    case, folder = common.load_design(case_name, design), common.results_folder(out, case_name, "search")
    with common.progress("Searching", None):
        result = SensorSearch(case, instruments, **options).solve(horizon=horizon, budget=budget, effort=effort)
        common.save(result, folder, excel)
    common.show(result, as_json, folder / "report.html")
