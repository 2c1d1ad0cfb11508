"""The outcome of a feasibility study."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rto.design.feasibility import report
from rto.design.feasibility.gain import Gain
from rto.design.ssdc.result import SsdcResult
from rto.design.ssdc.simulated import Z_95
from rto.model.case import Case
from rto.model.labels import Labels, labels_of, reading_labels
from rto.report.description import Paragraph, Part, Section
from rto.report.reported import Reported
from rto.report.result import as_notice
from rto.report.text import amount, part_of, text, with_error, with_yearly
from solvers.errors import Notice, listing

FAVOURABLE, DOUBTFUL, UNFAVOURABLE = "favourable", "doubtful", "unfavourable"
# Koninckx accepts an interval of a quarter of the range. A wider one is only a doubt: the setpoints may still be good.
ACCEPTED = 0.25
_SHOWN = 8


class Feasibility(Reported):
    """What real-time optimization could gain and would lose, in the units of the objective.

    Attributes:
        gain: the mean gain of a perfect optimizer over the fixed policy, if controllers keep the active limits.
        back_off: the further cost to that policy of keeping those limits with constant setpoints, 95 % of the time.
        objective: the nominal optimum, and `objective_range` its lowest and highest values over the ranges.
    """

    _fields = (
        *("verdict", "findings", "gain", "back_off", "loop_loss", "fixed_loss", "objective", "objective_range"),
        *("half_width", "accuracy_ratio", "gains", "mog", "accuracy", "limits", "by_period", "by_noise"),
    )
    gain: float
    back_off: float
    objective: float
    objective_range: tuple[float, float]
    _headings = report.HEADINGS
    _case: Case
    _tables: dict[str, pd.DataFrame]
    _loop: SsdcResult | None
    _fixed: pd.Series | None

    def __init__(
        self,
        case: Case,
        gain: Gain,
        terms: pd.DataFrame,
        loop: SsdcResult | None,
        by_period: pd.DataFrame,
        by_noise: pd.DataFrame,
        fixed: pd.Series | None,
        warnings: Sequence[str],
    ) -> None:
        shares = terms["variance"] / (terms["variance"].sum() or math.nan)
        tables = {
            "gains": gain.table,
            "mog": pd.DataFrame(gain.matrix, pd.Index(gain.names, name="input"), gain.names),
            "accuracy": terms.assign(share=shares).sort_values("variance", ascending=False, kind="stable"),
            "limits": gain.limits(),
            "by-period": by_period,
            "by-noise": by_noise,
        }
        self.__dict__.update(gain=gain.mean, back_off=gain.back_off, objective=gain.objectives[0], _case=case)
        self.__dict__.update(objective_range=(min(gain.objectives), max(gain.objectives)), _warnings=warnings)
        self.__dict__.update(_tables=tables, _loop=loop, _fixed=fixed)

    @property
    def gains(self) -> pd.DataFrame:
        """By input: the marginal optimization gain, the mean gain, and the gain at each end by re-solving."""
        return self._tables["gains"].copy()

    @property
    def mog(self) -> pd.DataFrame:
        """The marginal optimization gain: after a small change d in the inputs, re-optimizing gains d' mog d."""
        return self._tables["mog"].copy()

    @property
    def accuracy(self) -> pd.DataFrame:
        """Each sensor's and uncertain input's part in the variance of the optimal objective, largest first."""
        return self._tables["accuracy"].copy()

    @property
    def limits(self) -> pd.DataFrame:
        """By shadow price. "worth" is that of 1 % of the bound, and "binds" the share of points where it is active."""
        return self._tables["limits"].copy()

    @property
    def by_period(self) -> pd.DataFrame:
        """Lost profit at each execution period, while the inputs wander over their ranges."""
        return self._tables["by-period"].copy()

    @property
    def by_noise(self) -> pd.DataFrame:
        """Lost profit at each factor on the sensors' noise, with the inputs nominal."""
        return self._tables["by-noise"].copy()

    @property
    def loop_loss(self) -> float:
        """What the loop loses to noise and mismatch: the `expected_loss` of its design cost. NaN if unknown."""
        return math.nan if self._loop is None else self._loop.expected_loss

    @property
    def fixed_loss(self) -> float:
        """What the fixed policy loses in the simulated plant. NaN unless that was simulated."""
        return math.nan if self._fixed is None else float(self._fixed["simulated_loss"])

    @property
    def half_width(self) -> float:
        """Of the 95 % interval of the optimal objective. NaN if nothing is known of its errors."""
        variances = self._tables["accuracy"]["variance"]
        return Z_95 * math.sqrt(max(variances.sum(), 0.0)) if len(variances) else math.nan

    @property
    def accuracy_ratio(self) -> float:
        """The width of that interval over the objective's range. Koninckx accepts 1/4, and rejects 3/4."""
        low, high = self.objective_range
        return 2 * self.half_width / (high - low) if high - low > 1e-9 * abs(high) else math.nan

    @property
    def verdict(self) -> str:
        """The worst of the study's tests: "favourable", "doubtful" or "unfavourable". They are necessary conditions."""
        grades = [grade for grade, _ in self._tests()]
        return next(grade for grade in (UNFAVOURABLE, DOUBTFUL, FAVOURABLE) if grade in grades)

    @property
    def findings(self) -> list[str]:
        """The reasons for the verdict, and what to do about them."""
        found, gains, limits = [reason for _, reason in self._tests()], self._tables["gains"], self._tables["limits"]
        if gains["gain"].iloc[0] > 0 and len(gains) > 1:
            found.append(f"The most is gained by following {gains.index[0]}.")
        if len(active := limits[limits["active"]]):
            price = text(float(active["shadow_price"].iloc[0]), 3)
            found.append(f"The largest shadow price is that of {active.index[0]}: {price}.")
        beats = self._beats()
        if 0 < (late := int(beats.cummin().sum())) < len(beats):
            longest, next_up = beats.index[late - 1 : late + 1]
            found.append(f"The loop beats the fixed policy up to a period of {longest:g}, but not at {next_up:g}.")
        return found

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        found = super().warnings
        for table in (self._tables["by-period"], self._tables["by-noise"]):
            if "simulated_loss" not in table:
                continue
            kind, linear = table.index.name, table["linear_loss"]
            leeway = Z_95 * table["standard_error"] + 0.25 * linear.abs() + 1e-9 * abs(self.objective)
            if len(apart := table.index[(table["simulated_loss"] - linear).abs() > leeway]):
                words = f"The simulation departs from the linear loss at {kind} {_listed(apart)}."
                found.append(Notice("simulation-disagrees", words))
            if len(broken := table.index[table["exceeded"] > 0]):
                words = f"The plant broke limits at {kind} {_listed(broken)}, which lowers the simulated loss."
                found.append(Notice("limit-broken", words))
            if len(faults := table["reason"][table["reason"] != ""]):
                found.append(
                    Notice("failed", f"Faults at {kind} {_listed(faults.index)}. At the first: {faults.iloc[0]}")
                )
        if self._fixed is not None and self._fixed["exceeded"] > 0:
            words = f"The fixed policy broke limits in {100 * self._fixed['exceeded']:.0f} % of the draws."
            found.append(Notice("limit-broken", words))
        if self._fixed is not None and self._fixed["reason"]:
            found.append(Notice("failed", f"The fixed policy: {self._fixed['reason']}"))
        return list(dict.fromkeys(found))

    def _tests(self) -> list[tuple[str, str]]:
        tests = [self._test_gain()]
        if not math.isnan(ratio := self.accuracy_ratio):
            grade = FAVOURABLE if ratio <= ACCEPTED else DOUBTFUL
            worst = f"; the largest error comes from {self._tables['accuracy'].index[0]}" if ratio else ""
            width = f"{100 * ratio:.0f} % of its range{', where 25 % is acceptable' * (ratio > ACCEPTED)}"
            tests.append((grade, f"The objective's 95 % interval is {width}{worst}."))
        if self._loop is not None:  # The gain assumes that the optimizer learns of every change.
            unseen = (warning for warning in self._loop.warnings if as_notice(warning).kind == "unseen-input")
            tests += [(DOUBTFUL, warning) for warning in unseen]
        if not self._beats().any():
            if not math.isnan(self.fixed_loss):
                tests.append((DOUBTFUL, "In the simulation, the loop beats the fixed policy at none of the periods."))
            elif tests[0][0] == FAVOURABLE:
                tests.append((DOUBTFUL, "The setpoints are too stale to beat the fixed policy at any of the periods."))
        return tests

    def _beats(self) -> pd.Series:
        """By period, whether the loop loses less than the fixed policy: in the simulation, if there was one."""
        column, fixed = (
            ("linear_loss", self.gain) if math.isnan(self.fixed_loss) else ("simulated_loss", self.fixed_loss)
        )
        return self._tables["by-period"].get(column, pd.Series(dtype=float)).dropna() < fixed

    def _test_gain(self) -> tuple[str, str]:
        gains, loop = self._tables["gains"], self._loop
        said = f"A perfect optimizer gains {self._money(self.gain)} over the fixed policy"
        if loop is not None and loop.status != "ok":
            return UNFAVOURABLE, f"{said}, but the loop is {loop.status}. {loop.reason}"
        loss = 0.0 if loop is None else loop.expected_loss
        said += "." if loop is None else f", and the loop loses {self._money(loss)} to noise and mismatch."
        tests = [self.gain > max(loss, 0.0)]
        if self.back_off or (loop is not None and loop.back_off_loss):
            own = 0.0 if loop is None else loop.back_off_loss
            tests.append(self.gain + self.back_off > max(loss + own, 0.0))
            said += f" Backing off from the active limits costs the policy {self._money(self.back_off)}"
            said += "." if loop is None else f" and the loop {self._money(own)}."
        if all(tests):
            return (DOUBTFUL, f"{said} What a real loop would lose is unknown.") if loop is None else (FAVOURABLE, said)
        # The marginal gain is local. Further out, other limits may give the optimizer work.
        if not any(tests) and (gains["reason"] != "").any():
            return DOUBTFUL, f"{said} But that gain does not hold over the whole of the ranges."
        return (DOUBTFUL if any(tests) else UNFAVOURABLE), said

    def _subtitle(self) -> str:
        return self._case.description

    def _body(self) -> Iterator[Part]:
        labels = self._sheet_labels("accuracy")
        yield Section("Findings")
        yield from map(Paragraph, self.findings)
        yield from report.gain_parts(self.gains)
        yield from report.accuracy_parts(self.accuracy, self.objective, self.half_width, self.objective_range, labels)
        yield from report.limit_parts(self.limits)
        if self._loop is not None:
            yield from report.loop_parts(self.by_period, self.by_noise, self.gain, self.fixed_loss)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {name: table for name, table in self._tables.items() if not table.empty}

    def _title(self) -> str:
        return "Feasibility of real-time optimization"

    def _labels(self) -> Labels:
        return labels_of(self._case.model, self._case.sensors)

    def _sheet_labels(self, name: str) -> Labels:
        return reading_labels(self._case.model, self._case.sensors) if name == "accuracy" else self._labels()

    def _money(self, rate: float) -> str:
        return amount(rate, labels_of(self._case.model).objective_units)

    def _answer(self) -> str:
        labels = self._labels()
        verdict = f"The case for real-time optimization is {self.verdict}."
        gain = f"A perfect optimizer would gain {with_yearly(self.gain, labels.objective_units)}."
        answer = f"{verdict} {gain}{part_of(self.gain, self.objective, labels.objective)}"
        if math.isfinite(self.loop_loss):
            answer += f" The real loop would give back {self._money(self.loop_loss)} to noise and mismatch."
        doubts = [reason for grade, reason in self._tests()[1:] if grade == self.verdict != FAVOURABLE]
        return f"{answer} {doubts[0]}" if doubts else answer

    def _facts(self) -> dict[str, Any]:
        labels, (low, high) = self._labels(), self.objective_range
        units = labels.objective_units
        facts = {"gain over the fixed policy": self._money(self.gain), "verdict": self.verdict}
        if not math.isnan(self.loop_loss):
            facts["loss of the loop"] = self._money(self.loop_loss)
        facts[f"optimal {labels.objective}"] = with_error(self.objective, self.half_width, units)
        facts["its range"] = f"{text(float(low), 4)} to {amount(high, units, 4)}"
        if self._fixed is not None and not math.isnan(self.fixed_loss):
            facts["fixed policy, simulated"] = with_error(self.fixed_loss, self._fixed["standard_error"], units)
        return facts

    def _table(self) -> pd.DataFrame:
        return self._tables["gains"][["low", "high", "gain", "gain_at_low", "gain_at_high"]]

    def _more_text(self) -> list[str]:
        limits = self._tables["limits"]
        curves = [self._tables[name].filter(regex="loss|error") for name in ("by-period", "by-noise")]
        tables = [limits[limits["binds"] > 0].head(_SHOWN), *curves]
        return [*(self._as_text(table) for table in tables if not table.empty), "\n".join(self.findings)]


def _listed(levels: Sequence[float] | np.ndarray | pd.Index) -> str:
    return listing(f"{level:g}" for level in levels)
