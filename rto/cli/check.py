"""`rto check`."""

from __future__ import annotations

from pathlib import Path

import click

from rto.checks.checker import check, unbuilt
from rto.cli import common
from rto.report.files import write_json
from solvers.errors import InputError


@click.command()
@common.case_argument
@common.design_option
@click.option("--strict", is_flag=True, help="Fail on cautions too.")
@common.out_option
@common.json_option
def command(case_name: str, design: str | None, strict: bool, out: Path | None, as_json: bool) -> None:
    """Look for faults in CASE, and say what to try next.

    It checks degrees of freedom, singularities, units, initialization, scaling, the optimization, observability and
    the loop. The exit status is 1 if it finds an error.
    """
    try:
        case = common.load_design(case_name, design)
    except InputError:
        raise
    except Exception as error:  # The modeller's own code can raise anything.
        result = unbuilt(error)
    else:
        result = check(case)
    if out:
        write_json(result.to_dict(), out / "result.json")
    common.show(result, as_json, out)
    if not result.passed or (strict and result.findings):
        click.get_current_context().exit(1)
