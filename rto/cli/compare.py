"""`rto compare`: compare designs in the simulated loop."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common, ssdc
from rto.design.options import chosen_designs
from rto.design.ssdc.comparison import SCREENING_POINTS, compare_designs
from rto.model.registry import load_case


@click.command("compare")
@common.case_argument
@ssdc.designs_option
@ssdc.scenarios_option
@ssdc.method_option
@common.set_option
@click.option("--cycles", type=int, default=100, show_default=True, help="How many count in each run.")
@click.option("--warmup", type=int, default=10, show_default=True, help="How many come before them.")
@click.option("--samples", type=int, default=100, show_default=True, help="Plant simulations at a screening point.")
@click.option("--cutoff", type=float, default=3.0, show_default=True, help="Screen out at this times the least loss.")
@ssdc.noise_option
@ssdc.seed_option
@ssdc.workers_option
@common.out_option
@common.excel_option
@common.json_option
def command(case_name: str, out: Path | None, excel: bool, as_json: bool, **options: Any) -> None:
    """Compare the designs of CASE by Monte Carlo, in all its scenarios, as Zhong and Marlin do.

    Each design runs with perfect controls, is screened with implementation error at fixed setpoints and, if it passes,
    runs again with that error. All designs meet the same noise.
    """
    case = load_case(case_name)
    each = 2 * len(options["scenarios"] or case.scenarios or [None]) + len(SCREENING_POINTS)
    runs, folder = (
        each * len(chosen_designs(case, options["designs"])),
        common.results_folder(out, case_name, "compare"),
    )
    with common.progress("Runs", runs) as progress:
        result = compare_designs(case, progress=progress, **options)
    common.save(result, folder, excel)
    common.show(result, as_json, folder / "report.html")
