"""The flags that `rto reconcile` and `rto estimate` share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common
from rto.cli.flags import table_options
from rto.cli.pairs import number_or_word, pairs_option, parts
from rto.data.steady_state import TESTS
from rto.data.times import DATE_ORDERS
from rto.fitting.robust_losses import LOSSES


def _belief(text: str) -> float | tuple[float, float]:
    mean, colon, sigma = text.partition(":")
    return (float(mean), float(sigma)) if colon else float(text)


_SUBJECT = (
    common.case_argument,
    click.argument("data"),
    click.option("--sensors", metavar="FILE", help="A table of sensors to use in place of the case's."),
    common.design_option,
    common.set_option,
    common.plant_option,
    common.out_option,
    common.excel_option,
    common.json_option,
)
_FIT = (
    click.option("--eliminate/--no-eliminate", default=None, help="Drop the readings that fail their test (default)."),
    click.option(
        "--robust",
        metavar="LOSS[:CONSTANT...]",
        callback=lambda _context, _option, text: text and parts(text),
        help=f"Weight them down: {', '.join(LOSSES)}.",
    ),
    click.option(
        "--alpha", type=float, default=0.05, show_default=True, help="The chance of a false alarm in a period."
    ),
    pairs_option("--prior", "prior", "UA=50", _belief, "NAME=[MEAN:]SIGMA", "How far a parameter may move."),
    click.option(
        "--prior-from", type=Path, metavar="FOLDER", help="Take the priors from the results of an earlier estimate."
    ),
    pairs_option("--solver-option", "solver_options", "max_iter=500", str, "NAME=VALUE", "One of Ipopt's options."),
)
_PERIODS = (
    click.option("--each-row", is_flag=True, help="Take each row as a steady state, even if it has a time."),
    click.option("--test", type=click.Choice(list(TESTS)), default="drift", help="The steady-state test."),
    click.option("--window", type=int, metavar="READINGS", help="The length of that test's window. Default: 60."),
    pairs_option(
        "--test-option", "test_options", "dead_band=1", number_or_word, "NAME=VALUE", "Another of its options."
    ),
    click.option("--key-tag", metavar="TAG", multiple=True, help="A tag that must be steady. Default: all."),
    click.option("--constant", metavar="TAG", multiple=True, help="A tag that is rightly constant, and not frozen."),
    pairs_option(
        "--frozen", "frozen", "30", int, "[TAG=]READINGS", "So many equal readings in a row are frozen.", bare=True
    ),
    pairs_option(
        "--low-pass", "low_pass", "5min", number_or_word, "[TAG=]TIME", "Filter with this time constant.", bare=True
    ),
)
_FILE = (
    click.option("--decimal", metavar="MARK", help="The decimal mark of DATA: . or ,"),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="The order of day, month and year."),
    click.option("--timezone", metavar="ZONE", help="The zone of the plant's clock, such as Europe/Berlin."),
    click.option("--encoding", metavar="NAME", help="The encoding of a text file."),
    click.option("--separator", metavar="CHARACTER", help="What splits the cells. Write tab or space for those."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--header", type=int, metavar="ROW", help="The row of tags, counted from 1."),
    click.option("--time", metavar="COLUMN", help="The column of times."),
    click.option("--no-time", is_flag=True, help="The rows have no times."),
    click.option("--tag", metavar="COLUMN", multiple=True, help="The column of tags, if each reading has a row."),
    click.option("--value", metavar="COLUMN", help="The column of values, if each reading has a row."),
    click.option("--quality", metavar="COLUMN", multiple=True, help="A column of qualities."),
    click.option("--no-quality", is_flag=True, help="Take no account of qualities."),
    click.option("--good-quality", metavar="CODE", multiple=True, help="A word or code of quality that means good."),
    click.option(
        "--sentinel", type=float, metavar="NUMBER", multiple=True, help="Another number that means no reading."
    ),
    pairs_option(
        "--storage",
        "storage",
        "FI-1=step:0.5",
        parts,
        "[TAG=]KIND[:DEVIATION]",
        "How the historian stored a tag: sampled, step, line or lab.",
        bare=True,
    ),
    table_options("sensors"),
)


def history_options(command: Any) -> Any:
    for option in reversed((*_SUBJECT, *_FIT, *_PERIODS, *_FILE)):
        command = option(command)
    return command
