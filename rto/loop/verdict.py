"""Whether a run of the loop paid: its gain over never moving, and its time off specification."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rto.loop.cycle import ADVICE, FAILED, HELD, IMPLEMENTED, PROBE
from rto.loop.log import RunLog
from rto.loop.statistics import standard_error
from rto.report.text import amount, counted, part_of, percent, with_error, with_yearly

_SELDOM = 0.05  # A plant that is off specification more often than this has that as its headline.
_ROUND_OFF = 1e-8  # Of the objective.
_DID = {IMPLEMENTED: "moved the setpoints", PROBE: "probed", ADVICE: "gave advice", HELD: "held", FAILED: "failed"}


@dataclass(frozen=True)
class Verdict:
    """Of a run on a simulated plant. Each figure is a mean over the cycles after the warm-up.

    Attributes:
        gain: over never moving, with nothing gained in a cycle that is off specification. NaN if it is unknown.
        off, fixed_off: the cycles off specification, in the run and with the first setpoints kept.
    """

    cycles: int
    objective: float
    loss: float
    loss_error: float
    gain: float
    off: int
    fixed_off: int

    @classmethod
    def of(cls, log: RunLog) -> Verdict | None:
        """None if the plant's true profit is unknown."""
        if not len(losses := log.counted(log.loss)):
            return None
        objective = float(log.counted(log.numbers["true objective"]).mean())
        gains = log.fixed_loss - log.loss
        gains = log.counted(np.where(log.off_specification, np.minimum(gains, 0.0), gains))
        loss, gain = (
            0.0 if abs(mean) < _ROUND_OFF * abs(objective) else float(mean)
            for mean in (losses.mean(), gains.mean() if len(gains) else math.nan)
        )
        off, fixed_off = (
            int(flags[log.warmup :].sum()) for flags in (log.off_specification, log.fixed_off_specification)
        )
        cycles = log.cycles - log.warmup
        return cls(cycles, objective, loss, standard_error(losses), gain, off, fixed_off)

    @property
    def has_rival(self) -> bool:
        """Never moving is no rival where it breaks limits that the run keeps."""
        return not math.isnan(self.gain) and (self.gain > 0 or self.fixed_off <= self.off)

    @property
    def is_often_off(self) -> bool:
        return self.off > _SELDOM * self.cycles

    def sentence(self, units: str, word: str) -> str:
        """`word` is "profit" or "cost"."""
        if not self.has_rival:
            money = f"Against the plant's true optimum, the loop lost {with_yearly(self.loss, units)}."
            money += self._scale(self.loss, word)
            if self.fixed_off:
                money += f" Never moving would have been off specification in {self.share(self.fixed_off)}."
        elif self.gain > 0:
            money = f"Compared with never moving the setpoints, the loop gained {with_yearly(self.gain, units)}."
            money += self._scale(self.gain, word)
        elif self.gain < 0:
            money = f"The loop did worse than never moving the setpoints, by {with_yearly(-self.gain, units)}."
            money += self._scale(self.gain, word)
        else:
            money = "The loop gained nothing over never moving the setpoints."
        if not self.off:
            return money
        broken = f"The plant was off specification in {self.share(self.off)}, and no gain is counted in those."
        return f"{broken} {money}" if self.is_often_off else f"{money} {broken}"

    def figures(self, units: str, word: str, has_limits: bool) -> dict[str, str]:
        gain = {"gain over never moving": amount(self.gain, units)} if self.has_rival else {}
        off = {"off specification": self.share(self.off) if self.off else "never"} if has_limits else {}
        loss = {"lost profit": _rate(self.loss, self.loss_error, units)}
        level = {f"mean {word}": amount(self.objective, units, 4)}
        if self.is_often_off:
            return off | gain | level | loss
        return (gain | off | level | loss) if gain else (loss | off | level)

    def share(self, count: int) -> str:
        return f"{count:,} of {counted(self.cycles, 'cycle')} ({percent(count / self.cycles)})"

    def _scale(self, rate: float, word: str) -> str:
        return part_of(rate, self.objective, word)


def _rate(mean: float, error: float, units: str) -> str:
    """With its standard error, if that shows in three digits."""
    return with_error(mean, error if error > 0.005 * abs(mean) else math.nan, units)


def what_it_did(log: RunLog) -> str:
    """The answer where the plant's true profit is unknown, as it is on a real plant."""
    statuses = list(log.texts["status"][log.warmup :])
    if not log.about["setpoints"]:
        return f"The estimates were updated in {len(statuses) - statuses.count(FAILED):,} of {len(statuses):,} cycles."
    did = ", ".join(f"{statuses.count(status):,} {words}" for status, words in _DID.items() if status in statuses)
    is_stuck = log.cycles and log.texts["status"][-1] in (HELD, FAILED)
    last = f" Why the last one did not move: {log.texts['reason'][-1]}" if is_stuck else ""
    return f"Of {counted(len(statuses), 'cycle')}, {did or 'none counts'}.{last}"
