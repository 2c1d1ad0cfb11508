"""The design cost as a Monte Carlo simulation of the loop finds it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.design.linear.loop import criteria
from rto.design.simulation import Trace, blend, mean_and_error
from rto.design.ssdc.outcome import Outcome
from rto.report.result import Result
from rto.report.text import text

Z_95 = 1.959964


class SimulatedSsdc(Result):
    """A design's cost by Monte Carlo. Over several scenarios, every figure is their weighted mean.

    Attributes:
        expected_loss: the plant's mean lost profit, held and failed cycles included.
        standard_error: of that mean, allowing for correlation between cycles.
        cycles: how many were simulated in each scenario, after the warm-up.
    """

    _fields = ("expected_loss", "standard_error", "interval", "weighted", "criteria", "cycles", "bias", "covariance")
    expected_loss: float
    standard_error: float
    cycles: int
    _names: list[str]
    _parts: list[tuple[float, np.ndarray, np.ndarray, np.ndarray]]

    def __init__(self, names: list[str], outcomes: Sequence[Outcome], traces: Sequence[Trace]) -> None:
        losses = blend([outcome.weight for outcome in outcomes], traces)
        mean, error = mean_and_error(losses)
        parts, remarks = [], []
        for outcome, trace in zip(outcomes, traces, strict=True):
            applied = trace.applied[np.isfinite(trace.applied).all(axis=1)]
            bias, covariance = np.full(len(names), np.nan), np.full((len(names), len(names)), np.nan)
            if len(applied) > 1:
                benchmark = outcome.arrays["bias"] + outcome.arrays["setpoints"]
                bias = (benchmark if outcome.status == "ok" else trace.optimum) - applied.mean(axis=0)
                covariance = np.atleast_2d(np.cov(applied.T))
            parts.append((outcome.weight, bias, covariance, outcome.arrays["hessian"]))
            mean -= outcome.weight * outcome.benchmark_loss
            remarks += [remark.about(outcome.scenario) if len(traces) > 1 else remark for remark in trace.warnings]
        self.__dict__.update(expected_loss=mean, standard_error=error, cycles=len(losses))
        self.__dict__.update(_names=names, _parts=parts, _warnings=remarks)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % confidence interval of `expected_loss`."""
        return self.expected_loss - Z_95 * self.standard_error, self.expected_loss + Z_95 * self.standard_error

    @property
    def bias(self) -> pd.Series:
        """The plant's best setpoints, or the benchmark's, less the mean of those applied."""
        return pd.Series(sum(weight * bias for weight, bias, _, _ in self._parts), self._names)

    @property
    def covariance(self) -> pd.DataFrame:
        """The sample covariance of the setpoints as the plant received them."""
        return pd.DataFrame(sum(weight * sample for weight, _, sample, _ in self._parts), self._names, self._names)

    @property
    def criteria(self) -> pd.Series:
        """The criteria of `SsdcResult`, from the sample's bias and covariance."""
        each = [weight * pd.Series(criteria(*arrays)) for weight, *arrays in self._parts]
        return sum(each[1:], each[0])

    @property
    def weighted(self) -> float:
        """The weighted SSDC of the simulated setpoints."""
        return float(self.criteria["weighted"])

    def _title(self) -> str:
        return "Simulated design cost"

    def _facts(self) -> dict[str, Any]:
        return {"expected loss": loss_words(self), "weighted SSDC": self.weighted, "cycles": f"{self.cycles:,}"}


def loss_words(simulated: SimulatedSsdc) -> str:
    """The simulated loss with its confidence interval."""
    low, high = simulated.interval
    if math.isnan(low):
        return "unknown"
    return f"{text(simulated.expected_loss, 3)} (95 % interval {text(low, 3)} to {text(high, 3)})"
