"""Stages that report how well the optimum is known, and hold when that is not well enough (Koninckx 1988, 3.6.3)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import median

import numpy as np
from scipy.special import chdtri

from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import by_name, checked, counted
from rto.loop.problems import Problems
from rto.loop.record import TOO_NARROW, share_column
from rto.loop.stages import Stage
from rto.loop.uncertainty import Z95, Uncertainty, propagated, sensitivities
from rto.model.names import items
from solvers.errors import InputError, SensitivityError, listing, unknown

_USUAL = 10  # The cycles whose median half-width is the usual one.
_FADING = 0.95  # Of the misfit, from one cycle to the next.
_ACTIONS = ("hold", "freeze", "fix")


@dataclass(kw_only=True)
class Confidence(Stage):
    """Record the sigma of each optimal setpoint and of the objective, and each source's share. It decides nothing.

    Args:
        inputs: the sigmas of other uncertain inputs, such as prices, by name. The stages that follow count them too.
        every: work only on one cycle in so many, to save time.
    """

    inputs: Mapping[str, float] = field(default_factory=dict)
    every: int = 1

    def prepare(self, problems: Problems) -> None:
        counted("confidence: every", self.every, 1)
        self._inputs = {name: checked(f"The sigma of {name}", sigma) for name, sigma in items(self.inputs, "inputs")}
        for name in self._inputs:
            problems.optimizer.program.rows(name)

    def start(self) -> None:
        self.chi_square = self.redundancy = 0.0  # Of the recent fits together.

    def step(self, cycle: Cycle) -> None:
        if cycle.number % self.every or cycle.optimum is None:
            return
        try:
            cycle.uncertainty = known = self._known(cycle)
        except SensitivityError as error:
            cycle.note(f"No confidence interval. {error}")
            return
        record_band(cycle)
        if not known.allows_for_mismatch and self._model_is_wrong(cycle):
            cycle.record(TOO_NARROW, 1.0)

    def _known(self, cycle: Cycle) -> Uncertainty:
        context, inputs = context_of(cycle), self._inputs
        if (known := context.uncertainty) is None or not known.allows_for_mismatch:
            return propagated(cycle, inputs, context.covariance)
        return (
            known.with_inputs(list(inputs), sensitivities(cycle, list(inputs)) * list(inputs.values()))
            if inputs
            else known
        )

    def _model_is_wrong(self, cycle: Cycle) -> bool:
        """Whether modifiers correct it, or its recent fits miss the readings by clearly more than their noise."""
        fit = cycle.problems.fit
        if cycle.fit is None or cycle.optimizer is not cycle.problems.optimizer:
            return cycle.optimizer is not cycle.problems.optimizer
        self.chi_square = _FADING * self.chi_square + fit.chi_square(cycle.fit)
        self.redundancy = _FADING * self.redundancy + fit.classification(cycle.fit).redundancy
        return self.redundancy > 0 and self.chi_square > max(chdtri(self.redundancy, 1e-4), 1.5 * self.redundancy)


def record_band(cycle: Cycle) -> None:
    """Put the cycle's `uncertainty` in the table."""
    known, names = cycle.uncertainty, (*cycle.problems.setpoints, "objective")
    cycle.record(_columns(names, known.sources), np.concatenate([known.centre, known.sigmas, known.shares.ravel()]))


@lru_cache(maxsize=16)
def _columns(names: tuple[str, ...], sources: tuple[str, ...]) -> tuple[str, ...]:
    bands = (f"{kind} {name}" for kind in ("computed", "sigma") for name in names)
    return (*bands, *(share_column(source, name) for name in names for source in sources))


@dataclass(kw_only=True)
class ObjectiveGate(Stage):
    """Hold while the optimal objective is poorly known.

    Args:
        limit: the largest 95 % half-width, in the objective's units.
        jump: the largest ratio of the half-width to its median over the last ten cycles. Zero for no such check.
    """

    limit: float | None = None
    jump: float = 3.0

    def prepare(self, problems: Problems) -> None:
        self._limit = np.inf if self.limit is None else checked("objective-gate: limit", self.limit)
        self._jump = checked("objective-gate: jump", self.jump, 1, strict=True) if self.jump else np.inf

    def start(self) -> None:
        self.widths: list[float] = []

    def step(self, cycle: Cycle) -> None:
        known = cycle.uncertainty
        width = Z95 * float(known.sigmas[-1])
        usual = median(self.widths) if len(self.widths) >= 3 else 0.0
        self.widths = [*self.widths[1 - _USUAL :], width]
        if not width <= self._limit:
            cycle.hold(f"The objective is known only to ±{width:.3g}, above {self._limit:.3g}; {known.cause(-1)}.")
        elif usual and width > self._jump * usual:
            cycle.hold(f"The objective's interval jumped from ±{usual:.3g} to ±{width:.3g}; {known.cause(-1)}.")


@dataclass(kw_only=True)
class SetpointGate(Stage):
    """Keep back the setpoints that are poorly known.

    Args:
        limits: the largest 95 % half-width, by setpoint.
        relative: the same as a fraction of the setpoint: one for all, or by setpoint.
        action: "hold" all setpoints; "freeze" the doubtful ones and their sections, and send the rest; or "fix" the
            doubtful ones and optimize the rest again.
        sections: groups of setpoints that freeze together.
    """

    limits: Mapping[str, float] = field(default_factory=dict)
    relative: float | Mapping[str, float] | None = None
    action: str = "hold"
    sections: Sequence[Sequence[str]] = ()

    def prepare(self, problems: Problems) -> None:
        names, program = problems.setpoints, problems.optimizer.program
        if not self.limits and self.relative is None:
            raise InputError("The setpoint gate needs limits or relative.")
        if self.action not in _ACTIONS:
            raise unknown("setpoint-gate action", self.action, _ACTIONS)
        self._limits = by_name("setpoint-gate: limits", self.limits, names, np.inf)
        self._relative = by_name("setpoint-gate: relative", self.relative, names, np.nan)
        self._linked = np.eye(len(names), dtype=bool)
        for section in self.sections:
            if not isinstance(section, list | tuple):
                raise InputError(f"setpoint-gate: each section is a list of setpoints; got {section!r}.")
            inside = by_name("setpoint-gate: sections", dict.fromkeys(section, 1), names, 0) > 0
            self._linked |= np.outer(inside, inside)
        computed = [name for name in names if program.item(program.names.find(name)) is None]
        if computed and self.action == "fix":
            raise InputError(f'Only a variable can be fixed, and {listing(computed)} is not one. Use action "freeze".')

    def step(self, cycle: Cycle) -> None:
        known, names = cycle.uncertainty, cycle.problems.setpoints
        widths = Z95 * known.sigmas[:-1]
        doubtful = ~(widths <= np.fmin(self._limits, self._relative * np.abs(cycle.setpoints)))
        if not doubtful.any():
            return
        poor = np.flatnonzero(doubtful).tolist()
        details = listing(f"{names[i]} (±{widths[i]:.3g}, {known.cause(i)})" for i in poor)
        kept = self._linked[doubtful].any(axis=0) if self.action == "freeze" else doubtful
        if self.action == "hold" or kept.all() or np.isnan(cycle.current[kept]).any():
            cycle.hold(f"Poorly known: {details}.")
            return
        if self.action == "fix":
            program = cycle.optimizer.program
            rows = {i: program.item(program.names.find(names[i])) or 0 for i in poor}
            cycle.reoptimize({e: cycle.current[i] for i, item in rows.items() for e in program.nlp.entries(item)})
        cycle.setpoints = np.where(kept, cycle.current, cycle.setpoints)
        cycle.note(f"Poorly known, and not moved: {details}.")
