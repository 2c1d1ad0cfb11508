"""`rto reconcile`."""

from __future__ import annotations

from typing import Any

import click

from rto.cli.flags import naming_flags
from rto.cli.history import Job
from rto.cli.history_options import history_options
from rto.fitting.reconciliation import Reconciliation

_TESTS = {
    "nodes": lambda result: result.nodal_test(),
    "biases": lambda result: result.glr_test().table,
    "leaks": lambda result: result.glr_test(leaks=True).table,
    "subsystems": lambda result: result.subsystem_test(),
}


@click.command()
@click.option(
    "--diagnose",
    type=click.Choice(list(_TESTS)),
    multiple=True,
    help="Also test the latest period by balance, for biases, for biases and leaks, or by block.",
)
@history_options
def command(diagnose: tuple[str, ...], **given: Any) -> None:
    """Reconcile each steady period in DATA with the model of CASE, and name the suspect meters.

    DATA is a CSV, Excel or Parquet file. Without times, each of its rows is a steady state.
    """
    job = Job("reconcile", given)
    with naming_flags():
        history = job.fit(Reconciliation(job.flowsheet, job.sensors, **job.problem_options()))
        job.report(history, {name: _TESTS[name](history.latest) for name in diagnose})
