"""`rto sweep`."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from rto.batch.points import LABELS, METHODS, check_size, grid, sample
from rto.batch.result import FORMATS, rows_of
from rto.batch.study import FAILED
from rto.cli import common
from rto.cli.flags import read_table, table_options
from rto.data.point_table import read_points
from rto.design.ssdc.cost import Ssdc
from rto.loop.driver import Loop
from rto.problems.optimization import Optimization
from rto.problems.simulation import Simulation
from rto.sweeps.entry import sweep
from solvers.errors import InputError, SolveError

# The options that each study takes, besides those that all do.
_STUDIES = {
    "optimize": ("plant", "output"),
    "simulate": ("plant", "output"),
    "ssdc": ("design", "method"),
    "run": ("design", "method", "adaptation", "cycles", "warmup"),
}


@click.command()
@common.case_argument
@click.option("--study", type=click.Choice(list(_STUDIES)), default="optimize", show_default=True, help="What to run.")
@click.option(
    "--vary",
    metavar="NAME=VALUES",
    multiple=True,
    help="LOW:HIGH:COUNT or A,B,C; with --samples, also LOW:HIGH. Repeat for every combination of several.",
)
@click.option("--points", metavar="FILE", help="A CSV, Excel or Parquet table with a row a point.")
@table_options("points")
@click.option("--samples", type=click.IntRange(1), metavar="N", help="Draw N points in place of a grid.")
@click.option("--sampling", type=click.Choice(METHODS), help=f"How to draw them.  [default: {METHODS[0]}]")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="For the samples and a loop's noise.  [default: 0]")
@common.set_option
@common.plant_option
@click.option("--output", metavar="NAME", multiple=True, help="Record this variable, and not all. Repeat for several.")
@common.design_option
@click.option("--method", metavar="NAME", help="The estimator, for ssdc and run.  [default: evm]")
@click.option("--adaptation", metavar="NAME", help="How a run optimizes.  [default: two-step]")
@click.option("--cycles", type=click.IntRange(1), metavar="N", help="The length of each run.  [default: 100]")
@click.option("--warmup", type=click.IntRange(0), metavar="N", help="The first cycles that a run's mean leaves out.")
@click.option("--workers", default="1", metavar="N|ADDRESS", help="Local processes, or a Dask scheduler's address.")
@click.option("--format", "kind", type=click.Choice(FORMATS), default="csv", show_default=True, help="Of the table.")
@common.out_option
@click.option("--restart", is_flag=True, help="Discard the sweep stored in the folder, and do not resume it.")
@common.excel_option
@common.json_option
def command(
    case_name: str,
    study: str,
    vary: tuple[str, ...],
    samples: int | None,
    sampling: str | None,
    seed: int | None,
    overrides: dict[str, float],
    workers: str,
    kind: str,
    out: Path | None,
    restart: bool,
    excel: bool,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Run a study of CASE at many points, and write a table and a report.

    NAME is any input, price, parameter, limit or bound. For ssdc and run it can also be design, scenario, noise or
    method, and for run, seed. Finished points are stored as the sweep goes, and the same command resumes it.

    \b
    rto sweep williams-otto-reactor --vary F_A=10000:20000:21 --vary "price[P]=0.25:0.35:11"
    rto sweep williams-otto-reactor --study run --vary design=1,8 --vary seed=0:9 --workers 2
    """
    table = {name: chosen.pop(name) for name in list(chosen) if name.startswith("points")}
    chosen = {name: value for name, value in chosen.items() if value not in (None, (), False)}
    for name in chosen.keys() - _STUDIES[study]:
        raise InputError(f"--{name} does not apply to --study {study}.")
    if sampling and not samples:
        raise InputError("--sampling needs --samples N.")
    points = _points(vary, _listed(table), samples, sampling or METHODS[0], seed or 0, overrides)
    if seed is not None and not samples and (study != "run" or "seed" in points):
        raise InputError("--seed has nothing to act on here. It is for --samples, or a run whose seed is not varied.")
    options: dict[str, Any] = {name: chosen.pop(name) for name in ("cycles", "warmup") if name in chosen}
    if study == "run" and seed is not None and "seed" not in points:
        options["seed"] = seed
    outputs = chosen.pop("output", None)
    subject = _subject(case_name, study, chosen)

    folder = common.results_folder(out, case_name, "sweep")
    try:
        with common.progress("Points", len(points)) as advance:
            where = int(workers) if workers.isdecimal() else workers
            result = sweep(
                subject,
                points,
                outputs=outputs,
                options=options,
                workers=where,
                out=folder,
                progress=advance,
                restart=restart,
            )
        report = common.save(result, folder, excel, format=kind)
    except KeyboardInterrupt:
        click.echo(f"\nStopped. The finished points are in {folder}, and the same command resumes.", err=True)
        raise SystemExit(130) from None
    common.show(result, as_json, report)
    if set(result.counts) == {FAILED}:
        raise SolveError(f"Every point failed. {next(iter(rows_of(result).tally('reason')))}")


def _subject(case_name: str, study: str, chosen: dict[str, Any]) -> Any:
    if study in ("optimize", "simulate"):
        flowsheet = common.load_flowsheet(case_name, chosen.get("plant", False))
        return Optimization(flowsheet) if study == "optimize" else Simulation(flowsheet)
    case = common.load_design(case_name, chosen.pop("design", None))
    return Ssdc(case, **chosen) if study == "ssdc" else Loop(case, **chosen)


def _listed(given: dict[str, Any]) -> list[pd.DataFrame]:
    """The table of --points, if there is one."""
    if not given["points"]:
        return []
    table, notes = read_table(partial(read_points, labels=LABELS), "points", given)
    for note in notes:
        click.echo(f"Warning: {note}", err=True)
    return [table]


def _points(
    vary: tuple[str, ...],
    listed: list[pd.DataFrame],
    samples: int | None,
    method: str,
    seed: int,
    held: dict[str, float],
) -> pd.DataFrame:
    """Every combination of the file's rows, the grid or the samples, and the values that are held."""
    if not vary and (samples or not listed):
        raise InputError("Say what to sweep, as in --vary F_A=12000:17000:11, or give --points FILE.")
    pairs = [_values(text, sampled=bool(samples)) for text in vary]
    tables = list(listed)
    names = [*(tables[0] if tables else ()), *(name for name, _ in pairs), *held]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name} is given twice among --vary, --points and --set. Keep one.")
    if pairs:
        tables.append(sample(dict(pairs), samples, method=method, seed=seed) if samples else grid(dict(pairs)))
    check_size(math.prod(map(len, tables)), len(names))
    return (tables[0].merge(tables[1], how="cross") if len(tables) > 1 else tables[0]).assign(**held)


def _values(text: str, sampled: bool) -> tuple[str, Any]:
    name, _, given = (part.strip() for part in text.rpartition("="))
    is_label = name in LABELS
    parts = [part.strip() for part in given.split(":" if ":" in given and not is_label else ",")]
    try:
        if not name or not all(parts):
            raise ValueError
        if is_label:
            return name, pd.Index(parts)
        numbers = [int(part) if name == "seed" else float(part) for part in parts]
        if not all(map(math.isfinite, numbers)):
            raise ValueError
        if ":" not in given:
            return name, pd.Index(numbers)
        if len(parts) == 2 and (sampled or name == "seed"):
            return name, range(int(numbers[0]), int(numbers[1]) + 1) if name == "seed" else tuple(numbers)
        if len(parts) != 3 or (count := int(parts[2])) < 2:
            raise ValueError
    except (ValueError, OverflowError):
        raise InputError(
            "--vary takes NAME=LOW:HIGH:COUNT with a count of 2 or more, or NAME=A,B,C, or with --samples "
            f"NAME=LOW:HIGH; got {text!r}."
        ) from None
    check_size(count, 1)
    return name, pd.Index(np.linspace(numbers[0], numbers[1], count))
