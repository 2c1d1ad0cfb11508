"""`rto reconcile`."""

from __future__ import annotations

from typing import Any

import click

from rto.cli import history
from rto.fitting.reconciliation import Reconciliation


@click.command()
@history.options
def command(**given: Any) -> None:
    """Reconcile each steady period in DATA with the model of CASE, and name the suspect meters.

    DATA is a CSV, Excel or Parquet file. Without times, each of its rows is a steady state.
    """
    history.run("reconcile", Reconciliation, given)
