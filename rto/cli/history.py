"""What `rto reconcile` and `rto estimate` share: their options, and the way from a file to a report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import click

from rto.cli import common
from rto.cli.flags import DATA, naming_flags, read_table, settings, table_options, with_flags
from rto.data.reader import SENTINELS, read_data
from rto.data.sensor_table import read_sensors
from rto.data.steady_state import TESTS, as_test
from rto.data.times import DATE_ORDERS
from rto.fitting.robust_losses import LOSSES
from rto.history.result import reworded
from rto.history.study import fit_history
from rto.model.flowsheet import Flowsheet
from rto.model.sensors import SensorSet
from solvers.errors import InputError, Notice

_OPTIONS = (
    common.case_argument,
    click.argument("data"),
    click.option("--sensors", metavar="FILE", help="A table of sensors to use in place of the case's."),
    common.design_option,
    common.set_option,
    common.plant_option,
    common.out_option,
    common.excel_option,
    common.json_option,
    click.option("--eliminate/--no-eliminate", default=True, help="Drop the readings that fail their test (default)."),
    click.option(
        "--robust", type=click.Choice(list(LOSSES)), metavar="LOSS", help=f"Weight them down: {', '.join(LOSSES)}."
    ),
    click.option(
        "--alpha", type=float, default=0.05, show_default=True, help="The chance of a false alarm in a period."
    ),
    click.option(
        "--prior",
        metavar="NAME=SIGMA",
        multiple=True,
        callback=common.named_numbers,
        help="How far a parameter may move.",
    ),
    click.option("--each-row", is_flag=True, help="Take each row as a steady state, even if it has a time."),
    click.option("--test", type=click.Choice(list(TESTS)), default="drift", help="The steady-state test."),
    click.option("--window", type=int, metavar="READINGS", help="The length of that test's window. Default: 60."),
    click.option("--key-tag", metavar="TAG", multiple=True, help="A tag that must be steady. Default: all."),
    click.option("--constant", metavar="TAG", multiple=True, help="A tag that is rightly constant, and not frozen."),
    click.option("--decimal", metavar="MARK", help="The decimal mark of DATA: . or ,"),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="The order of day, month and year."),
    click.option("--timezone", metavar="ZONE", help="The zone of the plant's clock, such as Europe/Berlin."),
    click.option("--encoding", metavar="NAME", help="The encoding of a text file."),
    click.option("--separator", metavar="CHARACTER", help="What splits the cells. Write tab for a tab."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--header", type=int, metavar="ROW", help="The row of tags, counted from 1."),
    click.option("--time", metavar="COLUMN", help="The column of times."),
    click.option(
        "--sentinel", type=float, metavar="NUMBER", multiple=True, help="Another number that means no reading."
    ),
    click.option("--good-quality", metavar="CODE", multiple=True, help="A word or code of quality that means good."),
    table_options("sensors"),
)


def options(command: Any) -> Any:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def run(command: str, problem_type: Callable[..., Any], given: dict[str, Any]) -> None:
    """Solve a problem for every steady period of DATA, write the results, and print them."""
    flowsheet, sensors, notes = _subject(given)
    with naming_flags():
        choices = {name: given[name] for name in ("eliminate", "robust", "alpha")}
        problem = problem_type(flowsheet, sensors, prior=given["prior"] or None, **choices)
        data = read_data(
            given["data"],
            sensors=problem.sensors,
            sentinels=(*SENTINELS, *given["sentinel"]),
            good_quality=given["good_quality"] or None,
            **settings(given, DATA),
        )
        test = given["test"]
        if given["window"] is not None:
            test = replace(as_test(test, len(given["key_tag"] or sensors)), window=given["window"])
        folder = common.results_folder(given["out"], given["case_name"], command)
        with _progress() as progress:
            history = fit_history(
                problem,
                data,
                overrides=given["overrides"],
                test=None if given["each_row"] else test,
                key_tags=given["key_tag"] or None,
                frozen=dict.fromkeys(given["constant"]),
                progress=progress,
            )
    history = reworded(history, with_flags, notes)
    report = common.save(history, folder, given["excel"])
    if len(data.table) > 1:
        common.show(history, given["as_json"], report)
    elif given["as_json"]:
        common.show(history.latest.to_dict() | {"warnings": history.warnings}, True, report)
    else:
        lines = [str(history.latest).partition("\nWarning: ")[0], *history.warnings]
        common.show("\nWarning: ".join(lines), False, report)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A progress bar that starts once the number of periods is known."""
    with ExitStack() as stack:
        bars: list[Callable[[int], None]] = []

        def advance(done: int, total: int) -> None:
            if not bars:
                bars.append(stack.enter_context(common.progress("Periods", total)))
            bars[0](done)

        yield advance


def _subject(given: dict[str, Any]) -> tuple[Flowsheet, SensorSet, list[Notice]]:
    """The flowsheet, its sensors, and the warnings about their table."""
    if given["sensors"] and given["design"]:
        raise InputError("--sensors and --design both choose the sensors. Give one of them.")
    case = common.load_design(given["case_name"], given["design"])
    sensors, notes = read_table(read_sensors, "sensors", given) if given["sensors"] else (case.sensors, [])
    if not len(sensors):
        raise InputError(
            "The case has no sensors. Give --sensors FILE, a table with the columns variable, tag and sigma."
        )
    if not given["plant"]:
        return case.model, sensors, notes
    renamed = (replace(sensor, variable=case.aliases.get(sensor.variable, sensor.variable)) for sensor in sensors)
    return case.plant, SensorSet(renamed, sensors.correlation), notes
