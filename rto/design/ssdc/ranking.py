"""A case's candidate designs, from the cheapest to the dearest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd

from rto.design.options import Scenario, Scenarios, chosen_designs, design_of
from rto.design.ssdc.cost import Check, Ssdc
from rto.design.ssdc.report import HEADINGS, ranking_parts
from rto.design.ssdc.result import SsdcResult, costing_of, loss_facts, loss_sentences, simulation_words
from rto.loop.lifecycle import counted
from rto.model.case import Case
from rto.model.labels import Labels, labels_of
from rto.model.names import Reference
from rto.report.description import Part
from rto.report.reported import Reported
from rto.report.result import as_notice
from solvers.errors import Notice, SolveError, listing

_FIGURES = ("expected_loss", "bias_loss", "variance_loss", "back_off_loss", "total_loss", "weighted", "unweighted")


def rank_designs(
    case: Case,
    *,
    designs: Iterable[str] | None = None,
    method: str = "evm",
    overrides: Mapping[Reference, float] | None = None,
    scenario: Scenario = None,
    scenarios: Scenarios = None,
    noise: float = 1.0,
    implementation_error: bool = False,
    closed_loop: bool = True,
    benchmark: str | None = None,
    alpha: float = 0.05,
    cycles: int = 0,
    shortlist: int | None = None,
    seed: int = 0,
    workers: Any = 1,
    progress: Callable[[int], object] | None = None,
) -> DesignRanking:
    """The SSDC of several designs. A design whose solve fails gets a row that says so.

    Args:
        case: with candidate designs.
        designs: their names. Defaults to all, or to the installed sensors if the case has no candidates.
        shortlist: if given, only this many of the best designs are simulated.
        progress: called with the number of simulations done.

    The other arguments are those of `ssdc`.
    """
    check = Check(case, overrides, scenario, scenarios, noise, implementation_error, closed_loop, cycles, seed, workers)
    names = chosen_designs(case, designs)
    count = len(names) if shortlist is None else counted("shortlist", shortlist, 1)
    cost = Ssdc(case, method=method, closed_loop=closed_loop, benchmark=benchmark, alpha=alpha)
    results, failures = {}, {}
    for name in names:
        try:
            results[name] = check.linear(cost, design_of(case, name))
        except SolveError as error:
            failures[name] = error
    if not results:
        raise failures[names[0]]
    results = dict(sorted(results.items(), key=lambda item: _order(item[1])))
    results |= check.simulated(dict(list(results.items())[:count]), progress)
    return DesignRanking(case, method, results, {name: str(error) for name, error in failures.items()})


class DesignRanking(Reported):
    """Designs in order of total loss.

    Attributes:
        designs: each design's `SsdcResult`, by name.
    """

    _fields = ("best", "method", "table", "designs")
    method: str
    designs: Mapping[str, SsdcResult]
    _headings = HEADINGS
    _case: Case
    _failures: dict[str, str]

    def __init__(self, case: Case, method: str, results: dict[str, SsdcResult], failures: dict[str, str]) -> None:
        self.__dict__.update(_case=case, method=method, designs=MappingProxyType(results), _failures=failures)

    @property
    def best(self) -> str | None:
        """The design with the least total loss, if any can be used."""
        return next((name for name, result in self.designs.items() if result.status == "ok"), None)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each design, best first."""
        rows = {name: _row(result) for name, result in self.designs.items()}
        rows |= {name: {"status": "failed", "reason": reason} for name, reason in self._failures.items()}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="design"))

    @property
    def warnings(self) -> list[Notice]:
        """Every design's warnings."""
        own = {name: result.warnings for name, result in self.designs.items()}
        if self._count == 1:
            return list(*own.values())
        return by_design(own | {name: [Notice("failed", reason)] for name, reason in self._failures.items()})

    @property
    def _count(self) -> int:
        return len(self.designs) + len(self._failures)

    def _subtitle(self) -> str:
        return f"{self._case.description}, two-step loop, estimation method {self.method}".removeprefix(", ")

    def _body(self) -> Iterator[Part]:
        return ranking_parts(self.table, self._table(), self.designs, " ".join(self._more_text()))

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        shares = pd.concat({name: result.shares for name, result in self.designs.items()}, names=["design"])
        return {"ranking": self.table, "shares": shares}

    def _title(self) -> str:
        return "Sensor system design cost"

    def _labels(self) -> Labels:
        sensors = (sensor for result in self.designs.values() for sensor in costing_of(result).case.sensors)
        return labels_of(self._case.model, sensors)

    def _answer(self) -> str:
        if self.best is None:
            return f"No design can be used. {next(iter(self.designs.values())).reason}"
        count = self._count
        which = f"Design {self.best} is the best of {count}. With it" if count > 1 else "With these sensors"
        return f"{which} {loss_sentences(self.designs[self.best])}"

    def _facts(self) -> dict[str, Any]:
        loss = {} if self.best is None else loss_facts(self.designs[self.best])
        return loss if loss and self._count == 1 else {**loss, "best design": self.best or "none"}

    def _more_text(self) -> list[str]:
        check = "" if self.best is None else simulation_words(self.designs[self.best])
        return [check if self._count == 1 else f"Design {self.best}: {check}"] if check else []

    def _table(self) -> pd.DataFrame:
        """Only the columns that tell the designs apart."""
        table = self.table
        causes = [name for name in ("bias_loss", "variance_loss", "back_off_loss") if table[name].fillna(0).any()]
        columns = ["sensors", "total_loss", *(causes if len(causes) > 1 else []), "weighted"]
        if "simulated_loss" in table and (table["simulated_loss"].count() > 1 or not self.best):
            columns += ["simulated_loss", "standard_error"]
        return table[columns if (table["status"] == "ok").all() else [*columns, "status"]]


def by_design(warnings: Mapping[str, Iterable[str]]) -> list[Notice]:
    """Each warning once, after the designs that it concerns."""
    concerned: dict[str, list[str]] = {}
    for name, own in warnings.items():
        for warning in dict.fromkeys(own):
            concerned.setdefault(warning, []).append(name)
    return [
        as_notice(warning).about(f"{'Designs' if len(names) > 1 else 'Design'} {listing(names, 12)}")
        for warning, names in concerned.items()
    ]


def _order(result: SsdcResult) -> tuple[bool, float]:
    return result.status != "ok", result.total_loss if result.status == "ok" else 0.0


def _row(result: SsdcResult) -> dict[str, Any]:
    figures = {name: getattr(result, name) for name in _FIGURES}
    if simulated := result.simulated:
        figures |= {"simulated_loss": simulated.expected_loss, "standard_error": simulated.standard_error}
    return {
        "sensors": len(costing_of(result).case.sensors),
        **figures,
        "status": result.status,
        "reason": result.reason,
    }
