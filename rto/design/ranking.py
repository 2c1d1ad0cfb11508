"""A case's candidate designs, from the cheapest to the dearest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd

from rto.case import Case, as_case
from rto.design.cost import DesignCost
from rto.design.cost_result import SsdcResult
from rto.design.options import INSTALLED, ImplementationError, Scenario, Scenarios, chosen_designs
from rto.names import Reference
from rto.result import Result
from solvers.errors import SolveError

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
    implementation_error: ImplementationError = None,
    closed_loop: bool = True,
    benchmark: str | None = None,
    alpha: float = 0.05,
    progress: Callable[[int], None] | None = None,
) -> DesignRanking:
    """The SSDC of several designs. A design whose solve fails gets a row that says so.

    Args:
        case: with candidate designs.
        designs: their names. Defaults to all, or to the installed sensors if the case has no candidates.
        progress: called with the number of designs done.

    The other arguments are those of `ssdc`.
    """
    cost = DesignCost(as_case(case), method=method, closed_loop=closed_loop, benchmark=benchmark, alpha=alpha)
    results, failures = {}, {}
    for done, name in enumerate(chosen_designs(case, designs), 1):
        try:
            results[name] = cost.solve(
                overrides,
                design=name if name in case.designs or name != INSTALLED else None,
                scenario=scenario,
                scenarios=scenarios,
                noise=noise,
                implementation_error=implementation_error,
            )
        except SolveError as error:
            failures[name] = str(error)
        if progress:
            progress(done)
    if not results:
        raise SolveError(next(iter(failures.values())))
    return DesignRanking(case, method, results, failures)


class DesignRanking(Result):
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
        ranked = MappingProxyType(dict(sorted(results.items(), key=lambda item: item[1].total_loss)))
        self.__dict__.update(_case=case, method=method, designs=ranked, _failures=failures)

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
    def warnings(self) -> list[str]:
        """Every design's warnings."""
        found = [(name, warning) for name, result in self.designs.items() for warning in result.warnings]
        return [f"Design {name}: {warning}" for name, warning in (*found, *self._failures.items())]

    def _title(self) -> str:
        return "Sensor system design cost"

    def _facts(self) -> dict[str, Any]:
        loss = {} if self.best is None else {"its expected loss": self.designs[self.best].expected_loss}
        return {"best design": self.best or "none", **loss, "method": self.method}

    def _table(self) -> pd.DataFrame:
        table = self.table.drop(columns=["reason", "unweighted"])
        idle = [] if table["bias_loss"].fillna(0).any() else ["bias_loss", "variance_loss"]
        idle += [] if table["back_off_loss"].fillna(0).any() else ["back_off_loss", "total_loss"]
        return table.drop(columns=idle + ["status"] * bool((table["status"] == "ok").all()))


def _row(result: SsdcResult) -> dict[str, Any]:
    figures = {name: getattr(result, name) for name in _FIGURES}
    return {"sensors": len(result._case.sensors), **figures, "status": result.status, "reason": result.reason}
