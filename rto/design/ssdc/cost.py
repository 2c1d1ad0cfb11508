"""The sensor system design cost: the profit that a loop loses to its instruments (Fraleigh 1999)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from rto.batch.workers import check_workers
from rto.design.options import Scenario, Scenarios
from rto.design.simulation import LEAST_CYCLES, MOST_CYCLES, Run, Runs
from rto.design.ssdc.pricing import Assumptions, Costing, DesignChoice, Pricing
from rto.design.ssdc.result import SsdcResult, costing_of
from rto.design.ssdc.simulated import SimulatedSsdc
from rto.loop.lifecycle import counted
from rto.model.case import Case, Design
from rto.model.names import Reference
from rto.model.options import FixedOptions, in_turn
from rto.model.sensors import Sensors
from solvers.errors import InputError

_WARMUP = 5


class Ssdc(FixedOptions):
    """The linear SSDC of a case, compiled once for many designs and conditions.

    Args:
        case: the model, plant and sensors.
        method: the estimator, as for `Estimation`.
        closed_loop: if false, the cost of one cycle that starts at the plant's optimum.
        benchmark: a design whose noise-free setpoints the bias is measured from, in place of the plant's optimum.
        alpha: the share of cycles in which a limit may be exceeded. It sets the back-off.
    """

    def __init__(
        self,
        case: Case,
        *,
        method: str = "evm",
        closed_loop: bool = True,
        benchmark: str | None = None,
        alpha: float = 0.05,
    ) -> None:
        self._pricing = Pricing(case, method, closed_loop=closed_loop, benchmark=benchmark, alpha=alpha)
        self.case, self.method, self.benchmark = case, method, benchmark
        self.closed_loop, self.alpha = self._pricing.closed_loop, alpha

    @in_turn
    def solve(
        self,
        overrides: Mapping[Reference, float] | None = None,
        *,
        design: str | Sensors | Design | None = None,
        scenario: Scenario = None,
        scenarios: Scenarios = None,
        noise: float = 1.0,
        implementation_error: bool = False,
    ) -> SsdcResult:
        """The cost of one design.

        Args:
            overrides: values, for this call alone, that the model and the plant share, such as prices or limits.
            design: one of the case's designs by name, or other sensors. Defaults to those installed.
            scenario: the plant's inputs, by the scenario's name or in full. The model is not told of them.
            scenarios: several scenarios to average over: their names, or their weights by name.
            noise: a factor on every standard deviation.
            implementation_error: whether controllers hold the readings, and not the true values, at the setpoints.
        """
        assumed = Assumptions.checked(self.case, overrides, scenario, scenarios, noise, implementation_error)
        return SsdcResult(self._pricing.price(design, assumed))


def pricing_of(cost: Ssdc) -> Pricing:
    return cost._pricing  # noqa: SLF001


def ssdc(
    case: Case,
    *,
    method: str = "evm",
    design: str | Sensors | Design | None = None,
    overrides: Mapping[Reference, float] | None = None,
    scenario: Scenario = None,
    scenarios: Scenarios = None,
    noise: float = 1.0,
    implementation_error: bool = False,
    closed_loop: bool = True,
    benchmark: str | None = None,
    alpha: float = 0.05,
    cycles: int = 0,
    seed: int = 0,
    workers: Any = 1,
) -> SsdcResult:
    """The sensor system design cost of a case, from sensitivities and, if asked, by Monte Carlo.

    Args:
        cycles: how many cycles of the closed loop to simulate as well, in each scenario. The result then has
            `simulated`, and warns if the two disagree.
        seed: fixes the simulated noise.
        workers: as for `sweep`.

    The other arguments are those of `Ssdc` and its `solve`.
    """
    check = Check(case, overrides, scenario, scenarios, noise, implementation_error, closed_loop, cycles, seed, workers)
    cost = Ssdc(case, method=method, closed_loop=closed_loop, benchmark=benchmark, alpha=alpha)
    return check.simulated({"": check.linear(cost, design)})[""]


class Check:
    """The conditions of a study, for the linear figure and for the simulation that checks it."""

    def __init__(
        self,
        case: Case,
        overrides: Mapping[Reference, float] | None,
        scenario: Scenario,
        scenarios: Scenarios,
        noise: float,
        implementation_error: bool,
        closed_loop: bool,
        cycles: int,
        seed: int,
        workers: Any,
    ) -> None:
        self._assumed = Assumptions.checked(case, overrides, scenario, scenarios, noise, implementation_error)
        self._cycles = 0 if cycles == 0 else counted("cycles", cycles, LEAST_CYCLES, MOST_CYCLES)
        self._seed, self._workers = counted("seed", seed), workers
        check_workers(workers)
        if cycles and not closed_loop:
            raise InputError("Only the closed loop is simulated. Leave out the cycles for a one-step cost.")

    def linear(self, cost: Ssdc, design: DesignChoice) -> SsdcResult:
        return SsdcResult(pricing_of(cost).price(design, self._assumed))

    def simulated(
        self, results: dict[str, SsdcResult], progress: Callable[[int], object] | None = None
    ) -> dict[str, SsdcResult]:
        """The results with their simulations."""
        usable = {name: costing_of(result) for name, result in results.items() if result.status != "unobservable"}
        if not (self._cycles and usable):
            return results
        cases = {name: costing.case for name, costing in usable.items()}
        method = next(iter(usable.values())).method
        study = Runs(cases, method, self._assumed.overrides, self._assumed.noise)
        runs = [run for name, costing in usable.items() for run in self._runs(name, costing)]
        traces = iter(study.simulate(runs, self._workers, progress))

        checked = dict(results)
        for name, costing in usable.items():
            own = [next(traces) for _ in costing.outcomes]
            checked[name] = SsdcResult(costing, SimulatedSsdc(costing.setpoints, costing.outcomes, own))
        return checked

    def _runs(self, design: str, costing: Costing) -> list[Run]:
        """A run in each scenario, which starts where the linear loop settles."""
        runs = []
        for outcome, scenario in zip(costing.outcomes, self._assumed.scenarios, strict=True):
            start = outcome.arrays["setpoints"].tolist() if outcome.status == "ok" else None
            runs.append(
                Run(
                    design,
                    scenario.inputs,
                    self._cycles,
                    self._seed,
                    _WARMUP,
                    self._assumed.implementation_error,
                    start,
                )
            )
        return runs
