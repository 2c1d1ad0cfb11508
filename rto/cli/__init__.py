"""The `rto` command. Each subcommand is a module, imported only when it runs."""

from __future__ import annotations

import sys
import traceback
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any

import click

from rto.cli.process import import_units, tune_process
from rto.model.source_line import modellers_line
from solvers.errors import InputError, SolveError, unknown

# By name: the module of `rto.cli` whose `command` it is, and its line in `rto --help`.
COMMANDS = {
    "list": ("cases", "List the registered cases."),
    "run": ("run", "Run the closed loop on a case, or as a study file says."),
    "online": ("online", "Run the optimizer on a live plant, over OPC UA."),
    "emulate": ("emulate", "Serve a case's simulated plant over OPC UA."),
    "simulate": ("simulate", "Find a case's steady state."),
    "optimize": ("optimize", "Find a case's best setpoints."),
    "reconcile": ("reconcile", "Reconcile a file of plant data, and name the suspect meters."),
    "estimate": ("estimate", "Estimate a case's parameters from a file of plant data."),
    "ssdc": ("ssdc", "Rank sensor systems by the profit that they lose."),
    "search": ("search", "Choose which instruments to buy."),
    "compare": ("compare", "Compare sensor systems in the simulated loop."),
    "select": ("select", "Rank the sets of parameters that could be updated."),
    "feasibility": ("feasibility", "Say whether optimizing on line pays, and how often to run."),
    "sweep": ("sweep", "Run a study at many points."),
    "check": ("check", "Look for faults in a case, and say what to try next."),
    "new": ("new", "Write a small flowsheet and its test, to start from."),
}


class _Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tune_process()
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise unknown("command", cmd_name, COMMANDS)
        return import_module(f"rto.cli.{COMMANDS[cmd_name][0]}").command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            if {"-h", "--help"} & set(ctx.args):
                return super().invoke(ctx)
            import_units()
            # Whatever a user's model or a library prints must not mix with the result.
            ctx.obj = sys.stdout
            with redirect_stdout(sys.stderr):
                return super().invoke(ctx)
        except Exception as error:
            place = _place_in_case(error)
            if ctx.params["show_traceback"] or not (place or isinstance(error, InputError | SolveError)):
                raise
            click.echo(f"Error: {place or error}", err=True)
            ctx.exit(1 if isinstance(error, SolveError) else 2)


def _place_in_case(error: Exception) -> str | None:
    """The error with its line, if a modeller's own file raised it while the case was being built."""
    building = any(frame.name == "load_case" for frame in traceback.extract_tb(error.__traceback__))
    if not building or not (found := modellers_line(error)):
        return None
    place, code = found
    if isinstance(error, InputError | SolveError):
        return f"{place}: {error}"
    words = error.msg if isinstance(error, SyntaxError) else error
    advice = "Correct the code. `rto --traceback ...` shows the calls that led here."
    return f"{place}: {type(error).__name__}: {words}\n    {code}\n{advice}"


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="pyomo-rto")
@click.option("--traceback", "show_traceback", is_flag=True, help="Show the whole traceback of an error.")
def main(show_traceback: bool) -> None:
    """Real-time optimization of process plants.

    CASE is a name from `rto list`, or file.py[:function] returning an rto.Case. The exit status is 2 for bad input and
    1 for a failed solve.
    """
