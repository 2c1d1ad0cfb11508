"""Which instruments to buy."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from rto.design.linear.estimator import criterion_derivatives
from rto.design.linear.loop import Unusable
from rto.design.options import Scenario, Scenarios, by_name, flag, weighted
from rto.design.search.instruments import Instrument, combined
from rto.design.search.result import SensorSearchResult
from rto.design.search.selector import Choice, Selector
from rto.design.search.subsets import LEAST_WEIGHT, Subsets
from rto.design.ssdc.cost import Ssdc
from rto.loop.lifecycle import checked, counted
from rto.model.case import Case, as_case
from rto.model.flowsheet import view_of
from rto.model.names import Reference, several
from rto.model.sensors import noise_of
from solvers.errors import InputError, SolveError, listing, unknown

MOST_INSTRUMENTS = 1000
MOST_SENSORS = 10_000


class SensorSearch:
    """Chooses instruments to add to a case's own. The loop is linearized once, with all of them installed.

    Args:
        case: with the sensors that are already there, which may be none.
        instruments: the candidates.

    The other arguments are those of `ssdc`.
    """

    def __init__(
        self,
        case: Case,
        instruments: Iterable[Instrument],
        *,
        method: str = "evm",
        overrides: Mapping[Reference, float] | None = None,
        scenario: Scenario = None,
        scenarios: Scenarios = None,
        noise: float = 1.0,
        implementation_error: bool = False,
        alpha: float = 0.05,
    ) -> None:
        self.case, self.instruments = as_case(case), _checked(case, instruments)
        if method == "back-substitution":
            raise InputError("Back-substitution solves other equations for each set of sensors. Use rank_designs.")
        noise, imperfect = checked("noise", noise), flag("implementation_error", implementation_error)
        self._sensors = combined([case.sensors, *(instrument.sensors for instrument in self.instruments)])
        self._installed = len(case.sensors)
        self._owners = np.repeat(np.arange(len(self.instruments)), [len(i.sensors) for i in self.instruments])
        cost = Ssdc(case, method=method, alpha=alpha)
        given, chosen = by_name(case.model, overrides), weighted(case, scenario, scenarios)
        self._price_in_full = partial(
            cost._solve, given=given, scenarios=chosen, noise=noise, implementation_error=imperfect
        )

        linearizer = cost._linearizer(replace(case.design, sensors=self._sensors))
        self._parts: list[tuple[float, Subsets]] = []
        for name, weight, inputs in chosen:
            try:
                loop, cycle = linearizer.linearize(linearizer.conditions(given, inputs))
            except Unusable as fault:
                raise SolveError(f"Even with every candidate, scenario {name!r} is {fault.status}. {fault}") from None
            if imperfect and (needed := np.flatnonzero(loop.controls[:, self._installed :].any(axis=0))).size:
                tags = listing(self._sensors.tags[self._installed + i] for i in needed)
                raise InputError(f"A controller needs {tags} to hold its setpoint. List it among the case's sensors.")
            subsets = Subsets(
                loop,
                self._sensors,
                *criterion_derivatives(linearizer.fit, cycle.fit),
                candidates=len(self._owners),
                optimal=linearizer.fit.weighs_readings,
                noise=noise,
                implementation_error=imperfect,
                margin=cost._margin,
            )
            self._parts.append((weight, subsets))
        self._monotone = all(subsets.monotone for _, subsets in self._parts)
        self._position = {instrument.name: i for i, instrument in enumerate(self.instruments)}

    def loss(self, instruments: Iterable[str] = (), *, failed: Iterable[str] = ()) -> float:
        """The total loss with these instruments added, and without the sensors whose tags are `failed`.

        It is infinite if the rest leave the setpoints undetermined, or the loop unstable.
        """
        names = [instruments] if isinstance(instruments, str) else list(instruments)
        for name in names:
            if name not in self._position:
                raise unknown("instrument", name, self._position)
        dropped = self._dropped(frozenset(self._position[name] for name in names))
        if lost := [noise_of(self._sensors).index(tag) for tag in ([failed] if isinstance(failed, str) else failed)]:
            dropped = np.union1d(dropped, lost)
        return self._without(dropped)

    def solve(self, *, horizon: float, budget: float | None = None, effort: int = 100_000) -> SensorSearchResult:
        """Find the instruments with the least price plus loss over the horizon.

        Args:
            horizon: the operating time over which a purchase must pay, in the time unit of the objective.
            budget: the most to spend.
            effort: the most evaluations of the loss to spend on the best set. The Pareto front gets a fifth as many.
        """
        horizon, effort = checked("horizon", horizon, strict=True), counted("effort", effort, 1, 10**8)
        most = math.inf if budget is None else checked("budget", budget)
        prices = np.array([instrument.price for instrument in self.instruments])
        selector = Selector(self._with, prices, self._relaxed if self._monotone else None)
        choice, proof = selector.best(1 / horizon, most, effort)
        return SensorSearchResult(self, selector, choice, proof, horizon, most, effort)

    def _dropped(self, choice: Choice) -> np.ndarray:
        absent = np.ones(len(self.instruments), dtype=bool)
        absent[list(choice)] = False
        return self._installed + np.flatnonzero(absent[self._owners])

    def _with(self, choice: Choice) -> float:
        return self._without(self._dropped(choice))

    def _without(self, dropped: np.ndarray) -> float:
        return sum(weight * subsets.loss(dropped) for weight, subsets in self._parts)

    def _relaxed(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        if not all(subsets.divisible for _, subsets in self._parts):  # Any share of an exact sensor is exact.
            return self._with(frozenset(np.flatnonzero(shares).tolist())), np.zeros(len(shares))
        loss, savings, weights = 0.0, 0.0, np.maximum(shares, LEAST_WEIGHT)[self._owners]
        for weight, subsets in self._parts:
            own, each = subsets.relaxed(weights)
            loss, savings = loss + weight * own, savings + weight * each
        return loss, np.bincount(self._owners, savings)


def _checked(case: Case, instruments: Iterable[Instrument]) -> list[Instrument]:
    """The instruments, with their variables named as in the model."""
    given = several(instruments)
    if odd := [item for item in given if not isinstance(item, Instrument)]:
        raise InputError(
            f"Expected rto.Instrument objects, got {odd[0]!r}. Write rto.Instrument(name, sensors, price)."
        )
    if not 0 < len(given) <= MOST_INSTRUMENTS:
        raise InputError(f"A search takes from 1 to {MOST_INSTRUMENTS:,} instruments; got {len(given):,}.")
    if (count := len(case.sensors) + sum(len(item.sensors) for item in given)) > MOST_SENSORS:
        raise InputError(f"A search takes up to {MOST_SENSORS:,} sensors, installed or not; got {count:,}.")
    if repeated := [name for name, times in Counter(item.name for item in given).items() if times > 1]:
        raise InputError(f"More than one instrument is named {listing(repeated)}. Give each its own name.")
    resolved = [Instrument(item.name, view_of(case.model).resolve(item.sensors), item.price) for item in given]
    if there := set(case.sensors.tags).intersection(tag for item in resolved for tag in item.sensors.tags):
        raise InputError(
            f"The case already has {listing(sorted(there))}. Start from a design that lacks them or, to buy a second "
            "sensor, give it its own tag."
        )
    return resolved
