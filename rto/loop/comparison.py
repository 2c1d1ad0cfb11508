"""Several runs side by side."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rto.loop.result import LoopResult
from rto.loop.statistics import standard_error
from rto.loop.store import load_run
from rto.report.files import PathLike, as_folder
from rto.report.result import Result
from solvers.errors import InputError, listing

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


class LoopComparison(Result):
    """Closed-loop runs side by side."""

    _fields = ("table", "runs")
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
        first, rows = next(iter(self._runs.values())), {}
        for name, run in self._runs.items():
            shared = slice(max(run._warmup, first._warmup), min(run.cycles, first.cycles))
            gaps = run._loss[shared] - first._loss[shared]
            gaps = gaps[~np.isnan(gaps)]
            rows[name] = {
                "mean_loss": run.mean_loss,
                "standard_error": run.standard_error,
                "difference": gaps.mean() if len(gaps) else np.nan,
                "difference_error": standard_error(gaps),
                "held": run.counts["held"],
                "failed": run.counts["failed"],
                "violating": int(run._violations.iloc[run._warmup :].gt(0).any(axis=1).sum()),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this comparison, in words."""
        first, *others = (run.settings for run in self._runs.values())
        unlike = [key for key in _SHARED if any(other[key] != first[key] for other in others)]
        own = [f"{name}: {warning}" for name, run in self._runs.items() for warning in run.warnings]
        return [
            *([f"The runs differ in {listing(unlike)}, not only in strategy."] if unlike else []),
            *self._start_up(),
            *own,
        ]

    def _start_up(self) -> list[str]:
        """A warning if the first cycles decide the order, as when a strategy pays to learn."""
        halves = {name: run._loss[(run._warmup + run.cycles) // 2 :] for name, run in self._runs.items()}
        later = pd.Series({name: pd.Series(loss).mean() for name, loss in halves.items()})
        best = self.table.mean_loss.dropna().sort_values(kind="stable").index
        if not len(best) or later.isna().any():
            return []
        overall, settled = best[0], later.idxmin()
        error = np.hypot(standard_error(halves[overall]), standard_error(halves[settled]))
        if not later[overall] - later[settled] > 2 * error:
            return []
        return [
            f"In the later half, {settled} loses less than {overall}: {later[settled]:.3g} against "
            f"{later[overall]:.3g}. Run more cycles, or leave out the first with warmup."
        ]

    def save(self, folder: PathLike) -> Path:
        """Write comparison.csv and report.html. Returns the report's path."""
        from rto.loop.comparison_report import save

        return save(self, as_folder(folder))

    def _title(self) -> str:
        return next(iter(self._runs.values()))._title()

    def _facts(self) -> dict[str, Any]:
        return {"least lost profit": self.table.mean_loss.idxmin()} if self.table.mean_loss.notna().any() else {}

    def _table(self) -> pd.DataFrame:
        return self.table
