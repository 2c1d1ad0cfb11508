"""The arguments, options and output that the commands share."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from rto.model.case import Case
from rto.model.flowsheet import Flowsheet
from rto.model.registry import load_case
from rto.report.files import make_folder, write_json, write_table
from rto.report.reported import Reported
from rto.report.result import Result, plain
from solvers.errors import InputError

WORKBOOK = "results.xlsx"


def named_numbers(_context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    """The callback of an option that takes NAME=VALUE."""
    flag = option.opts[0]
    overrides: dict[str, float] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.rpartition("="))
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not name or not math.isfinite(number):
            raise InputError(f"{flag} takes NAME=VALUE with a plain number, such as F_A=14500.5; got {pair!r}.")
        if overrides.setdefault(name, number) != number:
            raise InputError(f"{flag} gives {name} two values. Keep one.")
    return overrides


case_argument = click.argument("case_name", metavar="CASE")
set_option = click.option(
    "--set",
    "overrides",
    metavar="NAME=VALUE",
    multiple=True,
    callback=named_numbers,
    help="Override an input, parameter, price or limit. Repeat for several.",
)
plant_option = click.option("--plant", is_flag=True, help="Take the case's plant in place of its model.")
design_option = click.option("--design", metavar="NAME", help="Use one of the case's candidate designs.")
out_option = click.option("--out", type=click.Path(path_type=Path), metavar="FOLDER", help="Where the results go.")
excel_option = click.option("--excel", is_flag=True, help=f"Write {WORKBOOK} too, with a sheet for each table.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document and nothing else.")


def load_flowsheet(case_name: str, plant: bool) -> Flowsheet:
    case = load_case(case_name)
    return case.plant if plant else case.model


def load_design(case_name: str, design: str | None) -> Case:
    case = load_case(case_name)
    return case if design is None else case.with_design(design)


def results_folder(out: Path | None, case_name: str, command: str) -> Path:
    """The folder given by --out, or rto-results/CASE/COMMAND. It exists afterwards."""
    stem = re.sub(r"[^\w.-]+", "-", Path(case_name).name.replace(".py", "")).strip(".-")
    return make_folder(out or Path("rto-results", stem, command))


def echo(message: object) -> None:
    """Print on standard output. While a command runs, `print` and `click.echo` go to standard error."""
    click.echo(message, file=click.get_current_context().find_root().obj)


def show(result: Any, as_json: bool, written: Path | None = None) -> None:
    """Print a result, for people or as JSON, and say where its files went."""
    echo(json.dumps(plain(result), indent=2, allow_nan=False) if as_json else result)
    if written:
        click.echo(f"\nWrote {written}", err=True)


def save(result: Reported, folder: Path, excel: bool, **options: Any) -> Path:
    """Write a result's report, and its workbook if --excel asks for it. Returns the report's path."""
    report = result.save(folder, **options)
    if excel:
        click.echo(f"Wrote {result.to_excel(folder / WORKBOOK)}", err=True)
    return report


def save_point(result: Result, values: Any, out: Path | None) -> None:
    """Write one solve's result, if --out asks for it."""
    if out:
        write_json(result.to_dict(), out / "result.json")
        write_table(values.rename_axis("name").to_frame("value"), out / "values.csv")


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """A progress bar on standard error. Yields the function to call with the count done so far."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
