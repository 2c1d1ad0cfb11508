"""What a design costs, and why."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rto.case import Case
from rto.design.linear_loop import LinearLoop, criteria, spectral_radius
from rto.design.linearize import Linearizer, Unusable
from rto.result import Result

_LOSSES = ("expected_loss", "bias_loss", "variance_loss", "back_off_loss", "total_loss")
_CRITERIA = ("weighted", "unweighted", "D", "weighted D", "T", "weighted T")
_LIMIT_COLUMNS = ["slack", "sigma", "exceeded", "back_off", "price", "loss"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A design's cost in one scenario."""

    scenario: str
    weight: float
    figures: dict[str, float]
    arrays: dict[str, np.ndarray]
    limits: dict[str, tuple[float, ...]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    status: str = "ok"
    reason: str = ""

    @classmethod
    def of(
        cls,
        scenario: str,
        weight: float,
        loop: LinearLoop,
        benchmark: tuple[np.ndarray, float],
        errors: np.ndarray,
        noise: float,
        margin: float,
    ) -> Outcome:
        covariance, bias = noise**2 * loop.covariance(errors), benchmark[0] - loop.settled
        bias[np.abs(bias) < 1e-9 * np.abs(loop.settled)] = 0.0
        bias_loss, variance_loss = loop.loss - benchmark[1], float((loop.hessian * covariance).sum()) / 2
        expected, back_off = bias_loss + variance_loss, loop.limits.loss(covariance, margin)
        losses = expected, bias_loss, variance_loss, back_off, expected + back_off
        figures = {
            **dict(zip(_LOSSES, losses, strict=True)),
            **criteria(bias, covariance, loop.hessian),
            "spectral_radius": round(spectral_radius(loop.loop_gain), 10),
        }
        # Back-off grows as the square root of the covariance, so it is twice its slope times the covariance.
        in_money = loop.hessian / 2 + 2 * loop.limits.slope(covariance, margin)
        arrays = {
            "setpoints": loop.settled,
            "bias": bias,
            "covariance": covariance,
            "hessian": loop.hessian,
            "gain": loop.gain,
            "errors": noise * errors,
            "shares": noise**2 * loop.contributions(in_money, errors),
        }
        limits, warnings = _limits(loop, covariance, margin)
        if variance_loss < 0:
            warnings.append("The plant's loss curves downwards where this loop settles, so noise seems to pay.")
        return cls(scenario, weight, figures, arrays, limits, [*loop.faults, *warnings])

    @classmethod
    def unusable(cls, scenario: str, weight: float, linearizer: Linearizer, fault: Unusable) -> Outcome:
        figures = dict.fromkeys((*_LOSSES, *_CRITERIA, "spectral_radius"), math.nan)
        figures |= dict.fromkeys(("expected_loss", "variance_loss", "total_loss", "weighted", "unweighted"), math.inf)
        s, z = len(linearizer.setpoints), len(linearizer.case.sensors)
        shapes = {"covariance": (s, s), "hessian": (s, s), "gain": (s, z), "shares": (z + s,)}
        shapes |= dict.fromkeys(("setpoints", "bias", "errors"), (s,))
        arrays = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        return cls(scenario, weight, figures, arrays, {}, [str(fault)], fault.status, str(fault))


def _limits(loop: LinearLoop, covariance: np.ndarray, margin: float) -> tuple[dict[str, tuple[float, ...]], list[str]]:
    """A row for each limit that the optimizer rides or the plant comes near, and a warning for those exceeded."""
    limits, rows, warnings = loop.limits, {}, []
    columns = limits.excess, limits.sigmas(covariance), limits.back_offs(covariance, margin), limits.prices
    for name, excess, sigma, back_off, price in zip(limits.names, *columns, strict=True):
        if back_off < 1e-12 * np.abs(limits.gains[limits.names.index(name)]) @ np.abs(loop.settled):
            sigma, back_off = sigma * (excess < 0), 0.0
        if not back_off and math.isnan(price):
            continue
        exceeded = float(ndtr(excess / sigma) if sigma else excess > 0)
        loss = max(price, 0.0) * back_off
        rows[name] = -excess + 0.0, sigma, exceeded, back_off, price, loss
        if back_off:
            advice = (
                "The optimizer does not see it bind, so no back-off is priced."
                if math.isnan(price)
                else f"Backing off by {back_off:.3g} costs {loss:.3g}, which is in total_loss but not expected_loss."
            )
            warnings.append(f"The plant exceeds {name} in {exceeded:.0%} of cycles. {advice}")
    return rows, warnings


class SsdcResult(Result):
    """The cost of a design. Over several scenarios, every figure is their weighted mean.

    Losses are in the objective's units, and infinite unless `status` is "ok".

    Attributes:
        status: "ok", "unobservable" or "unstable"; `reason` says more.
        expected_loss: the mean profit that the loop loses: `bias_loss` + `variance_loss`.
        bias_loss: what the plant loses where the loop settles without noise.
        variance_loss: what the scatter of the setpoints adds, trace(H Q) / 2.
        back_off_loss: what it costs to move away from active limits until they are seldom exceeded.
        total_loss: `expected_loss` + `back_off_loss`. Compare designs by this.
        weighted: Fraleigh's weighted SSDC, b'Hb + trace(H Q), which is about twice the expected loss.
        unweighted: b'b + s ||Q||, for s setpoints in their own units.
        spectral_radius: the factor by which a cycle passes on an error in the setpoints; the largest of any scenario.
    """

    _fields = (
        *("status", "reason", "method", *_LOSSES, "weighted", "unweighted", "criteria", "spectral_radius"),
        *("setpoints", "bias", "covariance", "hessian", "shares", "limits", "scenarios"),
    )
    status: str
    reason: str
    method: str
    expected_loss: float
    bias_loss: float
    variance_loss: float
    back_off_loss: float
    total_loss: float
    weighted: float
    unweighted: float
    spectral_radius: float
    _case: Case
    _outcomes: list[Outcome]

    def __init__(self, case: Case, method: str, outcomes: list[Outcome]) -> None:
        worst = next((outcome for outcome in outcomes if outcome.status != "ok"), outcomes[0])
        state = self.__dict__
        state.update(_case=case, _outcomes=outcomes, method=method, status=worst.status, reason=worst.reason)
        state.update({name: self._figure(name) for name in (*_LOSSES, "weighted", "unweighted")})
        state["spectral_radius"] = float(np.max([outcome.figures["spectral_radius"] for outcome in outcomes]))

    @property
    def setpoints(self) -> pd.Series:
        """Where the loop settles without noise."""
        return pd.Series(self._array("setpoints"), self._names)

    @property
    def bias(self) -> pd.Series:
        """b: the plant's best setpoints, or the benchmark's, less `setpoints`."""
        return pd.Series(self._array("bias"), self._names)

    @property
    def covariance(self) -> pd.DataFrame:
        """Q: the covariance of the setpoints as the plant receives them."""
        return pd.DataFrame(self._array("covariance"), self._names, self._names)

    @property
    def hessian(self) -> pd.DataFrame:
        """H: the second derivatives of the plant's loss in the setpoints, along any active limits."""
        return pd.DataFrame(self._array("hessian"), self._names, self._names)

    @property
    def gain(self) -> pd.DataFrame:
        """G: the change in each setpoint for a unit rise in each reading."""
        return pd.DataFrame(self._array("gain"), self._names, self._case.sensors.tags)

    @property
    def criteria(self) -> pd.Series:
        """The weighted and unweighted SSDC, D = det Q, T = b'b, and their forms weighted by H."""
        return pd.Series({name: self._figure(name) for name in _CRITERIA})

    @property
    def shares(self) -> pd.DataFrame:
        """The loss from each sensor's noise and each setpoint's implementation error, and its share; largest first.

        An error that partly cancels a correlated one can have a negative share.
        """
        labels = [*self._case.sensors.tags, *(f"holding {name}" for name in self._names)]
        listed = np.append(np.ones(len(self._case.sensors), dtype=bool), self._array("errors") > 0)
        loss = pd.Series(self._array("shares"), pd.Index(labels, name="source"))[listed]
        loss = loss.mask(loss.abs() < 1e-12 * loss.abs().max(), 0.0).sort_values(ascending=False, kind="stable")
        return pd.DataFrame({"loss": loss, "share": loss / (loss.sum() or np.nan)})

    @property
    def limits(self) -> pd.DataFrame:
        """Each limit that is active or near, by scenario if there are several.

        The columns are the plant's slack without noise, its standard deviation, the share of cycles in which the limit
        is exceeded, the back-off needed, the price of a unit of it, and the loss.
        """
        several = len(self._outcomes) > 1
        rows = {
            f"{name} ({outcome.scenario})" if several else name: row
            for outcome in self._outcomes
            for name, row in outcome.limits.items()
        }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="limit"), _LIMIT_COLUMNS, dtype=float)

    @property
    def scenarios(self) -> pd.DataFrame:
        """The weight, status and losses of each scenario."""
        rows = [
            {"weight": o.weight, "status": o.status, **{name: o.figures[name] for name in (*_LOSSES, "weighted")}}
            for o in self._outcomes
        ]
        return pd.DataFrame(rows, pd.Index([outcome.scenario for outcome in self._outcomes], name="scenario"))

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this result, in words."""
        several = len(self._outcomes) > 1
        return [f"{o.scenario}: {warning}" if several else warning for o in self._outcomes for warning in o.warnings]

    @property
    def _names(self) -> list[str]:
        return list(self._case.design.setpoints or ())

    def _figure(self, name: str) -> float:
        return float(sum(outcome.weight * outcome.figures[name] for outcome in self._outcomes))

    def _array(self, name: str) -> Any:
        return sum(outcome.weight * outcome.arrays[name] for outcome in self._outcomes)

    def _title(self) -> str:
        return "Sensor system design cost"

    def _facts(self) -> dict[str, Any]:
        if self.status != "ok":
            return {"status": self.status, "method": self.method}
        facts = {"expected loss": self.expected_loss, "from bias": self.bias_loss, "from noise": self.variance_loss}
        if self.back_off_loss:
            facts |= {"back-off": self.back_off_loss, "total loss": self.total_loss}
        return {**facts, "weighted SSDC": self.weighted, "method": self.method}

    def _table(self) -> pd.DataFrame | None:
        return self.shares.head(12) if self.status == "ok" else None
