"""`rto estimate`."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

from rto.cli import history
from rto.fitting.estimation import Estimation
from rto.fitting.least_squares import METHODS


@click.command()
@click.option("--method", type=click.Choice(METHODS), default="evm", show_default=True, help="The estimator.")
@history.options
def command(method: str, **given: Any) -> None:
    """Estimate the parameters of CASE from each steady period in DATA, and from all of them at once.

    DATA is a CSV, Excel or Parquet file. Without times, each of its rows is a steady state.
    """
    history.run("estimate", partial(Estimation, method=method), given)
