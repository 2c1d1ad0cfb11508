"""`rto select`: rank the sets of parameters that could be updated."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common
from rto.cli.pairs import pair, pairs_option
from rto.design.selection.study import select_parameters


def list_option(flag: str, name: str, kind: type, metavar: str, help: str) -> Any:
    """A repeatable option, which gives None if it is not used."""
    return click.option(
        flag, name, type=kind, metavar=metavar, multiple=True, callback=lambda _c, _o, given: given or None, help=help
    )


@click.command("select")
@common.case_argument
@list_option("--candidate", "candidates", str, "NAME", "An input that could be updated. By default the parameters.")
@list_option("--disturbance", "disturbances", str, "NAME", "An input that changes unseen. By default those unmeasured.")
@list_option("--size", "sizes", int, "COUNT", "Try only sets of so many parameters.")
@pairs_option("--scale", "scales", "kd=8e-5", float, "NAME=VALUE", "An input's likely change. By default 10 % of it.")
@click.option("--scenario", "scenarios", metavar="NAME", multiple=True, help='An operating point, or "nominal".')
@click.option("--at", metavar="NAME=VALUE[;...]", multiple=True, help="An operating point with these inputs.")
@common.design_option
@common.set_option
@common.out_option
@common.excel_option
@common.json_option
def command(
    case_name: str,
    scenarios: tuple[str, ...],
    at: tuple[str, ...],
    design: str | None,
    out: Path | None,
    excel: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Rank every set of parameters that CASE could update on line, and say why.

    Sets are ranked by lost profit or, if the model has no objective, by RGA, offset and DCN. The operating points are
    the nominal one and the case's scenarios, unless --scenario or --at gives others. Repeat an option for several.
    """
    points: dict[str, Any] = {name: name for name in scenarios}
    for text in at:
        points[text] = dict(pair("--at", part, "F_A=12000", float, "NAME=VALUE[;...]") for part in text.split(";"))
    case, folder = common.load_design(case_name, design), common.results_folder(out, case_name, "select")
    with common.progress("Ranking", None):
        result = select_parameters(case, points=points or None, **options)
        common.save(result, folder, excel)
    common.show(result, as_json, folder / "report.html")
