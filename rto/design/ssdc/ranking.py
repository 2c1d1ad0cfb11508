"""A case's candidate designs, from the cheapest to the dearest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd

from rto.design.options import Scenario, Scenarios, chosen_designs, design_of
from rto.design.ssdc.cost import Check, Ssdc
from rto.design.ssdc.report import ranking_parts
from rto.design.ssdc.result import SsdcResult, costing_of
from rto.design.ssdc.simulated import loss_words
from rto.loop.lifecycle import counted
from rto.model.case import Case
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
        return by_design(own | {name: [Notice("failed", reason)] for name, reason in self._failures.items()})

    def _subtitle(self) -> str:
        return self._case.description

    def _body(self) -> Iterator[Part]:
        return ranking_parts(self.table, self._table(), self.designs)

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        shares = pd.concat({name: result.shares for name, result in self.designs.items()}, names=["design"])
        return {"ranking": self.table, "shares": shares}

    def _title(self) -> str:
        return "Sensor system design cost"

    def _facts(self) -> dict[str, Any]:
        loss: dict[str, Any] = {} if self.best is None else {"its expected loss": self.designs[self.best].expected_loss}
        if self.best is not None and (simulated := self.designs[self.best].simulated):
            loss["by simulation"] = loss_words(simulated)
        if self.best is not None and self.designs[self.best].back_off_loss > 0:
            loss["with back-off"] = self.designs[self.best].total_loss
        return {"best design": self.best or "none", **loss, "method": self.method}

    def _table(self) -> pd.DataFrame:
        table = self.table.drop(columns=["reason", "unweighted"])
        idle = [] if table["bias_loss"].fillna(0).any() else ["bias_loss", "variance_loss"]
        idle += [] if table["back_off_loss"].fillna(0).any() else ["back_off_loss", "total_loss"]
        if self.best and "simulated_loss" in table and not table["simulated_loss"].drop(self.best).count():
            idle += ["simulated_loss", "standard_error"]
        return table.drop(columns=idle + ["status"] * bool((table["status"] == "ok").all()))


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
