"""The sensor system design cost: the profit that a loop loses to its instruments (Fraleigh 1999)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rto.case import Case, Design, as_case
from rto.design.cost_result import Outcome, SsdcResult
from rto.design.linear_loop import margin_for
from rto.design.linearize import Linearizer, Unusable
from rto.design.options import ImplementationError, Scenario, Scenarios, at_least_zero, by_name, error_sigmas, weighted
from rto.design.response import HeldPlant
from rto.names import Reference
from rto.problems.optimization import Optimization
from rto.sensors import Sensors
from solvers.errors import InputError


class DesignCost:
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
        self.case, self.method, self.closed_loop, self.benchmark = as_case(case), method, closed_loop, benchmark
        self._margin = margin_for(alpha)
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
        implementation_error: ImplementationError = None,
    ) -> SsdcResult:
        """The cost of one design.

        Args:
            overrides: values, for this call alone, that the model and the plant share, such as prices or limits.
            design: one of the case's designs by name, or other sensors. Defaults to those installed.
            scenario: the plant's inputs, by the scenario's name or in full. The model is not told of them.
            scenarios: several scenarios to average over: their names, or their weights by name.
            noise: a factor on every standard deviation.
            implementation_error: the standard deviation with which each setpoint is held, by name; or True for that
                of the sensor that reads it.
        """
        linearizer, noise = self._linearizer(design), at_least_zero("noise", noise)
        given = by_name(self.case.model, overrides)
        outcomes = []
        for name, weight, inputs in weighted(self.case, scenario, scenarios):
            try:
                loop, reference = self._linearized(linearizer, given, inputs)
            except Unusable as fault:
                outcomes.append(Outcome.unusable(name, weight, linearizer, fault))
            else:
                errors = error_sigmas(linearizer.case, implementation_error, loop.readings)
                outcomes.append(Outcome.of(name, weight, loop, reference, errors, noise, self._margin))
        return SsdcResult(linearizer.case, self.method, outcomes)

    def _linearizer(self, design: str | Sensors | Design | None) -> Linearizer:
        named = design is None or isinstance(design, str)
        if named and design in self._linearizers:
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
    implementation_error: ImplementationError = None,
    closed_loop: bool = True,
    benchmark: str | None = None,
    alpha: float = 0.05,
) -> SsdcResult:
    """The sensor system design cost of a case, from sensitivities. The arguments are those of `DesignCost`."""
    cost = DesignCost(case, method=method, closed_loop=closed_loop, benchmark=benchmark, alpha=alpha)
    return cost.solve(
        overrides,
        design=design,
        scenario=scenario,
        scenarios=scenarios,
        noise=noise,
        implementation_error=implementation_error,
    )
