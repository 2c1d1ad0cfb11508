"""`rto ssdc`: rank a case's sensor systems by the profit that they lose. Also the options of all design studies."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common
from rto.design.options import chosen_designs
from rto.design.ssdc.ranking import rank_designs
from rto.fitting.least_squares import METHODS
from rto.model.registry import load_case
from solvers.errors import InputError

_CHECK_CYCLES = 200


def _weights(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> dict[str, float] | None:
    weights = {}
    for text in given:
        name, _, weight = text.rpartition("=") if "=" in text else (text, "", "1")
        if name.strip() in weights:
            raise InputError(f"--scenario gives {name} twice. Keep one.")
        try:
            weights[name.strip()] = float(weight)
        except ValueError:
            raise InputError(f"--scenario takes NAME or NAME=WEIGHT, such as low-feed=0.3; got {text!r}.") from None
    return weights or None


designs_option = click.option(
    "--design",
    "designs",
    metavar="NAME",
    multiple=True,
    callback=lambda _context, _option, names: names or None,
    help="Study this design only. Repeat for several.",
)
scenarios_option = click.option(
    "--scenario",
    "scenarios",
    metavar="NAME[=WEIGHT]",
    multiple=True,
    callback=_weights,
    help='One of the case\'s scenarios, or "nominal". Repeat to average over several.',
)
method_option = click.option(
    "--method", type=click.Choice(METHODS), default="evm", show_default=True, help="Estimator."
)
noise_option = click.option("--noise", type=float, default=1.0, help="A factor on the sensors' noise.")
seed_option = click.option("--seed", type=int, default=0, help="Fixes the simulated noise.")
workers_option = click.option("--workers", type=int, default=1, help="How many processes simulate.")
error_option = click.option(
    "--implementation-error", is_flag=True, help="Controllers hold the noisy readings at the setpoints."
)
alpha_option = click.option(
    "--alpha", type=float, default=0.05, show_default=True, help="The share of cycles that may exceed a limit."
)


@click.command("ssdc")
@common.case_argument
@designs_option
@method_option
@scenarios_option
@common.set_option
@noise_option
@error_option
@alpha_option
@click.option("--one-step", is_flag=True, help="Price one cycle from the plant's optimum, and not the closed loop.")
@click.option("--benchmark", metavar="NAME", help="Measure bias from this design, and not from the plant's optimum.")
@click.option(
    "--cycles",
    type=int,
    help=f"Simulate every design for so many cycles, or none for 0. By default the best alone, for {_CHECK_CYCLES}.",
)
@seed_option
@workers_option
@common.out_option
@common.excel_option
@common.json_option
def command(
    case_name: str, one_step: bool, cycles: int | None, out: Path | None, excel: bool, as_json: bool, **options: Any
) -> None:
    """Rank the designs of CASE by sensor system design cost: the profit that the loop loses with those sensors.

    The cost comes from sensitivities. A short simulation checks it, and a warning says if the two disagree.
    """
    case = load_case(case_name)
    count = 1 if cycles is None else len(chosen_designs(case, options["designs"]))
    cycles = _CHECK_CYCLES * (not one_step) if cycles is None else cycles
    folder = common.results_folder(out, case_name, "ssdc")
    with common.progress("Pricing designs", count * len(options["scenarios"] or [None])) as progress:
        ranking = rank_designs(
            case, closed_loop=not one_step, cycles=cycles, shortlist=count, progress=progress, **options
        )
    common.save(ranking, folder, excel)
    common.show(ranking, as_json, folder / "report.html")
