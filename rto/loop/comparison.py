"""Several runs side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rto.loop.comparison_report import HEADINGS, comparison_parts
from rto.loop.log import RunLog
from rto.loop.result import LoopResult, log_of
from rto.loop.statistics import standard_error
from rto.loop.store import load_run
from rto.loop.verdict import Verdict
from rto.model.labels import Labels
from rto.report.description import Part
from rto.report.files import PathLike
from rto.report.reported import Reported
from rto.report.result import as_notice
from solvers.errors import InputError, Notice, listing

NEVER_MOVING = "never moving"
# Runs that differ in these did not face the same plant.
_SHARED = ("case", "scenario", "overrides", "cycles", "warmup")


def compare_runs(runs: Mapping[str, LoopResult | PathLike]) -> LoopComparison:
    """Compare strategies, each with the first.

    Args:
        runs: results, or the folders of stored runs, by name. With one seed they meet the same noise, which makes
            their differences far more precise than their losses.
    """
    if not isinstance(runs, Mapping) or not runs:
        raise InputError('Give the runs by name, such as {"plain": first, "filtered": second}.')
    return LoopComparison(
        {str(name): run if isinstance(run, LoopResult) else load_run(run) for name, run in runs.items()}
    )


class LoopComparison(Reported):
    """Closed-loop runs side by side."""

    _fields = ("table", "runs")
    _headings = HEADINGS
    _runs: Mapping[str, LoopResult]

    def __init__(self, runs: Mapping[str, LoopResult]) -> None:
        self.__dict__["_runs"] = runs

    @property
    def runs(self) -> dict[str, LoopResult]:
        """The runs, by name."""
        return dict(self._runs)

    @property
    def table(self) -> pd.DataFrame:
        """A row a run. `difference` is its mean loss less the first's, cycle by cycle; each has a standard error."""
        first, rows = next(iter(self._logs.values())), {}
        for name, run in self._runs.items():
            log = log_of(run)
            shared = slice(max(log.warmup, first.warmup), min(run.cycles, first.cycles))
            gaps = log.loss[shared] - first.loss[shared]
            gaps = gaps[~np.isnan(gaps)]
            rows[name] = {
                "mean_loss": run.mean_loss,
                "standard_error": run.standard_error,
                "difference": gaps.mean() if len(gaps) else np.nan,
                "difference_error": standard_error(gaps),
                "fixed_loss": run.fixed_loss,
                "held": run.counts["held"],
                "failed": run.counts["failed"],
                "violating": int(log.violations.iloc[log.warmup :].gt(0).any(axis=1).sum()),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this comparison, in words."""
        first, *others = (run.settings for run in self._runs.values())
        unlike = [key for key in _SHARED if any(other[key] != first[key] for other in others)]
        found: list[Notice] = []
        if unlike:
            found.append(Notice("runs-differ", f"The runs differ in {listing(unlike)}, not only in strategy."))
        own = [as_notice(warning).about(name) for name, run in self._runs.items() for warning in run.warnings]
        # A comparison shows no confidence bands. Each run's own report says whether they hold.
        return [*found, *self._start_up(), *(warning for warning in own if warning.kind != "bands-miss")]

    def _start_up(self) -> list[Notice]:
        """A warning if the first cycles decide the order, as when a strategy pays to learn."""
        halves = {name: log.loss[(log.warmup + log.cycles) // 2 :] for name, log in self._logs.items()}
        later = pd.Series({name: pd.Series(loss).mean() for name, loss in halves.items()})
        best = self.table.mean_loss.dropna().sort_values(kind="stable").index
        if not len(best) or later.isna().any():
            return []
        overall, settled = best[0], later.idxmin()
        error = np.hypot(standard_error(halves[overall]), standard_error(halves[settled]))
        if not later[overall] - later[settled] > 2 * error:
            return []
        return [
            Notice(
                "start-up-decides",
                f"In the later half, {settled} loses less than {overall}: {later[settled]:.3g} against "
                f"{later[overall]:.3g}. Run more cycles, or leave out the first with warmup.",
            )
        ]

    @property
    def _logs(self) -> dict[str, RunLog]:
        return {name: log_of(run) for name, run in self._runs.items()}

    def _body(self) -> Iterator[Part]:
        return comparison_parts(self._logs, self._table(), self.table)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"comparison": self.table}

    def _saved_documents(self) -> dict[str, Any]:
        return {}

    def _subtitle(self) -> str:
        return f"{len(self._runs)} strategies compared"

    def _title(self) -> str:
        return next(iter(self._logs.values())).title

    def _labels(self) -> Labels:
        return next(iter(self._logs.values())).labels

    @cached_property
    def _verdicts(self) -> dict[str, Verdict]:
        return {name: verdict for name, log in self._logs.items() if (verdict := Verdict.of(log))}

    def _best(self) -> str | None:
        """The run that loses least, among those that keep the limits if there are any."""
        verdicts = self._verdicts
        return min(verdicts, key=lambda name: (verdicts[name].is_often_off, verdicts[name].loss), default=None)

    def _answer(self) -> str:
        if (best := self._best()) is None:
            return "The plant's true profit is unknown, so only the setpoints can be compared."
        labels = self._labels()
        return f"The best strategy is {best}. {self._verdicts[best].sentence(labels.objective_units, labels.objective)}"

    def _facts(self) -> dict[str, Any]:
        if (best := self._best()) is None:
            return {}
        labels, has_limits = self._labels(), bool(self._logs[best].limits)
        figures = self._verdicts[best].figures(labels.objective_units, labels.objective, has_limits)
        return {label: figure for label, figure in figures.items() if label != "lost profit"} | {"best": best}

    def _table(self) -> pd.DataFrame:
        """The runs and never moving, with no columns of nothing."""
        table, verdicts = self.table, self._verdicts
        brief = table[["mean_loss", "standard_error"]].assign(
            gain=pd.Series({name: own.gain for name, own in verdicts.items() if own.has_rival}, dtype=float),
            off=pd.Series({name: own.off / own.cycles for name, own in verdicts.items()}, dtype=float),
        )
        brief[["held", "failed"]] = table[["held", "failed"]].astype("Int64")
        first = next(iter(self._runs))
        if first in verdicts and not np.isnan(fixed := table.fixed_loss[first]) and NEVER_MOVING not in self._runs:
            off = verdicts[first].fixed_off / verdicts[first].cycles
            brief = brief.reindex([*brief.index, NEVER_MOVING])
            brief.loc[NEVER_MOVING, ["mean_loss", "off"]] = fixed, off
        has_limits = any(log.limits for log in self._logs.values())
        return brief.drop(columns=[] if has_limits else ["off"]).dropna(axis=1, how="all")
