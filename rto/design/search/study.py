"""Which instruments to buy."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from rto.design.options import Scenario, Scenarios
from rto.design.search.instruments import Instrument
from rto.design.search.losses import InstrumentLosses
from rto.design.search.result import SensorSearchResult
from rto.design.search.selector import Selector
from rto.design.ssdc.pricing import Assumptions, Pricing
from rto.loop.lifecycle import checked, counted
from rto.model.case import Case, as_case
from rto.model.flowsheet import view_of
from rto.model.names import Reference, several
from rto.model.options import FixedOptions, in_turn
from solvers.errors import InputError, listing

MOST_INSTRUMENTS = 1000
MOST_SENSORS = 10_000


class SensorSearch(FixedOptions):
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
        assumed = Assumptions.checked(case, overrides, scenario, scenarios, noise, implementation_error)
        self._losses = InstrumentLosses(Pricing(case, method, alpha=alpha), self.instruments, assumed)

    @in_turn
    def loss(self, instruments: Iterable[str] = (), *, failed: Iterable[str] = ()) -> float:
        """The total loss with these instruments added, and without the sensors whose tags are `failed`.

        It is infinite if the rest leave the setpoints undetermined, or the loop unstable.
        """
        return self._losses.loss(instruments, failed=failed)

    @in_turn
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
        losses = self._losses
        selector = Selector(losses.of_choice, prices, losses.relaxed if losses.monotone else None)
        choice, proof = selector.best(1 / horizon, most, effort)
        return SensorSearchResult(losses, selector, choice, proof, horizon, most, effort)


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
