"""`rto feasibility`: is real-time optimization worth it, and how often should it run?"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common, ssdc
from rto.cli.pairs import pairs_option
from rto.cli.select import list_option
from rto.design.feasibility.study import NOISES, assess_feasibility


def _ends(text: str) -> tuple[float, float]:
    low, high = text.split(":")
    return float(low), float(high)


@click.command("feasibility")
@common.case_argument
@pairs_option("--range", "ranges", "F=1e6:1.4e6", _ends, "NAME=LOW:HIGH", "How far an input varies.")
@pairs_option("--ratio", "ratios", "F_B=F_A", str, "SETPOINT=INPUT", "The fixed policy keeps these in proportion.")
@pairs_option("--sigma", "sigmas", "c1=5e-8", float, "NAME=VALUE", "The error of a price or other given input.")
@click.option("--time-constant", type=float, default=1.0, help="The time in which the inputs forget their past.")
@click.option("--delay", type=float, default=0.0, help="The time from reading the plant until the setpoints act.")
@list_option("--period", "periods", float, "TIME", "A time between executions. By default 0.03 to 10 time constants.")
@list_option("--noise", "noises", float, "FACTOR", "A factor on the sensors' noise. By default 0 to 4.")
@click.option("--cycles", type=int, default=0, help="Also simulate so many executions at each period and noise level.")
@list_option("--analysis", "analysis", str, "STAGE", "A stage of the simulated loop, such as significance.")
@common.design_option
@ssdc.method_option
@common.set_option
@ssdc.seed_option
@ssdc.workers_option
@common.out_option
@common.excel_option
@common.json_option
def command(
    case_name: str,
    design: str | None,
    noises: tuple[float, ...] | None,
    out: Path | None,
    excel: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Weigh what optimizing CASE on line gains over a fixed policy against what the loop would lose.

    Finds the marginal optimization gain, the objective's accuracy against its range, the limits by shadow price, and
    lost profit against execution period and noise. Inputs vary as in the case's scenarios, unless --range says
    otherwise. Repeat an option for several.
    """
    case, folder = common.load_design(case_name, design), common.results_folder(out, case_name, "feasibility")
    with common.progress("Assessing", None) as progress:
        result = assess_feasibility(case, noises=noises or NOISES, progress=progress, **options)
        common.save(result, folder, excel)
    common.show(result, as_json, folder / "report.html")
