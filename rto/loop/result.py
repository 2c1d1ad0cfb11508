"""What happened in a run of the loop."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from rto.loop.cycle import ADVICE, FAILED, HELD, IMPLEMENTED, PROBE
from rto.loop.log import RunLog
from rto.loop.report import HEADINGS, overview_chart, run_parts
from rto.loop.run_warnings import run_warnings
from rto.loop.statistics import standard_error
from rto.loop.verdict import Verdict, what_it_did
from rto.model.labels import Labels
from rto.report.charts import Chart
from rto.report.description import Part
from rto.report.reported import Reported
from rto.report.result import plain
from rto.report.text import amount, counted
from solvers.errors import Notice


class LoopResult(Reported):
    """The cycles of one run. Its statistics leave out the warm-up, and its table does not."""

    _summary = (
        "cycles",
        "mean_loss",
        "standard_error",
        "fixed_loss",
        "counts",
        "seconds_per_cycle",
        "setpoints",
        "settings",
        "versions",
    )
    _fields = (*_summary, "table")
    _headings = HEADINGS
    _log: RunLog

    def __init__(
        self,
        about: Mapping[str, Any],
        numbers: Mapping[str, np.ndarray],
        texts: Mapping[str, Sequence[str]],
        seconds: float,
    ) -> None:
        self.__dict__["_log"] = RunLog(about, numbers, texts, seconds)

    @property
    def table(self) -> pd.DataFrame:
        """A row a cycle: the setpoints in force after it, "loss", "status", "reason", the estimates, and more."""
        return self._log.table.copy()

    @property
    def readings(self) -> pd.DataFrame:
        """The readings that each cycle used, by tag. NaN where missing or dropped."""
        return pd.DataFrame(
            {tag: self._log.numbers[f"reading {tag}"] for tag in self._log.about["tags"]}, self._log.index
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The case, stages, plant, seed and other conditions of the run, as plain data."""
        return deepcopy(dict(self._log.settings))

    @property
    def versions(self) -> dict[str, str]:
        """Those of the software that made the run."""
        return dict(self._log.about["versions"])

    @property
    def shares(self) -> pd.DataFrame:
        """Each source's mean share (rows) in the variance of each setpoint and the objective. Needs "confidence"."""
        return self._log.shares()

    @property
    def dropped(self) -> pd.Series:
        """In how many cycles validation dropped each tag's reading."""
        return self._log.dropped()

    @property
    def cycles(self) -> int:
        """How many cycles ran."""
        return self._log.cycles

    @property
    def setpoints(self) -> pd.Series:
        """The setpoints after the last cycle."""
        last = [self._log.numbers[column][-1] for column in self._log.about["setpoint columns"]]
        return pd.Series(last, self._log.about["setpoints"])

    @property
    def mean_loss(self) -> float:
        """The mean lost profit against the plant's true optimum, held cycles included. NaN if that is unknown.

        A cycle that beats the optimum by breaking a limit counts as zero.
        """
        return float(self._losses.mean()) if len(self._losses) else math.nan

    @property
    def fixed_loss(self) -> float:
        """What `mean_loss` would have been with the first setpoints never changed. NaN on a real plant."""
        losses = self._log.counted(self._log.fixed_loss)
        return float(losses.mean()) if len(losses) else math.nan

    @property
    def standard_error(self) -> float:
        """The standard error of `mean_loss`, allowing for correlation between cycles."""
        return standard_error(self._losses)

    @property
    def counts(self) -> dict[str, int]:
        """How many cycles ended in each status."""
        statuses = self._log.texts["status"][self._log.warmup :]
        counts = {status: statuses.count(status) for status in (IMPLEMENTED, HELD, FAILED, PROBE, ADVICE)}
        return {status: count for status, count in counts.items() if count or status in (IMPLEMENTED, HELD, FAILED)}

    @property
    def seconds_per_cycle(self) -> float:
        """Wall-clock time, without compiling."""
        return self._log.seconds / self.cycles

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        return run_warnings(self._log)

    @property
    def _losses(self) -> np.ndarray:
        return self._log.counted(self._log.loss)

    def _field(self, name: str) -> Any:
        return self._log.table.reset_index() if name == "table" else getattr(self, name)

    def _body(self) -> Iterator[Part]:
        return run_parts(self._log, self._table())

    def _main_chart(self) -> Chart:
        return overview_chart(self._log)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"cycles": self._log.table, "readings": self.readings}

    def _saved_documents(self) -> dict[str, Any]:
        return {"summary": {name: plain(getattr(self, name)) for name in (*self._summary, "warnings")}}

    def _subtitle(self) -> str:
        settings = self._log.settings
        pace = f"{amount(1000 * self.seconds_per_cycle, 'ms', 2)} a cycle"
        return f"{counted(self.cycles, 'cycle')}, {settings['plant']['name']} plant, seed {settings['seed']}, {pace}"

    def _title(self) -> str:
        return self._log.title

    def _labels(self) -> Labels:
        return self._log.labels

    def _sheet_labels(self, name: str) -> Labels:
        return self._log.reading_labels if name == "readings" else self._log.labels

    def _answer(self) -> str:
        verdict, labels = Verdict.of(self._log), self._log.labels
        return verdict.sentence(labels.objective_units, labels.objective) if verdict else what_it_did(self._log)

    def _facts(self) -> dict[str, Any]:
        verdict, labels = Verdict.of(self._log), self._log.labels
        figures = verdict.figures(labels.objective_units, labels.objective, bool(self._log.limits)) if verdict else {}
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items())
        warmup = f", after a warm-up of {self._log.warmup:,}" if self._log.warmup else ""
        return {**figures, "cycles": counts + warmup}

    def _table(self) -> pd.DataFrame:
        table, names = self._log.table.iloc[self._log.warmup :], self._log.about["setpoints"]
        if not names:  # The estimates are all that such a run is for.
            found = table[self._log.about["estimate columns"]]
            return pd.DataFrame(
                {"last": self._log.table[found.columns].iloc[-1], "mean": found.mean(), "sigma": found.std()}
            )
        sent = table[self._log.about["setpoint columns"]].set_axis(names, axis=1)
        summary = pd.DataFrame({"last": self.setpoints, "mean": sent.mean(), "sigma": sent.std()})
        if "optimal objective" in table:
            summary["optimum"] = [self._log.numbers[f"optimal {name}"][-1] for name in names]
        return summary


def log_of(run: LoopResult) -> RunLog:
    return run._log  # noqa: SLF001  The one way in, which keeps it off the public interface.
