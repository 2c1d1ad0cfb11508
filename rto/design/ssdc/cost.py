"""The sensor system design cost: the profit that a loop loses to its instruments (Fraleigh 1999)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from rto.batch.workers import check_workers
from rto.design.linear.linearize import Linearizer
from rto.design.linear.loop import Unusable, margin_for
from rto.design.linear.response import HeldPlant
from rto.design.options import Scenario, Scenarios, by_name, flag, weighted
from rto.design.simulation import LEAST_CYCLES, MOST_CYCLES, Run, Runs
from rto.design.ssdc.outcome import Outcome
from rto.design.ssdc.result import SsdcResult
from rto.design.ssdc.simulated import SimulatedSsdc
from rto.fitting.least_squares import METHODS
from rto.loop.lifecycle import checked, counted
from rto.model.case import Case, Design, as_case
from rto.model.names import Reference
from rto.model.sensors import Sensors
from rto.problems.optimization import Optimization
from solvers.errors import InputError, unknown

_WARMUP = 5


class Ssdc:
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
        self.case, self.method, self.benchmark = as_case(case), method, benchmark
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        self.closed_loop = flag("closed_loop", closed_loop)
        self.alpha, self._margin = alpha, margin_for(alpha)
        self._optimizer = Optimization(case.model)._program
        self._plant_optimizer = self._optimizer if case.plant is case.model else Optimization(case.plant)._program
        self._plants: dict[tuple[str, ...], HeldPlant] = {}
        self._linearizers: dict[str | None, Linearizer] = {}
        self._last: tuple[Any, Any] = None, None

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
        given, chosen = by_name(self.case.model, overrides), weighted(self.case, scenario, scenarios)
        return self._solve(design, given, chosen, noise, implementation_error)

    def _solve(
        self,
        design: str | Sensors | Design | None,
        given: dict[str, float],
        scenarios: list[tuple[str, float, dict[str, Any]]],
        noise: float,
        implementation_error: bool,
    ) -> SsdcResult:
        noise, imperfect = checked("noise", noise), flag("implementation_error", implementation_error)
        linearizer, outcomes = self._linearizer(design), []
        for name, weight, inputs in scenarios:
            try:
                loop, reference = self._linearized(linearizer, given, inputs)
            except Unusable as fault:
                outcomes.append(Outcome.unusable(name, weight, linearizer, fault))
            else:
                outcomes.append(Outcome.of(name, weight, loop, reference, imperfect, noise, self._margin))
        return SsdcResult(linearizer.case, self.method, outcomes)

    def _linearizer(self, design: str | Sensors | Design | None) -> Linearizer:
        design = str(design) if isinstance(design, Integral) else design
        if (design is None or isinstance(design, str)) and design in self._linearizers:
            return self._linearizers[design]
        case = self.case if design is None else self.case.with_design(design)
        linearizer = Linearizer(case, self.method, self._optimizer, self._plant_optimizer, self._plants)
        if design is None or isinstance(design, str):
            self._linearizers[design] = linearizer
        return linearizer

    def _linearized(self, linearizer: Linearizer, overrides: dict[str, float], inputs: dict[str, float]) -> Any:
        """The linear loop, and the setpoints and loss of the benchmark. Another noise level needs no new solve."""
        key = linearizer, overrides, dict(inputs)
        if key != self._last[0]:
            loop, _ = linearizer.linearize(linearizer.conditions(overrides, inputs), self.closed_loop)
            self._last = key, (loop, self._reference(linearizer, overrides, inputs) or (loop.optimum, 0.0))
        return self._last[1]

    def _reference(
        self, linearizer: Linearizer, overrides: dict[str, float], inputs: dict[str, float]
    ) -> tuple[np.ndarray, float] | None:
        if self.benchmark is None:
            return None
        best = self._linearizer(self.benchmark)
        if best.setpoints != linearizer.setpoints:
            raise InputError(f"The benchmark {self.benchmark!r} sends other setpoints than this design. Leave it out.")
        try:
            loop, _ = best.linearize(best.conditions(overrides, inputs), self.closed_loop)
        except Unusable as fault:
            raise InputError(f"Design {self.benchmark!r} cannot be the benchmark. {fault}") from None
        return loop.settled, loop.loss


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
        self._overrides = by_name(as_case(case).model, overrides)
        self._scenarios = weighted(case, scenario, scenarios)
        self._noise, self._imperfect = noise, implementation_error
        self._cycles = 0 if cycles == 0 else counted("cycles", cycles, LEAST_CYCLES, MOST_CYCLES)
        self._seed, self._workers = counted("seed", seed), workers
        check_workers(workers)
        if cycles and not closed_loop:
            raise InputError("Only the closed loop is simulated. Leave out the cycles for a one-step cost.")

    def linear(self, cost: Ssdc, design: str | Sensors | Design | None) -> SsdcResult:
        return cost._solve(design, self._overrides, self._scenarios, self._noise, self._imperfect)

    def simulated(
        self, results: dict[str, SsdcResult], progress: Callable[[int], object] | None = None
    ) -> dict[str, SsdcResult]:
        """The results with their simulations. Each run starts where the linear loop settles."""
        usable = {name: result for name, result in results.items() if result.status != "unobservable"}
        if not (self._cycles and usable):
            return results
        runs = []
        for name, result in usable.items():
            for outcome, (_, _, inputs) in zip(result._outcomes, self._scenarios, strict=True):
                start = outcome.arrays["setpoints"].tolist() if outcome.status == "ok" else None
                runs.append(Run(name, inputs, self._cycles, self._seed, _WARMUP, self._imperfect, start))
        method = next(iter(usable.values())).method
        study = Runs({name: result._case for name, result in usable.items()}, method, self._overrides, self._noise)
        traces = iter(study.simulate(runs, self._workers, progress))
        for name, result in usable.items():
            simulated = SimulatedSsdc(result._names, result._outcomes, [next(traces) for _ in self._scenarios])
            usable[name] = SsdcResult(result._case, method, result._outcomes, simulated)
        return {**results, **usable}
