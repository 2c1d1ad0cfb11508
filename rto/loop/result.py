"""What happened in a run of the loop."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rto.loop.cycle import ADVICE, FAILED, HELD, IMPLEMENTED, PROBE
from rto.loop.record import SHARE
from rto.loop.statistics import standard_error
from rto.report.files import PathLike, as_folder
from rto.report.result import Result
from solvers.errors import listing

_ROWS = ("lower", "value", "upper")


class LoopResult(Result):
    """The cycles of one run. Its statistics leave out the warm-up, and its table does not."""

    _summary = (
        "cycles",
        "mean_loss",
        "standard_error",
        "counts",
        "seconds_per_cycle",
        "setpoints",
        "settings",
        "versions",
    )
    _fields = (*_summary, "table")
    _about: Mapping[str, Any]
    _numbers: Mapping[str, np.ndarray]
    _texts: Mapping[str, Sequence[str]]
    _seconds: float

    def __init__(
        self,
        about: Mapping[str, Any],
        numbers: Mapping[str, np.ndarray],
        texts: Mapping[str, Sequence[str]],
        seconds: float,
    ) -> None:
        self.__dict__.update(_about=about, _numbers=numbers, _texts=texts, _seconds=seconds)

    @property
    def table(self) -> pd.DataFrame:
        """A row a cycle: the setpoints in force after it, "loss", "status", "reason", the estimates, and more."""
        return self._frame.copy()

    @property
    def readings(self) -> pd.DataFrame:
        """The readings that each cycle used, by tag. NaN where missing or dropped."""
        return pd.DataFrame({tag: self._numbers[f"reading {tag}"] for tag in self._about["tags"]}, self._index)

    @property
    def settings(self) -> dict[str, Any]:
        """The case, stages, plant, seed and other conditions of the run, as plain data."""
        return deepcopy(self._about["settings"])

    @property
    def versions(self) -> dict[str, str]:
        """Those of the software that made the run."""
        return dict(self._about["versions"])

    @property
    def shares(self) -> pd.DataFrame:
        """Each source's mean share (rows) in the variance of each setpoint and the objective. Needs "confidence"."""
        shares: dict[str, dict[str, float]] = {name: {} for name in (*self._about["setpoints"], "objective")}
        for name, column in self._numbers.items():
            if SHARE in name and (known := column[self._warmup :][~np.isnan(column[self._warmup :])]).size:
                source, _, quantity = name.removeprefix("share ").rpartition(SHARE)
                shares[quantity][source] = float(known.mean())
        return pd.DataFrame(shares, dtype=float).rename_axis("source")

    @property
    def dropped(self) -> pd.Series:
        """In how many cycles validation dropped each tag's reading."""
        columns = {tag: self._numbers.get(f"dropped {tag}", np.zeros(0)) for tag in self._about["tags"]}
        return pd.Series({tag: int(np.nansum(column[self._warmup :])) for tag, column in columns.items()})

    @property
    def cycles(self) -> int:
        """How many cycles ran."""
        return len(self._texts["status"])

    @property
    def setpoints(self) -> pd.Series:
        """The setpoints after the last cycle."""
        last = [self._numbers[column][-1] for column in self._about["setpoint columns"]]
        return pd.Series(last, self._about["setpoints"])

    @property
    def mean_loss(self) -> float:
        """The mean lost profit against the plant's true optimum, held cycles included. NaN if that is unknown."""
        return float(self._losses.mean()) if len(self._losses) else math.nan

    @property
    def standard_error(self) -> float:
        """The standard error of `mean_loss`, allowing for correlation between cycles."""
        return standard_error(self._losses)

    @property
    def counts(self) -> dict[str, int]:
        """How many cycles ended in each status."""
        statuses = self._texts["status"][self._warmup :]
        counts = {status: statuses.count(status) for status in (IMPLEMENTED, HELD, FAILED, PROBE, ADVICE)}
        return {status: count for status, count in counts.items() if count or status in (IMPLEMENTED, HELD, FAILED)}

    @property
    def seconds_per_cycle(self) -> float:
        """Wall-clock time, without compiling."""
        return self._seconds / self.cycles

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this result, in words."""
        table, about = self._frame.iloc[self._warmup :], self._about
        found, total = list(about.get("warnings", ())), len(table)
        if self.cycles < about["settings"]["cycles"]:
            found.append(f"The run stopped after {self.cycles:,} of {about['settings']['cycles']:,} cycles.")
        if len(failed := table[table.status == FAILED]):
            first = f"The first, cycle {failed.index[0]}: {failed.reason.iloc[0]}"
            found.append(f"{len(failed):,} of {total:,} cycles failed, and held the setpoints. {first}")
        if total and table.status.isin([HELD, FAILED]).all():
            found.append("No cycle changed the setpoints.")
        on_bound = {
            name: int(np.isclose(table[name].to_numpy()[:, None], bounds, rtol=1e-7, atol=1e-12).any(axis=1).sum())
            for name, bounds in about["bounds"].items()
        }
        if any(on_bound.values()):
            shares = listing(f"{name} in {count:,}" for name, count in on_bound.items() if count)
            found.append(f"Estimates ended on a bound: {shares} of {total:,} cycles. Those cycles count like the rest.")
        if (dropped := self.dropped.sort_values(ascending=False, kind="stable")).any():
            shares = listing(f"{tag} in {count:,}" for tag, count in dropped.items() if count)
            found.append(f"Readings were dropped: {shares} of {total:,} cycles.")
        if "misfit" in table and (count := int(table.misfit.sum())):
            found.append(
                f"In {count:,} of {total:,} cycles the readings contradicted the model, as they had from the start, so "
                "gross errors went unchecked. The model's structure, the sigmas or several meters are wrong."
            )
        if count := int(table.unreached.sum()):
            found.append(f"The plant could not reach its setpoints in {count:,} of {total:,} cycles.")
        broken = {name: int((table[f"violation {name}"] > 0).sum()) for name in self._limits}
        if any(broken.values()):
            shares = listing(f"{name} in {count:,}" for name, count in broken.items() if count)
            found.append(f"The plant broke limits: {shares} of {total:,} cycles. That can make the loss negative.")
        if about["setpoints"] and "true objective" in self._numbers and (count := total - len(self._losses)):
            found.append(f"The loss is unknown in {count:,} of {total:,} cycles, which the mean leaves out.")
        return found

    def save(self, folder: PathLike) -> Path:
        """Write cycles.csv, readings.csv, summary.json and report.html. Returns the report's path."""
        from rto.loop.report import save

        return save(self, as_folder(folder))

    @property
    def _warmup(self) -> int:
        return self._about["settings"]["warmup"]

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(self.cycles, name="cycle")

    @property
    def _limits(self) -> list[str]:
        return [name for name in self._about["limits"] if f"value {name}" in self._numbers]

    @property
    def _violations(self) -> pd.DataFrame:
        return self._frame[[f"violation {name}" for name in self._limits]].set_axis(self._limits, axis=1)

    @cached_property
    def _loss(self) -> np.ndarray:
        if "true objective" not in self._numbers or not self._about["setpoints"]:
            return np.full(self.cycles, np.nan)
        return self._about["sign"] * (self._numbers["true objective"] - self._numbers["optimal objective"]) + 0.0

    @property
    def _losses(self) -> np.ndarray:
        losses = self._loss[self._warmup :]
        return losses[~np.isnan(losses)]

    @cached_property
    def _frame(self) -> pd.DataFrame:
        about = self._about
        numbers: dict[str, Any] = {name: column for name, column in self._numbers.items() if SHARE not in name}
        dropped = [""] * self.cycles
        for tag in about["tags"]:
            del numbers[f"reading {tag}"]
            for k in np.flatnonzero(numbers.pop(f"dropped {tag}", 0) == 1):
                dropped[k] += f", {tag}" if dropped[k] else tag
        if about["clock"] is not None:
            times = pd.to_datetime(np.round(numbers["time"] * 1e6), unit="us", utc=True)
            numbers["time"] = times.tz_convert(about["clock"] or None)
        for name in self._limits:
            lower, value, upper = (numbers.pop(f"{row} {name}") for row in _ROWS)
            excess = np.maximum(lower - value, value - upper)
            numbers[f"violation {name}"] = np.where(excess <= 1e-7 * np.maximum(np.abs(value), 1e-2), 0.0, excess)
        if not about["setpoints"]:
            numbers.pop("optimal objective", None)
            numbers.pop("true objective", None)
        unreached = numbers.pop("unreached", np.zeros(self.cycles)) == 1
        setpoints = {name: numbers.pop(name) for name in about["setpoint columns"]}
        estimates = {name: numbers.pop(name) for name in about["estimate columns"]}
        time = {"time": numbers.pop("time")} if "time" in numbers else {}
        decisions = {"loss": self._loss, **self._texts, "dropped": dropped, "unreached": unreached}
        return pd.DataFrame(
            {**time, **setpoints, **decisions, **estimates, **dict(sorted(numbers.items()))}, self._index
        )

    def _field(self, name: str) -> Any:
        return self._frame.reset_index() if name == "table" else getattr(self, name)

    def _title(self) -> str:
        return f"Closed loop: {self._about['settings']['case']}".removesuffix(": ")

    def _facts(self) -> dict[str, Any]:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items())
        warmup = f", after a warm-up of {self._warmup:,}" if self._warmup else ""
        loss, error = f"{float(f'{self.mean_loss:.4g}'):g}", self.standard_error
        loss += "" if math.isnan(error) else f" ± {float(f'{error:.2g}'):g} (mean and standard error)"
        return {
            **({"lost profit": loss} if len(self._losses) else {}),
            "cycles": counts + warmup,
            "time per cycle": f"{1000 * self.seconds_per_cycle:.3g} ms",
        }

    def _table(self) -> pd.DataFrame:
        table, names = self._frame.iloc[self._warmup :], self._about["setpoints"]
        if not names:  # The estimates are all that such a run is for.
            found = table[self._about["estimate columns"]]
            return pd.DataFrame(
                {"last": self._frame[found.columns].iloc[-1], "mean": found.mean(), "sigma": found.std()}
            )
        sent = table[self._about["setpoint columns"]].set_axis(names, axis=1)
        summary = pd.DataFrame({"last": self.setpoints, "mean": sent.mean(), "sigma": sent.std()})
        if "optimal objective" in table:
            summary["true optimum (last)"] = [self._numbers[f"optimal {name}"][-1] for name in names]
        return summary
