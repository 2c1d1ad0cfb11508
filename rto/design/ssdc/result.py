"""What a design costs, and why."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rto.design.omissions import omissions
from rto.design.ssdc.outcome import CRITERIA, LIMIT_COLUMNS, LOSSES
from rto.design.ssdc.pricing import Costing
from rto.design.ssdc.report import HEADINGS, cost_parts
from rto.design.ssdc.simulated import SimulatedSsdc, loss_words
from rto.model.labels import Labels, labels_of
from rto.report.description import Part
from rto.report.reported import Reported
from rto.report.result import as_notice
from rto.report.text import amount, part_of, percent, with_yearly
from solvers.errors import Notice

# A simulation this many standard errors from the linear figure disagrees with it.
_DISAGREES = 3.0


class SsdcResult(Reported):
    """The cost of a design. Over several scenarios, every figure is their weighted mean.

    Losses are in the objective's units. They are infinite for an unobservable design or an unstable loop, and NaN if
    the plant cannot reach its setpoints.

    Attributes:
        status: "ok", "unobservable", "unstable" or "unreached"; `reason` says more.
        expected_loss: the mean profit that the loop loses: `bias_loss` + `variance_loss`.
        bias_loss: what the plant loses where the loop settles without noise.
        variance_loss: what the scatter of the setpoints adds: trace(H Q) / 2, and more if a variable's bound clips it.
        back_off_loss: what it costs to move away from active limits until they are seldom exceeded.
        total_loss: `expected_loss` + `back_off_loss`. Compare designs by this.
        weighted: Fraleigh's weighted SSDC, b'Hb + trace(H Q), which is about twice the expected loss.
        unweighted: b'b + s ||Q||, for s setpoints in their own units.
        spectral_radius: the factor by which a cycle passes on an error in the setpoints; the largest of any scenario.
        simulated: the Monte Carlo figures, if cycles were asked for.
    """

    _fields = (
        *("status", "reason", "method", *LOSSES, "weighted", "unweighted", "criteria", "spectral_radius"),
        *("setpoints", "bias", "covariance", "hessian", "shares", "limits", "scenarios", "simulated"),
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
    simulated: SimulatedSsdc | None
    _headings = HEADINGS
    _costing: Costing

    def __init__(self, costing: Costing, simulated: SimulatedSsdc | None = None) -> None:
        outcomes = costing.outcomes
        worst = next((outcome for outcome in outcomes if outcome.status != "ok"), outcomes[0])
        state = self.__dict__
        state.update(_costing=costing, method=costing.method, status=worst.status, reason=worst.reason)
        state.update({name: self._figure(name) for name in (*LOSSES, "weighted", "unweighted")})
        state["simulated"] = simulated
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
        return pd.DataFrame(self._array("gain"), self._names, self._costing.case.sensors.tags)

    @property
    def criteria(self) -> pd.Series:
        """The weighted and unweighted SSDC, D = det Q, T = b'b, and their forms weighted by H."""
        return pd.Series({name: self._figure(name) for name in CRITERIA})

    @property
    def shares(self) -> pd.DataFrame:
        """Each sensor's part of `variance_loss` and of the back-off for noise, largest first.

        With implementation error, "implementation" is how much of its loss comes from controlling by it. An error that
        partly cancels a correlated one can have a negative share.
        """
        estimation, implementation = self._array("shares")
        loss = estimation + implementation
        loss[np.abs(loss) < 1e-12 * np.abs(loss).max()] = 0.0
        columns = {"loss": loss, "share": loss / (loss.sum() or np.nan)}
        columns |= {"implementation": implementation} if np.nan_to_num(implementation).any() else {}
        table = pd.DataFrame(columns, pd.Index(self._costing.case.sensors.tags, name="sensor"))
        return table.sort_values("loss", ascending=False, kind="stable")

    @property
    def limits(self) -> pd.DataFrame:
        """Each limit that is active or near, by scenario if there are several.

        The columns are the plant's slack without noise, its standard deviation, the share of cycles in which the limit
        is broken, the back-off needed, the price of a unit of it, and the loss.
        """
        several = len(self._costing.outcomes) > 1
        rows = {
            f"{name} ({outcome.scenario})" if several else name: row
            for outcome in self._costing.outcomes
            for name, row in outcome.limits.items()
        }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="limit"), LIMIT_COLUMNS, dtype=float)

    @property
    def scenarios(self) -> pd.DataFrame:
        """The weight, status and losses of each scenario."""
        rows = [
            {"weight": o.weight, "status": o.status, **{name: o.figures[name] for name in (*LOSSES, "weighted")}}
            for o in self._costing.outcomes
        ]
        return pd.DataFrame(rows, pd.Index([outcome.scenario for outcome in self._costing.outcomes], name="scenario"))

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        several = len(self._costing.outcomes) > 1
        found: list[Notice] = [
            warning.about(outcome.scenario) if several else warning
            for outcome in self._costing.outcomes
            for warning in outcome.warnings
        ]
        found += omissions(self._costing.case)
        if simulated := self.simulated:
            slack = _DISAGREES * simulated.standard_error + 1e-5 * abs(self.expected_loss) + self._costing.round_off
            if self.status == "ok" and abs(simulated.expected_loss - self.expected_loss) > slack:
                words = (
                    f"The linear loss of {self.expected_loss:.4g} disagrees with {simulated.cycles:,} simulated "
                    f"cycles, which lost {loss_words(simulated)}. At this noise, go by the simulation."
                )
                found.append(Notice("simulation-disagrees", words))
            found += [as_notice(warning).about("Simulation") for warning in simulated.warnings]
        return found

    @property
    def _names(self) -> list[str]:
        return self._costing.setpoints

    def _figure(self, name: str) -> float:
        return float(sum(outcome.weight * outcome.figures[name] for outcome in self._costing.outcomes))

    def _array(self, name: str) -> Any:
        return sum(outcome.weight * outcome.arrays[name] for outcome in self._costing.outcomes)

    def _subtitle(self) -> str:
        return f"{self._costing.case.description}, two-step loop, estimation method {self.method}".removeprefix(", ")

    def _body(self) -> Iterator[Part]:
        return cost_parts(self, check=simulation_words(self))

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"shares": self.shares, "limits": self.limits}

    def _title(self) -> str:
        return "Sensor system design cost"

    def _labels(self) -> Labels:
        return labels_of(self._costing.case.model, self._costing.case.sensors)

    def _answer(self) -> str:
        return (
            f"With these sensors {loss_sentences(self)}"
            if self.status == "ok"
            else f"No loss can be given. {self.reason}"
        )

    def _facts(self) -> dict[str, Any]:
        return loss_facts(self) if self.status == "ok" else {"status": self.status}

    def _more_text(self) -> list[str]:
        return [words] if (words := simulation_words(self)) else []

    def _table(self) -> pd.DataFrame | None:
        return self.shares.head(12) if self.status == "ok" else None


def costing_of(result: SsdcResult) -> Costing:
    return result._costing  # noqa: SLF001  The one way in, which keeps it off the public interface.


def loss_sentences(result: SsdcResult) -> str:
    """What a usable design loses, and why, to follow words such as "With these sensors"."""
    costing = costing_of(result)
    labels = labels_of(costing.case.model)
    if abs(result.total_loss) <= costing.round_off:
        return "the loop loses nothing."
    words = f"the loop loses {with_yearly(result.total_loss, labels.objective_units)}."
    words += part_of(result.total_loss, _best_objective(costing), labels.objective)
    if result.bias_loss > result.total_loss / 2:
        return f"{words} Most comes from bias: the loop settles away from the plant's optimum."
    if result.bias_loss > result.total_loss / 10:
        share = percent(result.bias_loss / result.total_loss)
        words += f" Of the loss, {share} comes from bias: the loop settles away from the plant's optimum."
    return f"{words} The sensor whose noise costs most is {result.shares.index[0]}."


def loss_facts(result: SsdcResult) -> dict[str, str]:
    """One loss, and the shares of its causes."""
    costing = costing_of(result)
    labels = labels_of(costing.case.model)
    parts = {"bias": result.bias_loss, "noise": result.variance_loss, "back-off": result.back_off_loss}
    causes = [
        f"{cause} {percent(loss / result.total_loss)}"
        for cause, loss in parts.items()
        if loss and result.total_loss > costing.round_off
    ]
    return {
        "lost profit": amount(result.total_loss, labels.objective_units),
        **({"caused by": ", ".join(causes)} if causes else {}),
        f"optimal {labels.objective}": amount(_best_objective(costing), labels.objective_units, 4),
    }


def simulation_words(result: SsdcResult) -> str:
    """How the simulation, if there was one, compares with the linear figure."""
    if not (simulated := result.simulated):
        return ""
    words = f"As a check, {simulated.cycles:,} simulated cycles lost {loss_words(simulated)}."
    if result.status != "ok" or not result.back_off_loss:
        return words
    expected = amount(result.expected_loss, labels_of(costing_of(result).case.model).objective_units)
    return f"{words} They do not back off from limits, so compare that with {expected}, from bias and noise alone."


def _best_objective(costing: Costing) -> float:
    return sum(outcome.weight * outcome.figures["best_objective"] for outcome in costing.outcomes)
