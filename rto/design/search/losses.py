"""What the loop loses with any choice of the candidate instruments, over the weighted scenarios."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rto.design.linear.estimator import criterion_derivatives
from rto.design.linear.linearize import Linearizer
from rto.design.linear.loop import Unusable
from rto.design.options import WeightedScenario
from rto.design.search.instruments import Instrument, combined
from rto.design.search.selector import Choice
from rto.design.search.subsets import LEAST_WEIGHT, Subsets
from rto.design.ssdc.pricing import Assumptions, Pricing
from rto.design.ssdc.result import SsdcResult
from rto.model.case import Design
from rto.model.sensors import noise_of
from solvers.errors import InputError, SolveError, listing, unknown


class InstrumentLosses:
    """The loop is linearized once in each scenario, with every candidate installed.

    Attributes:
        monotone: whether no instrument can add to the loss.
    """

    def __init__(self, pricing: Pricing, instruments: Sequence[Instrument], assumed: Assumptions) -> None:
        self.case, self.instruments = pricing.case, list(instruments)
        self._pricing, self._assumed = pricing, assumed
        self._position = {instrument.name: i for i, instrument in enumerate(instruments)}
        # The installed sensors come first. Each of the others belongs to an instrument.
        self._sensors = combined([self.case.sensors, *(instrument.sensors for instrument in instruments)])
        self._installed = len(self.case.sensors)
        self._owners = np.repeat(np.arange(len(instruments)), [len(item.sensors) for item in instruments])

        linearizer = pricing.linearizer(replace(self.case.design, sensors=self._sensors))
        self._parts = [(scenario.weight, self._subsets(linearizer, scenario)) for scenario in assumed.scenarios]
        self.monotone = all(subsets.monotone for _, subsets in self._parts)

    def loss(self, instruments: Iterable[str] = (), *, failed: Iterable[str] = ()) -> float:
        """With the instruments of these names added, and without the sensors whose tags are `failed`."""
        names = [instruments] if isinstance(instruments, str) else list(instruments)
        for name in names:
            if name not in self._position:
                raise unknown("instrument", name, self._position)
        dropped = self._dropped(frozenset(self._position[name] for name in names))
        tags = [failed] if isinstance(failed, str) else failed
        if lost := [noise_of(self._sensors).index(tag) for tag in tags]:
            dropped = np.union1d(dropped, lost)
        return self._without(dropped)

    def of_choice(self, choice: Choice) -> float:
        return self._without(self._dropped(choice))

    def relaxed(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss with a share of each instrument's precision, and what a unit more of each would save."""
        if not all(subsets.divisible for _, subsets in self._parts):  # Any share of an exact sensor is exact.
            return self.of_choice(frozenset(np.flatnonzero(shares).tolist())), np.zeros(len(shares))
        weights = np.maximum(shares, LEAST_WEIGHT)[self._owners]
        loss, savings = 0.0, np.zeros(len(weights))
        for weight, subsets in self._parts:
            own, each = subsets.relaxed(weights)
            loss += weight * own
            savings += weight * each
        return loss, np.bincount(self._owners, savings)

    def price_in_full(self, design: Design) -> SsdcResult:
        """The cost of one design, linearized where its own loop settles."""
        return SsdcResult(self._pricing.price(design, self._assumed))

    def _subsets(self, linearizer: Linearizer, scenario: WeightedScenario) -> Subsets:
        assumed = self._assumed
        try:
            loop, cycle = linearizer.linearize(linearizer.conditions(assumed.overrides, scenario.inputs))
        except Unusable as fault:
            raise SolveError(
                f"Even with every candidate, scenario {scenario.name!r} is {fault.status}. {fault}"
            ) from None
        controlled = np.flatnonzero(loop.controls[:, self._installed :].any(axis=0))
        if assumed.implementation_error and controlled.size:
            tags = listing(self._sensors.tags[self._installed + i] for i in controlled)
            raise InputError(f"A controller needs {tags} to hold its setpoint. List it among the case's sensors.")
        return Subsets(
            loop,
            self._sensors,
            *criterion_derivatives(linearizer.fit, cycle.fit),
            sizes=linearizer.fit.terms.sizes,
            candidates=len(self._owners),
            optimal=linearizer.fit.weighs_readings,
            noise=assumed.noise,
            implementation_error=assumed.implementation_error,
            margin=self._pricing.margin,
        )

    def _dropped(self, choice: Choice) -> np.ndarray:
        """The positions of the sensors that this choice does not buy."""
        absent = np.ones(len(self.instruments), dtype=bool)
        absent[list(choice)] = False
        return self._installed + np.flatnonzero(absent[self._owners])

    def _without(self, dropped: np.ndarray) -> float:
        return sum(weight * subsets.loss(dropped) for weight, subsets in self._parts)
