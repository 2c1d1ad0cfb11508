"""What a sensor search found."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from rto.design.search import report
from rto.design.search.instruments import combined
from rto.design.search.losses import InstrumentLosses
from rto.design.search.selector import Choice, Selector
from rto.design.ssdc.result import SsdcResult, costing_of
from rto.model.case import Design
from rto.model.labels import Labels, labels_of
from rto.model.sensors import as_sensor_set
from rto.report.description import Part
from rto.report.reported import Reported
from rto.report.text import amount, money_and_time, with_yearly
from solvers.errors import Notice, SolveError

_DRIFT = 0.1  # The share by which the best set's loss may differ once it is linearized in its own right.


class SensorSearchResult(Reported):
    """The best instruments to buy. Losses are total losses, as in `SsdcResult`, and infinite for an unusable set.

    Attributes:
        instruments: the names of the best set.
        price, loss: what it costs to buy, and what the loop then loses.
        installed_loss: what the loop loses as it is.
        proved: whether no other affordable set is better in the linear model. `proof` says how that is known.
        evaluations: how many losses and bounds were computed to find and prove it.
    """

    _fields = (
        *("instruments", "price", "loss", "installed_loss", "payback", "horizon", "budget", "proved", "proof"),
        *("evaluations", "next_best", "front", "failures"),
    )
    price: float
    loss: float
    installed_loss: float
    horizon: float
    budget: float
    proved: bool
    proof: str
    evaluations: int
    _headings = report.HEADINGS
    _search: InstrumentLosses
    _selector: Selector
    _choice: Choice
    _effort: int

    def __init__(
        self,
        search: InstrumentLosses,
        selector: Selector,
        choice: Choice,
        proof: str,
        horizon: float,
        budget: float,
        effort: int,
    ) -> None:
        price, loss = selector.evaluate(choice)
        state = self.__dict__
        state.update(_search=search, _selector=selector, _choice=choice, _effort=effort, horizon=horizon, budget=budget)
        state.update(price=price, loss=loss, installed_loss=search.loss(), evaluations=selector.evaluations)
        state.update(proved=bool(proof), proof=proof or "heuristic")

    @property
    def instruments(self) -> list[str]:
        return self._names(self._choice)

    @property
    def payback(self) -> float:
        """The operating time in which the best set saves its price."""
        return _payback(self.price, self.installed_loss - self.loss)

    @property
    def design(self) -> Design:
        """The installed sensors and the best set, for `Case.with_design`."""
        search = self._search
        bought = (search.instruments[i].sensors for i in sorted(self._choice))
        return replace(search.case.design, sensors=combined([search.case.sensors, *bought]))

    @cached_property
    def ssdc(self) -> SsdcResult:
        """The full cost of `design`, linearized where its own loop settles."""
        return self._search.price_in_full(self.design)

    @property
    def next_best(self) -> pd.DataFrame:
        """Each instrument if it alone is added, by the time in which it pays back. `net_gain` is over the horizon."""
        rows = {}
        for instrument in self._search.instruments:
            loss = self._search.loss(instrument.name)
            saving = self.installed_loss - loss
            saving = 0.0 if math.isnan(saving) or abs(saving) < 1e-9 * abs(loss) else saving
            gain = saving * self.horizon - instrument.price
            rows[instrument.name] = instrument.price, loss, saving, _payback(instrument.price, saving), gain
        table = pd.DataFrame.from_dict(rows, "index", columns=["price", "loss", "saving", "payback", "net_gain"])
        return table.rename_axis("instrument").sort_values(["payback", "loss"])

    @property
    def front(self) -> pd.DataFrame:
        """The Pareto front within the budget. A row is `proved` if no set short of the next row's price loses less."""
        known = self._selector.known
        rows = [(*known[choice], proved, ", ".join(self._names(choice))) for choice, proved in self._front]
        return pd.DataFrame(rows, columns=["price", "loss", "proved", "instruments"])

    @property
    def failures(self) -> pd.DataFrame:
        """The loss of `design` if one sensor, or one whole analyzer that was bought, fails; worst first."""
        search, names = self._search, self.instruments
        lost = {tag: [tag] for tag in as_sensor_set(self.design.sensors).tags}
        analyzers = (search.instruments[i] for i in sorted(self._choice))
        lost |= {f"{item.name} (whole)": item.sensors.tags for item in analyzers if len(item.sensors) > 1}
        loss = pd.Series([search.loss(names, failed=tags) for tags in lost.values()], list(lost), dtype=float)
        rise = loss - self.loss
        table = pd.DataFrame({"loss": loss, "increase": rise.mask(rise.abs() < 1e-9 * abs(self.loss), 0.0)})
        return table.rename_axis("sensor").sort_values("loss", ascending=False, kind="stable")

    @property
    def warnings(self) -> list[Notice]:
        """Every reason to doubt this result, in words."""
        found: list[Notice] = []
        if not self.proved:
            why = "The effort ran out" if self._search.monotone else "A sensor can hurt here, which rules out bounds"
            words = f"{why}, so this set is the best found and not proved. More effort may find a better one."
            found.append(Notice("not-proved", words))
        if self.loss == math.inf:
            words = "No affordable set was found that determines the setpoints and keeps the loop stable."
            return [*found, Notice("no-usable-set", words)]
        try:
            full = self.ssdc
        except SolveError as error:
            return [*found, Notice("not-checked", f"The best set could not be checked. {error}")]
        if (
            full.status == "ok"
            and abs(full.total_loss - self.loss) > _DRIFT * abs(self.loss) + costing_of(full).round_off
        ):
            words = (
                f"Linearized in its own right, the best set loses {full.total_loss:.4g} and not {self.loss:.4g}. "
                "Plant-model mismatch is too large for one linearization: "
                "compare the front's sets with rank_designs."
            )
            found.append(Notice("linearization-drifts", words))
        return [*found, *full.warnings]

    @cached_property
    def _front(self) -> list[tuple[Choice, bool]]:
        enumerated = self.proof == "enumeration"
        return self._selector.front(self.budget, self._effort if enumerated else self._effort // 5)

    def _names(self, choice: Choice) -> list[str]:
        return [self._search.instruments[i].name for i in sorted(choice)]

    def _subtitle(self) -> str:
        return self._search.case.description

    def _body(self) -> Iterator[Part]:
        yield from report.front_parts(self.front, self.price, self.loss)
        yield from report.next_best_parts(
            self.next_best, amount(self.horizon, money_and_time(self._labels().objective_units)[1], 5)
        )
        yield from report.failure_parts(self.failures)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"front": self.front, "next-best": self.next_best, "failures": self.failures}

    def _title(self) -> str:
        return "Sensor search"

    def _labels(self) -> Labels:
        bought = (sensor for instrument in self._search.instruments for sensor in instrument.sensors)
        return labels_of(self._search.case.model, [*self._search.case.sensors, *bought])

    def _answer(self) -> str:
        units = self._labels().objective_units
        currency, time = money_and_time(units)
        if self.loss == math.inf:
            return "No affordable set of instruments makes the loop usable."
        if not self._choice:
            return "Buy nothing: no instrument saves its price within the horizon and the budget."
        buy = f"For {amount(self.price, currency, 5)}, buy: {', '.join(self.instruments)}."
        if self.installed_loss == math.inf:
            return f"{buy} The loop cannot be used as it is, and would then lose {with_yearly(self.loss, units)}."
        saving = with_yearly(self.installed_loss - self.loss, units)
        return f"{buy} That saves {saving}. It pays back in {amount(self.payback, time or 'units of time', 2)}."

    def _facts(self) -> dict[str, Any]:
        units = self._labels().objective_units
        return {
            "buy": ", ".join(self.instruments) or "nothing",
            "price": amount(self.price, money_and_time(units)[0], 5),
            "loss now": amount(self.installed_loss, units),
            "loss then": amount(self.loss, units),
            "choice": f"proved best by {self.proof}" if self.proved else self.proof,
        }

    def _caption(self) -> str:
        return "Each row is one instrument, added alone to those installed."

    def _table(self) -> pd.DataFrame:
        return self.next_best.head(10)


def _payback(price: float, saving: float) -> float:
    return price / saving if saving > 0 else math.inf
