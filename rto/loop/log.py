"""The record of a finished run, laid out as tables. Results and reports are made from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rto.loop.record import FIXED, SHARE, excess
from rto.model.labels import Labels

_LIMIT_ROWS = ("lower", "value", "upper")


@dataclass(frozen=True, eq=False)
class RunLog:
    about: Mapping[str, Any]  # What holds for the whole run: its settings, and the names of its columns.
    numbers: Mapping[str, np.ndarray]
    texts: Mapping[str, Sequence[str]]
    seconds: float

    @property
    def settings(self) -> Mapping[str, Any]:
        return self.about["settings"]

    @property
    def title(self) -> str:
        return f"Closed loop: {self.settings['case']}".removesuffix(": ")

    @cached_property
    def labels(self) -> Labels:
        return self._labels("labels")

    @property
    def reading_labels(self) -> Labels:
        return self._labels("reading labels")

    @property
    def warmup(self) -> int:
        return self.settings["warmup"]

    @property
    def cycles(self) -> int:
        return len(self.texts["status"])

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(self.cycles, name="cycle")

    @property
    def setpoint_columns(self) -> dict[str, str]:
        """The table's column for each setpoint. It has another name if the setpoint's own is taken."""
        return dict(zip(self.about["setpoints"], self.about["setpoint columns"], strict=True))

    @property
    def estimate_columns(self) -> dict[str, str]:
        return dict(zip(self.about["estimates"], self.about["estimate columns"], strict=True))

    @property
    def limits(self) -> list[str]:
        """The limits whose true values are known, as they are on a simulated plant."""
        return [name for name in self.about["limits"] if f"value {name}" in self.numbers]

    @property
    def violations(self) -> pd.DataFrame:
        """How far the true plant was beyond each limit in each cycle."""
        return self.table[[f"violation {name}" for name in self.limits]].set_axis(self.limits, axis=1)

    @cached_property
    def off_specification(self) -> np.ndarray:
        """Whether the true plant was beyond some limit in each cycle."""
        return sum((self._excess(name) > 0 for name in self.limits), np.zeros(self.cycles)) > 0

    @cached_property
    def loss(self) -> np.ndarray:
        """The profit lost in each cycle against the plant's true optimum. NaN where that is unknown."""
        return _without_false_gains(self.shortfall, self.off_specification)

    @property
    def shortfall(self) -> np.ndarray:
        """The same with the limits ignored, as linear theory has it: breaking one can make it negative."""
        return self._shortfall("true objective")

    @cached_property
    def fixed_loss(self) -> np.ndarray:
        """What each cycle would have lost at the first setpoints."""
        return _without_false_gains(self._shortfall(FIXED[0]), self.fixed_off_specification)

    @property
    def rival_loss(self) -> np.ndarray:
        """`fixed_loss` in the cycles in which never moving keeps the limits, and so is a fair rival."""
        return np.where(self.fixed_off_specification, np.nan, self.fixed_loss)

    @property
    def fixed_off_specification(self) -> np.ndarray:
        """Whether the first setpoints would have broken some limit in each cycle."""
        return self.numbers.get(FIXED[1], np.zeros(self.cycles)) == 1

    def counted(self, column: np.ndarray) -> np.ndarray:
        """The values that statistics count: the known ones after the warm-up."""
        column = column[self.warmup :]
        return column[~np.isnan(column)]

    def shares(self) -> pd.DataFrame:
        """Each source's mean share (rows) in the variance of each setpoint and the objective."""
        shares: dict[str, dict[str, float]] = {name: {} for name in (*self.about["setpoints"], "objective")}
        for name, column in self.numbers.items():
            if SHARE in name and (known := self.counted(column)).size:
                source, _, quantity = name.removeprefix("share ").rpartition(SHARE)
                shares[quantity][source] = float(known.mean())
        return pd.DataFrame(shares, dtype=float).rename_axis("source")

    def dropped(self) -> pd.Series:
        """In how many counted cycles each tag's reading was dropped."""
        columns = {tag: self.numbers.get(f"dropped {tag}", np.zeros(0)) for tag in self.about["tags"]}
        return pd.Series({tag: int(self.counted(column).sum()) for tag, column in columns.items()})

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row a cycle. Each group of columns is taken out of the numbers, and the rest follow by name."""
        about = self.about
        numbers: dict[str, Any] = {name: column for name, column in self.numbers.items() if SHARE not in name}
        dropped = self._take_dropped(numbers)
        for name in self.limits:
            numbers[f"violation {name}"] = self._excess(name)
            for row in _LIMIT_ROWS:
                del numbers[f"{row} {name}"]
        if numbers.pop(FIXED[0], None) is not None:
            numbers["fixed loss"], numbers[FIXED[1]] = self.fixed_loss, self.fixed_off_specification
        if not about["setpoints"]:
            numbers.pop("optimal objective", None)
            numbers.pop("true objective", None)
        unreached = numbers.pop("unreached", np.zeros(self.cycles)) == 1
        setpoints = {name: numbers.pop(name) for name in about["setpoint columns"]}
        estimates = {name: numbers.pop(name) for name in about["estimate columns"]}
        time = {"time": self._on_the_clock(numbers.pop("time"))} if "time" in numbers else {}
        decisions = {"loss": self.loss, **self.texts, "dropped": dropped, "unreached": unreached}
        rest = dict(sorted(numbers.items()))
        return pd.DataFrame({**time, **setpoints, **decisions, **estimates, **rest}, self.index)

    def _labels(self, key: str) -> Labels:
        if key not in self.about:  # Older stored runs have none.
            return Labels("cost" if self.about["sign"] > 0 else "profit")
        return Labels.restored(self.about[key])

    def _shortfall(self, objective: str) -> np.ndarray:
        if objective not in self.numbers or not self.about["setpoints"]:
            return np.full(self.cycles, np.nan)
        return self.about["sign"] * (self.numbers[objective] - self.numbers["optimal objective"]) + 0.0

    def _excess(self, limit: str) -> np.ndarray:
        return excess(*(self.numbers[f"{row} {limit}"] for row in _LIMIT_ROWS))

    def _take_dropped(self, numbers: dict[str, Any]) -> list[str]:
        """Remove the readings' columns, and list the tags that were dropped in each cycle."""
        dropped = [""] * self.cycles
        for tag in self.about["tags"]:
            del numbers[f"reading {tag}"]
            for cycle in np.flatnonzero(numbers.pop(f"dropped {tag}", 0) == 1):
                dropped[cycle] += f", {tag}" if dropped[cycle] else tag
        return dropped

    def _on_the_clock(self, seconds: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
        if self.about["clock"] is None:
            return seconds
        return pd.to_datetime(np.round(seconds * 1e6), unit="us", utc=True).tz_convert(self.about["clock"] or None)


def _without_false_gains(losses: np.ndarray, off_specification: np.ndarray) -> np.ndarray:
    """What a plant earns by breaking a limit is no gain."""
    return np.where(off_specification, np.maximum(losses, 0.0), losses)
