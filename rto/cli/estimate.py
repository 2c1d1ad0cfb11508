"""`rto estimate`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click
import pandas as pd

from rto.cli.common import WORKBOOK
from rto.cli.flags import naming_flags, with_flags
from rto.cli.history import Job
from rto.cli.history_options import history_options
from rto.cli.pairs import pairs_option
from rto.fitting.estimation import BOX_DRAPER, Estimation
from rto.fitting.estimation_result import INTERVALS
from rto.fitting.least_squares import METHODS
from rto.history.study import prepared
from rto.model.labels import labels_of
from rto.report.description import Report, Summary, Table
from rto.report.files import write_json, write_table
from solvers.errors import InputError


def _sides(text: str) -> tuple[float | None, float | None]:
    lower, upper = (float(side) if side.strip() else None for side in text.split(":"))
    return lower, upper


@click.command()
@click.option(
    "--method", type=click.Choice([*METHODS, BOX_DRAPER]), default="evm", show_default=True, help="The estimator."
)
@pairs_option("--bound", "bounds", "k=0:5 or k=0:", _sides, "NAME=LOW:HIGH", "Bounds in place of the model's own.")
@click.option("--equation", "equations", metavar="NAME", multiple=True, help="A constraint to use. Default: all.")
@click.option("--scale-sigmas", is_flag=True, help="Estimate a common factor on the sigmas, from all periods at once.")
@click.option("--intervals", type=click.Choice(INTERVALS), help="Also give confidence intervals of this kind.")
@click.option("--level", type=float, help="Their confidence level. Default: 0.95.")
@click.option("--samples", type=int, help="The number of fits for a bootstrap. Default: 1000.")
@click.option("--seed", type=int, help="The seed of a bootstrap. Default: 0.")
@history_options
def command(method: str, bounds: Any, equations: tuple[str, ...], scale_sigmas: bool, **given: Any) -> None:
    """Estimate the parameters of CASE from each steady period in DATA, and from all of them at once.

    DATA is a CSV, Excel or Parquet file. Without times, each of its rows is a steady state.
    """
    job, intervals = Job("estimate", given), _intervals(given)
    at_once = scale_sigmas or method == BOX_DRAPER  # No single period could tell its sigmas.
    with naming_flags():
        problem = Estimation(
            job.flowsheet,
            job.sensors,
            method=method,
            bounds=bounds,
            equations=equations or None,
            scale_sigmas=scale_sigmas,
            **job.problem_options(eliminate=not at_once),
        )
        if at_once:
            _estimate_at_once(job, problem, given, intervals)
        else:
            history = job.fit(problem)
            job.report(history, intervals(history))


def _intervals(given: dict[str, Any]) -> Callable[[Any], dict[str, pd.DataFrame]]:
    """What gives a result's table of intervals, if the flags ask for one."""
    options = {name: given[name] for name in ("level", "samples", "seed") if given[name] is not None}
    if given["intervals"] != "bootstrap" and options.keys() - {"level"}:
        raise InputError("--samples and --seed belong to --intervals bootstrap.")
    if not (given["intervals"] or options):
        return lambda _: {}
    method = given["intervals"] or "linear"
    return lambda result: {"intervals": result.intervals(method=method, **options).rename_axis("parameter")}


def _estimate_at_once(job: Job, problem: Estimation, given: dict[str, Any], intervals: Any) -> None:
    _, states = prepared(problem, job.read(problem.sensors), **job.history_options(problem.sensors))
    folder, result = job.folder(), problem.solve(states.means, given["overrides"])
    warnings = [with_flags(warning) for warning in (*result.warnings, *states.warnings, *job.notes)]
    estimates = pd.DataFrame({"estimate": result.parameters, "standard_error": result.standard_errors})
    tables = {"parameters": estimates.rename_axis("parameter"), "values": result.values}
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    write_json(result.to_dict() | {"warnings": warnings}, folder / "result.json")
    if given["excel"]:
        from rto.report.workbook import write_workbook

        report = Report("Estimation", "", [], Summary(warnings=warnings), labels=labels_of(problem.flowsheet))
        write_workbook(report, {name: Table(table) for name, table in tables.items()}, folder / WORKBOOK)
    job.show(result, warnings, intervals(result), folder / "result.json")
