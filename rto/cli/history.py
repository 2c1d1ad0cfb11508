"""What `rto reconcile` and `rto estimate` share: the way from a file to a report."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rto.cli import common
from rto.cli.flags import DATA, read_table, settings, with_flags
from rto.cli.pairs import by_tag
from rto.data.plant_data import PlantData
from rto.data.reader import SENTINELS, read_data
from rto.data.screening import FROZEN
from rto.data.sensor_table import read_sensors
from rto.data.steady_state import SteadyStateTest, as_test
from rto.fitting.prior import EarlierEstimate
from rto.history.result import HistoryResult, reworded
from rto.history.study import fit_history
from rto.model.flowsheet import Flowsheet
from rto.model.sensors import SensorSet
from rto.report.files import write_table
from rto.report.result import plain
from solvers.errors import InputError, Notice, unknown


class Job:
    """One run of either command.

    Args:
        given: the flags of `rto.cli.history_options`.

    Attributes:
        notes: the warnings about the table of sensors.
    """

    def __init__(self, command: str, given: dict[str, Any]) -> None:
        self._command, self._given = command, given
        self.flowsheet, self.sensors, self.notes = _subject(given)

    def problem_options(self, eliminate: bool = True) -> dict[str, Any]:
        """The arguments that both problems take. `eliminate` holds unless a flag says otherwise."""
        given = self._given
        if given["prior"] and given["prior_from"]:
            raise InputError("--prior and --prior-from both give the priors. Give one of them.")
        return {
            "eliminate": eliminate if given["eliminate"] is None else given["eliminate"],
            "prior": _earlier_estimate(given["prior_from"]) if given["prior_from"] else given["prior"],
            **{name: given[name] for name in ("robust", "alpha", "solver_options")},
        }

    def read(self, sensors: SensorSet) -> PlantData:
        given = self._given
        for name in ("time", "quality"):
            if given[name] and given[f"no_{name}"]:
                raise InputError(f"--{name} and --no-{name} contradict each other. Give one of them.")
        options: dict[str, Any] = settings(given, DATA) | ({"time": False} if given["no_time"] else {})
        return read_data(
            given["data"],
            sensors=sensors,
            sentinels=(*SENTINELS, *given["sentinel"]),
            good_quality=given["good_quality"] or None,
            tag=given["tag"] or None,
            value=given["value"],
            quality=False if given["no_quality"] else given["quality"] or None,
            storage=by_tag(given["storage"], sensors.tags),
            **options,
        )

    def history_options(self, sensors: SensorSet) -> dict[str, Any]:
        """The arguments that lead from the readings to their steady states."""
        given, tags = self._given, sensors.tags
        frozen = by_tag(given["frozen"], tags) or FROZEN
        if given["constant"]:
            frozen = frozen if isinstance(frozen, dict) else dict.fromkeys(tags, frozen)
            frozen |= dict.fromkeys(given["constant"])
        return {
            "test": None if given["each_row"] else self._test(len(given["key_tag"] or tags)),
            "key_tags": given["key_tag"] or None,
            "frozen": frozen,
            "low_pass": by_tag(given["low_pass"], tags),
        }

    def folder(self) -> Path:
        return common.results_folder(self._given["out"], self._given["case_name"], self._command)

    def fit(self, problem: Any) -> HistoryResult:
        """Solve a problem for every steady period."""
        data, options = self.read(problem.sensors), self.history_options(problem.sensors)
        self.folder()  # Better to fail before the work than after it.
        with _progress() as progress:
            history = fit_history(problem, data, overrides=self._given["overrides"], progress=progress, **options)
        return reworded(history, with_flags, self.notes)

    def report(self, history: HistoryResult, more: Mapping[str, pd.DataFrame]) -> None:
        """Write the results, and print them. Those of a single row are that row's own."""
        written = common.save(history, self.folder(), self._given["excel"])
        self.show(history if len(history.data.table) > 1 else history.latest, history.warnings, more, written)

    def show(self, result: Any, warnings: Sequence[str], more: Mapping[str, pd.DataFrame], written: Path) -> None:
        """Print a result with these warnings in place of its own, and write and print more tables, by name."""
        for name, table in more.items():
            write_table(table, self.folder() / f"{name}.csv")
        if self._given["as_json"]:
            common.show({**result.to_dict(), "warnings": warnings, **plain(more)}, True, written)
            return
        tables = [f"\n{name.replace('_', ' ').capitalize()}\n{_printed(table)}" for name, table in more.items()]
        text = "\n".join([str(result).partition("\nWarning: ")[0], *tables])
        common.show("\nWarning: ".join([text, *warnings]), False, written)

    def _test(self, tags: int) -> SteadyStateTest | str:
        given = self._given
        changes = (given["test_options"] or {}) | ({} if given["window"] is None else {"window": given["window"]})
        if not changes:
            return given["test"]
        test = as_test(given["test"], tags)
        known = [field.name for field in fields(test)]
        for name in changes.keys() - known:
            raise unknown(f"option of the {given['test']} test", name, known)
        return replace(test, **changes)


def _printed(table: pd.DataFrame) -> str:
    return (
        table.to_string(max_rows=40, max_colwidth=40, float_format="{:.5g}".format) if len(table) else "Nothing found."
    )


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


def _earlier_estimate(path: Path) -> EarlierEstimate:
    """From the result.json of `rto estimate`, or its folder."""
    path = path / "result.json" if path.is_dir() else path
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        parameters = pd.Series(stored["parameters"], dtype=float)
        return EarlierEstimate(parameters, pd.DataFrame(stored["covariance"], dtype=float))
    except OSError as error:
        raise InputError(f"--prior-from cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"--prior-from takes the result.json that `rto estimate` wrote. {path} is not one.") from None
